"""What a thread holds, so that it lets go whatever interrupts it, and how long it may wait.

Ctrl-C or an alarm can raise between any two steps, also on the first line of an ``__exit__``. So each release is
put on the thread's stack before the thing is taken, does no harm when it runs twice or in vain, and is run again by
``guarded`` on the way out.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

from rksv.errors import StoreError

#: How long a sale waits in all: for other sales, for a connection and for the database.
WAIT_SECONDS = 60.0
BUSY = "the register has been busy with another sale for too long; try again"
_SHORTEST_PAUSE = 0.001

P = ParamSpec("P")
T = TypeVar("T")
Release = Callable[[], object]


class _Thread(threading.local):
    def __init__(self) -> None:
        self.releases: list[Release] = []
        self.deadline: float | None = None


_thread = _Thread()


def hold(release: Release) -> None:
    _thread.releases.append(release)


def holds(release: Release) -> bool:
    return release in _thread.releases


def depth() -> int:
    return len(_thread.releases)


def unwind(to_depth: int) -> None:
    releases = _thread.releases
    while len(releases) > to_depth:
        releases[-1]()
        releases.pop()


def guarded(function: Callable[P, T]) -> Callable[P, T]:
    """Whatever the function comes to hold is released when it ends."""

    @wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        before = depth()
        try:
            return function(*arguments, **options)
        finally:
            try:
                unwind(before)
            finally:
                unwind(before)

    return call


class Scope:
    """A ``with`` block that releases what ``begin`` holds. ``finish`` runs first, if the block ends well."""

    def __init__(self, begin: Callable[[], object], finish: Callable[[], object] | None = None) -> None:
        self._begin, self._finish = begin, finish

    def __enter__(self) -> None:
        self._depth = depth()
        try:
            self._begin()
        except BaseException:
            unwind(self._depth)
            raise

    def __exit__(self, failure: object, *_: object) -> None:
        try:
            if failure is None and self._finish:
                self._finish()
        finally:
            unwind(self._depth)


def start_deadline() -> None:
    """All waits from here to the end of the guarded call share one limit. Without it, each has its own."""
    if _thread.deadline is None:
        hold(_end_deadline)
        _thread.deadline = time.monotonic() + WAIT_SECONDS


def _end_deadline() -> None:
    _thread.deadline = None


def has_deadline() -> bool:
    return _thread.deadline is not None


def seconds_left() -> float:
    deadline = _thread.deadline
    return WAIT_SECONDS if deadline is None else max(deadline - time.monotonic(), 0)


def grace() -> float:
    """What a step gets even after the deadline: a receipt that is signed should also be stored."""
    return WAIT_SECONDS / 12


def wait_for(attempt: Callable[[], bool], pause: float = _SHORTEST_PAUSE, at_least: float = 0) -> None:
    """Those who have waited long try most often, and so are served first."""
    if attempt():
        return
    deadline = time.monotonic() + max(seconds_left(), at_least)
    while time.monotonic() < deadline:
        time.sleep(pause)
        if attempt():
            return
        pause = max(pause * 0.9, _SHORTEST_PAUSE)
    raise StoreError(BUSY)


class Lock:
    """Among threads. It stays taken until the scope or guarded call ends."""

    def __init__(self) -> None:
        # Only an RLock knows its owner, which makes a release in vain harmless.
        self._lock = threading.RLock()

    def take(self, at_least: float = 0) -> None:
        if not holds(self.release):
            hold(self.release)
            if not (self._lock.acquire(False) or self._lock.acquire(timeout=max(seconds_left(), at_least))):
                raise StoreError(BUSY)

    def try_to_take(self) -> bool:
        before = depth()
        if not holds(self.release):
            hold(self.release)
            if self._lock.acquire(False):
                return True
        unwind(before)
        return False

    def release(self) -> None:
        try:  # noqa: SIM105
            self._lock.release()
        except RuntimeError:
            pass


class FairLock:
    """Whoever waits holds the gate, so a long batch cannot take turn after turn."""

    def __init__(self) -> None:
        self._gate, self._lock = Lock(), Lock()

    def is_mine(self) -> bool:
        return holds(self._lock.release)

    def take(self, at_least: float = 0) -> None:
        if not self.is_mine():
            self._gate.take(at_least)
            self._lock.take(at_least)
            self._gate.release()
