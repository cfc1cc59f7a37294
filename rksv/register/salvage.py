"""Continuing a store's chains with the receipts that lie in the remains of its files."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import takewhile

from rksv._internal.spool import Spool
from rksv.chain.head import Head
from rksv.chain.rules import Setup
from rksv.errors import InputError, StoreError
from rksv.receipt import codes, counter
from rksv.receipt.identity import identity_from_json
from rksv.receipt.model import Entry
from rksv.register.auditing import verify_stored
from rksv.register.copying import add_missing_notes
from rksv.stores import remains
from rksv.stores.contract import Note, Store, UnitRow
from rksv.stores.holding import guarded
from rksv.stores.ledger import MISSING_TOPIC, Assignment, Ledger, Mark, Roles, roles_from_json

_UNREADABLE = (ValueError, TypeError, IndexError, KeyError, AttributeError, InputError)
_NOTHING = type(None)
_REGISTER_ROW, _JOURNAL_ROW = (_NOTHING, str, str, int, str, str), (int, int, int, str, str, str, str)
_NO_RECEIPT = Mark(0, "")
_UNIT_ROWS = ((int, str, str, str), (int, str, str, _NOTHING))


@dataclass
class _Found:
    """The newest state of a register in one file and its log."""

    setup: Setup
    #: The empty one if it cannot be read.
    head: Head
    roles: Roles | None = None


@dataclass
class _Slot:
    register: _Found | None = None
    last: Mark = _NO_RECEIPT
    units: list[UnitRow] = field(default_factory=list)
    notes: dict[int, Note] = field(default_factory=dict)


class _FailsAudit(Exception):
    def __init__(self, position: int) -> None:
        self.position = position


class Remains:
    """The rows of any number of damaged files. Receipts wait on disk."""

    def __init__(self, paths: list[str]) -> None:
        self._receipts = sqlite3.connect("")
        self._receipts.execute("CREATE TABLE found (link TEXT, jws TEXT, entry TEXT, PRIMARY KEY (link, jws))")
        self.slots: list[_Slot] = []
        #: Of the start receipts, since a register's own row may be beyond reading.
        self.register_ids: set[str] = set()
        for path in paths:
            slots: dict[int, _Slot] = {}
            for row in remains.rows_in(path):
                with suppress(*_UNREADABLE):
                    self._take(row, slots)
            self.slots += [slot for slot in slots.values() if slot.register]

    def close(self) -> None:
        self._receipts.close()

    def _take(self, row: remains.Row, slots: dict[int, _Slot]) -> None:
        """A row's shape tells its table."""
        shape = tuple(map(type, row.values))
        if row.rowid is None:
            entry = Entry(*row.values[1:])
            fields = codes.fields_of(codes.payload_of(entry.jws))
            self._receipts.execute("REPLACE INTO found VALUES (?, ?, ?)", (fields.link, entry.jws, json.dumps(entry)))
            slot = slots.setdefault(row.values[0], _Slot())
            slot.last = max(slot.last, Mark(entry.position, codes.link(entry.jws)))
            if entry.position == 1:
                self.register_ids.add(fields.register)
        elif shape == _REGISTER_ROW:
            _, register_id, key, size, signers, state = row.values
            setup = Setup(register_id, counter.parse_key(key), counter.check_size(size))
            found, slot = _Found(setup, setup.empty_head()), slots.setdefault(row.rowid, _Slot())
            with suppress(*_UNREADABLE):
                found.head = Head.from_json(state)
            with suppress(*_UNREADABLE):
                found.roles = roles_from_json(signers)
            if slot.register is None or slot.register.head.position <= found.head.position:
                slot.register = found
        elif shape in _UNIT_ROWS:
            number, _, identity, test_key = row.values
            unit = UnitRow(identity_from_json(json.loads(identity)), test_key)
            slots.setdefault(number, _Slot()).units.append(unit)
        elif shape == _JOURNAL_ROW:
            number, line, *note = row.values
            slots.setdefault(number, _Slot()).notes[line] = Note(*note)

    def _following(self, link: str, position: int) -> list[Entry]:
        rows = self._receipts.execute("SELECT entry FROM found WHERE link = ? ORDER BY rowid", (link,))
        return [entry for entry in (Entry(*json.loads(text)) for (text,) in rows) if entry.position == position + 1]

    def chain_after(self, head: Head, newest: Head) -> Iterator[Entry]:
        """Where one was signed and rolled back, the chain went on from the other."""

        def was_built_on(entry: Entry) -> bool:
            return (link := codes.link(entry.jws)) == newest.link or bool(self._following(link, entry.position))

        link, position = head.link, head.position
        while candidates := self._following(link, position):
            entry = candidates[0] if len(candidates) == 1 else max(reversed(candidates), key=was_built_on)
            yield entry
            link, position = codes.link(entry.jws), entry.position


def salvage(found: Remains, store: Store, *, new_registers: bool) -> list[str]:
    """Returns the registers of which nothing could be brought back."""
    for slot in sorted(found.slots, key=lambda slot: -slot.register.head.position if slot.register else 0):
        assert slot.register is not None
        setup = slot.register.setup
        row = store.find_register(setup.register)
        if new_registers if row is None else counter.parse_key(row.aes_key) == setup.aes_key:
            _continue(found, slot, slot.register, store)
    known = found.register_ids | {slot.register.setup.register for slot in found.slots if slot.register}
    return sorted(known - set(store.register_ids())) if new_registers else []


def _continue(found: Remains, slot: _Slot, known: _Found, store: Store) -> None:
    end = float("inf")
    while True:
        try:
            _append(found, slot, known, store, end)
            return
        except _FailsAudit as fault:
            end = fault.position


@guarded
def _append(found: Remains, slot: _Slot, known: _Found, store: Store, end: float) -> None:
    """Up to the position ``end``. It is audited within the transaction, so nothing faulty stays."""
    register_id = known.setup.register
    with store.transaction(whole_store=True), closing(Spool[Entry]()) as entries:
        ledger = Ledger(store, register_id) if store.find_register(register_id) else None
        head = start = ledger.read().head if ledger else known.setup.empty_head()
        for entry in takewhile(lambda each: each.position < end, found.chain_after(start, known.head)):
            try:
                head = known.head if codes.link(entry.jws) == known.head.link else head.after(entry, entry.instant)
            except _UNREADABLE:
                break
            entries.append(entry)
            serial = entry.serial
        if ledger is None and not len(entries):
            return
        if ledger is None:
            ledger = Ledger.add(
                store, known.setup, known.roles or Roles(Assignment(serial, None)), slot.units, entries, head
            )
        elif len(entries):
            for unit in slot.units:
                store.add_unit(ledger.slot, unit)
            ledger.append(entries, head)
            if known.roles and set(known.roles.serials()) <= ledger.units().keys():
                ledger.write_roles(known.roles)
        if head.position >= known.head.position:
            add_missing_notes(ledger, (note for _, note in sorted(slot.notes.items())))
        if len(entries):
            _audit(ledger, start.position, head.position)
        last = Mark(known.head.position, known.head.link) if known.head.position else slot.last
        if head.position < last.position:
            mark = json.dumps(last)
            if not (earlier := store.value(MISSING_TOPIC, register_id)) or json.loads(earlier) < json.loads(mark):
                store.swap(MISSING_TOPIC, register_id, earlier, mark)


def _audit(ledger: Ledger, after: int, last: int) -> None:
    for finding in verify_stored(ledger, after=after).findings:
        if finding.severity == "error":
            raise _FailsAudit(min(max(finding.position or 0, after + 1), last))
    try:
        Ledger(ledger.store, ledger.setup.register).read()
    except StoreError:
        raise _FailsAudit(last) from None
