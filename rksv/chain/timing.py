"""Which time a receipt gets. It never steps back (Z 4)."""

from __future__ import annotations

from datetime import datetime

from rksv.errors import ClockError, InputError
from rksv.receipt import vienna

MAX_STEP_BACK = 3600
MAX_IDLE = 400 * 86400
#: The till's clock and this machine's may differ a little.
MAX_AHEAD = 5
_FIRST_POSSIBLE = 1441058400  # 1 September 2015
_LAST_POSSIBLE = 2**37


def check_clock(now: int) -> int:
    if not _FIRST_POSSIBLE <= now < _LAST_POSSIBLE:
        raise ClockError("this machine's clock is years off; set it, then try again")
    return now


def from_clock(now: int, last_time: str, last_instant: int, last_clock: int) -> str:
    """The signed time, held at the last receipt's while the wall clock is behind it."""
    time = vienna.wall(now)
    if now < last_instant - MAX_STEP_BACK:
        raise ClockError(
            f"the clock says {time}, but the last receipt is of {last_time}. Set the clock. If it is right"
            f" and the last receipt was not, give each sale the time {last_time} until that has passed"
        )
    if last_clock and now > last_clock + MAX_IDLE:
        raise ClockError(
            f"the clock says {time}, over a year after the last receipt. Set the clock."
            " If it is right, give this one receipt its time yourself"
        )
    return time if time > last_time else last_time


def from_given(given: datetime, now: int, last_time: str, last_instant: int) -> tuple[str, int]:
    """The signed time and the true instant for a time that the caller names."""
    candidates = vienna.instants(given)
    instant = candidates[0] if candidates[0] >= last_instant else candidates[-1]
    time = vienna.wall(instant)
    if time == last_time:
        return time, instant if instant <= now + MAX_AHEAD else min(candidates[0], now)
    if instant < last_instant:
        raise InputError(f"the time {time} is earlier than the last receipt's, {last_time}")
    if instant > now + MAX_AHEAD:
        raise InputError(f"the time {time} is in the future; in Vienna it is {vienna.wall(now)}")
    return max(time, last_time), instant
