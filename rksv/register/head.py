"""The head of a chain: all that the next receipt depends on."""

from __future__ import annotations

import json
from typing import NamedTuple

from rksv.receipt import codes
from rksv.receipt.ids import ZERO_PREFIX, series_value
from rksv.receipt.model import Entry, Outage
from rksv.receipt.sale import SALE_KINDS

CLOSE_A_MONTH = ("monthly", "annual")


class Head(NamedTuple):
    #: The chain value for the next receipt.
    link: str
    position: int = 0
    total: int = 0
    time: str = ""
    #: The latest true moment of any receipt.
    instant: int = 0
    #: What the machine's clock read at the last receipt, whatever time that receipt was given.
    clock: int = 0
    next_number: int = 1
    next_zero: int = 1
    #: Months, as ``2026-07``, that have receipts and no monthly receipt.
    open_months: tuple[str, ...] = ()
    last_closed_month: str = ""
    outage: Outage | None = None
    closed: bool = False

    def to_json(self) -> str:
        # Written out, because every sale pays for it. Only an outage holds text that needs escaping.
        link, position, total, time, instant, clock, number, zero, months, last_closed, outage, closed = self
        listed = '"' + '", "'.join(months) + '"' if months else ""
        return (
            f'{{"link": "{link}", "position": {position}, "total": {total}, "time": "{time}", "instant": {instant},'
            f' "clock": {clock}, "next_number": {number}, "next_zero": {zero}, "open_months": [{listed}],'
            f' "last_closed_month": "{last_closed}", "outage": {json.dumps(outage) if outage else "null"},'
            f' "closed": {"true" if closed else "false"}}}'
        )

    @classmethod
    def from_json(cls, text: str) -> Head:
        """Raises ``ValueError`` for anything that ``to_json`` cannot have written."""
        try:
            fields = json.loads(text)
            fields["open_months"] = tuple(fields["open_months"])
            outage = fields.pop("outage")
            blank = cls("")
            if any(type(value) is not type(getattr(blank, name)) for name, value in fields.items()):
                raise TypeError
            return cls(**fields, outage=Outage(*outage) if outage else None)
        except (KeyError, TypeError, AttributeError):
            raise ValueError("not a chain's state") from None

    def months_due(self, time: str) -> list[str]:
        return [month for month in self.open_months if month < time[:7]]

    def closing_kind(self, month: str, time: str) -> str:
        """December's monthly receipt, or the year's last, is the annual one (Jahresbeleg)."""
        year = month[:4]
        later = any(other > month and other[:4] == year for other in self.open_months)
        return "annual" if month.endswith("-12") or (year < time[:4] and not later) else "monthly"

    def after(self, entry: Entry, clock: int) -> Head:
        position, number, _, kind, time, instant, total, serial, covers, jws = entry
        months, last_closed, month = self.open_months, self.last_closed_month, time[:7]
        if kind in CLOSE_A_MONTH:
            months, last_closed = tuple(each for each in months if each != covers), covers or ""
        elif month not in months and (kind in SALE_KINDS or month != last_closed):
            months += (month,)
        outage = self.outage
        if not codes.is_signed(jws):
            outage = outage or Outage(serial, instant, number, time, number, time)
            outage = outage._replace(last_number=number, last_time=time)
        elif outage:
            outage = None if kind == "collective" else outage._replace(overdue=True)
        return Head(
            codes.link(jws),
            position,
            int(total),
            time,
            max(instant, self.instant),
            clock,
            max(self.next_number, series_value(number) + 1),
            max(self.next_zero, series_value(number, ZERO_PREFIX) + 1) if number[0] == "N" else self.next_zero,
            months,
            last_closed,
            outage,
            kind == "closing",
        )
