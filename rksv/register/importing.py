"""Taking over a chain from its export, or catching up with it."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from itertools import islice
from typing import cast

from rksv._internal.files import Path, check_path
from rksv._internal.spool import Spool
from rksv._internal.text import quoted
from rksv.chain.head import Head
from rksv.errors import ConflictError, InputError
from rksv.receipt import vienna
from rksv.receipt.model import Entry, Kind
from rksv.register import accepting, creating
from rksv.register.foreign import AuditedChain, Imported
from rksv.register.foreign import read as read
from rksv.register.signers import NewUnit
from rksv.signers.units import check_successor
from rksv.stores import is_postgres, open_store
from rksv.stores.contract import EXPORT_TOPIC, IMPORT_TOPIC, Note, Store, UnitRow
from rksv.stores.holding import guarded
from rksv.stores.ledger import Ledger, Roles

log = logging.getLogger("rksv")


def store(location: Path, chain: AuditedChain, new: NewUnit | None) -> Ledger:
    register = chain.setup.register
    if new:
        check_successor(new.row.identity, chain.identities)
        new.unit.prove()
    elif not is_postgres(location) and not os.path.exists(check_path(location)):
        raise InputError(f"there is no store to catch up; name a signer to continue {quoted(register)} in a new one")
    with ExitStack() as on_failure:
        target = on_failure.enter_context(closing(open_store(location, create=new is not None)))
        if target.find_register(register):
            ledger = Ledger(target, register)
            _catch_up(ledger, chain, new)
        elif new is None:
            raise InputError(f"{target.name} does not have {quoted(register)} yet; name a signer to continue it")
        else:
            ledger = _add(target, chain, new)
        on_failure.pop_all()
    return ledger


@guarded
def _add(target: Store, chain: AuditedChain, new: NewUnit) -> Ledger:
    units = [new.row, *map(UnitRow, chain.identities)]
    with closing(Spool[Entry]()) as entries:
        head = _classify(chain.setup.empty_head(), iter(chain.lines), chain.now, entries)
        with target.transaction(whole_store=True):
            ledger = Ledger.add(target, chain.setup, Roles(new.assignment), units, entries, head)
            ledger.note(Note(chain.now, IMPORT_TOPIC, str(head.position), "taken over"))
            _note_export(ledger, chain)
            accepting.record(ledger, len(chain.lines), chain.errors, chain.now)
            creating.note_adoption(ledger, new, chain.now)
    return ledger


def _note_export(ledger: Ledger, chain: AuditedChain) -> None:
    """These receipts came from an export, so none is due for them."""
    ledger.note(Note(chain.now, EXPORT_TOPIC, f"1-{len(chain.lines)}", "imported"))


@guarded
def _catch_up(ledger: Ledger, chain: AuditedChain, new: NewUnit | None) -> None:
    with ledger.turn(), closing(Spool[Entry]()) as entries:
        head, roles = ledger.read()
        lines = iter(chain.lines)
        stored = ledger.entries(range(1, head.position + 1))
        for entry, line in zip(stored, islice(lines, head.position), strict=False):
            if entry.jws != line.jws:
                raise ConflictError(
                    f"the export forks from the stored chain at position {entry.position}: the store has receipt"
                    f" {quoted(entry.number)} of {entry.time}, the export {quoted(line.number)} of {line.time}"
                )
        if head.closed and len(chain.lines) > head.position:
            raise ConflictError(f"the export goes on after the closing receipt at position {head.position}")
        head = _classify(head, lines, chain.now, entries)
        known = [unit.identity for unit in ledger.units().values()]
        with ledger.store.transaction():
            for identity in chain.identities:
                check_successor(identity, known)
                ledger.store.add_unit(ledger.slot, UnitRow(identity))
            if len(entries):
                ledger.append(entries, head)
                ledger.note(Note(chain.now, IMPORT_TOPIC, str(head.position), "caught up"))
                _note_export(ledger, chain)
            accepting.record(ledger, len(chain.lines), chain.errors, chain.now)
            if new and new.assignment != roles.signer:
                creating.adopt(ledger, new, chain.now)
        last = ledger.entry_at(head.position).serial
        if not new and last not in roles.serials():
            log.warning("the last receipt is by the unit %s, which is not this store's signer", last)


def _classify(head: Head, lines: Iterator[Imported], now: int, entries: Spool[Entry]) -> Head:
    line = next(lines, None)
    while line:
        following = next(lines, None)
        kind, covers = _kind(head, line, following)
        instant = max(int(vienna.from_wall(line.time).timestamp()), head.instant)
        fields = (line.number, None, kind, line.time, instant, str(line.total), line.serial, covers, line.jws)
        entry = Entry(head.position + 1, *fields)
        entries.append(entry)
        head = head.after(entry, now)
        if line.kind != "zero" and not head.outage and len(head.open_months) > 1:
            # The other till sold on without closing those months; a receipt made today would not mend that.
            head = head._replace(open_months=head.open_months[-1:])
        line = following
    return head


def _kind(head: Head, line: Imported, following: Imported | None) -> tuple[Kind, str | None]:
    """An export does not say which zero receipt is which, so this goes by their place."""
    if line.kind != "zero":
        return cast(Kind, line.kind), None
    if not head.position:
        return "start", None
    if not line.signed:
        return "control", None
    if head.outage:
        return "collective", json.dumps(head.outage._asdict())
    if due := head.months_due(line.time):
        return head.closing_kind(due[0], line.time), due[0]
    month = line.time[:7]
    if following and following.time[:7] > month and following.kind != "zero":
        return head.closing_kind(month, following.time), month
    return "control", None
