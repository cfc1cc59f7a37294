"""``rksv backup`` and ``rksv restore``."""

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


@click.command()
@click.argument("source", metavar="BACKUP")
@store_option
def restore(source: str, store: str) -> None:
    """Put a lost or damaged store back together from a backup.

    It takes no receipt back and deletes nothing. Later receipts in the old file or its log are carried over.
    """
    for register, count in rksv.restore(source, store).items():
        say(f"{printable(register)} has {counted(count, 'receipt')} in the store.")
    say("Before you sell, compare `rksv status` with the last receipt that a customer got.")


COMMANDS = [backup, restore]
