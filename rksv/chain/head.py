"""The head of a chain: all that the next receipt depends on."""

from __future__ import annotations

import json
from typing import Literal, NamedTuple

from rksv.chain.series import Series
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
    #: The last believable reading of the machine's clock, whatever time its receipt was given.
    clock: int = 0
    next_number: int = 1
    next_zero: int = 1
    #: Months, as ``2026-07``, that have receipts and no monthly receipt.
    open_months: tuple[str, ...] = ()
    last_closed_month: str = ""
    outage: Outage | None = None
    closed: bool = False
    first_far: int = 0
    last_far: int = 0

    @property
    def series(self) -> Series:
        return Series(self.next_number, self.first_far, self.last_far)

    def to_json(self) -> str:
        return json.dumps(self._asdict())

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

    def closing_kind(self, month: str, time: str) -> Literal["monthly", "annual"]:
        """December's monthly receipt, or the year's last, is the annual one (Jahresbeleg)."""
        year = month[:4]
        later = any(other > month and other[:4] == year for other in self.open_months)
        return "annual" if month.endswith("-12") or (year < time[:4] and not later) else "monthly"

    def after(self, entry: Entry, clock: int) -> Head:
        months, last_closed, month = self.open_months, self.last_closed_month, entry.time[:7]
        if entry.kind in CLOSE_A_MONTH:
            months, last_closed = tuple(each for each in months if each != entry.covers), entry.covers or ""
        elif month not in months and (entry.kind in SALE_KINDS or month != last_closed):
            months += (month,)
        number, next_zero = entry.number, self.next_zero
        series = self.series.after(number, given=entry.numbered_by == "till")
        if number.startswith(ZERO_PREFIX):
            next_zero = max(next_zero, series_value(number, ZERO_PREFIX) + 1)
        link, instant = codes.link(entry.jws), max(entry.instant, self.instant)
        outage, closed = self._outage_after(entry), entry.kind == "closing"
        next_number, first_far, last_far = series
        # Keywords would make this twice as slow, and a batch comes here for each receipt.
        return Head(
            link, entry.position, int(entry.total), entry.time, instant, clock, next_number, next_zero,
            months, last_closed, outage, closed, first_far, last_far,
        )  # fmt: skip

    def _outage_after(self, entry: Entry) -> Outage | None:
        if codes.is_signed(entry.jws):
            return self.outage._replace(overdue=True) if self.outage and entry.kind != "collective" else None
        outage = self.outage or Outage(entry.serial, entry.instant, entry.number, entry.time, "", "")
        return outage._replace(last_number=entry.number, last_time=entry.time)
