"""Telling FinanzOnline what a register owes it, so that a run can be repeated after any failure.

A report is journalled as sent before it goes out, and as done only on FinanzOnline's word: its
answer, or a status that can have no other cause. No lock is held during a call.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from rksv._internal.text import clipped, quoted
from rksv.duties.duty import Due, Duty
from rksv.duties.finanzonline import CONFIRMED, DONE, open_reports, report_topic
from rksv.errors import CredentialsError, InputError, RefusedError, RksvError, UnavailableError
from rksv.finanzonline.answers import Answer, FinanzOnlineError
from rksv.finanzonline.client import Device, FinanzOnline
from rksv.receipt import codes, vienna
from rksv.receipt.identity import CLOSED_SYSTEM, is_test
from rksv.register.register import Register, booking_of
from rksv.stores.contract import SIGNER_TOPIC, Note

ENROLMENT = ("register-unit", "register-till", "check-start")
_SENT, _FAILED = "sent", "failed"
_DEVICE_OF_SCHEME: dict[str, Device] = {
    "atrust-online": "provider-hsm",
    "atrust-seal": "provider-hsm",
    "csc": "provider-hsm",
    "atrust-hsm": "own-hsm",
}


@dataclass(frozen=True)
class Outcome:
    """What became of one report. If it is not done, it stays due and ``error`` says why."""

    due: Due
    done: bool
    error: RksvError | None


def pending(register: Register, *, production: bool = False) -> list[Due]:
    """What ``sync`` would send, in its order. Needs no network."""
    booking = booking_of(register)
    now = booking.now()
    return [duty.due(now) for duty in open_reports(booking.ledger, production, now)]


def enrol(register: Register, client: FinanzOnline, *, device: Device | None = None) -> list[Outcome]:
    """Register the signing units and the till, and have the start receipt checked. Safe to repeat.

    ``device`` is needed where the signer's URI does not tell what it is.
    """
    return _Reporter(register, client, device).run(lambda duty: duty.what in ENROLMENT)


def sync(register: Register, client: FinanzOnline, *, device: Device | None = None) -> list[Outcome]:
    """Send everything that is due, enrolment included. Safe to repeat."""
    return _Reporter(register, client, device).run(lambda duty: True)


def confirm(register: Register, what: str, subject: str | None = None, *, production: bool = False) -> list[Due]:
    """Record that a report was made by hand; ``what`` may be ``enrolment`` for all three of its steps."""
    booking = booking_of(register)
    now = booking.now()
    kinds = ENROLMENT if what == "enrolment" else (what,)
    owed = open_reports(booking.ledger, production, now)
    chosen = [duty for duty in owed if duty.what in kinds and subject in (None, duty.subject)]
    if not chosen:
        known = clipped(", ".join(f"{duty.what} {duty.subject}" for duty in owed) or "nothing", 400)
        raise InputError(f"{quoted(what)} is not due; due is {known}")
    if len(chosen) > 1 and what != "enrolment":
        raise InputError(f"several are due; name one of {clipped(', '.join(duty.subject for duty in chosen))}")
    for duty in chosen:
        booking.ledger.note(Note(now, report_topic(production), duty.name, CONFIRMED))
    return [duty.due(now) for duty in chosen]


def log(register: Register) -> list[dict[str, str | None]]:
    """What was sent or confirmed, oldest first, each with FinanzOnline's answer as proof."""
    modes = {report_topic(True): "production", report_topic(False): "test"}
    lines: list[dict[str, str | None]] = []
    for note in booking_of(register).ledger.notes():
        if note.topic in modes:
            what, _, subject = note.subject.partition(":")
            line = {"time": vienna.wall(note.instant), "mode": modes[note.topic], "what": what, "subject": subject}
            lines.append({**line, "outcome": note.outcome, "answer": note.detail or None})
    return lines


class _Reporter:
    def __init__(self, register: Register, client: FinanzOnline, device: Device | None) -> None:
        booking = booking_of(register)
        self._register, self._ledger, self._client, self._device = register, booking.ledger, client, device
        self._now = booking.now
        self._topic = report_topic(client.production)

    def run(self, wanted: Callable[[Duty], bool]) -> list[Outcome]:
        now = self._now()
        owed = list(filter(wanted, open_reports(self._ledger, self._client.production, now)))
        self._refuse_test_keys()
        for duty in owed:
            if duty.what == "register-unit":
                self._device_of(duty.serial)
        errors = dict(self._send_in_order(owed))
        left = {duty.name for duty in open_reports(self._ledger, self._client.production, now)}
        return [
            Outcome(duty.due(now), duty.name not in left, errors[duty.name] if duty.name in left else None)
            for duty in owed
        ]

    def _refuse_test_keys(self) -> None:
        tests = [serial for serial, unit in self._ledger.units().items() if is_test(unit.identity)]
        if tests and self._client.production:
            raise InputError(f"this register has the test key {tests[0]}, and is never sent to production")

    def _send_in_order(self, owed: list[Duty]) -> Iterator[tuple[str, RksvError | None]]:
        halt: RksvError | None = None
        failed: list[Duty] = []
        for duty in owed:
            obstacle = next((each for each in failed if _blocks(each, duty)), None)
            error = halt or (obstacle and RefusedError(f"not sent: it has to wait for {obstacle.what}")) or None
            if error is None:
                try:
                    self._report(duty)
                except (UnavailableError, RefusedError, InputError) as caught:
                    error = caught
                    about_this_one = isinstance(error, FinanzOnlineError) and not error.answer.code.startswith("-")
                    if isinstance(error, UnavailableError | CredentialsError) and not about_this_one:
                        halt = error
            # B1 says only that the id is taken. The start receipt's check shows whether by this till.
            if error and not (isinstance(error, FinanzOnlineError) and error.answer.code == "B1"):
                failed.append(duty)
            yield duty.name, error

    def _note(self, name: str, outcome: str, detail: str = "") -> None:
        self._ledger.note(Note(self._now(), self._topic, name, outcome, detail.replace("\0", "")))

    def _history(self, name: str) -> list[str]:
        return [note.outcome for note in self._ledger.notes() if (note.topic, note.subject) == (self._topic, name)]

    def _report(self, duty: Duty) -> None:
        if duty.manual:
            raise RefusedError("only you can decide this; do it in FinanzOnline, then confirm it here")
        history = self._history(duty.name)
        unanswered = history.count(_SENT) > history.count(_FAILED)
        self._note(duty.name, _SENT)
        try:
            answer = self._call(duty)
        except FinanzOnlineError as error:
            self._note(duty.name, _FAILED, error.answer.xml)
            proof = None if error.answer.try_again else self._already_so(duty, error.answer.code, unanswered)
            if proof is None:
                raise
            answer = proof
        except (CredentialsError, InputError) as error:
            self._note(duty.name, _FAILED, str(error))
            raise
        till = f"register-till:{self._register.id}"
        if duty.what == "check-start" and not {DONE, CONFIRMED} & set(self._history(till)):
            self._note(till, DONE, answer.xml)  # the check passes only with this till's AES key
        self._note(duty.name, DONE, answer.xml)

    def _call(self, duty: Duty) -> Answer:
        client, register = self._client, self._register
        if duty.what == "register-unit":
            return client.register_unit(self._ledger.units()[duty.serial].identity, self._device_of(duty.serial))
        if duty.what == "register-till":
            return client.register_till(register.id, register.aes_key)
        if duty.what == "outage-start":
            return client.report_unit_outage(duty.serial, vienna.moment(duty.instant))
        if duty.what == "outage-end":
            return client.recommission_unit(duty.serial, vienna.moment(duty.instant))
        if duty.entry:
            return client.check_receipt(codes.qr_text(duty.entry.jws))
        return client.decommission_till(register.id)

    def _already_so(self, duty: Duty, code: str, unanswered: bool) -> Answer | None:
        """After a refusal: the status which shows that an earlier try, or another till on this unit, got through."""
        client, register = self._client, self._register.id
        if duty.what == "register-unit" and code in ("B10", "B28"):  # not B30: another key may hold that suffix
            answer = client.unit_status(duty.serial)
            return answer if answer.status in ("IN_BETRIEB", "AUSFALL") else None
        if duty.what in ("outage-start", "outage-end") and code in ("B13", "B19"):
            answer = client.unit_status(duty.serial)
            return answer if answer.status == ("AUSFALL" if duty.what == "outage-start" else "IN_BETRIEB") else None
        if duty.what == "check-start" and unanswered and DONE in self._history(f"register-till:{register}"):
            answer = client.till_status(register)
            return answer if answer.status == "IN_BETRIEB" else None
        if duty.what == "decommission" and (code == "B6" or (code == "B32" and unanswered)):
            answer = client.till_status(register)
            return answer if answer.status is None else None
        return None

    def _device_of(self, serial: str) -> Device:
        identity = self._ledger.units()[serial].identity
        schemes = [note.detail for note in self._ledger.notes() if (note.topic, note.subject) == (SIGNER_TOPIC, serial)]
        if schemes[-1] == "software" and identity.provider == CLOSED_SYSTEM:
            return "software"
        device = _DEVICE_OF_SCHEME.get(schemes[-1]) or self._device or ("own-hsm" if is_test(identity) else None)
        if device is None:
            raise InputError(f"say what kind of device the unit {serial} is: card, own-hsm, provider-hsm or software")
        return device


def _blocks(failed: Duty, duty: Duty) -> bool:
    """Whether a report would be wrong or pointless while an earlier one is not done."""
    if duty.what == "decommission":
        return not failed.manual
    if failed.what == "register-unit":
        return failed.serial == duty.serial
    if failed.what in ("register-till", "check-start"):
        return duty.what in ("check-start", "check-annual")
    return failed.what.startswith("outage") and duty.what.startswith("outage") and failed.serial == duty.serial
