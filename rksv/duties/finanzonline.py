"""What a register has yet to tell FinanzOnline."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date

from rksv._internal.text import printable
from rksv.chain.head import CLOSE_A_MONTH, Head
from rksv.duties.duty import Duty, day_of, week_after
from rksv.receipt import vienna
from rksv.receipt.identity import is_test
from rksv.receipt.model import Entry, Outage
from rksv.stores.contract import IMPORT_TOPIC, SIGNER_TOPIC, Note
from rksv.stores.ledger import Ledger, Roles

REPORTABLE_OUTAGE = 48 * 3600
#: Journal outcomes that settle a report: FinanzOnline's answer, or the owner's word.
DONE, CONFIRMED = "done", "confirmed"


def report_topic(production: bool) -> str:
    return "finanzonline" if production else "finanzonline-test"


def is_test_register(ledger: Ledger, roles: Roles) -> bool:
    unit = ledger.units().get(roles.signer.serial)
    return unit is not None and is_test(unit.identity)


def open_reports(ledger: Ledger, production: bool, now: int) -> list[Duty]:
    """What FinanzOnline has yet to be told, in the order in which it must be told."""
    with ledger.lock:
        head, roles = ledger.read()
        notes = ledger.notes()
        every = list(_reports(ledger, head, roles, notes, now))
    topic = report_topic(production)
    settled = {note.subject for note in notes if note.topic == topic and note.outcome in (DONE, CONFIRMED)}
    # What fell due before a chain was taken over was the other till's business.
    since = [day_of(note.instant) for note in notes if (note.topic, note.outcome) == (IMPORT_TOPIC, "taken over")]
    return [duty for duty in every if duty.name not in settled and not (since and duty.by < since[0])]


def _reports(ledger: Ledger, head: Head, roles: Roles, notes: list[Note], now: int) -> Iterator[Duty]:
    register, start = ledger.setup.register, ledger.entry_at(1)
    adopted: dict[str, int] = {}
    for note in notes:
        if note.topic == SIGNER_TOPIC:
            adopted.setdefault(note.subject, note.instant)
    for serial, instant in adopted.items():
        yield Duty("register-unit", serial, week_after(instant), f"register the signing unit {serial}", serial)
    week = week_after(start.instant)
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
        yield Duty("decommission", register, week_after(head.instant), "report the till as out of service")


def _outage_reports(ledger: Ledger, roles: Roles, outage: Outage, end: Entry | None, now: int) -> Iterator[Duty]:
    if (end.instant if end else now) - outage.began <= REPORTABLE_OUTAGE:
        return
    serial, name = outage.serial, outage.first_number
    message = f"report that the unit {serial} failed at {outage.first_time}"
    yield Duty("outage-start", name, week_after(outage.began), message, serial, outage.began)
    if end is None:
        return
    back = end if end.serial == serial else ledger.store.next_signed_by(ledger.slot, serial, end.position)
    if back:
        message = f"report that the unit {serial} has worked again since {back.time}"
        yield Duty("outage-end", name, week_after(back.instant), message, serial, back.instant)
    elif serial not in roles.serials():
        # Other tills may share the unit, and decommissioning cannot be undone.
        message = f"the failed unit {serial} was replaced: decommission it in FinanzOnline, or put it back in service"
        yield Duty("outage-end", name, week_after(end.instant), message, serial, manual=True)
