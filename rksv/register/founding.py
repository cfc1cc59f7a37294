"""Putting a new register into a store, and giving it its signers."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, closing

from rksv.files import Path
from rksv.receipt.sale import Order
from rksv.register import chain, timing
from rksv.register.chain import Setup
from rksv.register.ledger import Ledger, Roles
from rksv.register.signer_source import SIGNER, Newcomer
from rksv.register.units import Units, check_successor
from rksv.stores import open_store
from rksv.stores.contract import Note

SIGNER_TOPIC = "signer"


def found(location: Path, setup: Setup, order: Order, newcomer: Newcomer, clock: Callable[[], float]) -> Ledger:
    """The start receipt is signed first, so that a failing signer leaves no store behind."""
    now = timing.check_clock(int(clock()))
    entries, head = chain.advance(setup, setup.empty_head(), order, Units(newcomer.unit), now, "refuse")
    with ExitStack() as on_failure:
        store = on_failure.enter_context(closing(open_store(location, create=True)))
        with store.transaction(whole_store=True):
            ledger = Ledger.add(store, setup, Roles(newcomer.assignment), [newcomer.row], entries, head)
            note_adoption(ledger, newcomer, head.instant)
        on_failure.pop_all()
    return ledger


def note_adoption(ledger: Ledger, newcomer: Newcomer, now: int) -> None:
    """The scheme is kept because FinanzOnline asks what kind of device a unit is."""
    serial, uri = newcomer.assignment
    ledger.note(Note(now, SIGNER_TOPIC, serial, "adopted", (uri or "").partition(":")[0]))


def assign(ledger: Ledger, role: int, newcomer: Newcomer | None, now: int) -> None:
    with ledger.lock, ledger.store.turn(ledger.slot), ledger.store.transaction():
        assign_in_turn(ledger, role, newcomer, now)


def assign_in_turn(ledger: Ledger, role: int, newcomer: Newcomer | None, now: int) -> None:
    head, roles = ledger.read()
    chain.check_open(ledger.setup.register, head)
    if newcomer is None:
        ledger.write_roles(Roles(roles.signer))
        return
    check_successor(newcomer.row.identity, [unit.identity for unit in ledger.units().values()])
    ledger.store.add_unit(ledger.slot, newcomer.row)
    note_adoption(ledger, newcomer, now)
    new = newcomer.assignment
    ledger.write_roles(roles._replace(signer=new) if role == SIGNER else roles._replace(standby=new))
