"""The store's registers, opened as requests ask for them."""

from __future__ import annotations

import threading
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime

from rksv import ClockError, InputError, Register, RksvError, StoreError
from rksv.serve.problems import Problem
from rksv.serve.tokens import has_register
from rksv.stores import open_store


def no_such_register() -> Problem:
    """The same whether it is missing or another token's, so that neither can be told from the other."""
    return Problem("not-found", "this token has no register with that id")


class Registers:
    """Threads may share it. Up to ``most_open`` registers stay open, and with them their signers' sessions."""

    def __init__(self, location: str, most_open: int, clock: Callable[[], datetime] | None = None) -> None:
        self.location = location
        self._most_open = most_open
        self._clock = clock
        self._lock = threading.Lock()
        self._open: OrderedDict[str, Register] = OrderedDict()
        self._users: Counter[str] = Counter()
        self.store = open_store(location)

    @contextmanager
    def using(self, register_id: str) -> Iterator[Register]:
        with self._lock:
            self._users[register_id] += 1
            register = self._open.get(register_id)
        try:
            yield register or self._add(register_id)
        finally:
            if unwanted := self._release(register_id):
                # Logging out may hang, and that is another register's signer.
                threading.Thread(target=_close, args=(unwanted,), daemon=True).start()

    def _add(self, register_id: str) -> Register:
        if not has_register(self.store, register_id):
            raise no_such_register()
        try:
            opened = Register.open(self.location, register_id, clock=self._clock)
        except ClockError:
            raise
        except InputError as error:  # not the client's: all that it gave is an id that exists
            raise StoreError(str(error)) from None
        with self._lock:
            kept = self._open.setdefault(register_id, opened)
        if kept is not opened:
            opened.close()
        return kept

    def _release(self, register_id: str) -> Register | None:
        """Returns the register that has gone unused longest, if too many are open."""
        with self._lock:
            self._users[register_id] -= 1
            if not self._users[register_id]:
                del self._users[register_id]
            if register_id in self._open:
                self._open.move_to_end(register_id)
            if len(self._open) <= self._most_open:
                return None
            oldest = next((each for each in self._open if each not in self._users), None)
            return None if oldest is None else self._open.pop(oldest)

    def close(self) -> None:
        """Leaves out a register whose signer still hangs."""
        with self._lock:
            unused = [self._open.pop(each) for each in list(self._open) if each not in self._users]
        for register in unused:
            _close(register)
        self.store.close()


def _close(register: Register) -> None:
    with suppress(RksvError):
        register.close()
