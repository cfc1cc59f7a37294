"""A fair lock for each register of an SQLite store, among threads and processes.

SQLite's own write lock covers the whole file, so it must not be held while a signer takes its
time. These locks are empty SQLite files beside the store: SQLite locks them on every system,
and the system frees them when a process dies. They hold no data.
"""

from __future__ import annotations

import os
import sqlite3
import time
from contextlib import suppress

from rksv import files
from rksv.errors import StoreError

_PAUSE = 0.001
_GATE_PAUSE = 0.005


def is_busy(error: sqlite3.Error) -> bool:
    return "database is locked" in str(error)


def _connect(path: str) -> sqlite3.Connection:
    with suppress(FileExistsError):
        files.create_file(path, private=True).close()
    return sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)


class Turn:
    """Whoever waits holds the gate, so one who has just had a turn cannot get in ahead again."""

    def __init__(self, store_path: str, slot: int) -> None:
        folder = store_path + "-locks"
        os.makedirs(folder, exist_ok=True)
        self._gate = _connect(os.path.join(folder, f"{slot}.gate"))
        self._turn = _connect(os.path.join(folder, f"{slot}.turn"))
        self._ready: set[sqlite3.Connection] = set()

    def acquire(self, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        try:
            self._lock(self._gate, deadline, _GATE_PAUSE)
            self._lock(self._turn, deadline, _PAUSE)
        finally:
            self._gate.rollback()

    def release(self) -> None:
        self._turn.rollback()

    def close(self) -> None:
        self._gate.close()
        self._turn.close()

    def _lock(self, connection: sqlite3.Connection, deadline: float, pause: float) -> None:
        # Those who have waited long poll most often, so that they are served first.
        while True:
            try:
                if connection not in self._ready:
                    connection.execute("PRAGMA journal_mode = MEMORY").fetchall()
                    self._ready.add(connection)
                connection.execute("BEGIN IMMEDIATE")
                return
            except sqlite3.OperationalError as error:
                if not is_busy(error):
                    raise
            if time.monotonic() > deadline:
                raise StoreError("the register has been busy with another sale for too long; try again")
            time.sleep(pause)
            pause = max(pause * 0.9, _PAUSE)
