"""The machine's card readers, through PC/SC, with the time limit that PC/SC lacks."""

from __future__ import annotations

import os
import random
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, NamedTuple, Protocol, TypeVar

from rksv.errors import UnavailableError, missing_extra

T = TypeVar("T")

_SHARING_VIOLATION, _NO_READERS = 0x8010000B, 0x8010002E
_PROBLEMS = {
    0x80100009: "the reader is unplugged",
    _SHARING_VIOLATION: "another program has the card to itself",
    0x8010000C: "the card was taken out",
    0x80100016: "the card was taken out or does not answer",
    0x80100017: "the reader is unplugged",
    0x8010001D: "the PC/SC service is not running",
    0x8010001E: "the PC/SC service has stopped",
    0x80100066: "the card does not answer",
    0x80100068: "another program has reset the card",
    0x80100069: "the card was taken out",
    0x8010006A: "the PC/SC service does not admit this user",
}
_WAIT_FOR_EXCLUSIVE_USER = 1.0
#: pcsc-lite keeps no queue: those who wait for a card look again this often.
_POLL = 0.1
_LONGEST_RUN = 1.0


class Link(NamedTuple):
    """A card that no other program can talk to for now."""

    atr: bytes
    transmit: Callable[[bytes], bytes]


class Readers(Protocol):
    """Both methods may block for ever, and raise ``UnavailableError``."""

    def cards(self) -> dict[str, bytes | None]:
        """Each reader, and the ATR of the card in it."""
        ...

    def link(self, reader: str) -> AbstractContextManager[Link]: ...


class _Pace:
    """Leaves gaps in which other programs get the card. A batch would otherwise keep them out until they give up."""

    def __init__(self) -> None:
        self._run_began = self._released = float("-inf")

    def wait(self) -> None:
        if self._released - self._run_began >= _LONGEST_RUN:
            # By chance, as those who look at fixed intervals would otherwise always lose to the same rival.
            gap = _POLL * random.uniform(1.2, 2.2)
            time.sleep(max(0, self._released + gap - time.monotonic()))
        if time.monotonic() - self._released > _POLL:
            self._run_began = time.monotonic()

    def release(self) -> None:
        self._released = time.monotonic()


_paces: defaultdict[str, _Pace] = defaultdict(_Pace)


class PcscReaders:
    """Each use has a context and a connection of its own, so none is left stale by a restart, a reset or a fork."""

    def __init__(self) -> None:
        try:
            from smartcard import scard
        except ImportError:
            raise missing_extra("card", "A card signer") from None
        self._api: Any = scard

    def cards(self) -> dict[str, bytes | None]:
        api = self._api
        with self._context() as context:
            code, names = api.SCardListReaders(context, [])
            if code & 0xFFFFFFFF == _NO_READERS or not _checked(code, names):
                return {}
            unknown = [(name, api.SCARD_STATE_UNAWARE) for name in names]
            states = _checked(*api.SCardGetStatusChange(context, 0, unknown))
        return {name: bytes(atr) if state & api.SCARD_STATE_PRESENT else None for name, state, atr in states}

    @contextmanager
    def link(self, reader: str) -> Iterator[Link]:
        api, pace = self._api, _paces[reader]
        pace.wait()
        with self._context() as context, ExitStack() as stack:
            card = self._connect(context, reader)
            stack.callback(api.SCardDisconnect, card, api.SCARD_LEAVE_CARD)
            _checked(api.SCardBeginTransaction(card))
            stack.callback(pace.release)
            stack.callback(api.SCardEndTransaction, card, api.SCARD_LEAVE_CARD)
            code, *status = api.SCardStatus(card)
            yield Link(
                bytes(_checked(code, status)[-1]),
                lambda command: bytes(_checked(*api.SCardTransmit(card, api.SCARD_PCI_T1, list(command)))),
            )

    def _connect(self, context: int, reader: str) -> Any:
        api, until = self._api, time.monotonic() + _WAIT_FOR_EXCLUSIVE_USER
        while True:
            code, card, _ = api.SCardConnect(context, reader, api.SCARD_SHARE_SHARED, api.SCARD_PROTOCOL_T1)
            if code & 0xFFFFFFFF != _SHARING_VIOLATION or time.monotonic() > until:
                return _checked(code, card)
            time.sleep(0.05)

    @contextmanager
    def _context(self) -> Iterator[int]:
        context = _checked(*self._api.SCardEstablishContext(self._api.SCARD_SCOPE_USER))
        try:
            yield context
        finally:
            self._api.SCardReleaseContext(context)


def _checked(code: int, result: Any = None) -> Any:
    code &= 0xFFFFFFFF  # it can arrive signed
    if code:
        raise UnavailableError(f"{_PROBLEMS.get(code, 'the card or its reader has failed')} (PC/SC {code:08X})")
    return result


class Deadline:
    def __init__(self, seconds: float) -> None:
        self._seconds = seconds
        self._end = time.monotonic() + seconds

    def left(self) -> float:
        return max(0.0, self._end - time.monotonic())

    def missed(self) -> UnavailableError:
        return UnavailableError(f"the card did not answer within {self._seconds:g} s")


class _Turn:
    """One call at a time waits for a reader, so that a card that hangs for days holds one thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holder: Deadline | None = None

    @contextmanager
    def taken(self, deadline: Deadline) -> Iterator[None]:
        pause = 0.0
        while not self._lock.acquire(timeout=pause):
            pause = 0.05
            if not deadline.left():
                raise deadline.missed()
            if (holder := self._holder) and not holder.left():
                raise holder.missed()
        self._holder = deadline
        try:
            yield
        finally:
            self._holder = None
            self._lock.release()


# By process too: a forked child has its parent's locks, but not the threads that would release them.
_turns: dict[tuple[int, str], _Turn] = {}


def start(reader: str, deadline: Deadline, work: Callable[[], T]) -> Future[T]:
    """Runs ``work`` in a thread that can be left behind, as a call to PC/SC cannot be cancelled."""
    turn = _turns.setdefault((os.getpid(), reader), _Turn())
    future: Future[T] = Future()

    def run() -> None:
        try:
            with turn.taken(deadline):
                result = work()
        except BaseException as error:
            future.set_exception(error)
        else:
            future.set_result(result)

    threading.Thread(target=run, name="rksv card", daemon=True).start()
    return future


def finish(future: Future[T], deadline: Deadline) -> T:
    if not wait([future], deadline.left()).done:
        raise deadline.missed()
    return future.result()
