"""One thing to do, and the dates that the law sets."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple

from rksv.receipt import vienna
from rksv.receipt.model import Entry


@dataclass(frozen=True)
class Due:
    """Something to do. ``what`` is a stable code, and ``subject`` tells those of one kind apart."""

    what: str
    subject: str
    by: date
    overdue: bool
    message: str
    #: Only a person can settle it; ``maintain`` never will.
    manual: bool = False
    #: What to do or to mind, if the message does not say.
    hint: str = ""

    def to_dict(self) -> dict[str, Any]:
        """Ready for ``json.dumps``."""
        return asdict(self) | {"by": str(self.by)}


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
    hint: str = ""
    #: For an outage's start: the last moment at which it was seen to last, and its end if it has one.
    last_seen: int = 0
    ended: int | None = None
    #: The reason to give FinanzOnline.
    reason: str = ""

    @property
    def name(self) -> str:
        return f"{self.what}:{self.subject}"

    def due(self, now: int) -> Due:
        return Due(self.what, self.subject, self.by, self.by < day_of(now), self.message, self.manual, self.hint)


def day_of(instant: int) -> date:
    return vienna.moment(instant).date()


def week_after(instant: int) -> date:
    return day_of(instant) + timedelta(7)


def end_of(year: int, month: int) -> date:
    return date(year + month // 12, month % 12 + 1, 1) - timedelta(1)
