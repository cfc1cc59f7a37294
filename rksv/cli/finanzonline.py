"""``rksv finanzonline``."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import rksv
from rksv._internal.text import printable
from rksv.cli.frame import INVALID, F, ask_secret, exit_status, json_option, register_options, say, say_json, tell
from rksv.cli.registers import due_line
from rksv.errors import CredentialsError, InputError

if TYPE_CHECKING:
    from rksv.finanzonline import FinanzOnline, Outcome

_PIN = "RKSV_FINANZONLINE_PIN"
_SETTINGS = {
    "participant": ("ID", "The participant id (Teilnehmer-Identifikation)."),
    "user": ("ID", "The web-service user's id (Benutzer-Identifikation)."),
    "maker": ("VAT_ID", "The VAT id of the till software's maker."),
    "tax-number": ("NUMBER", "The client's, if a tax adviser reports."),
    "url": ("URL", "Another address than the live one, such as a simulator's."),
    "ca": ("FILE", "The root certificate of that address."),
}
_production_option = click.option("--production", is_flag=True, help="For real. Without it, FinanzOnline's test mode.")


def _sending_options(command: F) -> F:
    command = register_options(json_option(command))
    for name, (metavar, text) in reversed(_SETTINGS.items()):
        variable = f"RKSV_FINANZONLINE_{name.upper().replace('-', '_')}"
        option = click.option(f"--{name}", envvar=variable, metavar=metavar, help=f"{text}  [env: {variable}]")
        command = option(command)
    devices = click.Choice(["card", "own-hsm", "provider-hsm", "software"])
    command = click.option("--device", type=devices, help="What the unit is, where its URI does not tell.")(command)
    return _production_option(click.option("--dry-run", is_flag=True, help="Show what would be sent.")(command))


@click.group()
def finanzonline() -> None:
    """Register a till with FinanzOnline, and report what is due.

    The web-service user's PIN comes from RKSV_FINANZONLINE_PIN or a prompt.
    """


def _client(production: bool, settings: dict[str, Any]) -> FinanzOnline:
    from rksv.finanzonline import FinanzOnline

    if missing := [f"--{name}" for name in ("participant", "user", "maker") if not settings[name]]:
        raise InputError(f"FinanzOnline needs {', '.join(missing)}; see --help")
    pin = os.environ.get(_PIN) or ask_secret("FinanzOnline PIN")
    if not pin:
        raise CredentialsError(f"FinanzOnline needs the web-service user's PIN in {_PIN}")
    return FinanzOnline(pin=pin, production=production, **{name: value for name, value in settings.items() if value})


def _send(
    job: Callable[..., list[Outcome]],
    kinds: tuple[str, ...] | None,
    *,
    production: bool,
    dry_run: bool,
    device: str | None,
    store: str,
    register_id: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    from rksv.finanzonline import FinanzOnlineError, pending

    with rksv.Register.open(store, register_id) as register:
        owed = [due for due in pending(register, production=production) if kinds is None or due.what in kinds]
        if not production and not register.status().test:
            tell("This is FinanzOnline's test mode, which counts for nothing. Pass --production to report for real.")
        if dry_run or not owed:
            for due in owed:
                say_json(due.to_dict()) if as_json else say(f"would send, {due_line(due)}")
            tell("Nothing was sent." if owed else "Nothing is due.")
            return
        with _client(production, settings) as client:
            outcomes = job(register, client, device=device)
    for outcome in outcomes:
        if as_json:
            say_json({**outcome.due.to_dict(), "done": outcome.done, "error": outcome.error and str(outcome.error)})
        else:
            say(f"done: {outcome.due.message}" if outcome.done else f"NOT DONE: {outcome.due.message}: {outcome.error}")
    if error := next((outcome.error for outcome in outcomes if outcome.error), None):
        tell(f"error: {error}")
        failed_check = isinstance(error, FinanzOnlineError) and error.answer.code == "43"
        sys.exit(INVALID if failed_check else exit_status(error))


@finanzonline.command()
@_sending_options
def enrol(**options: Any) -> None:
    """Register unit and till, and have the start receipt checked.

    After a failure at any step, run it again.
    """
    from rksv.finanzonline import reporting

    _send(reporting.enrol, reporting.ENROLMENT, **options)


@finanzonline.command()
@_sending_options
def sync(**options: Any) -> None:
    """Send everything that is due.

    That is the annual receipt's check, an outage of over 48 hours, a new signing unit, and the
    end of a closed register. Run it daily.
    """
    from rksv.finanzonline import reporting

    _send(reporting.sync, None, **options)


@finanzonline.command()
@click.option("-o", "--output", default="finanzonline-sheet.html", show_default=True, metavar="FILE", help="The page.")
@register_options
def sheet(output: str, store: str, register_id: str | None) -> None:
    """Write a printable page for enrolling by hand.

    It holds the AES key, so it is secret.
    """
    from rksv.finanzonline.sheet import sheet as write_sheet

    with rksv.Register.open(store, register_id) as register:
        write_sheet(register, output)
    say(
        f"Wrote {printable(output)}. It is secret.\n"
        "When you are done: `rksv finanzonline confirm enrolment --production`."
    )


@finanzonline.command()
@click.argument("what")
@click.argument("subject", required=False)
@_production_option
@register_options
def confirm(what: str, subject: str | None, production: bool, store: str, register_id: str | None) -> None:
    """Record that you have reported something by hand.

    WHAT is a code that `rksv status` shows, such as check-annual, or enrolment for its three steps.
    SUBJECT picks one of several: a serial or a receipt's number. A real till needs --production.
    """
    from rksv.finanzonline import reporting

    with rksv.Register.open(store, register_id) as register:
        for due in reporting.confirm(register, what, subject, production=production):
            say(f"recorded as done{'' if production else ' in test mode'}: {due.message}")


@finanzonline.command()
@register_options
@json_option
def log(store: str, register_id: str | None, as_json: bool) -> None:
    """List what was sent; --json includes each answer, as proof."""
    from rksv.finanzonline import reporting

    with rksv.Register.open(store, register_id) as register:
        for line in reporting.log(register):
            say_json(line) if as_json else say(printable("  ".join(str(line[key]) for key in line if key != "answer")))


COMMANDS = [finanzonline]
