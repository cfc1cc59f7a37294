"""``rksv zero``."""

from __future__ import annotations

import sys
from typing import Any, Literal

import click

import rksv
from rksv._internal.text import printable
from rksv.cli import receipts
from rksv.cli.frame import (
    json_option,
    register_options,
)
from rksv.cli.windows import is_terminal


def _declines(question: str) -> bool:
    """Only a person is asked: a script has no terminal, or sends the output elsewhere."""
    is_person = all(is_terminal(stream) for stream in (sys.stdin, sys.stdout))
    return is_person and not click.confirm(question, err=True)


@click.command()
@click.option(
    "--kind",
    type=click.Choice(["control", "monthly", "closing"]),
    default="control",
    show_default=True,
    help="closing ends the register for good.",
)
@click.option("--reference", metavar="TEXT", help="Makes a retry safe.")
@click.option("--at", metavar="TIME", help="Its time, for tests and replays.")
@click.option("--force-outage", is_flag=True, help="Close a register without a signature, if its unit is dead.")
@click.option("--long-pause", is_flag=True, help="Confirm that over three years have passed since the last receipt.")
@register_options
@json_option
def zero(
    kind: Any,
    reference: str | None,
    at: str | None,
    force_outage: bool,
    long_pause: bool,
    store: str,
    register_id: str | None,
    as_json: bool,
) -> None:
    """Sign a zero receipt.

    A monthly one is the one that is due, or else closes the current month. December's is the annual one.
    """
    outage: Literal["force", "refuse"] = "force" if force_outage else "refuse"
    with rksv.Register.open(store, register_id) as register:
        if kind == "closing" and _declines(
            f"Close the register {printable(register.id)} for good? It can never sell again"
        ):
            raise rksv.InputError("the register stays open")
        receipt = register.zero(kind, reference=reference, time=at, outage=outage, long_pause=long_pause)
    receipts.list_receipts([*receipt.preceded_by, *[receipt] * as_json], as_json)
    if not as_json:
        receipts.show_receipt(receipt)


COMMANDS = [zero]
