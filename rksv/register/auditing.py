"""The stored chain under audit."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass

from rksv._internal.files import Path
from rksv._internal.text import quoted
from rksv.audit.auditor import Auditor, Known
from rksv.audit.findings import Findings
from rksv.audit.keyring import Keyring
from rksv.audit.overview import Milestone
from rksv.audit.report import Report, amended, overview_of
from rksv.audit.rules import Clock
from rksv.audit.sources import Inputs
from rksv.audit.verifying import load_keys
from rksv.chain.head import CLOSE_A_MONTH
from rksv.dep.parser import Parsed, parse_jws
from rksv.errors import InputError, StoreError
from rksv.receipt import lines
from rksv.receipt.amounts import FIELDS, format_cents
from rksv.receipt.model import Entry
from rksv.receipt.sale import SALE_KINDS
from rksv.register import accepting
from rksv.stores import open_store
from rksv.stores.ledger import Ledger


@dataclass
class _Stored:
    """What the store knows beyond the signed receipts."""

    milestones: list[Milestone]
    without_lines: int = 0


def verify_stored(
    ledger: Ledger,
    keys: Inputs | None = None,
    roots: Inputs | None = None,
    *,
    after: int = 0,
    clock: Clock | None = None,
) -> Report:
    """Audit the receipts that follow the position ``after``, which an earlier audit has reached.

    Without a ``clock`` no time is judged to be impossible, so that a wrong clock stops no backup.
    """
    # Read first: the unit of any receipt up to here is then in the store.
    positions, accepted = range(after + 1, ledger.length() + 1), accepting.latest(ledger)
    keyring = Keyring()
    keyring.aes_key = ledger.setup.aes_key
    for unit in ledger.units().values():
        keyring.add_identity(unit.identity)
    load_keys(keys, roots, keyring)
    if accepted and accepted.position <= after:
        accepted = None
    auditor = Auditor(keyring, clock=clock, taken_over=_known(ledger, accepted.position) if accepted else None)
    stored = _Stored([])
    receipts = _receipts(ledger, positions, auditor.findings, stored)
    report = auditor.run(receipts, _known(ledger, after) if after else None)
    findings = accepted.applied(report.findings, ledger) if accepted else report.findings
    overview = overview_of(report)._replace(store=ledger.store.name, milestones=(*stored.milestones,))
    unchecked = overview.unchecked._replace(without_lines=stored.without_lines)
    return amended(report, findings, overview._replace(unchecked=unchecked))


def _total(ledger: Ledger, entry: Entry) -> int:
    try:
        return int(entry.total)
    except ValueError:
        raise StoreError(f"{ledger.store.name} is damaged: position {entry.position} has no total") from None


def _known(ledger: Ledger, position: int) -> Known:
    entry = ledger.entry_at(position)
    return Known(position, parse_jws(entry.jws), _total(ledger, entry))


def _receipts(ledger: Ledger, positions: range, findings: Findings, stored: _Stored) -> Iterator[Parsed]:
    for entry in ledger.entries(positions):
        receipt = parse_jws(entry.jws)
        if entry.kind == "start" or entry.kind in CLOSE_A_MONTH:
            month = entry.covers or entry.time[:7]
            stored.milestones.append(Milestone(entry.kind, month, entry.position, receipt, _total(ledger, entry)))
        if entry.lines is None and entry.kind in SALE_KINDS:
            stored.without_lines += 1
        if (entry.lines is not None or entry.cancels is not None) and receipt.cents:
            fault = _fault_of_lines(entry, receipt.cents) or _fault_of_storno(ledger, entry, receipt)
            if fault:
                findings.add("lines", entry.position, receipt.number, fault)
        yield receipt


def _fault_of_lines(entry: Entry, signed: tuple[int, ...]) -> str | None:
    if entry.lines is None:
        return None
    try:
        _, sums = lines.encode(lines.decode(entry.lines))
    except (ValueError, RecursionError, InputError):
        return "the stored lines are unreadable"
    for field, stored, cents in zip(FIELDS, sums, signed, strict=True):
        if stored != cents:
            sum_of_lines = f"{format_cents(stored)} in the field {field}"
            return f"the stored lines add up to {sum_of_lines}, but {format_cents(cents)} was signed"
    return None


def _fault_of_storno(ledger: Ledger, entry: Entry, receipt: Parsed) -> str | None:
    if entry.cancels is None:
        return None
    claim = f"it is stored as cancelling receipt {quoted(entry.cancels)}"
    original = next(iter(ledger.find("number", [entry.cancels])), None)
    if receipt.kind != "storno":
        return f"{claim}, but is no storno"
    if original is None or original.position >= entry.position or original.kind != "sale":
        return f"{claim}, which is no earlier sale"
    signed = parse_jws(original.jws).cents
    if signed and tuple(-cents for cents in signed) != receipt.cents:
        return f"{claim}, but does not negate its amounts"
    # Damaged lines of the original are reported there.
    if signed and not _fault_of_lines(original, signed):
        with suppress(AttributeError):
            if lines.decode(original.lines and lines.negated(original.lines)) == lines.decode(entry.lines):
                return None
        return f"{claim}, but does not negate its lines"
    return None


def verify_store(store: Path, register_id: str | None, keys: Inputs, roots: Inputs) -> Report:
    """Also for a store that is too damaged to open as a ``Register``: the findings then say where."""
    with closing(open_store(store, migrate=False)) as opened:
        ledger = Ledger(opened, register_id)
        report = verify_stored(ledger, keys, roots, clock=time.time)
        if report.valid:
            ledger.read()
        return report
