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
from rksv.audit.numbers import FirstUses
from rksv.audit.report import Finding, Report, amended, overview_of
from rksv.audit.rules import FIRST_TIME, PERIOD_HINT, is_future
from rksv.audit.sources import Inputs
from rksv.audit.totals import NOISE
from rksv.audit.verifying import Audited, audit_files, load_keys
from rksv.chain.rules import Setup
from rksv.dep.parser import Parsed
from rksv.errors import InputError, InvalidExportError
from rksv.receipt import codes
from rksv.receipt.counter import CounterCipher
from rksv.receipt.identity import Identity

log = logging.getLogger("rksv")
_DO_NOT_CUT = (
    "Do not cut the export before the fault: that would import, and then use the numbers of the receipts"
    " that were cut off a second time"
)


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
        self.last = Parsed("")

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
            yield receipt

    def obstacle(self, audited: Audited) -> str | None:
        """Why no next receipt can be made, even if the faults are accepted."""
        last, hashed = self.last, codes.link(self.last.jws)
        if last.time and is_future(last.time, self._now):
            return f"it ends in the future, at {last.time}, and no receipt can be earlier than the one before"
        if audited.starts_midway:
            return "it must begin with the register's own start receipt, or numbers could be used twice"
        if audited.end_in_doubt or any(line.link == hashed for line in self._lines):
            return "its receipts are out of order or its files differ, so that it is not certain which is the last"
        if not (last.number and last.time and last.kind and last.cents and _is_compact(last.jws)):
            return "its last receipt cannot be read"
        if last.register != audited.report.register:
            return "its last receipt is of another register"
        return None if self.counter.readable else "its last counter cannot be read; is the AES key right?"


def _is_compact(jws: str) -> bool:
    """The ministry's verifier chains over a JWS as it should be written, and a store over it as it is."""
    try:
        codes.fields_of(codes.payload_of(jws))
        return all(codes.b64url(codes.from_b64url(part)) == part for part in jws.split("."))
    except (ValueError, IndexError):
        return False


def _refusal(report: Report, errors: list[Finding], obstacle: str | None) -> InvalidExportError:
    ways = (
        f"Accepting the findings is no way on, because the chain cannot be continued: {obstacle}"
        if obstacle
        else "If they are the old till's own, accept them with --accept-findings (in Python, accept_findings=True)"
    )
    refusal = InvalidExportError(
        f"the export has {counted(len(errors), 'error')} and was not imported."
        f" The first, at position {errors[0].position}: {errors[0].message}. {ways.rstrip('?')}."
        " If a file or key is wrong or missing, give the right one. Otherwise close the register on the old till"
        f" and start a new one. {_DO_NOT_CUT}"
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
        for finding in findings:
            accepted = "accepted fault at " if finding.severity == "error" else ""
            log.warning("%sposition %d: %s", accepted, finding.position, finding.message)
        if others := overview_of(report).unchecked.files:
            names = clipped(", ".join(others), 400)
            log.warning("not read: %s. If later receipts are in there, import them before you sell", names)
        identities = [unit.identity for unit in overview_of(report).units if unit.identity]
        setup = Setup(report.register or "", keeper.aes_key, keeper.counter.size)
        yield AuditedChain(setup, lines, identities, now, errors)
