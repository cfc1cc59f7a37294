"""``rksv finanzonline``."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

import rksv
from rksv._internal.text import printable
from rksv.cli.audit import language_option
from rksv.cli.due import due_line
from rksv.cli.frame import INVALID, F, ask_secret, exit_status, json_option, register_options, say, say_json, tell
from rksv.errors import CredentialsError, InputError

if TYPE_CHECKING:
    from rksv.finanzonline import FinanzOnline, Outcome

_PIN = "RKSV_FINANZONLINE_PIN"
TEST_MODE = "This is FinanzOnline's test mode, which counts for nothing. Pass --production to report for real."
_TILL_OUTAGE = ("till-outage-start", "till-outage-end")
_SETTINGS = {
    "participant": ("ID", "The participant id (Teilnehmer-Identifikation)."),
    "user": ("ID", "The web-service user's id (Benutzer-Identifikation)."),
    "maker": ("VAT_ID", "The VAT id of the till software's maker."),
    "tax-number": ("NUMBER", "The client's, if a tax adviser reports."),
    "url": ("URL", "Another address than the live one, such as a simulator's."),
    "ca": ("FILE", "The root certificate of that address."),
}
_production_option = click.option("--production", is_flag=True, help="For real. Without it, FinanzOnline's test mode.")


def _login_options(command: F) -> F:
    for name, (metavar, text) in reversed(_SETTINGS.items()):
        variable = f"RKSV_FINANZONLINE_{name.upper().replace('-', '_')}"
        option = click.option(f"--{name}", envvar=variable, metavar=metavar, help=f"{text}  [env: {variable}]")
        command = option(command)
    return _production_option(command)


def access_options(command: F) -> F:
    """Gives a command ``production``, ``device``, and the settings for ``client_if_given``."""
    devices = click.Choice(["card", "own-hsm", "provider-hsm", "software"])
    device = click.option("--device", type=devices, help="What the unit is, where its URI does not tell.")
    return _login_options(device(command))


def _sending_options(command: F) -> F:
    dry_run = click.option("--dry-run", is_flag=True, help="Show what would be sent.")
    return access_options(dry_run(register_options(json_option(command))))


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


def client_if_given(production: bool, settings: dict[str, Any]) -> FinanzOnline | None:
    """None if no access is given at all. Half of it is an error, lest reports silently stay unsent."""
    given = production or settings["participant"] or settings["user"] or os.environ.get(_PIN)
    return _client(production, settings) if given else None


def outcome_lines(outcome: Outcome) -> list[str]:
    due = outcome.due
    if not outcome.done:
        return [f"NOT DONE: {due.message}: {outcome.error}"]
    # Only now may a monthly or control receipt turn out to be the one to keep.
    return [f"done: {due.message}", *([f"    {due.hint}"] if due.what == "check-annual" else [])]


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
        status = register.status()
        if not production and not status.test:
            tell(TEST_MODE)
        if dry_run or not owed:
            for due in owed:
                say_json(due.to_dict()) if as_json else say(f"would send, {due_line(due)}")
            other = "Nothing is to be sent, but `rksv status` shows what else is due."
            tell("Nothing was sent." if owed else other if status.due else "Nothing is due.")
            return
        with _client(production, settings) as client:
            outcomes = job(register, client, device=device)
    for outcome in outcomes:
        say_json(outcome.to_dict()) if as_json else say("\n".join(outcome_lines(outcome)))
    if error := next((outcome.error for outcome in outcomes if outcome.error), None):
        tell(f"error: {error}")
        failed_check = isinstance(error, FinanzOnlineError) and error.answer.code == "43"
        sys.exit(INVALID if failed_check else exit_status(error))


@finanzonline.command()
@_sending_options
def enrol(**options: Any) -> None:
    """Register unit and till, and check the start receipt.

    Enrol before the first sale: FinanzOnline fails every receipt that was made earlier. After a
    failure at any step, run it again.
    """
    from rksv.finanzonline import reporting

    _send(reporting.enrol, reporting.ENROLMENT, **options)


@finanzonline.command()
@_sending_options
def sync(**options: Any) -> None:
    """Send everything that is due.

    That is the annual receipt's check, an outage of over 48 hours, a new signing unit, and the
    end of a closed register. `rksv maintain` does this too.
    """
    from rksv.finanzonline import reporting

    _send(reporting.sync, None, **options)


def _report_failure(production: bool, store: str, register_id: str | None, settings: dict[str, Any]) -> None:
    from rksv.finanzonline import reporting

    def job(register: rksv.Register, client: FinanzOnline, device: None) -> list[Outcome]:
        return reporting.report(register, client, device, lambda duty: duty.what in _TILL_OUTAGE)

    if production or settings["participant"]:
        options = {"store": store, "register_id": register_id, "as_json": False, **settings}
        _send(job, _TILL_OUTAGE, production=production, dry_run=False, device=None, **options)
    else:
        tell("With no access to FinanzOnline, nothing was sent. `rksv status` shows what is to be reported.")


@finanzonline.command("till-failed")
@click.option("--since", required=True, metavar="TIME", help="When it failed, such as 2026-07-01T14:23.")
@click.option("--until", metavar="TIME", help="When it worked again, if the failure is already over.")
@click.option("--reason", type=click.Choice(["fault", "lost", "other"]), default="fault", show_default=True)
@_login_options
@register_options
def till_failed(
    since: str, until: str | None, reason: Any, production: bool, store: str, register_id: str | None, **settings: Any
) -> None:
    """Record and report that the till has failed or is lost.

    The failure cannot cover a receipt that the till has made.
    """
    from rksv import finanzonline as portal

    with rksv.Register.open(store, register_id) as register:
        portal.till_failed(register, since, until=until, reason=reason)
    say("Journalled." if until else "Journalled. Write receipts on paper until the till works again.")
    _report_failure(production, store, register_id, settings)


@finanzonline.command("till-repaired")
@click.option("--at", metavar="TIME", help="Since when it works; by default its next receipt, or now.")
@_login_options
@register_options
def till_repaired(at: str | None, production: bool, store: str, register_id: str | None, **settings: Any) -> None:
    """Journal and report that the failed till works again."""
    from rksv import finanzonline as portal

    with rksv.Register.open(store, register_id) as register:
        portal.till_repaired(register, at)
    say("Journalled. Now enter the paper receipts, each with its number as the reference.")
    _report_failure(production, store, register_id, settings)


@finanzonline.command("deregister-unit")
@click.argument("serial")
@click.option("--reason", type=click.Choice(["planned", "irreparable"]), help="By default, irreparable if it failed.")
@_login_options
@register_options
def deregister_unit(
    serial: str, reason: Any, production: bool, store: str, register_id: str | None, **settings: Any
) -> None:
    """Take a replaced or dead unit out of service for good.

    It is refused while a register of this store has the unit. Make sure that no other till uses it.
    """
    from rksv import finanzonline as portal

    with rksv.Register.open(store, register_id) as register, _client(production, settings) as client:
        if not production and not register.status().test:
            tell(TEST_MODE)
        portal.deregister_unit(register, client, serial, reason=reason)
    say(f"done: deregister the unit {printable(serial)}")


@finanzonline.command()
@click.option("-o", "--output", default="finanzonline-sheet.html", show_default=True, metavar="FILE", help="The page.")
@language_option
@register_options
def sheet(output: str, language: Any, store: str, register_id: str | None) -> None:
    """Write a printable page for enrolling by hand.

    It holds the AES key, so it is secret.
    """
    from rksv.finanzonline.sheet import sheet as write_sheet

    with rksv.Register.open(store, register_id) as register:
        write_sheet(register, output, language=language)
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
    """List what was sent, and what came of it.

    --json includes each answer, as proof.
    """
    from rksv.finanzonline import reporting

    with rksv.Register.open(store, register_id) as register:
        for line in reporting.log(register):
            say_json(line) if as_json else say(
                printable("  ".join(text for key, text in line.items() if text and key != "answer"))
            )


COMMANDS = [finanzonline]
