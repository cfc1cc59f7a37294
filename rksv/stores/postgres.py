"""The store in PostgreSQL, for tills on many machines."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any
from urllib.parse import unquote

from rksv._internal import witnesses
from rksv._internal.text import printable
from rksv.errors import InputError, StoreError, missing_extra
from rksv.receipt.model import Entry
from rksv.stores import holding
from rksv.stores.contract import PAGE, CommitUnknown, Key, Store, TurnLost

try:
    import psycopg

    from rksv.stores.postgres_pool import Disconnected, Lease, Pool
except ImportError:
    raise missing_extra("postgres", "A PostgreSQL store") from None

# Advisory locks are granted in order of arrival. Their first key says what they are for.
_REGISTER_LOCK = 0x524B5356  # "RKSV"
_JOURNAL_LOCK = _REGISTER_LOCK + 1
_WHOLE_STORE = 0
_CLIENT_DEFAULTS = {"connect_timeout": 10, "keepalives_idle": 10, "keepalives_interval": 5, "keepalives_count": 3}
_IDLE_SECONDS_OUTSIDE_A_SALE = 600
# Settings last for one transaction, since behind a pooler the next may run on another connection. The server ends
# the transaction of a till that is frozen or has lost power, and so frees its register.
_BEGIN = """BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = {wait:.0f};
    SET LOCAL idle_in_transaction_session_timeout = {idle:.0f};
    {lock}
    SELECT extract(epoch FROM clock_timestamp())::float8,
        set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), true)"""
_COLUMNS = ", ".join(
    f"(entry ->> {place}){'::bigint' if name in ('position', 'instant', 'preceded') else ''}"
    for place, name in enumerate(Entry._fields)
)
_INSERT = f"INSERT INTO rksv_receipts SELECT ?::int, {_COLUMNS} FROM jsonb_array_elements(?::jsonb) AS entry"


class PostgresStore(Store):
    dialect = "postgres"
    _turn_is_transaction = True

    def __init__(self, url: str, create: bool, migrate: bool) -> None:
        options = _parse(url)
        place = f"{options.get('host', 'localhost')}:{options.get('port', 5432)}"
        self.name = printable(f"the database {options.get('dbname', '')} at {place}")
        # What the URL leaves out, libpq takes from the environment.
        key = frozenset([*options.items(), *((name, os.environ[name]) for name in os.environ if name[:2] == "PG")])
        self._pool = self._join(key, lambda: Pool(options, self.name))
        self._open(create, migrate)

    def _lease(self) -> Lease | None:
        return getattr(self._pool.thread, "lease", None)

    def _in_transaction(self) -> bool:
        return self._lease() is not None

    def _run_first(self, sql: str, parameters: Sequence[object] = ()) -> tuple[Lease, psycopg.Cursor[Any]]:
        """Connections that have died while idle are passed over. Nothing is written yet, so that is safe."""
        before, tries = holding.depth(), self._pool.size
        while True:
            lease = Lease(self._pool)
            try:
                return lease, lease.run(sql, parameters)
            except Disconnected:
                if not (tries and holding.seconds_left()):
                    raise
            holding.unwind(before)
            tries -= 1

    @holding.guarded
    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        self._check_open()
        if lease := self._lease():
            try:
                cursor = lease.run(sql, parameters)
            except Disconnected as error:
                raise TurnLost(str(error)) from None
        else:
            _, cursor = self._run_first(sql, parameters)
        return cursor.fetchall() if cursor.description else []

    def _changes(self, sql: str, parameters: Sequence[object]) -> int:
        return len(self.execute(f"{sql} RETURNING 1", parameters))

    def _insert(self, slot: int, entries: Iterable[Entry]) -> None:
        rest = iter(entries)
        while page := list(islice(rest, PAGE)):
            self.execute(_INSERT, (slot, json.dumps(page, ensure_ascii=False)))

    def _find(self, slot: int, column: Key, values: Sequence[str]) -> list[Entry]:
        # LIMIT keeps each value a look-up in its index, however stale the table's statistics are.
        sql = (
            f"SELECT found.* FROM unnest(?::text[]) AS wanted(value), LATERAL (SELECT {self._columns}"
            f" FROM rksv_receipts WHERE slot = ? AND {column} = wanted.value ORDER BY {column} LIMIT 1) AS found"
        )
        return list(map(Entry._make, self.execute(sql, (list(values), slot))))

    def _has_tables(self) -> bool:
        sql = "SELECT 1 FROM pg_class WHERE relname = 'rksv_format' AND pg_table_is_visible(oid)"
        return bool(self.execute(sql))

    def _may_migrate(self) -> bool:
        sql = (
            "SELECT current_setting('transaction_read_only') = 'off' AND pg_has_role(relowner, 'USAGE')"
            " AND has_schema_privilege(relnamespace, 'CREATE') FROM pg_class WHERE oid = 'rksv_receipts'::regclass"
        )
        return bool(self.execute(sql)[0][0])

    def _lock_journal(self, slot: int) -> None:
        self.execute(_lock(_JOURNAL_LOCK, slot))

    def _begin(self, whole_store: bool) -> None:
        self._begin_with(_lock(_REGISTER_LOCK, _WHOLE_STORE) if whole_store else "").patient = whole_store

    def _begin_turn(self, slot: int) -> None:
        self._pool.lock_of(slot).take()
        self._pool.take_seat()
        self._begin_with(_lock(_REGISTER_LOCK, slot))

    def _begin_with(self, lock: str) -> Lease:
        idle = holding.WAIT_SECONDS / 2 if holding.has_deadline() else _IDLE_SECONDS_OUTSIDE_A_SALE
        wait = max(holding.seconds_left(), 0.05)
        lease, cursor = self._run_first(_BEGIN.format(wait=wait * 1000, idle=idle * 1000, lock=lock))
        self._pool.thread.lease = lease
        while cursor.nextset():
            pass
        witnesses.hear(self.name, cursor.fetchall()[0][0])
        return lease

    def _commit(self) -> None:
        lease = self._lease()
        assert lease is not None
        try:
            outcome = lease.run("COMMIT").statusmessage
        except StoreError as error:
            raise CommitUnknown(
                f"{error}; the last write may or may not be stored: retry with the same reference"
            ) from None
        if outcome != "COMMIT":
            raise StoreError(f"{self.name} failed within a transaction, and stored nothing of it")


def _lock(purpose: int, slot: int) -> str:
    return f"SELECT pg_advisory_xact_lock({purpose:d}, {slot:d});"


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
