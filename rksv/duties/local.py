"""The receipts and exports that are due."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import timedelta

from rksv.chain.head import Head
from rksv.duties.duty import Duty, day_of, end_of, week_after
from rksv.duties.journal import lasting_failure
from rksv.duties.milestones import Milestones, beginning_of
from rksv.receipt import vienna
from rksv.stores.contract import EXPORT_TOPIC, IMPORT_TOPIC, Note
from rksv.stores.ledger import Ledger

#: The quarter's last monthly receipt may be the next month's first, so its export cannot be due any sooner.
_TIME_TO_EXPORT = timedelta(7)
_WHOLE = (
    "It counts if it runs from the start receipt, holds the quarter's last monthly receipt, and comes with the item"
    " journal. `rksv maintain --folder` writes it."
)


def local_duties(ledger: Ledger, head: Head, now: int) -> Iterator[Duty]:
    time = vienna.wall(now)
    if head.outage and not head.closed:
        message = f"the signer has been down since {head.outage.first_time}; a collective receipt must follow"
        yield Duty("collective-receipt", head.outage.first_number, day_of(max(now, beginning_of(head.outage))), message)
    for month in () if head.closed else head.months_due(time):
        kind = head.closing_kind(month, time)
        when = "once the till is repaired" if lasting_failure(ledger) else "with the next sale, or make it now"
        message = f"the {kind} receipt for {month[:4] if kind == 'annual' else month} comes {when}"
        yield Duty(f"{kind}-receipt", month, end_of(int(month[:4]), int(month[5:])), message)
    if duty := export_duty(ledger, head, now):
        yield duty


def quarter_of(time: str) -> str:
    return f"{time[:4]}-Q{(int(time[5:7]) + 2) // 3}"


def export_duty(ledger: Ledger, head: Head, now: int) -> Duty | None:
    """For the oldest quarter that is not saved, as soon as an export could save it."""
    imports = [note for note in ledger.notes(IMPORT_TOPIC) if note.subject.isdigit()]
    accepted, saved = _saved_positions(ledger, imports)
    unsaved = ledger.entry_at(saved + 1) if saved < head.position else None
    # A monthly receipt belongs to the quarter that it closes, whenever it is made.
    months = Milestones(ledger, head).months_closed_after(saved)
    months += () if head.closed else head.open_months
    if accepted:
        # An import's export cannot hold the last monthly receipt of a quarter that was still running.
        later = [vienna.wall(note.instant) for note in imports if int(note.subject) == accepted]
        later += [ledger.entry_at(accepted + 1).time] if accepted < head.position else []
        months = [month for month in months if later and quarter_of(month) >= quarter_of(min(later))]
    quarter = min(map(quarter_of, [*months, unsaved.time] if unsaved else months), default=None)
    if quarter is None:
        return None
    last_day = end_of(int(quarter[:4]), 3 * int(quarter[-1]))
    by = min(last_day + _TIME_TO_EXPORT, week_after(head.instant)) if head.closed else last_day + _TIME_TO_EXPORT
    closed_early = head.last_closed_month == f"{last_day:%Y-%m}" and not head.open_months
    if not (head.closed or closed_early or last_day < day_of(now)):
        return None
    message = f"save the export for {quarter} away from the till, and keep it seven years"
    unmade = [month for month in head.open_months if quarter_of(month) <= quarter and not head.closed]
    hint = f"No export counts until the monthly receipt for {unmade[-1]} is made. {_WHOLE}" if unmade else _WHOLE
    return Duty("export", quarter, by, message, hint=hint)


def _saved_positions(ledger: Ledger, imports: list[Note]) -> tuple[int, int]:
    """How far the chain is in exports that are accepted as they are, and how far in any that count.

    Accepted are the export that it was imported from, and those that version 0.1.0 wrote, in parts or whole.
    """
    notes = ledger.notes(EXPORT_TOPIC)
    accepted = max((int(note.subject) for note in imports), default=0)
    for first, last in sorted(tuple(map(int, note.subject.split("-"))) for note in notes if note.outcome == "written"):
        if first <= accepted + 1:
            accepted = max(accepted, last)
    whole = [int(note.subject[2:]) for note in notes if note.outcome == "complete" and note.subject.startswith("1-")]
    return accepted, max([accepted, *whole])
