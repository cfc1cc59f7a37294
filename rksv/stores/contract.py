"""The store's contract, and the SQL that both databases share."""

from __future__ import annotations

import json
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, Literal, NamedTuple

from rksv._internal.text import quoted
from rksv.errors import InputError, StoreError
from rksv.receipt.identity import Identity, identity_from_json, identity_to_json
from rksv.receipt.model import Entry
from rksv.stores import schema, sharing
from rksv.stores.holding import Scope, guarded

PAGE = 500
_COLUMNS = ", ".join(Entry._fields)
#: The columns that a receipt can be found by.
Key = Literal["number", "reference", "cancels"]
# A binary search in one statement, so that a longer chain costs no more round trips.
_BISECT = """WITH RECURSIVE bounds (low, high) AS (
        SELECT CAST(0 AS BIGINT), CAST(? AS BIGINT)
        UNION ALL
        SELECT CASE WHEN time < ? THEN position ELSE low END, CASE WHEN time < ? THEN high ELSE position - 1 END
        FROM bounds JOIN rksv_receipts ON slot = ? AND position = (low + high + 1) / 2 WHERE low < high)
    SELECT low, high FROM bounds ORDER BY high - low LIMIT 1"""


class RegisterRow(NamedTuple):
    slot: int
    id: str
    aes_key: str
    counter_bytes: int
    signers: str
    state: str

    def __repr__(self) -> str:
        return f"<RegisterRow {self.id}>"


class UnitRow(NamedTuple):
    identity: Identity
    #: The PEM of a key that ``create`` made for a test register.
    test_key: str | None = None

    def __repr__(self) -> str:
        return f"<UnitRow {self.identity.serial}>"


#: Topics of the journal. FinanzOnline's are in ``duties``.
EXPORT_TOPIC, IMPORT_TOPIC, SIGNER_TOPIC = "export", "import", "signer"


class Note(NamedTuple):
    """A line in a register's journal: an export, a new signer, an answer from FinanzOnline."""

    instant: int
    topic: str
    subject: str
    outcome: str
    detail: str = ""


class CommitUnknown(StoreError):
    """The connection failed during a commit, which may or may not have happened."""


class NotOurs(StoreError):
    """The file is no store, or that of a later release."""

    def __init__(self, message: str, is_newer: bool = False) -> None:
        super().__init__(message)
        self.is_newer = is_newer


class TurnLost(StoreError):
    """The connection failed before the commit, so nothing of the transaction is stored."""


class Store(ABC):
    """Threads may share it. Every method raises ``StoreError`` for a database's failure."""

    #: For messages; never holds a password.
    name: str
    dialect: Literal["sqlite", "postgres"]
    _turn_is_transaction = False
    _was_format_1 = False

    @abstractmethod
    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]: ...

    @abstractmethod
    def _changes(self, sql: str, parameters: Sequence[object]) -> int:
        """How many rows a statement has changed."""

    @abstractmethod
    def _insert(self, slot: int, entries: Iterable[Entry]) -> None: ...

    @abstractmethod
    def _has_tables(self) -> bool: ...

    @abstractmethod
    def _may_migrate(self) -> bool: ...

    @abstractmethod
    def _in_transaction(self) -> bool:
        """Whether this thread is."""

    @abstractmethod
    def _begin(self, whole_store: bool) -> None: ...

    @abstractmethod
    def _begin_turn(self, slot: int) -> None: ...

    @abstractmethod
    def _commit(self) -> None: ...

    def _get_ready(self) -> None:  # noqa: B027
        """Called once the database has turned out to be ours, or empty."""

    def _join(self, key: Hashable, make: Callable[[], sharing.S]) -> sharing.S:
        self._shared = shared = sharing.join(key, make)
        self._closed = False
        self._leave = weakref.finalize(self, sharing.leave, key, shared)
        return shared

    def close(self) -> None:
        self._closed = True
        self._leave()

    def _check_open(self) -> None:
        if self._closed:
            raise StoreError(f"the store {self.name} has been closed")
        if self._shared.problem:
            raise StoreError(self._shared.problem)

    def _check_writable(self) -> None:
        self._check_open()
        if self._is_format_1:
            raise StoreError(
                f"{self.name} has format 1 and is read-only for this user. It can be read, exported and verified;"
                " to sign, its owner must first open it once, which migrates it"
            )

    def turn(self, slot: int) -> Scope:
        """Have one register to oneself, without holding up others. Its writes are durable once it ends."""
        self._check_writable()
        # Within another, it would end without a commit, and a receipt would be handed over unsaved.
        if self._in_transaction() or self._shared.lock_of(slot).is_mine():
            raise StoreError("this thread is already in the middle of writing to the store")
        return Scope(partial(self._begin_turn, slot), self._commit if self._turn_is_transaction else None)

    def between_turns(self, slot: int) -> AbstractContextManager[None]:
        """Keeps this process's other threads from the register, and needs no database for that."""
        return nullcontext() if self._shared.inherited else Scope(self._shared.lock_of(slot).take)

    def transaction(self, *, whole_store: bool = False) -> AbstractContextManager[None]:
        """Writes that happen together. ``whole_store`` also keeps out whoever else is adding registers."""
        self._check_writable()
        return nullcontext() if self._in_transaction() else Scope(partial(self._begin, whole_store), self._commit)

    def _open(self, create: bool, migrate: bool) -> None:
        try:
            self._prepare(create, migrate)
        except BaseException:
            self.close()
            raise

    @guarded
    def _prepare(self, create: bool, migrate: bool) -> None:
        """Check the format, and bring an empty or older store up to date."""
        current = len(schema.STEPS)
        version = self._version()
        if version == 0 and not create:
            raise StoreError(f"{self.name} is not an rksv store: it holds no registers")
        self._get_ready()
        if version == 1 and not (migrate and self._may_migrate()):
            self._was_format_1 = True
        elif version < current:
            with self.transaction(whole_store=True):
                for step in schema.STEPS[self._version() :]:
                    for statement in getattr(step, self.dialect):
                        self.execute(statement)
                self.execute("UPDATE rksv_format SET version = ?", (current,))

    @property
    def _is_format_1(self) -> bool:
        """Asked anew each time, since its owner may migrate it while a reader has it open."""
        self._was_format_1 = self._was_format_1 and self._version() == 1
        return self._was_format_1

    @property
    def _columns(self) -> str:
        return schema.COLUMNS_OF_FORMAT_1 if self._is_format_1 else _COLUMNS

    def _version(self) -> int:
        if not self._has_tables():
            return 0
        rows = self.execute("SELECT version FROM rksv_format")
        if len(rows) != 1 or not isinstance(rows[0][0], int) or rows[0][0] < 1:
            raise StoreError(f"{self.name} is damaged: it does not say which format it has")
        version: int = rows[0][0]
        if version > len(schema.STEPS):
            raise NotOurs(
                f"{self.name} has format {version}, and this rksv reads up to {len(schema.STEPS)}; upgrade rksv", True
            )
        return version

    def register_ids(self) -> list[str]:
        return [row[0] for row in self.execute("SELECT id FROM rksv_registers ORDER BY slot")]

    def find_register(self, register_id: str) -> RegisterRow | None:
        columns = ", ".join(RegisterRow._fields)
        rows = self.execute(f"SELECT {columns} FROM rksv_registers WHERE id = ?", (register_id,))
        return RegisterRow(*rows[0]) if rows else None

    def add_register(self, row: RegisterRow) -> int:
        """Returns the slot that it got. Needs a ``whole_store`` transaction."""
        if self.find_register(row.id):
            raise InputError(f"the register {quoted(row.id)} exists already in {self.name}")
        slot: int = self.execute("SELECT COALESCE(MAX(slot), 0) + 1 FROM rksv_registers")[0][0]
        self.execute("INSERT INTO rksv_registers VALUES (?, ?, ?, ?, ?, ?)", row._replace(slot=slot))
        return slot

    def read_state(self, slot: int) -> tuple[str, str]:
        """The chain's state and the choice of signers, as JSON."""
        rows = self.execute("SELECT state, signers FROM rksv_registers WHERE slot = ?", (slot,))
        if not rows:
            raise StoreError(f"the register is gone from {self.name}")
        return rows[0][0], rows[0][1]

    @guarded
    def append(self, slot: int, entries: Iterable[Entry], state: str) -> None:
        """Positions are unique, so even a writer without its turn cannot fork the chain."""
        with self.transaction():
            self._insert(slot, entries)
            self.execute("UPDATE rksv_registers SET state = ? WHERE slot = ?", (state, slot))

    def write_signers(self, slot: int, signers: str) -> None:
        self.execute("UPDATE rksv_registers SET signers = ? WHERE slot = ?", (signers, slot))

    def _entries(self, condition: str, parameters: Sequence[object], index: str = "") -> list[Entry]:
        sql = f"SELECT {self._columns} FROM rksv_receipts {index} WHERE slot = ? AND {condition}"
        return list(map(Entry._make, self.execute(sql, parameters)))

    def entry_at(self, slot: int, position: int) -> Entry:
        found = self._entries("position = ?", (slot, position))
        if not found:
            raise self._gap(position)
        return found[0]

    def count_before(self, slot: int, time: str, length: int) -> int:
        """How many of the first ``length`` receipts are earlier than ``time``."""
        ((low, high),) = self.execute(_BISECT, (length, time, time, slot))
        if low < high:
            raise self._gap((low + high + 1) // 2)
        return int(low)

    def _gap(self, position: int) -> StoreError:
        return StoreError(f"{self.name} is damaged: the receipt at position {position} is missing")

    def last_entry(self, slot: int) -> Entry | None:
        return next(iter(self._entries("position > 0 ORDER BY position DESC LIMIT 1", (slot,))), None)

    def find(self, slot: int, column: Key, values: Sequence[str]) -> list[Entry]:
        """The receipts with any of up to ``PAGE`` numbers or references."""
        if not values or (self._is_format_1 and column == "cancels"):
            return []
        return self._find(slot, column, values)

    def padded_widths(self, slot: int, column: Key) -> list[int]:
        """The lengths of the numbers or references that begin with a zero."""
        source = f"rksv_receipts {self._by(column)} WHERE slot = ? AND {column} >= '0' AND {column} < '1'"
        return [row[0] for row in self.execute(f"SELECT DISTINCT length({column}) FROM {source}", (slot,))]

    def _find(self, slot: int, column: Key, values: Sequence[str]) -> list[Entry]:
        return self._entries(f"{column} IN ({', '.join('?' * len(values))})", (slot, *values), self._by(column))

    def _by(self, index: str) -> str:
        """A clause that makes a query use the index ``rksv_<index>``, if the database needs telling."""
        return ""

    def entries(self, slot: int, first: int, last: int) -> Iterator[Entry]:
        """Read in pages: receipts never change, so this needs no snapshot and holds nothing up."""
        for start in range(first, last + 1, PAGE):
            end = min(start + PAGE - 1, last)
            page = self._entries("position BETWEEN ? AND ? ORDER BY position", (slot, start, end))
            if len(page) <= end - start:
                raise self._gap(min(set(range(start, end + 1)) - {entry.position for entry in page}))
            yield from page

    def milestones(self, slot: int, after: int = 0) -> list[Entry]:
        """The monthly, annual and collective receipts."""
        return self._entries("covers IS NOT NULL AND position > ? ORDER BY position", (slot, after), self._by("covers"))

    def units(self, slot: int) -> dict[str, UnitRow]:
        rows = self.execute("SELECT serial, identity, test_key FROM rksv_units WHERE slot = ?", (slot,))
        try:
            return {serial: UnitRow(identity_from_json(json.loads(text)), key) for serial, text, key in rows}
        except (ValueError, KeyError, TypeError):
            raise StoreError(f"{self.name} is damaged: a signer's identity is unreadable") from None

    def add_unit(self, slot: int, unit: UnitRow) -> None:
        identity = json.dumps(identity_to_json(unit.identity))
        self.execute(
            "INSERT INTO rksv_units VALUES (?, ?, ?, ?) ON CONFLICT DO NOTHING",
            (slot, unit.identity.serial, identity, unit.test_key),
        )

    def notes(self, slot: int, topic: str | None = None) -> list[Note]:
        condition, parameters = ("slot = ?", (slot,)) if topic is None else ("slot = ? AND topic = ?", (slot, topic))
        sql = f"SELECT {', '.join(Note._fields)} FROM rksv_journal WHERE {condition} ORDER BY line"
        return list(map(Note._make, self.execute(sql, parameters)))

    @guarded
    def add_note(self, slot: int, note: Note) -> None:
        with self.transaction():
            self._lock_journal(slot)
            line = self.execute("SELECT COALESCE(MAX(line), 0) + 1 FROM rksv_journal WHERE slot = ?", (slot,))
            self.execute("INSERT INTO rksv_journal VALUES (?, ?, ?, ?, ?, ?, ?)", (slot, line[0][0], *note))

    def _lock_journal(self, slot: int) -> None:  # noqa: B027
        """Keep other writers of the journal out, if a transaction alone does not."""

    def value(self, topic: str, key: str) -> str | None:
        """Values belong to the whole store and, unlike its records, may change."""
        if self._is_format_1:
            return None
        rows = self.execute("SELECT value FROM rksv_values WHERE topic = ? AND key = ?", (topic, key))
        return rows[0][0] if rows else None

    def values(self, topic: str, keys: Sequence[str] = ()) -> dict[str, str]:
        """All of a topic, or only those with one of a few ``keys``."""
        if self._is_format_1:
            return {}
        wanted = f"AND key IN ({', '.join('?' * len(keys))})" if keys else "ORDER BY key"
        return dict(self.execute(f"SELECT key, value FROM rksv_values WHERE topic = ? {wanted}", (topic, *keys)))

    def topics(self) -> list[str]:
        return [] if self._is_format_1 else [row[0] for row in self.execute("SELECT DISTINCT topic FROM rksv_values")]

    @guarded
    def swap(self, topic: str, key: str, old: str | None, new: str | None) -> bool:
        """Set a value to ``new`` if it still is ``old``, and say whether it was. None is no value."""
        if old is None and new is None:
            return self.value(topic, key) is None
        with self.transaction():
            if old is None:
                sql = "INSERT INTO rksv_values VALUES (?, ?, ?) ON CONFLICT DO NOTHING"
                return self._changes(sql, (topic, key, new)) > 0
            condition = "topic = ? AND key = ? AND value = ?"
            if new is None:
                return self._changes(f"DELETE FROM rksv_values WHERE {condition}", (topic, key, old)) > 0
            return self._changes(f"UPDATE rksv_values SET value = ? WHERE {condition}", (new, topic, key, old)) > 0
