"""``rksv business``."""

from __future__ import annotations

import click

import rksv
from rksv._internal.text import quoted
from rksv.cli.frame import json_option, register_options, say, say_json, say_rows, warn
from rksv.errors import InputError


@click.command()
@click.argument("name", required=False)
@click.option("--address", metavar="TEXT", help="It may have several lines.")
@click.option("--vat-id", metavar="ID", help="The UID, such as ATU12345675.")
@register_options
@json_option
def business(
    name: str | None, address: str | None, vat_id: str | None, store: str, register_id: str | None, as_json: bool
) -> None:
    """Say who issues the receipts, or show it.

    NAME, address and VAT id are replaced together, from the next receipt on. Earlier receipts keep what they had.
    """
    if name is None and (address, vat_id) != (None, None):
        raise InputError("give the business's name too: name, address and VAT id are set together")
    with rksv.Register.open(store, register_id) as register:
        earlier = register.business
        current = earlier if name is None else register.set_business(name, address=address, vat_id=vat_id)
    if earlier:
        for flag, given, before in (("--address", address, earlier.address), ("--vat-id", vat_id, earlier.vat_id)):
            if name is not None and given is None and before:
                warn(f"receipts no longer show {quoted(before)}; to keep it, run this again with {flag}")
    if as_json:
        say_json(current and current.to_dict())
    elif current:
        place = current.address and ", ".join(current.address.splitlines())
        say_rows({"Business": current.name, "Address": place, "VAT id": current.vat_id})
    else:
        say("No business is named, so receipts are incomplete. Name it with `rksv business NAME`.")
