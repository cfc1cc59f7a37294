"""What a register owes FinanzOnline and its own records, worked out afresh from chain and journal."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

from rksv.receipt import vienna
from rksv.receipt.identity import is_test
from rksv.receipt.model import Entry, Outage
from rksv.register.founding import SIGNER_TOPIC
from rksv.register.head import CLOSE_A_MONTH, Head
from rksv.register.ledger import Ledger, Roles
from rksv.stores.contract import Note
from rksv.text import printable

EXPORT_TOPIC = "export"
IMPORT_TOPIC = "import"
REPORTABLE_OUTAGE = 48 * 3600
#: Journal outcomes that settle a report: FinanzOnline's answer, or the owner's word.
DONE, CONFIRMED = "done", "confirmed"


class Duty(NamedTuple):
    what: str
    #: Tells it from others of its kind: a serial, a receipt's number, a month.
    subject: str
    by: date
    message: str
    #: For FinanzOnline: the unit, the moment or the receipt that the report is about.
    serial: str = ""
    instant: int = 0
    entry: Entry | None = None
    #: Only a person can decide it.
    manual: bool = False

    @property
    def name(self) -> str:
        return f"{self.what}:{self.subject}"


def report_topic(production: bool) -> str:
    return "finanzonline" if production else "finanzonline-test"


def is_test_register(ledger: Ledger, roles: Roles) -> bool:
    unit = ledger.units().get(roles.signer.serial)
    return unit is not None and is_test(unit.identity)


def _day(instant: int) -> date:
    return vienna.moment(instant).date()


def _week_after(instant: int) -> date:
    return _day(instant) + timedelta(7)


def _end_of(year: int, month: int) -> date:
    return date(year + month // 12, month % 12 + 1, 1) - timedelta(1)


def local_duties(ledger: Ledger, head: Head, notes: list[Note], now: int) -> Iterator[Duty]:
    time = vienna.wall(now)
    if head.outage:
        message = f"the signer has been down since {head.outage.first_time}; a collective receipt must follow"
        yield Duty("collective-receipt", head.outage.first_number, _day(now), message)
    for month in () if head.closed else head.months_due(time):
        kind = head.closing_kind(month, time)
        message = f"the {kind} receipt for {month} comes with the next sale, or make it now"
        yield Duty(f"{kind}-receipt", month, _end_of(int(month[:4]), int(month[5:])), message)
    exported = 0
    for first, last in sorted(tuple(map(int, n.subject.split("-"))) for n in notes if n.topic == EXPORT_TOPIC):
        if first <= exported + 1:
            exported = max(exported, last)
    if exported < head.position:
        oldest = date.fromisoformat(ledger.entry_at(exported + 1).time[:10])
        quarter = (oldest.month + 2) // 3
        by = _day(head.instant) if head.closed else _end_of(oldest.year, quarter * 3)
        if head.closed or by < _day(now):
            message = f"receipts since {oldest} are in no export; save one each quarter and keep it seven years"
            yield Duty("export", f"{oldest.year}-Q{quarter}", by, message)


def open_reports(ledger: Ledger, production: bool, now: int) -> list[Duty]:
    """What FinanzOnline has yet to be told, in the order in which it must be told."""
    with ledger.lock:
        head, roles = ledger.read()
        notes = ledger.notes()
        every = list(_reports(ledger, head, roles, notes, now))
    topic = report_topic(production)
    settled = {note.subject for note in notes if note.topic == topic and note.outcome in (DONE, CONFIRMED)}
    # What fell due before a chain was taken over was the other till's business.
    since = [_day(note.instant) for note in notes if (note.topic, note.outcome) == (IMPORT_TOPIC, "taken over")]
    return [duty for duty in every if duty.name not in settled and not (since and duty.by < since[0])]


def _reports(ledger: Ledger, head: Head, roles: Roles, notes: list[Note], now: int) -> Iterator[Duty]:
    register, start = ledger.setup.register, ledger.entry_at(1)
    adopted: dict[str, int] = {}
    for note in notes:
        if note.topic == SIGNER_TOPIC:
            adopted.setdefault(note.subject, note.instant)
    for serial, instant in adopted.items():
        yield Duty("register-unit", serial, _week_after(instant), f"register the signing unit {serial}", serial)
    week = _week_after(start.instant)
    yield Duty("register-till", register, week, f"register the till {printable(register)} with its AES key")
    yield Duty("check-start", start.number, week, "have the start receipt checked", start.serial, entry=start)
    milestones = ledger.store.milestones(ledger.slot)
    for entry in milestones:
        if entry.kind == "collective":
            yield from _outage_reports(ledger, roles, entry.outage, entry, now)
    if head.outage:
        yield from _outage_reports(ledger, roles, head.outage, None, now)
    last_of_year = {(each.covers or "")[:4]: each for each in milestones if each.kind in CLOSE_A_MONTH}
    this_year = (head.time if head.closed else vienna.wall(now))[:4]
    for year, entry in last_of_year.items():
        if (entry.kind == "annual" or year < this_year) and not any(m.startswith(year) for m in head.open_months):
            message = f"have the annual receipt for {year}, {printable(entry.number)}, checked"
            yield Duty("check-annual", entry.number, date(int(year) + 1, 2, 15), message, entry.serial, entry=entry)
    if head.closed:
        yield Duty("decommission", register, _week_after(head.instant), "report the till as out of service")


def _outage_reports(ledger: Ledger, roles: Roles, outage: Outage, end: Entry | None, now: int) -> Iterator[Duty]:
    if (end.instant if end else now) - outage.began <= REPORTABLE_OUTAGE:
        return
    serial, name = outage.serial, outage.first_number
    message = f"report that the unit {serial} failed at {outage.first_time}"
    yield Duty("outage-start", name, _week_after(outage.began), message, serial, outage.began)
    if end is None:
        return
    back = end if end.serial == serial else ledger.store.next_signed_by(ledger.slot, serial, end.position)
    if back:
        message = f"report that the unit {serial} has worked again since {back.time}"
        yield Duty("outage-end", name, _week_after(back.instant), message, serial, back.instant)
    elif serial not in [role.serial for role in roles if role]:
        # Other tills may share the unit, and decommissioning cannot be undone.
        message = f"the failed unit {serial} was replaced: decommission it in FinanzOnline, or put it back in service"
        yield Duty("outage-end", name, _week_after(end.instant), message, serial, manual=True)
