"""One set of connections for each database, however many registers a process has open in it."""

from __future__ import annotations

import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from typing import TypeVar, cast

from rksv.stores.holding import FairLock

S = TypeVar("S", bound="Shared")


class Shared(ABC):
    def __init__(self) -> None:
        self.users = 0
        #: True in the child of a fork, which must leave its parent's connections alone.
        self.inherited = False
        #: Why it can no longer be used.
        self.problem: str | None = None
        self._locks: dict[int, FairLock] = {}

    def lock_of(self, slot: int) -> FairLock:
        """Threads queue here, so that only one of them waits in the database."""
        return self._locks.get(slot) or self._locks.setdefault(slot, FairLock())

    def disown(self) -> None:
        self.inherited = True
        self.problem = "a register cannot be carried across fork(); open it in the new process"

    @abstractmethod
    def close(self) -> None: ...


_lock = threading.RLock()
_open: dict[Hashable, Shared] = {}
# Kept from the garbage collector, which would close them.
_inherited: list[Shared] = []


def in_use() -> list[Shared]:
    return list(_open.values())


def join(key: Hashable, make: Callable[[], S]) -> S:
    with _lock:
        shared = _open.get(key)
        if shared is None or shared.problem:
            shared = _open[key] = make()
        shared.users += 1
        return cast(S, shared)


def leave(key: Hashable, shared: Shared) -> None:
    with _lock:
        shared.users -= 1
        if not shared.users and not shared.inherited:
            if _open.get(key) is shared:
                del _open[key]
            shared.close()


def _after_fork() -> None:
    global _lock
    _lock = threading.RLock()
    while _open:
        _inherited.append(_open.popitem()[1])
        _inherited[-1].disown()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
