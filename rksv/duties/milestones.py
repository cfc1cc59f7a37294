"""A chain's monthly, annual and collective receipts."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary

from rksv.chain.head import CLOSE_A_MONTH, Head
from rksv.receipt import vienna
from rksv.receipt.model import Entry, Outage
from rksv.stores.ledger import Ledger

REPORTABLE_OUTAGE = 48 * 3600


def not_before(instant: int, time: str) -> int:
    """Version 0.1.0 stored a receipt with the machine's clock even where that was years behind the signed time."""
    signed = int(vienna.from_wall(time).timestamp())
    # Up to two hours can be a time that was held: one for a clock that stepped back, and the repeated autumn hour.
    return signed if instant < signed - 7200 else instant


def beginning_of(outage: Outage) -> int:
    return not_before(outage.began, outage.first_time)


def first_receipt_after(ledger: Ledger, instant: int) -> Entry | None:
    def made(position: int) -> int:
        entry = ledger.entry_at(position)
        return not_before(entry.instant, entry.time)

    count = ledger.read().head.position
    earlier = bisect_right(range(1, count + 1), instant, key=made)
    return ledger.entry_at(earlier + 1) if earlier < count else None


class _Summary(NamedTuple):
    position: int = 0
    #: The monthly and annual receipts.
    closings: tuple[Entry, ...] = ()
    long_outages: tuple[tuple[Outage, Entry], ...] = ()


#: Receipts never change, so an open register reads each of them once.
_summaries: WeakKeyDictionary[Ledger, _Summary] = WeakKeyDictionary()


def _summary(ledger: Ledger, position: int) -> _Summary:
    known = _summaries.get(ledger, _Summary())
    if known.position > position:  # another thread has seen a later sale
        known = _Summary()
    new = [each for each in ledger.store.milestones(ledger.slot, known.position) if each.position <= position]
    outages = ((_if_long(each.outage, each.instant), each) for each in new if each.kind == "collective")
    _summaries[ledger] = summary = _Summary(
        position,
        (*known.closings, *(each for each in new if each.kind in CLOSE_A_MONTH)),
        (*known.long_outages, *((outage, end) for outage, end in outages if outage)),
    )
    return summary


class Milestones:
    """As of ``head``, though a sale may have come since that was read."""

    def __init__(self, ledger: Ledger, head: Head) -> None:
        self._head = head
        _, self._closings, self._long_outages = _summary(ledger, head.position)

    def year_ends(self) -> dict[str, Entry]:
        """For each year, the last receipt so far that closes one of its months."""
        return {(each.covers or "")[:4]: each for each in self._closings}

    def months_closed_after(self, position: int) -> list[str]:
        return [each.covers or "" for each in self._closings if each.position > position]

    def long_outages(self, now: int) -> Iterator[tuple[Outage, Entry | None]]:
        """Each with its collective receipt, if it has ended."""
        yield from self._long_outages
        head = self._head
        if head.outage and (outage := _if_long(head.outage, head.instant if head.closed else now)):
            yield outage, None


def _if_long(outage: Outage, until: int) -> Outage | None:
    began = beginning_of(outage)
    return outage._replace(began=began) if until - began > REPORTABLE_OUTAGE else None
