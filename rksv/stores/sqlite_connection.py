"""A process's one connection to an SQLite store, which stops when the files are taken from under it."""

from __future__ import annotations

import logging
import os
import pathlib
import shutil
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing, suppress
from functools import partial
from typing import Any, TypeVar

from rksv._internal import files
from rksv._internal.text import clipped, printable
from rksv.errors import StoreError
from rksv.stores.contract import NotOurs
from rksv.stores.holding import Lock, depth, grace, guarded, hold, holds, unwind, wait_for
from rksv.stores.sharing import Shared
from rksv.stores.sqlite_files import StoreFiles, aside_folder, identity

log = logging.getLogger("rksv")
T = TypeVar("T")
#: Writers take this turn, so no commit ever runs beside a checkpoint, which SQLite's WAL-reset bug needs.
_WRITING = 0


def connect(path: str, mode: str) -> sqlite3.Connection:
    """It does not wait for a lock by itself: that wait would know neither deadline nor Ctrl-C."""
    place = pathlib.Path(path).as_uri().removeprefix("file://")
    # A Windows share needs two more slashes.
    uri = f"file://{'' if place.startswith('/') else '//'}{place}?{mode}"
    return sqlite3.connect(uri, timeout=0, isolation_level=None, check_same_thread=False, uri=True)


def is_writable(path: str) -> bool:
    """Root may write anything, but an archive that is marked read-only is left as it is."""
    return all(os.access(each, os.W_OK) for each in (path, os.path.dirname(path))) and os.stat(path).st_mode & 0o222 > 0


def _connect_to_archive(path: str) -> sqlite3.Connection:
    """Reading the usual way would need new files beside it."""
    if not os.path.exists(path + "-wal"):
        return connect(path, "mode=ro&immutable=1")
    if os.path.exists(path + "-shm"):
        return connect(path, "mode=ro")
    db = connect(path, f"mode=ro&vfs={'win32' if sys.platform == 'win32' else 'unix'}-none")
    db.execute("PRAGMA locking_mode = EXCLUSIVE").fetchall()  # keeps the log's index in memory
    return db


class SqliteConnection(Shared):
    def __init__(self, path: str, name: str, writable: bool) -> None:
        super().__init__()
        self.path, self.identity, self._name = path, identity(path), name
        self._lock = Lock()
        self._files: StoreFiles | None = None
        try:
            if writable:
                self._files = StoreFiles(path)
                self._files.check_before_opening()
            self._db = connect(path, "mode=rw") if writable else _connect_to_archive(path)
        except BaseException as error:
            if self._files:
                self._files.close()
            if isinstance(error, sqlite3.Error | OSError):
                raise self._failure(error) from None
            raise

    def _failure(self, error: Exception) -> StoreError:
        if "not a database" in str(error):
            return NotOurs(f"{self._name} is not an rksv store")
        return StoreError(self.problem or f"the store {self._name} failed: {clipped(files.reason(error))}")

    def _call(self, function: Callable[..., T], *arguments: object) -> T:
        if self.problem:
            raise StoreError(self.problem)
        try:
            return function(*arguments)
        except (sqlite3.Error, OSError, ValueError) as error:
            # An alarm may raise these too. Only the system's errors have a number, and only a stop closes files.
            if self.problem or isinstance(error, sqlite3.Error) or getattr(error, "errno", None):
                raise self._failure(error) from None
            raise

    def _attempt(self, sql: str, parameters: Sequence[object], rows: list[Any]) -> bool:
        """False if another process is in the way."""
        try:
            rows += self._db.execute(sql, parameters).fetchall()
        except sqlite3.OperationalError as error:
            if "database is locked" not in str(error):
                raise
            return False
        return True

    def _take(self) -> None:
        if self.problem:
            raise StoreError(self.problem)
        self._lock.take(grace())

    @guarded
    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        self._take()
        rows: list[Any] = []
        wait_for(partial(self._call, self._attempt, sql, parameters, rows))
        return rows

    def execute_many(self, sql: str, rows: Iterable[Sequence[object]]) -> None:
        """Needs a transaction."""
        self._call(self._db.executemany, sql, rows)

    @guarded
    def start_log(self) -> None:
        """For a file that has turned out to be ours, or empty."""
        if self._files is None or self._files.is_watched:
            return
        if not self._has_mark():
            self.take_turn(_WRITING)
        self._take()
        if self._files.is_watched:
            return
        if not self._has_mark():
            self._give_mark()
        if self.execute("PRAGMA journal_mode = WAL") != [("wal",)]:
            raise StoreError(f"the store {self._name} is on a file system that cannot keep SQLite's log")
        # FULL flushes the log at every commit; macOS needs fullfsync for the flush to reach the disk.
        self.execute("PRAGMA synchronous = FULL")
        self.execute("PRAGMA fullfsync = ON")
        self.execute("SELECT 1 FROM sqlite_master LIMIT 1")
        self._call(self._files.watch)

    def _has_mark(self) -> bool:
        return self.execute("PRAGMA user_version") != [(0,)]

    def _give_mark(self) -> None:
        """To a new store, or one of format 1. It must reach the file itself, so the log is put away for that.

        That fails while anyone else has the store open, who would take a new mark for another file. A later open
        then does it.
        """
        if not self.execute("PRAGMA page_count")[0][0]:
            with suppress(OSError):
                os.chmod(self.path, 0o600)
        if self._call(self._attempt, "PRAGMA journal_mode = DELETE", (), []):
            self.execute(f"PRAGMA user_version = {int.from_bytes(os.urandom(4), 'big') >> 1 | 1}")

    def _writable_files(self) -> StoreFiles:
        if self._files is None:
            raise StoreError(f"the store {self._name} or its folder is read-only")
        return self._files

    def take_turn(self, slot: int) -> None:
        if self.problem:
            raise StoreError(self.problem)
        at_least = grace() if slot == _WRITING else 0
        self.lock_of(slot).take(at_least)
        self._call(self._writable_files().take_turn, slot, at_least)

    def in_transaction(self) -> bool:
        return holds(self._roll_back)

    def begin(self) -> None:
        self.take_turn(_WRITING)
        self.check()
        wait_for(self._try_to_begin, at_least=grace())
        self.execute(f"PRAGMA user_version = {self._writable_files().mark}")

    def _try_to_begin(self) -> bool:
        """While another program writes, this process's readers go on."""
        before = depth()
        self._take()
        hold(self._roll_back)
        if self._call(self._attempt, "BEGIN IMMEDIATE", (), []):
            return True
        unwind(before)
        return False

    def commit(self) -> None:
        self.execute("COMMIT")
        self.check()

    def _roll_back(self) -> None:
        try:  # noqa: SIM105
            self._db.rollback()
        except sqlite3.Error:
            pass

    @guarded
    def check(self) -> None:
        """Raises unless what is written now can be found by whoever opens the store next."""
        self._take()
        if self._files and (change := self._call(self._change, self._files)):
            self._stop(f"{change} while the store was open, so its registers have stopped")
            raise StoreError(self.problem)

    def _change(self, watched: StoreFiles) -> str | None:
        if not watched.is_watched:
            return None
        if missing := watched.missing():
            return f"{printable(missing)} was deleted, moved or replaced"
        if watched.is_log_cut():
            return f"{printable(self.path)}-wal was emptied"
        return f"{printable(self.path)} was overwritten" if watched.is_overwritten() else None

    def _stop(self, problem: str) -> None:
        self.problem = problem
        self._roll_back()
        try:
            if self._files and self._change(self._files):
                self.problem += self._rescue(self._files)
            elif self._files:
                self._files.let_go()
        except (sqlite3.Error, OSError) as error:
            self.problem += f". Its last receipts could not be saved: {clipped(files.reason(error))}"
        finally:
            self._db.close()
            if self._files:
                self._files.close()

    def _rescue(self, watched: StoreFiles) -> str:
        """The handles still reach what has lost its name. Says where the receipts are now."""
        if watched.is_overwritten():
            copy = shutil.copy(self.path + "-wal", self._refuge())
            return f". The log with the last receipts is saved as {printable(copy)}; `rksv restore` reads it"
        self._db.execute(f"PRAGMA busy_timeout = {grace() * 1000:.0f}")
        if not self.lock_of(_WRITING).is_mine():
            with suppress(StoreError):
                watched.take_turn(_WRITING)
        if not watched.is_log_cut():
            # Beside another file of this name the log stays full, so that nobody opens that file unwarned.
            mode = "FULL" if watched.is_displaced() and os.path.exists(self.path) else "TRUNCATE"
            is_left_in_log = self._db.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()[0]
            if not (watched.is_displaced() or is_left_in_log):
                return ". All receipts are now in the store's main file; open that anew"
            if not (watched.is_deleted() or is_left_in_log or os.path.isdir(os.path.dirname(self.path))):
                return ". All receipts are now in the store's main file; open that where its folder has been moved to"
        copy = os.path.join(self._refuge(), os.path.basename(self.path))
        with closing(sqlite3.connect(copy)) as target:
            self._db.backup(target)
        files.sync_directory(copy)
        return f". All receipts are saved in {printable(copy)}; give that to `rksv restore`"

    def _refuge(self) -> str:
        try:
            return aside_folder(self.path)
        except OSError:
            return tempfile.mkdtemp(prefix="rksv-set-aside-")

    def disown(self) -> None:
        super().disown()
        if self._files:
            self._files.close()  # or the child would keep its parent's locks alive

    @guarded
    def close(self) -> None:
        if not self.problem:
            self._lock.take()
            self._stop(closed := f"the store {self._name} has been closed")
            if self.problem != closed:
                log.warning("a file was deleted, moved or replaced before %s", self.problem)
