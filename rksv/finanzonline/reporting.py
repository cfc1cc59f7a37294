"""Telling FinanzOnline what a register owes it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rksv._internal.text import clipped, quoted
from rksv.duties.duty import Due, Duty, day_of
from rksv.duties.finanzonline import finanzonline_duties, open_reports
from rksv.duties.journal import BEGAN, CONFIRMED, FAILURE_TOPIC, SENT, report_topic
from rksv.duties.units import had_failed
from rksv.duties.usage import Usage
from rksv.errors import CredentialsError, InputError, RefusedError, RksvError, UnavailableError
from rksv.finanzonline.answers import FinanzOnlineError, NotYet, gist
from rksv.finanzonline.client import Device, EndReason, FinanzOnline
from rksv.finanzonline.sending import Sender
from rksv.receipt import vienna
from rksv.receipt.identity import is_test
from rksv.register.register import Register, booking_of
from rksv.stores.contract import Note
from rksv.stores.ledger import Ledger

ENROLMENT = ("register-unit", "register-till", "check-start")
_CHANGE_THE_TILL = ("till-outage-start", "till-outage-end", "decommission")


@dataclass(frozen=True)
class Outcome:
    """What became of one report. If it is not done, it stays due and ``error`` says why."""

    due: Due
    done: bool
    error: RksvError | None

    def to_dict(self) -> dict[str, Any]:
        """A line of ``rksv finanzonline sync --json``."""
        return {**self.due.to_dict(), "done": self.done, "error": self.error and str(self.error)}


def pending(register: Register, *, production: bool = False) -> list[Due]:
    """What ``sync`` would send, in its order. Needs no network."""
    booking = booking_of(register)
    now = booking.now()
    return [duty.due(now) for duty in open_reports(booking.ledger, production, now)]


def enrol(register: Register, client: FinanzOnline, *, device: Device | None = None) -> list[Outcome]:
    """Register the signing units and the till, and have the start receipt checked. Safe to repeat.

    ``device`` is needed where the signer's URI does not tell what it is. Unlike ``sync``, it sends a start receipt
    again that has failed.
    """
    return report(register, client, device, lambda duty: duty.what in ENROLMENT, insist=True)


def sync(register: Register, client: FinanzOnline, *, device: Device | None = None) -> list[Outcome]:
    """Send everything that is due, enrolment included. Safe to repeat."""
    return report(register, client, device, lambda duty: True)


def deregister_unit(register: Register, client: FinanzOnline, serial: str, *, reason: EndReason | None = None) -> None:
    """Report a unit that no register of the store uses any more as out of service. Cannot be undone.

    Without a ``reason``, it is ``"irreparable"`` if the unit had failed and otherwise ``"planned"``. Safe to repeat.
    """
    booking = booking_of(register)
    ledger, sender = booking.ledger, Sender(register, client, None)
    known = ledger.units()
    name = serial if serial in known else str(serial).lower()
    if name not in known:
        raise InputError(f"this register has never had the unit {quoted(serial)}; it knows {clipped(', '.join(known))}")
    if reason not in (None, "planned", "irreparable"):
        raise InputError("the reason must be one of planned, irreparable")
    if holder := Usage(ledger, name).holder():
        raise InputError(f"the register {quoted(holder)} still has the unit {name}; give it another one first")
    reason = reason or ("irreparable" if had_failed(ledger, sender.journal(), name) else "planned")
    # Afterwards FinanzOnline takes no report about the unit, and may not check a receipt that it signed.
    for outcome in report(register, client, None, lambda duty: duty.serial == name and duty.what not in ENROLMENT):
        if outcome.error and (_will_pass(outcome.error) or stops_all(outcome.error)):
            raise outcome.error
    sender.send(Duty("decommission-unit", name, day_of(booking.now()), "", name, reason=reason))


def confirm(register: Register, what: str, subject: str | None = None, *, production: bool = False) -> list[Due]:
    """Record that a report was made by hand; ``what`` may be ``enrolment`` for all three of its steps."""
    booking = booking_of(register)
    now = booking.now()
    kinds = ENROLMENT if what == "enrolment" else (what,)
    owed = finanzonline_duties(booking.ledger, production, now)
    chosen = [duty for duty in owed if duty.what in kinds and subject in (None, duty.subject)]
    if not chosen:
        known = clipped(", ".join(f"{duty.what} {duty.subject}" for duty in owed) or "nothing", 400)
        raise InputError(f"{quoted(what)} is not due; due is {known}")
    if len(chosen) > 1 and what != "enrolment":
        raise InputError(f"several are due; name one of {clipped(', '.join(duty.subject for duty in chosen))}")
    if (
        what == "check-annual"
        and not chosen[0].manual
        and chosen[0] not in open_reports(booking.ledger, production, now)
    ):
        raise InputError(f"the annual receipt for {chosen[0].subject} has yet to be made")
    for duty in chosen:
        booking.ledger.note(Note(now, report_topic(production), duty.name, CONFIRMED))
    return [duty.due(now) for duty in chosen]


def log(register: Register) -> list[dict[str, str | None]]:
    """What was sent or confirmed, oldest first, each with FinanzOnline's answer as proof; and the till's failures."""
    modes = {report_topic(True): "production", report_topic(False): "test", FAILURE_TOPIC: "local"}
    lines: list[dict[str, str | None]] = []
    for note in booking_of(register).ledger.notes():
        if note.topic in modes:
            what, _, subject = note.subject.partition(":")
            answer = None if note.outcome == SENT else note.detail or None
            detail = gist(note.detail) or None
            if note.topic == FAILURE_TOPIC:
                detail = detail if note.outcome == BEGAN else None
                when = note.subject if note.outcome == BEGAN else note.detail
                what, subject, answer = FAILURE_TOPIC, vienna.wall(int(when)), None
            line = {"time": vienna.wall(note.instant), "mode": modes[note.topic], "what": what, "subject": subject}
            lines.append({**line, "outcome": note.outcome, "detail": detail, "answer": answer})
    return lines


def serial_of_test_key(ledger: Ledger) -> str | None:
    return next((serial for serial, unit in ledger.units().items() if is_test(unit.identity)), None)


def report(
    register: Register,
    client: FinanzOnline,
    device: Device | None,
    wanted: Callable[[Duty], bool],
    insist: bool = False,
) -> list[Outcome]:
    """Duties are worked out afresh after each report, as one answer can settle another duty or open one.

    ``insist`` sends even what is left to a person.
    """
    booking, sender = booking_of(register), Sender(register, client, device)
    now = booking.now()

    def owed() -> list[Duty]:
        duties = filter(wanted, open_reports(booking.ledger, client.production, now))
        return [duty._replace(manual=False) if insist else duty for duty in duties]

    if client.production and (key := serial_of_test_key(booking.ledger)):
        raise InputError(f"this register has the test key {key}, and is never sent to production")
    met = {duty.name: duty for duty in owed()}
    for each in met.values():
        if each.what == "register-unit":
            sender.device_of(each.serial)
    errors: dict[str, RksvError] = {}
    tried: set[str] = set()

    def is_new(duty: Duty) -> bool:
        return duty.name not in tried or (duty.entry is not None and duty.entry != met[duty.name].entry)

    while True:
        left = owed()
        duty = next(filter(is_new, left), None)
        if duty is None:
            break
        tried.add(duty.name)
        met[duty.name] = duty
        errors.pop(duty.name, None)
        failures = [(each, errors[each.name]) for each in left if each.name in errors]
        try:
            _check_turn(duty, failures)
            if remark := sender.send(duty):
                met[duty.name] = duty._replace(message=f"{duty.message} ({remark})")
        except (UnavailableError, RefusedError, InputError) as error:
            errors[duty.name] = error
    undone = {duty.name for duty in left}
    return [
        Outcome(duty.due(now), name not in undone, errors.get(name) if name in undone else None)
        for name, duty in met.items()
    ]


def _code(error: RksvError) -> str:
    return error.answer.code if isinstance(error, FinanzOnlineError) else ""


def _will_pass(error: RksvError) -> bool:
    return isinstance(error, UnavailableError) or _code(error) == "B21"  # B21: our clock is a little ahead


def stops_all(error: RksvError) -> bool:
    """FinanzOnline cannot be reached or refuses the login, so that no other report would fare better."""
    about_one = isinstance(error, NotYet) or (_code(error) and not _code(error).startswith("-"))
    return isinstance(error, UnavailableError | CredentialsError) and not about_one


def _check_turn(duty: Duty, failures: list[tuple[Duty, RksvError]]) -> None:
    """Raises why the report is not to be sent now."""
    if duty.what == "check-annual" and duty.entry is None:
        raise RefusedError(f"not sent: there is no new zero receipt yet. {duty.hint}")
    if duty.manual:
        raise RefusedError(f"not sent: only you can decide this. {duty.hint}")
    for _, error in failures:
        if stops_all(error):
            raise error
    for failed, error in failures:
        if _cannot_do_without(duty, failed, error) or (_will_pass(error) and _better_after(duty, failed)):
            raise (NotYet if _will_pass(error) else RefusedError)(f"not sent: it has to wait for {failed.what}")


def _cannot_do_without(duty: Duty, failed: Duty, error: RksvError) -> bool:
    """Nothing can be said about a unit or till that is not registered."""
    if failed.what == "register-unit":
        return failed.serial == duty.serial
    if failed.what == "register-till":
        # B1 says only that the id is taken. Until the start receipt's check shows by whom, it may be another till.
        return duty.what in _CHANGE_THE_TILL or (duty.what.startswith("check") and _code(error) != "B1")
    return False


def _better_after(duty: Duty, failed: Duty) -> bool:
    """Whether sending it first would spoil it or the earlier report."""
    if duty.what == "decommission":
        return True
    about_the_till = failed.what == "check-start" or failed.what.startswith("till-outage")
    about_its_unit = failed.what.startswith("outage") and failed.serial == duty.serial
    if duty.what == "check-annual":
        return about_the_till or about_its_unit
    return about_the_till if duty.what.startswith("till-outage") else about_its_unit and duty.what.startswith("outage")
