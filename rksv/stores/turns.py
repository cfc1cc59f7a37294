"""A fair lock for each register of an SQLite store, among threads and processes.

SQLite's own write lock covers the whole file, so it must not be held while a signer takes its
time. These locks are on empty files beside the store, and the system frees them when a process dies.
"""

from __future__ import annotations

import os
import sqlite3
import sys
import time

from rksv._internal.files import reason
from rksv.errors import StoreError

_PAUSE = 0.001
_GATE_PAUSE = 0.005


def is_busy(error: sqlite3.Error) -> bool:
    return "database is locked" in str(error)


class SqliteLock:
    """SQLite can lock a file on every system."""

    def __init__(self, path: str) -> None:
        self._db = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
        self._ready = False

    def take(self) -> bool:
        try:
            if not self._ready:
                self._db.execute("PRAGMA journal_mode = MEMORY").fetchall()
                self._ready = True
            self._db.execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError as error:
            if is_busy(error):
                return False
            raise
        return True

    def release(self) -> None:
        self._db.rollback()

    def close(self) -> None:
        self._db.close()


if sys.platform == "win32":
    FileLock = SqliteLock
else:
    import fcntl

    class FileLock:
        """The same at a tenth of the cost."""

        def __init__(self, path: str) -> None:
            # Locking needs no right to write, so one user's files do not shut another out.
            self._file = os.fdopen(os.open(path, os.O_RDONLY | os.O_CREAT, 0o644), "rb", 0)

        def take(self) -> bool:
            try:
                fcntl.flock(self._file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return True

        def release(self) -> None:
            fcntl.flock(self._file, fcntl.LOCK_UN)

        def close(self) -> None:
            self._file.close()


class Turn:
    """Whoever waits holds the gate, so one who has just had a turn cannot get in ahead again."""

    def __init__(self, store_path: str, slot: int, seconds: float) -> None:
        self._seconds = seconds
        folder = store_path + "-locks"
        os.makedirs(folder, exist_ok=True)
        self._gate = FileLock(os.path.join(folder, f"{slot}.gate"))
        self._turn = FileLock(os.path.join(folder, f"{slot}.turn"))

    def __enter__(self) -> None:
        try:
            seconds = self._seconds if self._gate.take() else _wait(self._gate, self._seconds, _GATE_PAUSE)
            if not self._turn.take():
                _wait(self._turn, seconds, _PAUSE)
        except BaseException as error:
            self._turn.release()
            if isinstance(error, sqlite3.Error | OSError):
                raise StoreError(f"cannot lock the register: {reason(error)}") from None
            raise
        finally:
            self._gate.release()

    def __exit__(self, *_: object) -> None:
        self._turn.release()

    def close(self) -> None:
        self._gate.close()
        self._turn.close()


def _wait(lock: FileLock, seconds: float, pause: float) -> float:
    """Returns the seconds that are left. Those who have waited long poll most often, and so are served first."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(pause)
        if lock.take():
            return deadline - time.monotonic()
        pause = max(pause * 0.9, _PAUSE)
    raise StoreError("the register has been busy with another sale for too long; try again")
