"""What other machines say that the time is, on its way from their answers to the clock's guard."""

from __future__ import annotations

import time
from contextvars import ContextVar

_heard: ContextVar[dict[str, float] | None] = ContextVar("heard", default=None)


def hear(source: str, instant: float) -> None:
    """``source``, a name for messages, has just given its time in seconds since 1970."""
    if (heard := _heard.get()) is not None:
        heard[source] = time.time() - instant


def listen() -> dict[str, float]:
    """By how many seconds this machine's clock is ahead of each source that the thread hears from now on."""
    heard: dict[str, float] = {}
    _heard.set(heard)
    return heard
