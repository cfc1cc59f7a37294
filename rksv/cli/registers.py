"""The commands for a register's life, selling aside."""

from __future__ import annotations

import sys
from contextlib import closing
from datetime import date, datetime
from time import time as now
from typing import Any

import click

from rksv import files
from rksv.cli import receipts
from rksv.cli.frame import INVALID, json_option, register_options, say, say_json, say_rows, store_option, tell, warn
from rksv.errors import InputError, InvalidExportError, StoreError
from rksv.receipt import counter, vienna
from rksv.receipt.amounts import format_cents, to_cents
from rksv.register.backup import backup as copy_store
from rksv.register.chain import ZERO_KINDS
from rksv.register.ledger import Ledger
from rksv.register.register import Register
from rksv.register.status import Due, Status
from rksv.render import qr
from rksv.stores import open_store, refuse_store_as_output
from rksv.text import counted, printable, quoted

_DAY = click.DateTime(["%Y-%m-%d", "%d.%m.%Y"])
_TEST_KEY = "this register signs with a test key. It is no legal till: use it for trials only"
signer_option = click.option(
    "--signer",
    metavar="URI",
    help="Such as atrust-online:USER. Its password comes from RKSV_SIGNER_SECRET or a prompt.",
)
counter_option = click.option(
    "--counter-bytes",
    type=int,
    default=8,
    show_default=True,
    metavar="N",
    help="Length of the turnover counter, 5 to 16.",
)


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
    key = None if aes_key_file is None else _read_aes_key(aes_key_file)
    with Register.create(
        store, register_id, signer=signer, aes_key=key, counter_bytes=counter_bytes, at=at
    ) as register:
        if as_json:
            receipts.list_receipts([register.start_receipt], True)
        else:
            receipts.show_receipt(register.start_receipt)
        if register.status().test:
            warn(_TEST_KEY)
        else:
            tell("Within a week, enrol it: `rksv finanzonline enrol`, or by hand with `rksv finanzonline sheet`.")


def _read_aes_key(path: str) -> bytes:
    data = files.read_bytes(path)
    text = (files.decode(data) or "").strip()
    try:
        # 32 typed characters are a mistyped key, not a binary one.
        is_binary = len(data) == 32 and not (text and text.isascii() and text.isprintable())
        return counter.parse_key(data if is_binary else text)
    except InputError as error:
        raise InputError(f"{printable(path)}: {error}") from None


@click.command()
@click.option(
    "--kind",
    type=click.Choice(ZERO_KINDS),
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
    with Register.open(store, register_id) as register:
        receipt = register.zero(kind, reference=reference, time=at)
    receipts.list_receipts([*receipt.preceded_by, *[receipt] * as_json], as_json)
    if not as_json:
        receipts.show_receipt(receipt)


@click.command()
@click.argument("number", required=False)
@click.option("--reference", metavar="TEXT", help="Find it by its reference instead.")
@click.option("--qr", "picture", metavar="FILE", help="Write the QR code to a .png or .svg file.")
@register_options
@json_option
def show(
    number: str | None, reference: str | None, picture: str | None, store: str, register_id: str | None, as_json: bool
) -> None:
    """Reprint a receipt with its QR code."""
    if picture and not picture.lower().endswith((".png", ".svg")):
        raise InputError("the file for --qr must end in .png or .svg")
    with Register.open(store, register_id) as register:
        receipt = register.find(number, reference=reference)
    if receipt is None:
        raise InputError(f"the register {quoted(register.id)} has no receipt {quoted(number or reference)}")
    if picture:
        refuse_store_as_output(picture)
        with files.write_atomically(picture) as file:
            file.write(qr.svg(receipt.code).encode() if picture.lower().endswith(".svg") else qr.png(receipt.code))
    if as_json:
        receipts.list_receipts([receipt], True)
    else:
        receipts.show_receipt(receipt)


def due_json(due: Due) -> dict[str, object]:
    return {"what": due.what, "subject": due.subject, "by": str(due.by), "overdue": due.overdue, "message": due.message}


def due_line(due: Due) -> str:
    return f"{'overdue since' if due.overdue else 'by'} {due.by}: {due.message} [{due.what}]"


@click.command()
@click.option("--check", is_flag=True, help="Exit with status 1 if anything is due, for cron and monitoring.")
@register_options
@json_option
def status(check: bool, store: str, register_id: str | None, as_json: bool) -> None:
    """Show a register's state and what is due."""
    with Register.open(store, register_id) as register:
        state = register.status()
    (_status_json if as_json else _status_text)(state)
    if check and state.due:
        sys.exit(INVALID)


def _status_json(state: Status) -> None:
    units = [each and {"provider": each.provider, "serial": each.serial} for each in (state.signer, state.standby)]
    last = state.last_receipt
    say_json(
        {
            "register": state.register,
            "receipts": state.receipts,
            "total": str(state.total),
            "last_receipt": {"number": last.number, "kind": last.kind, "time": last._entry.time},
            "signer": units[0],
            "standby": units[1],
            "test": state.test,
            "outage_since": state.outage_since and state.outage_since.isoformat()[:19],
            "closed": state.closed,
            "due": list(map(due_json, state.due)),
        }
    )


def _status_text(state: Status) -> None:
    last = state.last_receipt
    say_rows(
        {
            "Register": state.register + (" (closed for good)" if state.closed else ""),
            "Receipts": f"{state.receipts:,}",
            "Last receipt": f"{last.number}, {last.kind}, {last._entry.time}",
            "Running total": format_cents(to_cents(state.total)),
            "Signer": f"{state.signer.provider} {state.signer.serial}"
            + (" (a test key: no legal till)" if state.test else ""),
            "Standby": state.standby and f"{state.standby.provider} {state.standby.serial}",
            "Outage since": state.outage_since and state.outage_since.isoformat()[:19],
        }
    )
    say("\n".join(["\nDue", *(f"  {due_line(due)}" for due in state.due)]) if state.due else "\nNothing is due.")


@click.command()
@click.option("-o", "--output", required=True, metavar="DEP", help="The export's file.")
@click.option("--keys-out", metavar="KEYS", help="Also write the key container. It holds the AES key, so it is secret.")
@click.option("--from", "first", type=_DAY, metavar="DATE", help="The period's first day.")
@click.option("--to", "last", type=_DAY, metavar="DATE", help="The period's last day, included.")
@register_options
def export(
    output: str,
    keys_out: str | None,
    first: datetime | None,
    last: datetime | None,
    store: str,
    register_id: str | None,
) -> None:
    """Write the DEP-7 export that the tax office asks for."""
    from rksv.register.exporting import export as write_export

    days: list[date | None] = [each and each.date() for each in (first, last)]
    with closing(open_store(store)) as opened:
        ledger = Ledger(opened, register_id)
        try:
            ledger.read()
        except StoreError as damage:  # the receipts are what matters, and this is how to save them
            warn(damage)
        count = write_export(ledger, output, keys_out, vienna.days(*days), int(now()))
    say(f"Exported {counted(count, 'receipt')} to {printable(output)}.")
    if keys_out:
        say(f"The key container {printable(keys_out)} holds the AES key: keep it secret.")


@click.command("import")
@click.argument("exports", metavar="DEP...", nargs=-1, required=True)
@click.option(
    "--keys",
    multiple=True,
    required=True,
    metavar="KEYS",
    help="The key container, or certificates and the AES key. May be repeated.",
)
@signer_option
@store_option
def import_(exports: tuple[str, ...], keys: tuple[str, ...], signer: str | None, store: str) -> None:
    """Continue a chain that another till made.

    The export is verified and stored byte for byte. If the store has the register already, it
    catches up with the export, and --signer is not needed.
    """
    from rksv.cli.audit import finding_line

    try:
        with Register.take_over(store, exports, keys=keys, signer=signer) as register:
            state = register.status()
    except InvalidExportError as refusal:
        for finding in refusal.report.findings:
            tell(finding_line(finding))
        raise
    say(
        f"{printable(state.register)} has {counted(state.receipts, 'receipt')} in the store.\n"
        "No other till may sign for it now."
    )
    if state.test:
        warn(_TEST_KEY)


@click.command()
@click.argument("destination")
@store_option
def backup(destination: str, store: str) -> None:
    """Copy the store while tills are selling, and check the copy.

    DESTINATION is a new file, or the postgresql:// URL of an empty database. The copy holds the AES keys.
    """
    for register, count in copy_store(store, destination).items():
        say(f"{printable(register)}: {counted(count, 'receipt')} copied and verified")
