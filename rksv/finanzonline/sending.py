"""Making one report, so that it can be repeated after any failure.

A report is journalled as sent before it goes out, and as done only on FinanzOnline's word: its
answer, or a status which shows that nothing is left to report. No lock is held during a call.
"""

from __future__ import annotations

from functools import partial
from typing import cast

from rksv.duties.duty import Duty
from rksv.duties.journal import CONFIRMED, DONE, FAILED, SENT, Journal, rejection_topic, report_topic
from rksv.duties.usage import Usage
from rksv.errors import CredentialsError, InputError
from rksv.finanzonline import time_line
from rksv.finanzonline.answers import TOO_EARLY, Answer, FinanzOnlineError, NotYet, gist
from rksv.finanzonline.client import Device, EndReason, FinanzOnline, OutageReason
from rksv.finanzonline.return_codes import UNKNOWN_ITEM
from rksv.receipt import codes, vienna
from rksv.receipt.identity import CLOSED_SYSTEM, is_test
from rksv.register.register import Register, booking_of
from rksv.stores.contract import SIGNER_TOPIC, Note

_DEVICE_OF_SCHEME: dict[str, Device] = {
    "atrust-online": "provider-hsm",
    "atrust-seal": "provider-hsm",
    "csc": "provider-hsm",
    "atrust-hsm": "own-hsm",
    "card": "card",
}
#: Refusals of an outage's start or end that may come from the state of the time line.
_OUT_OF_STEP = ("B2", "B5", "B9", "B13", "B19")


class Sender:
    def __init__(self, register: Register, client: FinanzOnline, device: Device | None) -> None:
        booking = booking_of(register)
        self._register, self._ledger, self._client, self._device = register, booking.ledger, client, device
        self._now = booking.now

    def journal(self) -> Journal:
        return Journal(self._ledger, self._client.production)

    def send(self, duty: Duty) -> str:
        """Returns only if the duty is settled: how, if that was not as it says."""
        journal, remark = self.journal(), ""
        if duty.what == "check-start" and journal.history(duty.name):
            self._wait_for_the_unit()
        try:
            answer = self._journalled_call(duty)
        except FinanzOnlineError as refusal:
            code, final = refusal.answer.code, not refusal.answer.try_again
            proof = self._settle_otherwise(duty, code, journal) if final else None
            if proof is None:
                if final and (duty.what, code) in (("register-till", "B7"), ("check-start", "43")):
                    self._wait_for_the_unit()
                self._note_rejection(duty, refusal.answer, journal)
                raise
            answer = proof
            remark = self._how_settled(duty, proof)
        till = f"register-till:{self._register.id}"
        if duty.what == "check-start" and not journal.settled(till):
            self._note(till, DONE, answer.xml)  # the check passes only with this till's AES key
        self._note(duty.name, DONE, answer.xml)
        return remark

    def _how_settled(self, duty: Duty, proof: Answer) -> str:
        if proof.code == "0" and proof.status is None:
            sent = [note.detail for note in self.journal().history(duty.name) if note.outcome == SENT]
            return f"reported {sent[-1]}, as FinanzOnline took no earlier time"
        found = gist(proof.xml) if proof.status else "status query: unknown or decommissioned"
        return f"settled without a new report; {found}"

    def _wait_for_the_unit(self) -> None:
        """A start receipt can pass once the end of its unit's outage is reported, for that is dated back."""
        start = self._ledger.entry_at(1)
        unit = self._client.unit_status(start.serial)
        if unit.status == "AUSFALL" and time_line.last_change(unit) <= start.instant:
            raise NotYet(
                f"FinanzOnline has the unit {start.serial} as failed. The till that reported the outage must report"
                " its end first, with `rksv maintain` or `rksv finanzonline sync`"
            )

    def _note(self, name: str, outcome: str, detail: str = "") -> None:
        topic = report_topic(self._client.production)
        self._ledger.note(Note(self._now(), topic, name, outcome, detail.replace("\0", "")))

    def _note_rejection(self, duty: Duty, answer: Answer, journal: Journal) -> None:
        """A receipt that has failed fails again, unless it only came too early."""
        early = any(TOO_EARLY in note.detail for note in journal.history(duty.name))
        too_often = answer.code == "B38" and duty.what == "check-annual" and not early
        if duty.entry and ((answer.code == "43" and not answer.try_again) or too_often):
            topic = rejection_topic(self._client.production)
            self._ledger.note(Note(self._now(), topic, duty.name, str(duty.entry.position), answer.message))

    def _journalled_call(self, duty: Duty) -> Answer:
        self._note(duty.name, SENT, f"for {vienna.wall(duty.instant)}" if duty.instant else "")
        try:
            return self._call(duty)
        except FinanzOnlineError as error:
            self._note(duty.name, FAILED, error.answer.xml)
            raise
        except (CredentialsError, InputError) as error:
            self._note(duty.name, FAILED, str(error))
            raise

    def _call(self, duty: Duty) -> Answer:
        client, till, time = self._client, self._register.id, vienna.moment(duty.instant)
        if duty.entry:
            return client.check_receipt(codes.qr_text(duty.entry.jws))
        if duty.what == "register-unit":
            return client.register_unit(self._ledger.units()[duty.serial].identity, self.device_of(duty.serial))
        if duty.what == "register-till":
            return client.register_till(till, self._register.aes_key)
        calls = {
            "outage-start": partial(client.report_unit_outage, duty.serial, time),
            "outage-end": partial(client.recommission_unit, duty.serial, time),
            "till-outage-start": partial(client.report_till_outage, till, time, cast(OutageReason, duty.reason)),
            "till-outage-end": partial(client.recommission_till, till, time),
            "decommission": partial(client.decommission_till, till, cast(EndReason, duty.reason)),
            "decommission-unit": partial(client.decommission_unit, duty.serial, cast(EndReason, duty.reason)),
        }
        return calls[duty.what]()

    def _status(self, duty: Duty) -> Answer:
        of_unit = duty.serial and duty.what != "check-start"
        return self._client.unit_status(duty.serial) if of_unit else self._client.till_status(self._register.id)

    def _settle_otherwise(self, duty: Duty, code: str, journal: Journal) -> Answer | None:
        """After a refusal: the answer that settles the duty all the same, if there is one."""
        unanswered = journal.unanswered(duty.name)
        if duty.what == "register-unit" and code != "B30":  # with B30, another key holds that suffix
            status = self._status(duty)
            return status if status.status in ("IN_BETRIEB", "AUSFALL") else None
        if duty.what == "check-start" and unanswered:
            registered = journal.history(f"register-till:{self._register.id}")
            status = self._status(duty)
            return status if status.status == "IN_BETRIEB" and any(n.outcome == DONE for n in registered) else None
        if "outage" in duty.what and code in _OUT_OF_STEP:
            return self._fit_in(duty, self._status(duty), journal)
        if duty.what == "decommission":
            gone = code == "B6" or (code == "B32" and unanswered)
        else:
            gone = ("outage" in duty.what or duty.what == "decommission-unit") and code in ("B6", *UNKNOWN_ITEM)
        if gone and (status := self._status(duty)).status is None:
            return status
        return None

    def _fit_in(self, duty: Duty, status: Answer, journal: Journal) -> Answer | None:
        if status.status not in ("IN_BETRIEB", "AUSFALL"):
            return None
        if duty.what.endswith("start"):
            instant = time_line.possible_start(duty, status, self._now())
        else:
            signed = Usage(self._ledger, duty.serial).first_from(time_line.last_change(status) + 1)
            own_start = _reported_at(journal, duty.name.replace("-end:", "-start:", 1))
            instant = time_line.possible_end(duty, status, own_start, signed.instant if signed else None)
        if instant is None:
            return status
        return None if instant == duty.instant else self._journalled_call(duty._replace(instant=instant))

    def device_of(self, serial: str) -> Device:
        identity = self._ledger.units()[serial].identity
        scheme = [note.detail for note in self._ledger.notes(SIGNER_TOPIC) if note.subject == serial][-1]
        if scheme == "software" and identity.provider == CLOSED_SYSTEM:
            return "software"
        device = _DEVICE_OF_SCHEME.get(scheme) or self._device or ("own-hsm" if is_test(identity) else None)
        if device is None:
            raise InputError(f"say what kind of device the unit {serial} is: card, own-hsm, provider-hsm or software")
        return device


def _reported_at(journal: Journal, name: str) -> int | None:
    """When this register or its owner made the report; None if FinanzOnline refused each try."""
    settled = journal.settled(name)
    return settled.instant if settled and (settled.outcome == CONFIRMED or journal.unanswered(name)) else None
