"""Blocking work, kept off the event loop. Each queue has threads to itself, so none can hold up another."""

from __future__ import annotations

import asyncio
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from rksv.serve import limits
from rksv.serve.problems import Problem

T = TypeVar("T")
_Job = tuple[Callable[[], Any], "asyncio.Future[Any]"]
_IDLE_THREADS = 32


class _Threads:
    """As many as there is work. Unlike an executor's, they let the process end while a signer hangs."""

    def __init__(self) -> None:
        #: Only the event loop touches this.
        self._idle: list[queue.SimpleQueue[_Job | None]] = []

    def run(self, work: Callable[[], T]) -> asyncio.Future[T]:
        future: asyncio.Future[T] = asyncio.get_running_loop().create_future()
        if self._idle:
            jobs = self._idle.pop()
        else:
            jobs = queue.SimpleQueue()
            threading.Thread(target=self._work, args=(jobs,), daemon=True).start()
        jobs.put((work, future))
        return future

    def _work(self, jobs: queue.SimpleQueue[_Job | None]) -> None:
        for work, future in iter(jobs.get, None):
            try:
                settle, outcome = future.set_result, work()
            except Exception as error:
                settle, outcome = future.set_exception, error
            with suppress(RuntimeError):  # the loop has ended
                future.get_loop().call_soon_threadsafe(self._finish, jobs, future, settle, outcome)
            del work, future, settle, outcome  # an idle thread must not keep a large answer alive

    def _finish(
        self,
        jobs: queue.SimpleQueue[_Job | None],
        future: asyncio.Future[Any],
        settle: Callable[[Any], None],
        outcome: object,
    ) -> None:
        if len(self._idle) < _IDLE_THREADS:
            self._idle.append(jobs)
        else:
            jobs.put(None)
        if not future.cancelled():
            settle(outcome)

    def close(self) -> None:
        while self._idle:
            self._idle.pop().put(None)


@dataclass
class _Queue:
    places: asyncio.Semaphore
    #: Those that run and those that wait.
    requests: int = 0


class Queues:
    """One queue for each key, which exists while it has requests. ``waiting=None`` lets any number wait."""

    def __init__(self, what: str, *, running: int, waiting: int | None) -> None:
        self._what = what
        self._running = running
        self._most = None if waiting is None else running + waiting
        self._queues: dict[str, _Queue] = {}
        self._threads = _Threads()
        self.stopping = False

    async def run(self, key: str, work: Callable[[], T]) -> T:
        line = self._queues.get(key) or self._queues.setdefault(key, _Queue(asyncio.Semaphore(self._running)))
        if line.requests == self._most:
            raise Problem("busy", f"there are {self._most} {self._what} already; send this one again later")
        line.requests += 1
        try:
            await self._take_place(line)
            try:
                if self.stopping:
                    raise Problem("stopping", "the service is stopping; send the same request again")
                return await self._threads.run(work)
            finally:
                line.places.release()
        finally:
            line.requests -= 1
            if not line.requests:
                del self._queues[key]

    async def _take_place(self, line: _Queue) -> None:
        try:
            await asyncio.wait_for(line.places.acquire(), limits.WAIT_SECONDS if line.places.locked() else None)
        except asyncio.TimeoutError:
            detail = f"earlier {self._what} took over {limits.WAIT_SECONDS:g} seconds; send this one again later"
            raise Problem("busy", detail) from None

    def close(self) -> None:
        self._threads.close()
