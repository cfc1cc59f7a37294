"""What a register has yet to tell FinanzOnline."""

from __future__ import annotations

from collections.abc import Iterator

from rksv._internal.text import printable
from rksv.chain.head import Head
from rksv.duties.annual import annual_checks, checks_of_unmade_receipts
from rksv.duties.duty import Duty, day_of, week_after
from rksv.duties.journal import DONE, Journal, lasting_failure
from rksv.duties.milestones import Milestones, first_receipt_after
from rksv.duties.outages import till_outage_reports, unit_outage_reports
from rksv.duties.units import units_to_deregister
from rksv.duties.usage import Usage
from rksv.receipt import codes
from rksv.receipt.identity import is_test
from rksv.stores.ledger import Ledger, Roles

ENROL_FIRST = (
    "Enrol before the first sale: FinanzOnline fails every receipt that was made before the start receipt"
    " passed its check, even one that is sent later."
)
_START_FAILED = (
    "It failed its check. If it had passed before, `rksv finanzonline confirm check-start`. Otherwise remove the cause"
    " and send it again with `rksv finanzonline enrol`. If that cannot be done, close this register and create one"
    " with a new id; if it has sold already, ask the tax office first."
)


def is_test_register(ledger: Ledger, roles: Roles) -> bool:
    unit = ledger.units().get(roles.signer.serial)
    return unit is not None and is_test(unit.identity)


def open_reports(ledger: Ledger, production: bool, now: int) -> list[Duty]:
    """The reports for ``sync``, in the order in which they must be made."""
    return list(_reports(ledger, Journal(ledger, production), now))


def finanzonline_duties(ledger: Ledger, production: bool, now: int, signer_worked: int = 0) -> list[Duty]:
    """The open reports, and those that ``sync`` has no part in."""
    journal, head = Journal(ledger, production), ledger.read().head
    reports = list(_reports(ledger, journal, now))
    units = [
        duty
        for duty in units_to_deregister(ledger, journal, now, signer_worked)
        if not _asked(ledger, journal, duty, reports)
    ]
    return [*reports, *checks_of_unmade_receipts(ledger, journal, head, now), *units]


def _asked(ledger: Ledger, journal: Journal, duty: Duty, reports: list[Duty]) -> bool:
    """For a unit that was replaced in a long outage, ``outage-end`` asks the same of the owner."""
    if any((each.what, each.serial, each.manual) == ("outage-end", duty.serial, True) for each in reports):
        return True
    last, head = Usage(ledger, duty.serial).last(), ledger.read().head
    return any(
        outage.serial == duty.serial
        and (last is None or last.instant <= outage.began)
        and journal.settled(f"outage-end:{outage.first_number}")
        for outage, _ in Milestones(ledger, head).long_outages(head.instant)
    )


def _reports(ledger: Ledger, journal: Journal, now: int) -> Iterator[Duty]:
    head, register = ledger.read().head, ledger.setup.register
    milestones = Milestones(ledger, head)
    yield from _unit_registrations(ledger, journal)
    yield from _till_enrolment(ledger, journal)
    for outage, end in milestones.long_outages(now):
        yield from unit_outage_reports(ledger, journal, outage, end, now)
    yield from till_outage_reports(ledger, journal)
    yield from annual_checks(ledger, journal, head, milestones, now)
    if head.closed and not journal.settled(f"decommission:{register}"):
        reason = "irreparable" if _ended_by_failure(ledger, head) else "planned"
        yield Duty(
            "decommission", register, week_after(head.instant), "report the till as out of service", reason=reason
        )


def _ended_by_failure(ledger: Ledger, head: Head) -> bool:
    """The unit was dead at closing, or the till was lost or has made no receipt between its failure and then."""
    if not codes.is_signed(ledger.entry_at(head.position).jws):
        return True
    failure = lasting_failure(ledger)
    if failure is None:
        return False
    receipt = first_receipt_after(ledger, failure.began)
    return failure.reason == "lost" or receipt is None or receipt.instant >= head.instant


def _unit_registrations(ledger: Ledger, journal: Journal) -> Iterator[Duty]:
    first_adopted: dict[str, int] = {}
    for note in journal.adoptions:
        first_adopted.setdefault(note.subject, note.instant)
    for serial, instant in first_adopted.items():
        if registered := journal.settled(f"register-unit:{serial}"):
            if journal.last_adopted(serial) == instant:
                continue
            # A unit that was deregistered and then adopted again has to be registered again.
            instant = journal.last_adopted(serial)
            retirements = Usage(ledger, serial).retirements(journal.production)
            if not any(note.outcome == DONE and registered.instant < note.instant < instant for note in retirements):
                continue
        yield Duty("register-unit", serial, week_after(instant), f"register the signing unit {serial}", serial)


def _till_enrolment(ledger: Ledger, journal: Journal) -> Iterator[Duty]:
    register, start = ledger.setup.register, ledger.entry_at(1)
    by = week_after(start.instant)
    if journal.taken_over and by < day_of(journal.taken_over.instant):
        return  # the other till's business
    if not journal.settled(f"register-till:{register}"):
        yield Duty("register-till", register, by, f"register the till {printable(register)} with its AES key")
    if not journal.settled(f"check-start:{start.number}"):
        message = "have the start receipt checked"
        duty = Duty("check-start", start.number, by, message, start.serial, entry=start, hint=ENROL_FIRST)
        if rejections := journal.rejections(duty.name):
            duty = duty._replace(manual=True, hint=f"{_START_FAILED} The last answer was: {rejections[-1].detail}")
        yield duty
