"""``rksv show``."""

from __future__ import annotations

import click

import rksv
from rksv._internal.text import quoted
from rksv.cli import receipts
from rksv.cli.frame import (
    json_option,
    register_options,
    save,
)
from rksv.errors import InputError
from rksv.render import qr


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
    with rksv.Register.open(store, register_id) as register:
        receipt = register.find(number, reference=reference)
    if receipt is None:
        raise InputError(f"the register {quoted(register.id)} has no receipt {quoted(number or reference)}")
    if picture:
        save(picture, qr.svg(receipt.code).encode() if picture.lower().endswith(".svg") else qr.png(receipt.code))
    if as_json:
        receipts.list_receipts([receipt], True)
    else:
        receipts.show_receipt(receipt)


COMMANDS = [show]
