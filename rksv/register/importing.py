"""Taking over a chain from its export, or catching up with it."""

from __future__ import annotations

import json
import logging
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import islice
from typing import NamedTuple, cast

from rksv._internal.files import Path, check_path
from rksv._internal.spool import Spool
from rksv._internal.text import counted, quoted
from rksv.audit.auditor import audit
from rksv.audit.verifying import gather
from rksv.chain.head import Head
from rksv.chain.rules import Setup
from rksv.dep.parser import Parsed
from rksv.errors import ConflictError, InputError, InvalidExportError
from rksv.receipt import vienna
from rksv.receipt.identity import Identity
from rksv.receipt.model import Entry, Kind
from rksv.register import creating
from rksv.register.signers import NewUnit
from rksv.signers.units import check_successor
from rksv.stores import is_postgres, open_store
from rksv.stores.contract import IMPORT_TOPIC, Note, Store, UnitRow
from rksv.stores.ledger import Ledger, Roles

log = logging.getLogger("rksv")


class _Imported(NamedTuple):
    number: str
    #: sale, storno, training or zero.
    kind: str
    time: str
    total: int
    serial: str
    signed: bool
    jws: str


class AuditedChain(NamedTuple):
    setup: Setup
    lines: Spool[_Imported]
    identities: list[Identity]
    now: int


@contextmanager
def read(exports: Path | Sequence[Path], keys: Path | Sequence[Path], now: int) -> Iterator[AuditedChain]:
    receipts, keyring = gather(exports, keys)
    if keyring.aes_key is None:
        raise InputError("continuing a chain needs its AES key, and the key files hold none")
    providers: dict[str, str] = {}
    counter_bytes = total = 0
    with closing(Spool[_Imported]()) as lines:

        def keep(receipt: Parsed) -> None:
            nonlocal counter_bytes, total
            if receipt.kind != "training":
                total += sum(receipt.cents or ())
            counter_bytes = len(receipt.counter or b"") or counter_bytes
            providers.setdefault(receipt.serial, receipt.provider)
            fields = (receipt.number, receipt.kind, receipt.time, total, receipt.serial, receipt.signed)
            lines.append(_Imported(*fields, receipt.jws))

        report = audit(receipts, keyring, each=keep)
        if errors := [finding for finding in report.findings if finding.severity == "error"]:
            refusal = InvalidExportError(
                f"the export has {counted(len(errors), 'error')} and was not imported."
                f" The first, at position {errors[0].position}: {errors[0].message}"
            )
            refusal.report = report
            raise refusal
        for finding in report.findings:
            log.warning("position %d: %s", finding.position, finding.message)
        found = (keyring.identity(provider, serial) for serial, provider in providers.items())
        setup = Setup(report.register or "", keyring.aes_key, counter_bytes)
        yield AuditedChain(setup, lines, [identity for identity in found if identity], now)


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


def _add(target: Store, chain: AuditedChain, new: NewUnit) -> Ledger:
    units = [new.row, *map(UnitRow, chain.identities)]
    with closing(Spool[Entry]()) as entries:
        head = _classify(chain.setup.empty_head(), iter(chain.lines), chain.now, entries)
        with target.transaction(whole_store=True):
            ledger = Ledger.add(target, chain.setup, Roles(new.assignment), units, entries, head)
            ledger.note(Note(chain.now, IMPORT_TOPIC, str(head.position), "taken over"))
            creating.note_adoption(ledger, new, chain.now)
    return ledger


def _catch_up(ledger: Ledger, chain: AuditedChain, new: NewUnit | None) -> None:
    with ledger.store.turn(ledger.slot), closing(Spool[Entry]()) as entries:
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
            if new and new.assignment != roles.signer:
                creating.adopt(ledger, new, chain.now)
        last = ledger.entry_at(head.position).serial
        if not new and last not in roles.serials():
            log.warning("the last receipt is by the unit %s, which is not this store's signer", last)


def _classify(head: Head, lines: Iterator[_Imported], now: int, entries: Spool[Entry]) -> Head:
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


def _kind(head: Head, line: _Imported, following: _Imported | None) -> tuple[Kind, str | None]:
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
