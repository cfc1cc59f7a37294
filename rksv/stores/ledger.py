"""One register's rows in a store."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple

from rksv._internal.text import clipped, quoted
from rksv.chain.head import Head
from rksv.chain.rules import Setup
from rksv.errors import InputError, StoreError
from rksv.receipt import codes, counter
from rksv.receipt.model import Entry
from rksv.receipt.sale import Order
from rksv.stores.contract import IMPORT_TOPIC, PAGE, Key, Note, RegisterRow, Store, UnitRow
from rksv.stores.holding import Scope


class Assignment(NamedTuple):
    """A unit in the role of signer or standby. It has no URI if it was given as an object."""

    serial: str
    uri: str | None


Role = Literal["signer", "standby"]


class Roles(NamedTuple):
    signer: Assignment
    standby: Assignment | None = None

    def filled(self) -> dict[Role, Assignment]:
        return {"signer": self.signer, "standby": self.standby} if self.standby else {"signer": self.signer}

    def serials(self) -> list[str]:
        return [assignment.serial for assignment in self.filled().values()]


def roles_from_json(text: str) -> Roles:
    return Roles(*(each and Assignment(*each) for each in json.loads(text)))


class State(NamedTuple):
    head: Head
    roles: Roles


class _Known(NamedTuple):
    """What was last read or written, with the stored texts that it came from."""

    state_text: str
    signers_text: str
    state: State


class Mark(NamedTuple):
    """A receipt that is known to have been stored."""

    position: int
    link: str


#: Values by register: the last receipt that a restore knew of and could not bring back.
MISSING_TOPIC = "missing"


def is_storable(text: object) -> bool:
    """False for what no database can even be asked about."""
    return isinstance(text, str) and not any(char == "\0" or "\ud800" <= char <= "\udfff" for char in text)


class Ledger:
    """Threads may share it."""

    def __init__(self, store: Store, register_id: str | None) -> None:
        row = _find(store, register_id)
        self.store = store
        self.slot = row.slot
        try:
            self.setup = Setup(row.id, counter.parse_key(row.aes_key), counter.check_size(row.counter_bytes))
        except InputError as error:
            raise StoreError(f"{store.name} is damaged: {error}") from None
        self._known: _Known | None = None
        self._committed = Mark(0, "")
        missing = store.value(MISSING_TOPIC, row.id)
        self._missing = Mark(*json.loads(missing)) if missing else None

    def turn(self) -> Scope:
        return self.store.turn(self.slot)

    @classmethod
    def add(
        cls, store: Store, setup: Setup, roles: Roles, units: Iterable[UnitRow], entries: Iterable[Entry], head: Head
    ) -> Ledger:
        """Needs a ``whole_store`` transaction."""
        key = codes.b64(setup.aes_key)
        slot = store.add_register(RegisterRow(0, setup.register, key, setup.counter_bytes, json.dumps(roles), ""))
        for unit in units:
            store.add_unit(slot, unit)
        store.append(slot, entries, head.to_json())
        return cls(store, setup.register)

    def read(self) -> State:
        """The current head, checked against the last receipt whenever someone else has written it."""
        known, committed = self._known, self._committed
        state_text, signers_text = self.store.read_state(self.slot)
        if known and (known.state_text, known.signers_text) == (state_text, signers_text):
            self._check_reaches(known.state.head, committed, thorough=False)
            return known.state
        is_new = not known or known.state_text != state_text
        try:
            head = known.state.head if known and not is_new else self._checked(Head.from_json(state_text), state_text)
            state = State(head, roles_from_json(signers_text))
        except (ValueError, TypeError, IndexError):
            raise self._disagreement() from None
        self._check_reaches(head, committed)
        self._known = _Known(state_text, signers_text, state)
        if is_new:
            self.remember(head)
        return state

    def remember(self, head: Head) -> None:
        """For a head that is committed. The store must never again be found without it."""
        self._committed = max(self._committed, Mark(head.position, head.link))

    def _check_reaches(self, head: Head, mark: Mark, thorough: bool = True) -> None:
        if head.position < mark.position:
            problem = f"it ends at position {head.position}, but {mark.position} receipts have been issued"
        elif mark.position and (thorough or head.position == mark.position) and self._link(head, mark) != mark.link:
            problem = f"its receipt at position {mark.position} is not the one that was issued"
        else:
            return
        raise StoreError(
            f"{self.store.name} has gone back to an older copy of {quoted(self.setup.register)}: {problem}."
            " Selling would issue numbers twice. Bring back the newer copy, or import an export that has them"
        )

    def _link(self, head: Head, mark: Mark) -> str:
        return head.link if head.position == mark.position else codes.link(self.entry_at(mark.position).jws)

    def check_complete(self, head: Head) -> None:
        """Raises while receipts that a restore could not bring back are still missing."""
        if self._missing:
            self._check_reaches(head, self._missing)
            self._missing = None

    def _checked(self, head: Head, state: str) -> Head:
        last = self.store.last_entry(self.slot)
        if last and last.position > head.position and self.store.read_state(self.slot)[0] != state:
            last = self.store.entry_at(self.slot, head.position)  # a sale came between the two reads
        if last is None:
            raise self._disagreement()
        setup = self.setup
        fields = codes.fields_of(codes.payload_of(last.jws))
        encrypted = fields.counter
        agrees = (
            (head.position, head.link, head.time) == (last.position, codes.link(last.jws), last.time)
            and head.total == int(last.total)
            and head.series.has_seen(last.number)
            and head.closed == (last.kind == "closing")
            and (codes.is_signed(last.jws) or head.outage is not None)
            and (
                encrypted in (counter.STORNO_MARK, counter.TRAINING_MARK)
                or setup.cipher.decrypt(setup.register, fields.number, codes.from_b64url(encrypted)) == head.total
            )
        )
        if not agrees:
            raise self._disagreement()
        return head

    def _disagreement(self) -> StoreError:
        return StoreError(
            f"{self.store.name} is damaged: the state of {quoted(self.setup.register)} and its last receipt"
            " disagree. Export the receipts and import them into a new store"
        )

    def append(self, entries: Iterable[Entry], head: Head) -> None:
        """Needs the register's turn."""
        state = head.to_json()
        self.store.append(self.slot, entries, state)
        if known := self._known:
            self._known = _Known(state, known.signers_text, State(head, known.state.roles))

    def write_roles(self, roles: Roles) -> None:
        self.store.write_signers(self.slot, json.dumps(roles))

    def length(self) -> int:
        last = self.store.last_entry(self.slot)
        return last.position if last else 0

    def entry_at(self, position: int) -> Entry:
        return self.store.entry_at(self.slot, position)

    def find(self, column: Key, values: Sequence[str]) -> list[Entry]:
        return self.store.find(self.slot, column, values)

    def sharing_a_key(self, orders: Sequence[Order]) -> list[Entry]:
        """The receipts that have one of the orders' numbers or references, or cancel the same receipt."""
        found = [
            *self.find("number", [each.number for each in orders if each.number]),
            *self.find("reference", [each.reference for each in orders if each.reference]),
            *self.find("cancels", [each.cancels for each in orders if each.cancels]),
        ]
        if all(entry.numbered_by for entry in found):
            return found
        imported = max((int(note.subject) for note in self.notes(IMPORT_TOPIC) if note.subject.isdigit()), default=0)
        return [_with_origin(entry, imported) for entry in found]

    def made_before(self, entry: Entry) -> list[Entry]:
        """The zero receipts that the call for ``entry`` made first."""
        if entry.preceded is not None:
            return list(self.entries(range(entry.position - entry.preceded, entry.position)))
        # Format 1 does not say. They share its moment, and have no reference.
        made: list[Entry] = []
        for position in range(entry.position - 1, 1, -1):
            before = self.entry_at(position)
            if before.covers is None or before.reference is not None or before.instant != entry.instant:
                break
            made.insert(0, before)
        return made

    def entries(self, positions: range) -> Iterator[Entry]:
        for start in positions[::PAGE]:
            page = list(self.store.entries(self.slot, start, min(start + PAGE, positions.stop) - 1))
            yield from page

    def period(self, first_day: str | None = None, last_day: str | None = None) -> range:
        """The unbroken run of positions for these days; time never steps back along the chain."""
        every = range(1, self.length() + 1)

        def before(time: str) -> int:
            return self.store.count_before(self.slot, time, len(every))

        return every[before(first_day) if first_day else 0 : before(last_day + "U") if last_day else None]

    def units(self) -> dict[str, UnitRow]:
        return self.store.units(self.slot)

    def notes(self, topic: str | None = None) -> list[Note]:
        return self.store.notes(self.slot, topic)

    def note(self, note: Note) -> None:
        self.store.add_note(self.slot, note)

    def holds(self, entry: Entry) -> bool:
        """After a commit whose answer was lost. Taking the turn waits for that commit to end."""
        with suppress(StoreError), self.turn():
            return self.entry_at(entry.position).jws == entry.jws
        return False


def _with_origin(entry: Entry, imported: int) -> Entry:
    """The journal tells which receipts came from an export. They were never part of a call here."""
    if entry.numbered_by is None and entry.reference is None and entry.position <= imported:
        return entry._replace(numbered_by="import", preceded=0)
    return entry


def _find(store: Store, register_id: str | None) -> RegisterRow:
    if register_id is not None and is_storable(register_id) and (row := store.find_register(register_id)):
        return row
    known = store.register_ids()
    if not known:
        raise StoreError(f"{store.name} holds no registers")
    if register_id is None and len(known) == 1:
        return _find(store, known[0])
    names = clipped(", ".join(known))
    if register_id is None:
        raise InputError(f"{store.name} holds several registers; name one of {names}")
    raise InputError(f"{store.name} has no register {quoted(register_id)}; it has {names}")
