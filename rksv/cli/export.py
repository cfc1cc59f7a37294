"""``rksv export``."""

from __future__ import annotations

from contextlib import suppress
from datetime import datetime

import click

import rksv
from rksv._internal.text import counted, printable
from rksv.cli.due import open_matters
from rksv.cli.frame import register_options, say, tell
from rksv.cli.periods import period_options
from rksv.errors import RksvError


@click.command()
@click.option("-o", "--output", required=True, metavar="DEP", help="The export's file.")
@click.option("--keys-out", metavar="KEYS", help="Also write the key container. It holds the AES key, so it is secret.")
@click.option("--lines-out", metavar="CSV", help="Also write the item journal, for a spreadsheet.")
@period_options
@register_options
def export(
    output: str,
    keys_out: str | None,
    lines_out: str | None,
    first: datetime | None,
    last: datetime | None,
    store: str,
    register_id: str | None,
) -> None:
    """Write the DEP-7 export that the tax office asks for."""
    from rksv.register.exporting import export_store

    count = export_store(store, register_id, output, keys_out, first and first.date(), last and last.date(), lines_out)
    say(f"Exported {counted(count, 'receipt')} to {printable(output)}.")
    if lines_out:
        say(f"Their items are in {printable(lines_out)}.")
    if keys_out:
        say(f"The key container {printable(keys_out)} holds the AES key: keep it secret.")
    # A damaged store can be exported, though it has no status.
    with suppress(RksvError), rksv.Register.open(store, register_id) as register:
        if left := [due for due in register.status().due if due.what == "export"]:
            tell("\n".join(["This export does not settle what is due:", *open_matters(left, ())]))


COMMANDS = [export]
