"""A time limit for calls that have none of their own, such as name look-ups and drivers."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import NamedTuple, TypeVar

from rksv.errors import InputError

T = TypeVar("T")
#: Seconds that a thread stays for another call. Starting one costs a tenth of a request on loopback.
_LINGER = 1.0


class _Job(NamedTuple):
    run: Callable[[], None]
    thread_name: str
    done: SimpleQueue[None]


#: The inboxes of the threads that have nothing to do.
_idle: list[SimpleQueue[_Job]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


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
        job = _Job(run, thread_name, SimpleQueue())
        _hand_over(job)
        with suppress(Empty):
            job.done.get(timeout=seconds)
    if errors:
        raise errors.pop()
    if not results:
        raise Overdue
    return results[0]


def _hand_over(job: _Job) -> None:
    try:
        _idle.pop().put(job)
    except IndexError:
        inbox: SimpleQueue[_Job] = SimpleQueue()
        inbox.put(job)
        threading.Thread(target=_serve, args=(inbox,), name=job.thread_name, daemon=True).start()


def _serve(inbox: SimpleQueue[_Job]) -> None:
    while True:
        try:
            _do(inbox.get(timeout=_LINGER), inbox)
        except Empty:
            with suppress(ValueError):  # it has just been picked, and its job is on the way
                _idle.remove(inbox)
                return


def _do(job: _Job, inbox: SimpleQueue[_Job]) -> None:
    thread = threading.current_thread()
    thread.name = job.thread_name
    job.run()
    thread.name = "rksv-idle"
    _idle.append(inbox)
    job.done.put(None)
