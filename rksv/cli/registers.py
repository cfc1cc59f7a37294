"""``rksv init`` and ``rksv status``."""

from __future__ import annotations

import sys

import click

import rksv
from rksv._internal import files
from rksv._internal.text import printable
from rksv.cli import receipts
from rksv.cli.due import open_matters
from rksv.cli.frame import (
    INVALID,
    TEST_KEY,
    counter_option,
    json_option,
    register_options,
    say,
    say_json,
    say_rows,
    signer_option,
    store_option,
    tell,
    warn,
)
from rksv.cli.maintain import maintain
from rksv.errors import InputError
from rksv.receipt.amounts import format_cents, to_cents


@click.command()
@click.argument("register_id", metavar="ID")
@signer_option
@click.option("--aes-key-file", metavar="FILE", help="An AES-256 key in Base64, in place of a new random one.")
@counter_option
@click.option("--at", metavar="TIME", help="The start receipt's time, for tests and replays.")
@store_option
@json_option
def init(
    register_id: str,
    signer: str | None,
    aes_key_file: str | None,
    counter_bytes: int,
    at: str | None,
    store: str,
    as_json: bool,
) -> None:
    """Create a register and sign its start receipt.

    With no --signer it gets a test key, and is no legal till.
    """
    from rksv.duties.finanzonline import ENROL_FIRST

    key = None if aes_key_file is None else _read_aes_key(aes_key_file)
    with rksv.Register.create(
        store, register_id, signer=signer, aes_key=key, counter_bytes=counter_bytes, at=at
    ) as register:
        if as_json:
            receipts.list_receipts([register.start_receipt], True)
        else:
            receipts.show_receipt(register.start_receipt)
        if register.status().test:
            warn(TEST_KEY)
        tell(f"{ENROL_FIRST} Use `rksv finanzonline enrol`, or do it by hand with `rksv finanzonline sheet`.")


def _read_aes_key(path: str) -> bytes:
    from rksv.receipt import counter

    data = files.read_bytes(path)
    text = (files.decode(data) or "").strip()
    try:
        # 32 typed characters are a mistyped key, not a binary one.
        is_binary = len(data) == 32 and not (text and text.isascii() and text.isprintable())
        return counter.parse_key(data if is_binary else text)
    except InputError as error:
        raise InputError(f"{printable(path)}: {error}") from None


@click.command()
@click.option("--check", is_flag=True, help="Exit with status 1 if anything is due or amiss, for cron and monitoring.")
@register_options
@json_option
def status(check: bool, store: str, register_id: str | None, as_json: bool) -> None:
    """Show a register's state and what is due."""
    with rksv.Register.open(store, register_id) as register:
        state = register.status()
    say_json(state.to_dict()) if as_json else _status_text(state)
    if check and (state.due or state.warnings):
        sys.exit(INVALID)


def _status_text(state: rksv.Status) -> None:
    last = state.last_receipt
    say_rows(
        {
            "Register": state.register + (" (closed for good)" if state.closed else ""),
            "Receipts": f"{state.receipts:,}",
            "Last receipt": f"{last.number}, {last.kind}, {receipts.wall_time(last)}",
            "Running total": format_cents(to_cents(state.total)),
            "Signer": f"{state.signer.provider} {state.signer.serial}"
            + (" (a test key: no legal till)" if state.test else ""),
            "Standby": state.standby and f"{state.standby.provider} {state.standby.serial}",
            "Outage since": state.outage_since and state.outage_since.isoformat()[:19],
        }
    )
    if state.warnings:
        say("\n".join(["\nWarnings", *open_matters((), state.warnings)]))
    say("\n".join(["\nDue", *open_matters(state.due, ())]) if state.due else "\nNothing is due.")


COMMANDS = [init, status, maintain]
