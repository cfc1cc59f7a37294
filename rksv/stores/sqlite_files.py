"""The three files of an open SQLite store: whether they still belong together, and the locks on them."""

from __future__ import annotations

import os
import struct
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from itertools import count

from rksv._internal.text import printable
from rksv.errors import StoreError
from rksv.stores import byte_locks
from rksv.stores.holding import hold, wait_for

#: The log, and SQLite's index of it.
COMPANIONS = ("-wal", "-shm")
# Our bytes lie far behind the end of any store, since Windows lets nobody read a locked byte.
_PRESENT = 2**40
_TURNS = _PRESENT + 2
# The bytes by which SQLite's connections show that they are open.
_SQLITE_SHARED, _SQLITE_INDEX_IN_USE = (2**30 + 2, 510), 128
#: Where the header has ``user_version``. Each store gets a random one, which tells it from its backups.
_MARK_AT = 60
#: Of the log's index: whether it is set up, how many pages the log holds, and how many of them are in the file too.
_INDEX_HEADER = struct.Struct("=12x?3xI76xI")
#: In bytes. A store keeps SQLite's default size of a page.
LOG_HEADER, FRAME_HEADER, PAGE_SIZE = 32, 24, 4096
_GATE_PAUSE = 0.005
_SETTLING_SECONDS = 2.0


def identity(path: str) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return found.st_dev, found.st_ino


def aside_folder(path: str) -> str:
    """A new folder beside the store, for what must not be lost and must not be used."""
    for number in count(1):
        with suppress(FileExistsError):
            os.mkdir(folder := f"{path}.set-aside-{number}", 0o700)
            break
    return folder


def _is_held(path: str) -> bool:
    try:
        with closing(byte_locks.LockableFile(path)) as file:
            return file.is_held_elsewhere(_PRESENT)
    except (FileNotFoundError, PermissionError):
        return False


def _has_connection(path: str) -> bool:
    """SQLite's own lock shows it on every system, and also for another program."""
    try:
        with closing(byte_locks.LockableFile(path)) as file:
            is_free = file.take(_SQLITE_SHARED[0])
            file.release(_SQLITE_SHARED[0])
            return not is_free
    except (FileNotFoundError, PermissionError):
        return False


def is_open_elsewhere(path: str) -> bool:
    """Only for a store that this process does not have open."""
    return _is_held(path) or _is_held(path + "-shm") or _has_connection(path)


def _mark_in_log(path: str) -> bytes | None:
    """Every commit writes the header's page, so a log begins with it."""
    try:
        with open(path + "-wal", "rb") as log:
            start = log.read(56 + _MARK_AT + 4)
    except FileNotFoundError:
        return None
    is_header = len(start) == 56 + _MARK_AT + 4 and start[32:36] == b"\0\0\0\1" and start[16:24] == start[40:48]
    return start[-4:] if is_header and start[56:62] == b"SQLite" else None


def _is_log_cut(path: str, read_index: Callable[[int, int], bytes]) -> bool:
    """Whether the index knows of pages that were only in the log, and the log is too short to hold them."""
    header = read_index(0, _INDEX_HEADER.size)
    is_set_up, frames, folded = _INDEX_HEADER.unpack(header.ljust(_INDEX_HEADER.size, b"\0"))
    if not is_set_up or folded >= frames:
        return False
    try:
        size = os.stat(path + "-wal").st_size
    except FileNotFoundError:
        size = 0
    # Asked again, since another process may have folded the log in meanwhile.
    return size < LOG_HEADER + frames * (FRAME_HEADER + PAGE_SIZE) and header == read_index(0, _INDEX_HEADER.size)


def has_lost_its_log(path: str) -> bool:
    """Only for a store that this process does not have open."""
    try:
        with closing(byte_locks.LockableFile(path + "-shm")) as index:
            return _is_log_cut(path, index.read)
    except (FileNotFoundError, PermissionError):
        return False


class StoreFiles:
    """Close it only after the connection: closing a handle ends the locks that SQLite has on the file."""

    def __init__(self, path: str) -> None:
        self.path = path
        self._main = byte_locks.LockableFile(path)
        self._index: byte_locks.File | None = None
        self._identities: dict[str, tuple[int, int] | None] = {}
        self._mark = b""
        self._size = 0

    def check_before_opening(self) -> None:
        """SQLite would apply any log that it finds, and start a new one beside a deleted one that is in use."""
        name = printable(self.path)
        deadline = time.monotonic() + _SETTLING_SECONDS
        while self._is_split():
            if time.monotonic() > deadline:
                raise StoreError(
                    f"a file of the store {name} was deleted or replaced while another process has it open."
                    " End that process in the ordinary way, so that it saves its receipts"
                )
            time.sleep(0.02)
        mark = _mark_in_log(self.path)
        if mark is not None and mark != self._main.read(_MARK_AT, 4) and mark == _mark_in_log(self.path):
            raise StoreError(
                f"the store {name} was replaced, and the log beside it belongs to the earlier file. That log may"
                " hold the last receipts, so delete nothing; `rksv restore` puts them together with a backup"
            )
        if self._main.stat().st_size and has_lost_its_log(self.path):
            raise StoreError(
                f"the log of the store {name} was deleted or emptied, and the last receipts were in it. Put it back"
                f" if you can, or run `rksv restore`. If they do not matter, delete {name}-shm too"
            )

    def _is_split(self) -> bool:
        held = self._main.is_held_elsewhere(_PRESENT)
        return held != _is_held(self.path + "-shm") or (held and not os.path.exists(self.path + "-wal"))

    @property
    def is_watched(self) -> bool:
        return bool(self._identities)

    @property
    def mark(self) -> int:
        return int(struct.unpack(">i", self._mark)[0])

    def watch(self) -> None:
        """Call it once SQLite has opened the log. From here on, no other process takes this one for gone."""
        # On Windows a handle on the index would keep SQLite from removing it, which it tries for over a second.
        if self._main.CAN_SHARE:
            self._index = index = byte_locks.LockableFile(self.path + "-shm")
            wait_for(lambda: self._main.share(*_SQLITE_SHARED) and index.share(_SQLITE_INDEX_IN_USE))
            self._main.share(_PRESENT)
            index.share(_PRESENT)
        self._mark = self._main.read(_MARK_AT, 4)
        found = self._main.stat()
        companions = {suffix: identity(self.path + suffix) for suffix in COMPANIONS}
        self._identities = {"": (found.st_dev, found.st_ino), **companions}

    def is_overwritten(self) -> bool:
        """A copy over the file keeps its inode. But a store never shrinks, and never changes its mark."""
        before, size = self._size, self._main.stat().st_size
        self._size = max(before, size)
        return size < before or self._main.read(_MARK_AT, 4) != self._mark

    def is_log_cut(self) -> bool:
        """A log that has only lost its name is still whole."""
        if self._index is None or not _is_log_cut(self.path, self._index.read):
            return False
        return identity(self.path + "-wal") == self._identities["-wal"]

    def is_deleted(self) -> bool:
        return not self._main.stat().st_nlink

    def is_displaced(self) -> bool:
        return identity(self.path) != self._identities[""]

    def missing(self) -> str | None:
        """The first file that is no longer the one that was opened."""
        for suffix, known in self._identities.items():
            if identity(self.path + suffix) != known:
                return self.path + suffix
        return None

    def take_turn(self, slot: int, at_least: float = 0) -> None:
        """Among processes. Whoever waits holds the gate, so one who has just had a turn cannot get in ahead again."""
        main, gate = self._main, _TURNS + 2 * slot
        hold(partial(main.release, gate))
        hold(partial(main.release, gate + 1))
        wait_for(partial(main.take, gate), _GATE_PAUSE, at_least)
        wait_for(partial(main.take, gate + 1), at_least=at_least)
        main.release(gate)

    def let_go(self) -> None:
        """Lets the last connection fold the log into the file and remove it."""
        if self._index:
            self._main.unshare(_PRESENT)
            self._index.unshare(_PRESENT)
            self._main.unshare(*_SQLITE_SHARED)

    def close(self) -> None:
        self._main.close()
        if self._index:
            self._index.close()
