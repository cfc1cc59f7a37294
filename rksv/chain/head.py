"""The head of a chain: all that the next receipt depends on."""

from __future__ import annotations

import json
from typing import Literal, NamedTuple

from rksv.chain.series import Series
from rksv.chain.timing import Timing
from rksv.receipt import codes
from rksv.receipt.ids import ZERO_PREFIX, series_value
from rksv.receipt.model import Entry, Kind, Outage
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

    def if_signed(self, kind: Kind, number: str, given: bool, covers: str | None, timing: Timing, total: int) -> Head:
        """The head after such a receipt, but for the link. ``given`` says that the till chose the number."""
        time, instant, clock = timing
        months, last_closed, month = self.open_months, self.last_closed_month, time[:7]
        if kind in CLOSE_A_MONTH:
            months, last_closed = tuple(each for each in months if each != covers), covers or ""
        elif month not in months and (kind in SALE_KINDS or month != last_closed):
            months += (month,)
        next_number, first_far, last_far = self.series.after(number, given=given)
        next_zero = self.next_zero
        if number.startswith(ZERO_PREFIX):
            next_zero = max(next_zero, series_value(number, ZERO_PREFIX) + 1)
        outage = self.outage._replace(overdue=True) if self.outage and kind != "collective" else None
        # Keywords would make this twice as slow, and a batch comes here for each receipt.
        return Head(
            "", self.position + 1, total, time, max(instant, self.instant), clock, next_number, next_zero,
            months, last_closed, outage, kind == "closing", first_far, last_far,
        )  # fmt: skip

    def linked(self, link: str) -> Head:
        return Head._make((link, *self[1:]))

    def after(self, entry: Entry, clock: int) -> Head:
        timing, given = Timing(entry.time, entry.instant, clock), entry.numbered_by == "till"
        head = self.if_signed(entry.kind, entry.number, given, entry.covers, timing, int(entry.total))
        outage = head.outage
        if not codes.is_signed(entry.jws):
            outage = self.outage or Outage(entry.serial, entry.instant, entry.number, entry.time, "", "")
            outage = outage._replace(last_number=entry.number, last_time=entry.time)
        return head._replace(link=codes.link(entry.jws), position=entry.position, outage=outage)
