"""The store in PostgreSQL, for tills on many machines."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any
from urllib.parse import unquote

from rksv._internal.text import clipped, printable
from rksv.errors import InputError, StoreError, missing_extra
from rksv.receipt.model import Entry
from rksv.stores import contract
from rksv.stores.contract import CommitUnknown, Key, Store

try:
    import psycopg
except ImportError:
    raise missing_extra("postgres", "A PostgreSQL store") from None

# Advisory locks are granted in order of arrival. Their first key says what they are for.
_REGISTER_LOCK = 0x524B5356  # "RKSV"
_JOURNAL_LOCK = _REGISTER_LOCK + 1
_WHOLE_STORE = 0
_CLIENT_DEFAULTS = {"connect_timeout": 10, "keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3}
# The server's keep-alives free the lock of a till that lost power.
_SETTINGS = """SELECT set_config('lock_timeout', ?, false),
    set_config('tcp_keepalives_idle', '10', false),
    set_config('tcp_keepalives_interval', '5', false),
    set_config('tcp_keepalives_count', '3', false),
    set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false)"""


class PostgresStore(Store):
    dialect = "postgres"

    def __init__(self, url: str, create: bool) -> None:
        self._options = _parse(url)
        place = f"{self._options.get('host', 'localhost')}:{self._options.get('port', 5432)}"
        self.name = printable(f"the database {self._options.get('dbname', '')} at {place}")
        self._db: psycopg.Connection[Any] | None = None
        self._pid = os.getpid()
        self._in_transaction = False
        self._closed = False
        try:
            self._prepare(create)
        except BaseException:
            self.close()
            raise

    def _connection(self) -> psycopg.Connection[Any]:
        if self._closed:
            raise StoreError(f"{self.name} has been closed")
        if self._pid != os.getpid():
            raise StoreError("a register cannot be carried across fork(); open it in the new process")
        if self._db is None or (self._db.closed and not self._in_transaction):
            connection = psycopg.connect(autocommit=True, **self._options)
            connection.execute(_SETTINGS.replace("?", "%s"), (f"{contract.WAIT_SECONDS * 1000:.0f}",))
            self._db = connection
        return self._db

    def _failure(self, error: Exception) -> StoreError:
        if isinstance(error, psycopg.errors.LockNotAvailable):
            return StoreError("the register has been busy with another sale for too long; try again")
        # Only the first line: the details may quote a row, and with it the AES key.
        message = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if password := self._options.get("password"):
            message = message.replace(password, "...")
        return StoreError(f"{self.name} failed: {clipped(message)}")

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        # A connection that has died while idle is replaced; outside a transaction nothing is written.
        may_retry = self._db is not None and not self._in_transaction
        while True:
            try:
                cursor = self._connection().execute(sql.replace("?", "%s"), parameters or None)
                return cursor.fetchall() if cursor.description else []
            except psycopg.Error as error:
                failure = self._failure(error)
            if not (may_retry and self._db is not None and self._db.closed):
                raise failure
            may_retry = False

    def _changes(self, sql: str, parameters: Sequence[object]) -> int:
        return len(self.execute(f"{sql} RETURNING 1", parameters))

    def _insert(self, slot: int, entries: Iterable[Entry]) -> None:
        rest = iter(entries)
        first = list(islice(rest, 4))
        if len(first) < 4:
            for entry in first:
                self.execute(f"INSERT INTO rksv_receipts VALUES (?{', ?' * len(entry)})", (slot, *entry))
            return
        try:
            with self._connection().cursor().copy("COPY rksv_receipts FROM STDIN") as copy:
                for entry in chain(first, rest):
                    copy.write_row((slot, *entry))
        except psycopg.Error as error:
            raise self._failure(error) from None

    def find(self, slot: int, column: Key, values: Sequence[str]) -> list[Entry]:
        if not values:
            return []
        # LIMIT keeps each value a look-up in its index, however stale the table's statistics are.
        sql = (
            f"SELECT found.* FROM unnest(?::text[]) AS wanted(value), LATERAL (SELECT {', '.join(Entry._fields)}"
            f" FROM rksv_receipts WHERE slot = ? AND {column} = wanted.value ORDER BY {column} LIMIT 1) AS found"
        )
        return list(map(Entry._make, self.execute(sql, (list(values), slot))))

    def _has_tables(self) -> bool:
        sql = "SELECT 1 FROM pg_class WHERE relname = 'rksv_format' AND pg_table_is_visible(oid)"
        return bool(self.execute(sql))

    def _lock(self, purpose: int, slot: int) -> None:
        self.execute("SELECT pg_advisory_xact_lock(?::int, ?::int)", (purpose, slot))

    def _lock_journal(self, slot: int) -> None:
        self._lock(_JOURNAL_LOCK, slot)

    @contextmanager
    def turn(self, slot: int) -> Iterator[None]:
        with self.transaction():
            self._lock(_REGISTER_LOCK, slot)
            yield

    @contextmanager
    def transaction(self, *, whole_store: bool = False) -> Iterator[None]:
        if self._in_transaction:
            yield
            return
        try:
            self.execute("BEGIN ISOLATION LEVEL READ COMMITTED")
            self._in_transaction = True
            if whole_store:
                self._lock(_REGISTER_LOCK, _WHOLE_STORE)
            yield
            self._commit()
        except BaseException:
            if self._db is not None:
                with suppress(psycopg.Error):
                    self._db.execute("ROLLBACK")
            raise
        finally:
            self._in_transaction = False

    def _commit(self) -> None:
        try:
            self.execute("COMMIT")
        except StoreError as error:
            raise CommitUnknown(
                f"{error}; the last write may or may not be stored: retry with the same reference"
            ) from None

    def close(self) -> None:
        self._closed = True
        if self._db is not None and self._pid == os.getpid():
            self._db.close()


def _parse(url: str) -> dict[str, Any]:
    """libpq's own errors quote the URL, and it takes pieces of an unescaped password for host or port."""
    bad = InputError("the PostgreSQL URL is malformed; percent-encode @ / : ? # and % in its password")
    options: dict[str, Any] | None = None
    with suppress(psycopg.Error, ValueError):
        options = psycopg.conninfo.conninfo_to_dict("postgresql" + url[url.index("://") :])
    if options is None or not re.fullmatch(r"[0-9,]*", str(options.get("port", ""))):
        raise bad
    if any("@" in unquote(str(options.get(name, ""))) for name in ("host", "dbname")):
        raise bad
    return _CLIENT_DEFAULTS | options | {"client_encoding": "UTF8"}
