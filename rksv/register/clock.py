"""A register's clock, and the witnesses that keep a wrong one from ruining the chain."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from datetime import datetime
from typing import NamedTuple

from rksv.chain import timing
from rksv.errors import ClockError, InputError
from rksv.receipt import vienna

Clock = Callable[[], datetime]
MAX_AHEAD = 3600
SWITCH = "RKSV_CLOCK_WITNESSES"


def _elapsed() -> float:
    """Seconds that no one can set, and that go on while the machine sleeps."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    if sys.platform == "darwin":
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    return time.monotonic()


class _Witness(NamedTuple):
    #: None for this machine's own clock when the register was opened.
    source: str | None
    #: Its time, less ``_elapsed``.
    origin: float


class RegisterClock:
    """Call it for seconds since 1970. One that the caller gives is taken at its word."""

    def __init__(self, given: Clock | None) -> None:
        if given is not None and not callable(given):
            raise InputError(f"the clock must be a function that returns a datetime, not {type(given).__name__}")
        switch = os.environ.get(SWITCH) or "on"
        if switch.lower() not in ("on", "off"):
            raise InputError(f"{SWITCH} must be on or off")
        self._given = given
        self._is_witnessed = given is None and switch.lower() == "on"
        self._witness = _Witness(None, time.time() - _elapsed())

    def __call__(self) -> float:
        if self._given is None:
            return time.time()
        now = self._given()
        if not isinstance(now, datetime):
            raise InputError(f"the clock must return a datetime, not {type(now).__name__}")
        return (now if now.utcoffset() is not None else now.replace(tzinfo=vienna.zone())).timestamp()

    def now(self) -> int:
        return timing.check_clock(int(self()))

    def check(self, heard: dict[str, float], last_receipt: int) -> None:
        """Raises if the clock is ahead of the witnesses just ``heard``, or else of the last one, counted on."""
        if not self._is_witnessed:
            return
        now, elapsed = time.time(), _elapsed()
        for name, lead in sorted(heard.items(), key=lambda each: each[1]):
            if now - lead >= timing.FIRST_POSSIBLE:  # an appliance that was never set knows nothing
                self._witness = _Witness(name, now - lead - elapsed)
        source, origin = self._witness
        if now - (origin + elapsed) <= MAX_AHEAD:
            return
        if source is None and origin + elapsed < max(last_receipt - MAX_AHEAD, timing.FIRST_POSSIBLE):
            # It was the clock at the start that was wrong, and it has been set since.
            self._witness = _Witness(None, now - elapsed)
            return
        if source is None:
            witness, way_out = "the time that has passed since the register was opened", "open the register anew"
        else:
            witness, way_out = source, f"set that one, or switch this check off with {SWITCH}=off"
        raise ClockError(
            f"this machine's clock says {vienna.wall(int(now))}, but by {witness} it is"
            f" {vienna.wall(int(origin + elapsed))}. Nothing was stored. Set the clock. If it is right, {way_out}"
        )
