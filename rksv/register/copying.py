"""Bringing a register in one store as far as it is in another. Nothing is ever taken back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from rksv._internal.text import quoted
from rksv.errors import ConflictError, StoreError
from rksv.register.auditing import verify_stored
from rksv.stores.contract import Note, Store
from rksv.stores.holding import guarded
from rksv.stores.ledger import Ledger, State


class Copy(NamedTuple):
    """A register as it was at one moment, audited from where the other store's chain ends."""

    original: Ledger
    notes: list[Note]
    state: State
    #: How many receipts the other store has.
    there: int

    @property
    def positions(self) -> range:
        return range(self.there + 1, self.state.head.position + 1)


def plan(source: Store, register_id: str, target: Store | None) -> Copy:
    """Raises ``StoreError`` for a damaged chain, and ``ConflictError`` if the two stores have different ones."""
    # Rows are only ever added. So journal, then head, then units and receipts is a consistent picture.
    original = Ledger(source, register_id)
    notes, state, there = original.notes(), original.read(), 0
    if target is not None and target.find_register(register_id):
        other = Ledger(target, register_id)
        there = other.read().head.position
        common = min(there, state.head.position)
        if original.entry_at(common).jws != other.entry_at(common).jws:
            raise ConflictError(
                f"{source.name} and {target.name} hold different chains of {quoted(register_id)}:"
                f" they differ at position {common} or before"
            )
    if there < state.head.position:
        for finding in verify_stored(original, after=there).findings:
            if finding.severity == "error":
                raise StoreError(
                    f"the chain of {quoted(register_id)} in {source.name} fails the audit:"
                    f" position {finding.position}: {finding.message}"
                )
    return Copy(original, notes, state, there)


def add(copy: Copy, target: Store) -> None:
    """For a register that is new there. Needs a ``whole_store`` transaction."""
    original, (head, roles) = copy.original, copy.state
    added = Ledger.add(target, original.setup, roles, original.units().values(), original.entries(copy.positions), head)
    add_missing_notes(added, copy.notes)


@guarded
def extend(copy: Copy, target: Store, *, with_roles: bool) -> None:
    """``with_roles`` takes over the choice of signers even if there is no new receipt."""
    if not copy.there:
        with target.transaction(whole_store=True):
            add(copy, target)
            compare(copy, target)
        return
    original, (head, roles) = copy.original, copy.state
    other = Ledger(target, original.setup.register)
    with other.turn(), target.transaction():
        if copy.positions and other.read().head.position != copy.there:
            raise ConflictError(f"{quoted(original.setup.register)} has changed in {target.name} meanwhile; try again")
        for unit in original.units().values():
            target.add_unit(other.slot, unit)
        if copy.positions:
            other.append(original.entries(copy.positions), head)
        if copy.positions or (with_roles and copy.there == head.position):
            other.write_roles(roles)
        add_missing_notes(other, copy.notes)
        compare(copy, target)


def add_missing_notes(ledger: Ledger, notes: Iterable[Note]) -> None:
    present = Counter(ledger.notes())
    for note in notes:
        present[note] -= 1
        if present[note] < 0:
            ledger.note(note)


def compare(copy: Copy, target: Store) -> None:
    register_id = copy.original.setup.register
    other = Ledger(target, register_id)
    pairs = zip(copy.original.entries(copy.positions), other.entries(copy.positions), strict=True)
    if other.read().head.position < copy.state.head.position or any(one != two for one, two in pairs):
        raise StoreError(f"the copy of {quoted(register_id)} differs from the original; it was discarded")


@guarded
def mirror_values(source: Store, target: Store) -> None:
    with target.transaction():
        for topic in {*source.topics(), *target.topics()}:
            wanted, present = source.values(topic), target.values(topic)
            for key in {*wanted, *present}:
                if wanted.get(key) != present.get(key):
                    target.swap(topic, key, present.get(key), wanted.get(key))
