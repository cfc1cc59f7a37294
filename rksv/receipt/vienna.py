"""Vienna's wall clock (Z 4). The machine's own zone is never consulted.

An *instant* is whole seconds since 1970 UTC. A *wall* time is text like ``2026-07-01T14:23:34``,
which sorts in order of time.
"""

from __future__ import annotations

from datetime import date, datetime, tzinfo
from functools import cache, lru_cache

from rksv._internal.text import quoted
from rksv.errors import InputError


@cache
def zone() -> tzinfo:
    import zoneinfo

    try:
        return zoneinfo.ZoneInfo("Europe/Vienna")
    except zoneinfo.ZoneInfoNotFoundError:
        # Windows has no zone database; dateutil brings one.
        from dateutil import tz

        bundled = tz.gettz("Europe/Vienna")
        if bundled is None:
            raise
        return bundled


def moment(instant: float) -> datetime:
    return datetime.fromtimestamp(instant, zone())


@lru_cache(maxsize=4)
def wall(instant: int) -> str:
    return moment(instant).isoformat()[:19]


def from_wall(text: str) -> datetime:
    return datetime.fromisoformat(text).replace(tzinfo=zone())


def to_time(value: object) -> datetime:
    """A caller's time, checked. Without a zone it means Vienna."""
    if isinstance(value, str):
        from dateutil.parser import isoparse

        try:
            if len(value.strip()) < len("20260701T1423"):
                raise ValueError
            value = isoparse(value.strip())
        except (ValueError, OverflowError):
            raise InputError(f"{quoted(value)} is not a date and time like 2026-07-01T14:23:34") from None
    if not isinstance(value, datetime):
        raise InputError(f"the time must be a datetime or ISO text, not {type(value).__name__}")
    if not (2015, 9) <= (value.year, value.month) < (9000, 1):
        raise InputError(f"the time {value.isoformat()} is not possible: receipts begin in September 2015")
    return value


def instants(time: datetime) -> tuple[int, ...]:
    """What a time can mean: two instants in the repeated autumn hour, else one."""
    if time.utcoffset() is not None:
        return (int(time.timestamp()),)
    first = int(time.replace(tzinfo=zone(), fold=0).timestamp())
    if time.hour != 2:  # the clocks change at no other hour
        return (first,)
    if moment(first).hour != 2:
        raise InputError(f"the time {time.isoformat()} does not exist in Vienna: the clocks skip that hour")
    second = int(time.replace(tzinfo=zone(), fold=1).timestamp())
    return (first,) if first == second else (first, second)


def days(first: date | None, last: date | None) -> tuple[str | None, str | None]:
    """A caller's period, checked, as ISO dates."""
    for day in (first, last):
        if day is not None and type(day) is not date:
            raise InputError(f"a period is bounded by dates, not by a {type(day).__name__}")
    if first and last and first > last:
        raise InputError(f"the period ends on {last}, before it begins on {first}")
    return first.isoformat() if first else None, last.isoformat() if last else None
