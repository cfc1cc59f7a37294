"""``rksv maintain``."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING, Any

import click

from rksv._internal.text import printable
from rksv.cli.due import open_matters
from rksv.cli.finanzonline import TEST_MODE, access_options, client_if_given, outcome_lines
from rksv.cli.frame import INVALID, exit_status, json_option, say, say_json, store_option, tell
from rksv.errors import RksvError

if TYPE_CHECKING:
    from rksv.finanzonline import FinanzOnline
    from rksv.maintenance.results import Maintenance


@click.command()
@click.option(
    "--folder",
    envvar="RKSV_FOLDER",
    metavar="DIR",
    help="Where exports and the backup go; best on another medium.  [env: RKSV_FOLDER]",
)
@access_options
@store_option
@click.option(
    "--register",
    "register_id",
    envvar="RKSV_REGISTER",
    metavar="ID",
    help="Only this one, not all of the store.  [env: RKSV_REGISTER]",
)
@json_option
def maintain(
    folder: str | None,
    production: bool,
    device: Any,
    store: str,
    register_id: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Do all that is due and needs no person.

    Run it daily. It makes monthly and annual receipts, reports to FinanzOnline if access is given, and writes
    the quarter's export, the item journal and a checked backup to the folder. The exit status is 0 if
    nothing is left, 1 if something is left for a person, and otherwise that of the worst failure.
    """
    from rksv.maintenance.running import maintain as run

    with ExitStack() as stack:
        client = _access(stack, production, settings)
        ids = None if register_id is None else [register_id]
        result = run(store, ids, folder=folder, client=client, device=device)
    say_json(result.to_dict()) if as_json else _show(result)
    if folder is None:
        tell("With no --folder, no export and no backup were written.")
    errors = [(f"{printable(each.register)}: ", error) for each in result.registers for error in each.errors]
    errors += [("backup: ", error) for error in result.errors]
    for place, error in errors:
        tell(f"error: {place}{error}")
    if not result.ok:
        sys.exit(max((exit_status(error) for _, error in errors), default=INVALID))


def _access(
    stack: ExitStack, production: bool, settings: dict[str, Any]
) -> FinanzOnline | Callable[[str], FinanzOnline] | None:
    """Faulty access fails each register's reports, and no other step."""
    try:
        client = client_if_given(production, settings)
    except RksvError as error:
        fault = error

        def refuse(register: str) -> FinanzOnline:
            raise fault

        return refuse
    if client and not production:
        tell(TEST_MODE)
    return client and stack.enter_context(client)


def _show(result: Maintenance) -> None:
    for each in result.registers:
        lines = [
            f"made the {receipt.kind} receipt {receipt.number}"
            + (f"; print and keep it: `rksv show {receipt.number} --format html`" if receipt.kind == "annual" else "")
            for receipt in each.receipts
        ]
        lines += [line for report in each.reports for line in outcome_lines(report)]
        lines += [f"wrote {printable(path)}" for path in each.files]
        if left := open_matters(each.due, each.warnings):
            lines += ["left:", *left]
        else:
            lines.append("failed" if each.errors else "Nothing is due.")
        say("\n".join([printable(each.register), *(f"  {line}" for line in lines)]))
    if result.backup:
        say(f"The backup {printable(result.backup)} is up to date and checked.")
