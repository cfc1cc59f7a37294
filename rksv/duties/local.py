"""The receipts and exports that are due."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date

from rksv.chain.head import Head
from rksv.duties.duty import Duty, day_of, end_of
from rksv.receipt import vienna
from rksv.stores.contract import EXPORT_TOPIC, Note
from rksv.stores.ledger import Ledger


def local_duties(ledger: Ledger, head: Head, notes: list[Note], now: int) -> Iterator[Duty]:
    time = vienna.wall(now)
    if head.outage:
        message = f"the signer has been down since {head.outage.first_time}; a collective receipt must follow"
        yield Duty("collective-receipt", head.outage.first_number, day_of(now), message)
    for month in () if head.closed else head.months_due(time):
        kind = head.closing_kind(month, time)
        message = f"the {kind} receipt for {month} comes with the next sale, or make it now"
        yield Duty(f"{kind}-receipt", month, end_of(int(month[:4]), int(month[5:])), message)
    exported = 0
    for first, last in sorted(tuple(map(int, n.subject.split("-"))) for n in notes if n.topic == EXPORT_TOPIC):
        if first <= exported + 1:
            exported = max(exported, last)
    if exported < head.position:
        oldest = date.fromisoformat(ledger.entry_at(exported + 1).time[:10])
        quarter = (oldest.month + 2) // 3
        by = day_of(head.instant) if head.closed else end_of(oldest.year, quarter * 3)
        if head.closed or by < day_of(now):
            message = f"receipts since {oldest} are in no export; save one each quarter and keep it seven years"
            yield Duty("export", f"{oldest.year}-Q{quarter}", by, message)
