"""A time limit for calls that have none of their own, such as name look-ups and drivers."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import TypeVar

from rksv.errors import InputError

T = TypeVar("T")


class Overdue(Exception):
    """The work has not ended in time. It may still be running."""


def check_timeout(seconds: float) -> float:
    if not 0 < seconds <= 3600:
        raise InputError("the time-out must be more than 0 and at most 3600 seconds")
    return seconds


def within(seconds: float, work: Callable[[], T], thread_name: str) -> T:
    """What ``work`` returns or raises, from a thread that is abandoned after ``seconds``."""
    results: list[T] = []
    errors: list[BaseException] = []

    def run() -> None:
        try:
            results.append(work())
        except BaseException as error:
            errors.append(error)

    if seconds > 0:
        worker = threading.Thread(target=run, name=thread_name, daemon=True)
        worker.start()
        worker.join(seconds)
    if errors:
        raise errors.pop()
    if not results:
        raise Overdue
    return results[0]
