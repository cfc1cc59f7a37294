"""The store in one file."""

from __future__ import annotations

import os
import pathlib
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

from rksv._internal import files
from rksv._internal.text import clipped, printable
from rksv.errors import StoreError
from rksv.receipt.model import Entry
from rksv.stores import contract
from rksv.stores.contract import Store
from rksv.stores.turns import Turn, is_busy

_INSERT = f"INSERT INTO rksv_receipts VALUES (%d{', ?' * len(Entry._fields)})"


def _uri(path: str, mode: str) -> str:
    place = pathlib.Path(path).as_uri().removeprefix("file://")
    # A Windows share needs two more slashes.
    return f"file://{'' if place.startswith('/') else '//'}{place}?{mode}"


def is_database(path: str) -> bool:
    """Asks SQLite: opening and closing the file ourselves would drop this process's locks on it."""
    try:
        with closing(sqlite3.connect(_uri(path, "mode=ro&immutable=1"), uri=True)) as db:
            return bool(db.execute("PRAGMA page_count").fetchone()[0])
    except sqlite3.Error as error:
        return "malformed" in str(error)


class SqliteStore(Store):
    dialect = "sqlite"

    def __init__(self, path: str, create: bool) -> None:
        self.name = printable(path)
        self.path = os.path.realpath(path)
        self._turns: dict[int, Turn] = {}
        self._pid = os.getpid()
        self._closed = False
        if create:
            self._create_file()
        if not os.path.isfile(self.path):
            problem = "is not a file" if os.path.exists(self.path) else "does not exist"
            raise StoreError(f"the store {self.name} {problem}")
        self._connect("mode=rw")
        try:
            self._set_up(create)
        except BaseException:
            self.close()
            raise

    def _create_file(self) -> None:
        try:
            files.create_file(self.path, private=True).close()
        except (FileExistsError, IsADirectoryError):
            return
        except OSError as error:
            raise StoreError(f"cannot create the store {self.name}: {files.reason(error)}") from None
        files.sync_directory(self.path)

    def _connect(self, mode: str) -> None:
        uri = _uri(self.path, mode)
        try:
            self._db = sqlite3.connect(
                uri, timeout=contract.WAIT_SECONDS, isolation_level=None, check_same_thread=False, uri=True
            )
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def _set_up(self, create: bool) -> None:
        writable = all(os.access(each, os.W_OK) for each in (self.path, os.path.dirname(self.path)))
        if not writable and not os.path.exists(self.path + "-wal"):
            # An archived store: reading it the usual way would need files beside it.
            self._db.close()
            self._connect("mode=ro&immutable=1")
        if self._version() == 0 and create:
            with suppress(OSError):
                os.chmod(self.path, 0o600)
            self._use_wal()
        # FULL flushes the log at every commit; macOS needs fullfsync for the flush to reach the disk.
        self.execute("PRAGMA synchronous = FULL")
        self.execute("PRAGMA fullfsync = ON")
        self._prepare(create)

    def _use_wal(self) -> None:
        deadline = time.monotonic() + contract.WAIT_SECONDS
        while True:
            try:
                self._db.execute("PRAGMA journal_mode = WAL").fetchall()
                return
            except sqlite3.Error as error:
                # This one statement does not wait for a lock by itself.
                if not is_busy(error) or time.monotonic() > deadline:
                    raise self._failure(error) from None
            time.sleep(0.01)

    def _has_tables(self) -> bool:
        names = {row[0] for row in self.execute("SELECT name FROM sqlite_master")}
        if names and "rksv_format" not in names:
            raise StoreError(f"{self.name} is not an rksv store: it is another program's database")
        return bool(names)

    def _failure(self, error: Exception) -> StoreError:
        if "not a database" in str(error):
            return StoreError(f"{self.name} is not an rksv store")
        return StoreError(f"the store {self.name} failed: {clipped(files.reason(error))}")

    def _by(self, index: str) -> str:
        return f"INDEXED BY rksv_{index}"

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        try:
            return self._db.execute(sql, parameters).fetchall()
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def _changes(self, sql: str, parameters: Sequence[object]) -> int:
        self.execute(sql, parameters)
        return int(self.execute("SELECT changes()")[0][0])

    def _insert(self, slot: int, entries: Iterable[Entry]) -> None:
        try:
            self._db.executemany(_INSERT % slot, entries)
        except sqlite3.Error as error:
            raise self._failure(error) from None

    def turn(self, slot: int) -> Turn:
        if self._pid != os.getpid():
            raise StoreError("a register cannot be carried across fork(); open it in the new process")
        if self._closed:
            raise StoreError(f"the store {self.name} has been closed")
        if slot not in self._turns:
            try:
                self._turns[slot] = Turn(self.path, slot, contract.WAIT_SECONDS)
            except (sqlite3.Error, OSError) as error:
                raise self._failure(error) from None
        return self._turns[slot]

    @contextmanager
    def transaction(self, *, whole_store: bool = False) -> Iterator[None]:
        if self._db.in_transaction:
            yield
            return
        try:
            self.execute("BEGIN IMMEDIATE")
            yield
            self.execute("COMMIT")
        except BaseException:
            with suppress(sqlite3.Error):
                self._db.rollback()
            raise

    def close(self) -> None:
        self._closed = True
        while self._turns:
            self._turns.popitem()[1].close()
        self._db.close()
