"""The store in one file."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import closing, suppress
from typing import Any

from rksv._internal import files
from rksv._internal.text import printable
from rksv.errors import StoreError
from rksv.receipt.model import Entry
from rksv.stores import sharing
from rksv.stores.contract import NotOurs, Store
from rksv.stores.sqlite_connection import SqliteConnection, connect, is_writable
from rksv.stores.sqlite_files import identity, is_open_elsewhere

_INSERT = f"INSERT INTO rksv_receipts VALUES (%d{', ?' * len(Entry._fields)})"


def is_database(path: str) -> bool:
    """Asks SQLite: opening and closing the file ourselves would drop this process's locks on it."""
    try:
        with closing(connect(os.path.abspath(path), "mode=ro&immutable=1")) as db:
            return bool(db.execute("PRAGMA page_count").fetchone()[0])
    except sqlite3.Error as error:
        return "malformed" in str(error)


def is_open_here(path: str) -> bool:
    """Also stops this process's connections to files that have lost this name, which saves their receipts."""
    found = False
    for each in sharing.in_use():
        if isinstance(each, SqliteConnection) and (each.path == path or each.identity == identity(path)):
            with suppress(StoreError):
                each.check()
            found = found or not each.problem
    return found


class SqliteStore(Store):
    dialect = "sqlite"

    def __init__(self, path: str, create: bool, migrate: bool) -> None:
        self.name = printable(path)
        self.path = os.path.realpath(path)
        try:
            is_open_here(self.path)
            if create:
                self._create_file()
            if not os.path.isfile(self.path):
                problem = "is not a file" if os.path.exists(self.path) else "does not exist"
                raise StoreError(f"the store {self.name} {problem}")
            self._writable = is_writable(self.path)
            key = (identity(self.path), self._writable)
        except OSError as error:
            raise StoreError(
                f"cannot {'create' if create else 'open'} the store {self.name}: {files.reason(error)}"
            ) from None
        self._db = self._join(key, lambda: SqliteConnection(self.path, self.name, self._writable))
        self._open(create, migrate)

    def _create_file(self) -> None:
        log = self.path + "-wal"
        # SQLite would delete the log of a file that is gone, and with it what may be the last copy of some receipts.
        if os.path.exists(log) and not os.path.exists(self.path) and os.path.getsize(log):
            if is_open_elsewhere(self.path):
                raise StoreError(f"the store {self.name} was deleted or moved while another process has it open")
            raise StoreError(
                f"the store {self.name} is gone, but its log is left and may hold the last receipts. `rksv restore`"
                f" puts them together with a backup. To begin anew, first move {self.name}-wal away"
            )
        with suppress(FileExistsError, IsADirectoryError):
            files.create_file(self.path, private=True).close()
            files.sync_directory(self.path)

    def _get_ready(self) -> None:
        self._db.start_log()

    def _may_migrate(self) -> bool:
        return self._writable

    def _has_tables(self) -> bool:
        names = {row[0] for row in self.execute("SELECT name FROM sqlite_master")}
        if names and "rksv_format" not in names:
            raise NotOurs(f"{self.name} is not an rksv store: it is another program's database")
        return bool(names)

    def _by(self, index: str) -> str:
        return f"INDEXED BY rksv_{index}"

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        self._check_open()
        return self._db.execute(sql, parameters)

    def read_state(self, slot: int) -> tuple[str, str]:
        self._db.check()
        return super().read_state(slot)

    def _changes(self, sql: str, parameters: Sequence[object]) -> int:
        self.execute(sql, parameters)
        return int(self.execute("SELECT changes()")[0][0])

    def _insert(self, slot: int, entries: Iterable[Entry]) -> None:
        self._db.execute_many(_INSERT % slot, entries)

    def _in_transaction(self) -> bool:
        return self._db.in_transaction()

    def _begin(self, whole_store: bool) -> None:
        self._db.begin()

    def _commit(self) -> None:
        self._db.commit()

    def _begin_turn(self, slot: int) -> None:
        # Not a transaction: SQLite's write lock covers the whole file, and a signer may take its time.
        self._db.take_turn(slot)
