"""Putting a new register into a store, and giving it its signers."""

from __future__ import annotations

from contextlib import ExitStack, closing

from rksv._internal import witnesses
from rksv._internal.files import Path
from rksv.chain import advancing, rules
from rksv.chain.rules import Setup
from rksv.duties.cards import CARD_TOPIC
from rksv.receipt.sale import Order
from rksv.register.clock import RegisterClock
from rksv.register.signers import NewUnit
from rksv.signers.card_generations import generation_in_use
from rksv.signers.units import Units, check_successor
from rksv.stores import open_store
from rksv.stores.contract import SIGNER_TOPIC, Note
from rksv.stores.holding import guarded
from rksv.stores.ledger import Ledger, Roles


@guarded
def create(location: Path, setup: Setup, order: Order, new: NewUnit, clock: RegisterClock) -> Ledger:
    """The start receipt is signed first, so that a failing signer leaves no store behind."""
    heard, now = witnesses.listen(), clock.now()
    entries, head = advancing.advance(setup, setup.empty_head(), order, Units(new.unit), now, "refuse")
    clock.check(heard, 0)
    with ExitStack() as on_failure:
        store = on_failure.enter_context(closing(open_store(location, create=True)))
        with store.transaction(whole_store=True):
            clock.check(heard, 0)
            ledger = Ledger.add(store, setup, Roles(new.assignment), [new.row], entries, head)
            note_adoption(ledger, new, head.instant)
        ledger.remember(head)
        on_failure.pop_all()
    return ledger


def note_adoption(ledger: Ledger, new: NewUnit, now: int) -> None:
    """The scheme is kept because FinanzOnline asks what kind of device a unit is."""
    serial, uri = new.assignment
    ledger.note(Note(now, SIGNER_TOPIC, serial, "adopted", (uri or "").partition(":")[0]))
    if generation := generation_in_use(new.unit.signer(), new.row.identity):
        ledger.note(Note(now, CARD_TOPIC, serial, "generation", generation))


def adopt(ledger: Ledger, new: NewUnit | None, now: int) -> None:
    """Give a unit its role; None removes the standby. Needs the register's turn and a transaction."""
    head, roles = ledger.read()
    rules.check_open(ledger.setup.register, head)
    if new is None:
        ledger.write_roles(Roles(roles.signer))
        return
    check_successor(new.row.identity, [unit.identity for unit in ledger.units().values()])
    ledger.store.add_unit(ledger.slot, new.row)
    note_adoption(ledger, new, now)
    is_signer = new.arguments.role == "signer"
    ledger.write_roles(Roles(new.assignment, roles.standby) if is_signer else Roles(roles.signer, new.assignment))
