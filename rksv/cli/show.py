"""The commands for stored receipts: ``show`` and ``cancel`` here, and those of the modules beside it."""

from __future__ import annotations

import io
import sys

import click

import rksv
from rksv._internal.text import quoted
from rksv.cli import receipts
from rksv.cli.business import business
from rksv.cli.frame import json_option, register_options, save, write
from rksv.cli.periods import list_period, totals
from rksv.errors import InputError
from rksv.render import qr


@click.command()
@click.argument("number", required=False)
@click.option("--reference", metavar="TEXT", help="Find it by its reference instead.")
@click.option("--format", "form", type=click.Choice(["text", "html"]), help="As the customer gets it, in German.")
@click.option("--columns", type=int, metavar="N", help="The width of --format text, such as 32 or 48.  [default: 42]")
@click.option("-o", "--output", metavar="FILE", help="Write what --format gives to a file.")
@click.option("--qr", "picture", metavar="FILE", help="Write the QR code to a .png or .svg file.")
@register_options
@json_option
def show(
    number: str | None,
    reference: str | None,
    form: str | None,
    columns: int | None,
    output: str | None,
    picture: str | None,
    store: str,
    register_id: str | None,
    as_json: bool,
) -> None:
    """Reprint a receipt with its QR code."""
    if picture and not picture.lower().endswith((".png", ".svg")):
        raise InputError("the file for --qr must end in .png or .svg")
    if form and as_json:
        raise InputError("give either --format or --json")
    if columns is not None and form != "text":
        raise InputError("--columns is for --format text")
    if output is not None and not form:
        raise InputError("--output needs --format text or --format html")
    with rksv.Register.open(store, register_id) as register:
        receipt = register.find(number, reference=reference)
        if receipt is None:
            raise InputError(f"the register {quoted(register.id)} has no receipt {quoted(number or reference)}")
        printed = _printed(register, receipt, form, columns) if form else None
    if picture:
        save(picture, qr.svg(receipt.code).encode() if picture.lower().endswith(".svg") else qr.png(receipt.code))
    if printed and output is not None:
        save(output, printed.encode())
    elif printed:
        # Redirected, it would have the machine's code page, whereas the page says that it is UTF-8.
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")
        write(printed)
    elif as_json:
        receipts.list_receipts([receipt], True)
    else:
        receipts.show_receipt(receipt, break_code=True)


def _printed(register: rksv.Register, receipt: rksv.Receipt, form: str, columns: int | None) -> str:
    if form == "html":
        return register.as_html(receipt)
    return register.as_text(receipt) if columns is None else register.as_text(receipt, columns=columns)


@click.command()
@click.argument("number")
@click.option("--storno-number", metavar="NUMBER", help="The storno's own number, for a till that counts by itself.")
@click.option("--at", metavar="TIME", help="Its time, for tests and replays.")
@click.option("--allow-outage", is_flag=True, help="If the signer is down, make an outage receipt instead of stopping.")
@click.option("--force-outage", is_flag=True, help="Make an outage receipt without asking the signer.")
@register_options
@json_option
def cancel(
    number: str,
    storno_number: str | None,
    at: str | None,
    allow_outage: bool,
    force_outage: bool,
    store: str,
    register_id: str | None,
    as_json: bool,
) -> None:
    """Take a whole sale back with a storno.

    Asked again, it shows the same storno and signs nothing.
    """
    with rksv.Register.open(store, register_id) as register:
        storno = register.cancel(
            number,
            number=storno_number,
            time=at,
            outage="force" if force_outage else "allow" if allow_outage else "refuse",
        )
    if as_json:
        receipts.list_receipts([*storno.preceded_by, storno], True)
    else:
        receipts.list_in_screen_width(storno.preceded_by)
        if storno.replayed:
            write("It was cancelled before, by this storno:\n")
        receipts.show_receipt(storno, break_code=True)


COMMANDS = [cancel, show, list_period, totals, business]
