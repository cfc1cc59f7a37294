"""``rksv zero``."""

from __future__ import annotations

from typing import Any

import click

import rksv
from rksv.cli import receipts
from rksv.cli.frame import (
    json_option,
    register_options,
)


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
@register_options
@json_option
def zero(kind: Any, reference: str | None, at: str | None, store: str, register_id: str | None, as_json: bool) -> None:
    """Sign a zero receipt.

    A monthly one is the one that is due, or else closes the current month. December's is the annual one.
    """
    with rksv.Register.open(store, register_id) as register:
        receipt = register.zero(kind, reference=reference, time=at)
    receipts.list_receipts([*receipt.preceded_by, *[receipt] * as_json], as_json)
    if not as_json:
        receipts.show_receipt(receipt)


COMMANDS = [zero]
