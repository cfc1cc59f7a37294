"""``rksv backup``."""

from __future__ import annotations

import click

import rksv
from rksv._internal.text import counted, printable
from rksv.cli.frame import say, store_option


@click.command()
@click.argument("destination")
@store_option
def backup(destination: str, store: str) -> None:
    """Copy the store while tills are selling, and check the copy.

    DESTINATION is a new file, or the postgresql:// URL of an empty database. The copy holds the AES keys.
    """
    for register, count in rksv.backup(store, destination).items():
        say(f"{printable(register)}: {counted(count, 'receipt')} copied and verified")


COMMANDS = [backup]
