"""Another till's chain, read and judged before it is taken over."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from typing import NamedTuple

from rksv._internal.spool import Spool
from rksv._internal.text import clipped, counted, printable
from rksv.audit.keyring import Keyring
from rksv.audit.links import BREAK
from rksv.audit.numbers import FirstUses
from rksv.audit.report import Finding, Report, amended, overview_of
from rksv.audit.rules import FIRST_TIME, PERIOD_HINT, is_future
from rksv.audit.sources import Inputs
from rksv.audit.totals import NOISE
from rksv.audit.units import signature_holds
from rksv.audit.verifying import Audited, audit_files, load_keys
from rksv.chain.rules import Setup
from rksv.dep.parser import Parsed
from rksv.errors import InputError, InvalidExportError
from rksv.receipt import codes
from rksv.receipt.counter import CounterCipher
from rksv.receipt.identity import Identity

log = logging.getLogger("rksv")
_DO_NOT_CUT = "Do not cut the export before the fault: the numbers of the later receipts would be used twice"
_START_ANEW = "close the register on the old till and start a new one"
_ONE_MORE = "make a zero receipt on the old till and export again"


class Imported(NamedTuple):
    """A receipt as it will be stored. A store needs unique numbers and possible times, whatever was signed."""

    number: str
    #: sale, storno, training, zero, or control if it is unreadable.
    kind: str
    time: str
    total: int
    serial: str
    signed: bool
    jws: str
    link: str


class AuditedChain(NamedTuple):
    setup: Setup
    lines: Spool[Imported]
    identities: list[Identity]
    now: int
    #: Those that were accepted.
    errors: list[Finding]


class _Counter:
    """The old till's own counter, which the next receipt must continue even where it is not the true sum."""

    def __init__(self, aes_key: bytes) -> None:
        self._cipher = CounterCipher(aes_key)
        self.total = self.size = self._last_value = 0
        self._ever_followed = self._current = False

    @property
    def readable(self) -> bool:
        return self._ever_followed and self._current

    def add(self, receipt: Parsed) -> None:
        if receipt.kind == "training":
            return
        amount = sum(receipt.cents or ())
        self.total += amount
        if receipt.counter:
            value = self._cipher.decrypt(receipt.register, receipt.number, receipt.counter)
            follows = value in (self.total, self._last_value + amount)
            self._ever_followed = self._ever_followed or follows
            self._current = follows or abs(value - self.total) <= NOISE
            self.total = value if self._current else self.total
            self.size, self._last_value = len(receipt.counter), value
        else:
            self._last_value += amount
            self._current = self._current and receipt.cents is not None


class _Keeper:
    def __init__(self, keyring: Keyring, lines: Spool[Imported], now: int) -> None:
        self._keyring, self._lines, self._now = keyring, lines, now
        self.last = self._last_signed = Parsed("")

    def keep(self, receipts: Iterator[Parsed]) -> Iterator[Parsed]:
        # Asked only now, since an archive may bring its own key container.
        if self._keyring.aes_key is None:
            raise InputError("continuing a chain needs its AES key, and the key files hold none")
        self.aes_key, self.counter = self._keyring.aes_key, _Counter(self._keyring.aes_key)
        numbers, time = FirstUses(), ""
        for position, receipt in enumerate(receipts, 1):
            self.counter.add(receipt)
            number = printable(receipt.number) if "\0" in receipt.number else receipt.number
            if not number or numbers.look_up(number, position):
                number = f"{number}_{position}"  # no signed number has an underscore
            if receipt.time >= FIRST_TIME and not is_future(receipt.time, self._now):
                time = receipt.time
            self._lines.append(
                Imported(
                    number=number,
                    kind=receipt.kind if receipt.kind and receipt.cents else "control",
                    time=time or FIRST_TIME,
                    total=self.counter.total,
                    serial=receipt.serial,
                    signed=receipt.signed,
                    jws=receipt.jws.replace("\0", "\ufffd"),
                    link=receipt.link,
                )
            )
            self.last = receipt
            if receipt.signed:
                self._last_signed = receipt
            yield receipt

    def obstacle(self, audited: Audited) -> str | None:
        """Why no next receipt can be made even if the faults are accepted, and what would help."""
        last, hashed = self.last, codes.link(self.last.jws)
        if last.time and is_future(last.time, self._now):
            return f"it ends in the future, at {last.time}, and no receipt can be earlier. Check this computer's clock"
        if audited.disordered:
            return f"{audited.disordered[0]} is in the wrong order. Put its receipts or groups oldest first"
        if audited.starts_midway:
            return "it must begin with the register's own start receipt, or numbers could be used twice. Export it all"
        if audited.forks or any(line.link == hashed for line in self._lines):
            return (
                "its receipts are out of order or its files differ, so that it is not certain which is the last."
                " Import one new, whole export"
            )
        if audited.gaps:
            return (
                f"receipts are missing between {audited.gaps[0]}, and their numbers could be used twice."
                " Add the missing file, or import one new, whole export"
            )
        if not (last.number and last.time and last.kind and last.cents and _is_compact(last.jws)):
            return "its last receipt cannot be read. Export it again"
        if last.register != audited.report.register:
            return "its last receipt is of another register. Export this register alone"
        if not self.counter.readable:
            return "its last counter cannot be read. Give the right AES key"
        return self._unvouched()

    def _unvouched(self) -> str | None:
        """The last signature vouches, through the chain, for what came before it."""
        receipt = self._last_signed
        serial = clipped(receipt.serial, 70)
        if signature_holds(receipt, self._keyring):
            return None
        if not (receipt.signature and serial):
            return f"it has no last signature that can be checked. If you can, {_ONE_MORE}"
        if not any(key.public for key in self._keyring.look_up(receipt.provider, receipt.serial).keys):
            return f"there is no key for {serial}, so nothing shows that the chain is real. Give its certificate"
        return f"its last signature does not hold. Give the right certificate for {serial}, or {_ONE_MORE}"


def _is_compact(jws: str) -> bool:
    """The ministry's verifier chains over a JWS as it should be written, and a store over it as it is."""
    try:
        codes.fields_of(codes.payload_of(jws))
        return all(codes.b64url(codes.from_b64url(part)) == part for part in jws.split("."))
    except (ValueError, IndexError):
        return False


def _refusal(report: Report, errors: list[Finding], obstacle: str | None) -> InvalidExportError:
    ways = (
        f"It cannot be continued, even with its findings accepted: {obstacle}"
        if obstacle
        else "If a file or key is wrong or missing, give the right one. If the faults are the old till's own,"
        " accept them with --accept-findings (in Python, accept_findings=True)"
    )
    refusal = InvalidExportError(
        f"the export has {counted(len(errors), 'error')} and was not imported."
        f" The first, at position {errors[0].position}: {errors[0].message.rstrip('?')}."
        f" {ways}. Otherwise {_START_ANEW}. {_DO_NOT_CUT}"
    )
    refusal.report = report
    return refusal


@contextmanager
def read(exports: Inputs, keys: Inputs, now: int, accept_findings: bool = False) -> Iterator[AuditedChain]:
    keyring = load_keys(keys)
    with closing(Spool[Imported]()) as lines:
        keeper = _Keeper(keyring, lines, now)
        audited = audit_files(exports, keyring, lambda: now, tap=keeper.keep)
        # A period cannot be taken over, so that hint would mislead.
        findings = [replace(each, message=each.message.removesuffix(PERIOD_HINT)) for each in audited.report.findings]
        report = amended(audited.report, findings, overview_of(audited.report))
        errors = [finding for finding in findings if finding.severity == "error"]
        if errors and ((obstacle := keeper.obstacle(audited)) or accept_findings is not True):
            raise _refusal(report, errors, obstacle)
        if audited.later:
            raise InputError(
                f"{audited.later[0]} holds a later receipt than the export, so numbers would be used twice."
                " Nothing was imported; make a new export on the old till"
            )
        for finding in findings:
            accepted = "accepted fault at " if finding.severity == "error" else ""
            log.warning("%sposition %d: %s", accepted, finding.position, finding.message)
        if any(each.message.startswith(BREAK) for each in errors):
            log.warning("receipts that are missing cannot be added later; never give a sale one of their numbers")
        if others := overview_of(report).unchecked.files:
            names = clipped(", ".join(others), 400)
            log.warning("not read: %s. If later receipts are in there, import them before you sell", names)
        identities = [unit.identity for unit in overview_of(report).units if unit.identity]
        setup = Setup(report.register or "", keeper.aes_key, keeper.counter.size)
        yield AuditedChain(setup, lines, identities, now, errors)
