"""Which time a receipt gets. It never steps back (Z 4)."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from rksv.errors import ClockError, InputError
from rksv.receipt import vienna
from rksv.receipt.sale import Order

if TYPE_CHECKING:
    from rksv.chain.head import Head

MAX_STEP_BACK = 3600
#: After a longer pause the first receipt must be given its time.
MAX_IDLE = 400 * 86400
#: After a longer one even that needs the caller's word, since a till may pass its wrong clock with every sale.
MAX_PAUSE = (3 * 365 + 1) * 86400
#: The till's clock and this machine's may differ a little.
MAX_AHEAD = 5
FIRST_POSSIBLE = 1441058400  # 1 September 2015
_LAST_POSSIBLE = 2**37


class TimeOutOfOrder(InputError):
    """A given time is before the last receipt's or in the future. Either clock may be the wrong one."""


class Timing(NamedTuple):
    #: What is signed.
    time: str
    #: The true moment.
    instant: int
    #: What the next receipt's clock is measured against.
    clock: int


def check_clock(now: int) -> int:
    if not FIRST_POSSIBLE <= now < _LAST_POSSIBLE:
        raise ClockError("this machine's clock is years off; set it, then try again")
    return now


def timing_of(order: Order, now: int, head: Head) -> Timing:
    known = max(head.clock, head.instant) or now
    if order.time is None:
        return Timing(_from_clock(now, head, known, order.long_pause), now, now)
    time, instant = _from_given(vienna.instants(order.time), now, head)
    if instant > known + MAX_PAUSE and not order.long_pause:
        raise _too_long(time)
    # A clock that is far off must not become the measure of the next receipt's.
    known = max(known, instant)
    return Timing(time, instant, now if head.instant - MAX_STEP_BACK <= now <= known + MAX_IDLE else known)


def _too_long(time: str) -> ClockError:
    return ClockError(
        f"the time {time} is over three years after the last receipt. Set the clock."
        " If it is right, first make a zero receipt with long_pause=True or --long-pause"
    )


def _from_clock(now: int, head: Head, known: int, long_pause: bool) -> str:
    """The signed time, held at the last receipt's while the wall clock is behind it."""
    time = vienna.wall(now)
    if now < head.instant - MAX_STEP_BACK:
        raise ClockError(
            f"the clock says {time}, but the last receipt is of {head.time}. Set the clock. If it is right"
            f" and the last receipt was not, give each sale the time {head.time} until that has passed"
        )
    if now > known + MAX_IDLE and not long_pause:
        if now > known + MAX_PAUSE:
            raise _too_long(time)
        raise ClockError(
            f"the clock says {time}, over a year after the last receipt. Set the clock."
            " If it is right, give this one receipt its time yourself"
        )
    return time if time > head.time else head.time


def _from_given(candidates: tuple[int, ...], now: int, head: Head) -> tuple[str, int]:
    """The signed time and the true instant for a time that the caller names."""
    instant = candidates[0] if candidates[0] >= head.instant else candidates[-1]
    time = vienna.wall(instant)
    if time == head.time:
        if now < head.instant - MAX_STEP_BACK:
            return time, head.instant
        return time, instant if instant <= now + MAX_AHEAD else min(candidates[0], now)
    if instant < head.instant:
        raise TimeOutOfOrder(f"the time {time} is earlier than the last receipt's, {head.time}")
    if instant > now + MAX_AHEAD:
        raise TimeOutOfOrder(f"the time {time} is in the future; in Vienna it is {vienna.wall(now)}")
    return max(time, head.time), instant
