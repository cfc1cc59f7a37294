"""The audit of a chain, in one pass. One fault gives one finding, and the check picks up after it."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator
from datetime import datetime
from hashlib import sha256
from itertools import islice

from rksv._internal.text import clipped, counted, quoted
from rksv.audit import links
from rksv.audit.calendar import Calendar
from rksv.audit.keyring import Key, Keyring
from rksv.audit.report import WARNINGS, Findings, Overview, Report
from rksv.audit.signatures import Job, check_all
from rksv.audit.totals import Totals
from rksv.dep.parser import Parsed
from rksv.receipt import codes
from rksv.receipt.identity import CLOSED_SYSTEM

_BATCH = 1000
_MAX_REMEMBERED = 10_000
_UNCHECKED = -2
_INVALID = -1


def audit(
    receipts: Iterable[Parsed], keyring: Keyring, partial: bool = False, each: Callable[[Parsed], None] | None = None
) -> Report:
    """``each`` sees every receipt in order."""
    auditor = _Auditor(keyring, partial)
    held: tuple[Parsed, int] | None = None
    for batch, results in check_all(auditor.jobs(receipts)):
        outcomes = iter(results)
        for receipt, has_job in batch:
            if held:
                auditor.add(*held, receipt)
            held = (receipt, next(outcomes) if has_job else _UNCHECKED)
            if each:
                each(receipt)
    if held:
        auditor.add(*held, None)
    return auditor.report()


class _Auditor:
    def __init__(self, keyring: Keyring, partial: bool) -> None:
        self._keyring = keyring
        self._partial = partial
        self._findings = Findings()
        self._calendar = Calendar(self._findings)
        self._totals = Totals(keyring.aes_key) if keyring.aes_key else None
        self._units: dict[tuple[str, str], tuple[tuple[bytes, ...], tuple[Key, ...], bool]] = {}
        self._vetted: set[tuple[str, int]] = set()
        self._position = self._signed = self._signatures = self._unsigned = 0
        self._register = self._first_time = self._time = self._expected = ""
        self._closed_system: bool | None = None
        self._starts_midway = self._damaged = self._bad_signature = False
        self._previous = Parsed("")
        self._number, self._faulty = "", False
        #: The chain value that the first receipt of the current outage had, and the one that it gave.
        self._before_outage: tuple[str, ...] = ()
        #: Hashes of receipts that the next one did not continue, with the position of that break.
        self._loose_ends: dict[str, int] = {}
        self._numbers: dict[str | bytes, int] = {}
        self._year_starts: list[int] = []
        self._year = ""

    def _unit(self, receipt: Parsed) -> tuple[tuple[bytes, ...], tuple[Key, ...], bool]:
        unit = self._units.get((receipt.provider, receipt.serial))
        if unit is None:
            found = self._keyring.look_up(receipt.provider, receipt.serial)
            keys = tuple(key for key in found.keys if key.public)
            unit = (tuple(key.public or b"" for key in keys), keys or found.keys, found.decimal)
            if len(self._units) < _MAX_REMEMBERED:
                self._units[receipt.provider, receipt.serial] = unit
        return unit

    def jobs(self, receipts: Iterable[Parsed]) -> Iterator[tuple[list[tuple[Parsed, bool]], list[Job]]]:
        rest = iter(receipts)
        while page := list(islice(rest, _BATCH)):
            batch, jobs = [], []
            for receipt in page:
                keys = self._unit(receipt)[0] if receipt.signature and receipt.serial else ()
                if keys:
                    jobs.append((keys, receipt.jws.rpartition(".")[0], receipt.signature or b""))
                batch.append((receipt, bool(keys)))
            yield batch, jobs

    def _find(self, code: str, message: str, cause: str = "", turn: int = 0) -> None:
        self._findings.add(code, self._position, self._number, message, cause, turn)
        self._faulty = self._faulty or code not in WARNINGS

    def add(self, receipt: Parsed, signature: int, following: Parsed | None) -> None:
        self._position += 1
        self._number, self._faulty = receipt.number, False
        hashed = codes.link(receipt.jws)
        # If the next receipt continues this one, its faults are the till's own and not later damage.
        as_made = following.link == hashed if following else self._bad_signature
        for problem in receipt.problems:
            if as_made or not (self._faulty or (signature == _INVALID and problem.code in WARNINGS)):
                self._find(problem.code, problem.message, problem.cause)
        if receipt.signed:
            self._check_signature(receipt, signature, as_made)
        else:
            self._unsigned += 1
        if (signature == _INVALID and not as_made) or not receipt.number:
            self._pick_up()
            self._damaged = True
        else:
            self._check_rules(receipt, hashed)
            self._damaged = self._faulty and (bool(receipt.problems) or not receipt.signed)
        if receipt.signed:
            self._before_outage = ()
        elif not self._before_outage:
            self._before_outage = (receipt.link, hashed)
        self._previous, self._expected = receipt, hashed

    def _pick_up(self) -> None:
        self._calendar.forget()
        self._time = ""
        if self._totals:
            self._totals.restart(None)

    def _check_signature(self, receipt: Parsed, signature: int, as_made: bool) -> None:
        self._signed += 1
        self._bad_signature = signature == _INVALID
        if signature >= 0 and (receipt.serial, signature) in self._vetted:
            self._signatures += 1
            return
        serial = clipped(receipt.serial, 70)
        if signature == _UNCHECKED:
            if receipt.signature and receipt.serial:
                known = self._unit(receipt)[1]
                reason = "its key is unreadable or not P-256" if known else "no certificate or key was given for it"
                self._find("key-missing", f"the signature by {serial} cannot be checked: {reason}", receipt.serial)
            return
        self._signatures += 1
        if signature == _INVALID:
            if as_made or not self._faulty:
                hint = "" if as_made else "; the receipt may have been changed after signing"
                self._find("signature", f"the signature is not valid for the key of {serial}{hint}", turn=self._signed)
        else:
            self._vetted.add((receipt.serial, signature))
            _, keys, decimal = self._unit(receipt)
            self._vet(receipt, keys[signature], decimal)

    def _vet(self, receipt: Parsed, key: Key, decimal: bool) -> None:
        """Said once for each unit, at its first valid signature."""
        serial, keyring = clipped(receipt.serial, 70), self._keyring
        keyring.proven[receipt.serial] = key.public or b""
        if decimal:
            message = f"the serial {serial} is in decimal; it must be hexadecimal, or FinanzOnline refuses the receipt"
            self._find("serial-format", message, serial)
        if keyring.roots and receipt.provider != CLOSED_SYSTEM:
            if not (key.certificate and keyring.leads_to_a_root(key.certificate)):
                self._find("issuer", f"the key of {serial} has no certificate that leads to a given root", serial)
        elif key.from_export:
            message = f"the certificate {serial} was taken on the export's own word; nothing shows whose it is"
            self._find("certificate-unconfirmed", message, serial)

    def _check_rules(self, receipt: Parsed, hashed: str) -> None:
        used_at = self._use_number(receipt)
        if not self._check_belonging(receipt):
            self._pick_up()
        elif self._position == 1:
            self._check_first(receipt)
        elif receipt.link and receipt.link != self._expected and not self._damaged:
            used_at = self._explain_break(receipt, hashed, used_at)
        elif receipt.link != self._expected:
            self._pick_up()
        if used_at:
            earlier_year = bisect_right(self._year_starts, used_at) < len(self._year_starts)
            hint = "numbers must not restart each year" if earlier_year else "was a backup restored?"
            self._find(
                "number",
                f"the number {quoted(receipt.number)} was used at position {used_at}; {hint}",
                hint * earlier_year,
            )
        if receipt.time:
            if receipt.time < self._time:
                self._find("time", _stepped_back(receipt.time, self._time))
            self._time, self._first_time = receipt.time, self._first_time or receipt.time
        if self._totals and (mismatch := self._totals.check(receipt)):
            self._find("counter", mismatch[1], mismatch[0], self._totals.compared)
        if receipt.kind:
            self._calendar.add(self._position, receipt)
        else:
            self._calendar.forget()

    def _use_number(self, receipt: Parsed) -> int:
        """Where the number was used before; 0 if it is new."""
        if receipt.time[:4] > self._year:
            self._year = receipt.time[:4]
            self._year_starts.append(self._position)
        number = receipt.number
        key = number if len(number) <= 16 and number.isascii() else sha256(number.encode()).digest()[:15]
        first = self._numbers.setdefault(key, self._position)
        return 0 if first == self._position else first

    def _check_belonging(self, receipt: Parsed) -> bool:
        if receipt.provider:
            closed = receipt.provider == CLOSED_SYSTEM
            if self._closed_system is None:
                self._closed_system = closed
            elif closed != self._closed_system:
                self._find("system", "the chain mixes an open system and a closed one (AT0)", "mixed")
        self._register = self._register or receipt.register
        if receipt.register in ("", self._register):
            return True
        message = f"the register id is {quoted(receipt.register)}, in the chain of {quoted(self._register)}"
        self._find("register", message, receipt.register)
        return False

    def _check_first(self, receipt: Parsed) -> None:
        if receipt.link == codes.link(""):
            self._find("chain", "the start receipt is chained over the empty string, not the register id")
        elif receipt.link and receipt.link != codes.link(receipt.register):
            self._starts_midway = True
            if not self._partial:
                self._find(
                    "start",
                    "this is no start receipt: its chain value is not the register id's hash."
                    " An export of a period must be checked as partial",
                )
            return
        if receipt.kind not in ("zero", ""):
            self._find("start", f"the start receipt must be a zero receipt, and this is a {receipt.kind} receipt")
            return
        if not receipt.signed:
            self._find("start", "the start receipt is unsigned")
        if self._totals and receipt.link:
            self._totals.restart(0)

    def _explain_break(self, receipt: Parsed, hashed: str, used_at: int) -> int:
        """Returns ``used_at`` unless the finding has covered the repeated number."""
        previous, link = self._previous, receipt.link
        mistake = links.name_mistake(link, previous.jws)
        if not mistake and not used_at and link in self._before_outage + (() if receipt.signed else (previous.link,)):
            mistake = "the chain stalls in an outage; unsigned receipts are chained like any other"
        if mistake:
            self._find("chain", mistake, mistake)
            return used_at
        self._pick_up()
        if link in self._loose_ends:
            broke_at = self._loose_ends.pop(link)
            if not used_at:
                message = f"receipts are out of order: the one that belongs here is at position {self._position}"
                self._findings.reword("chain", broke_at, message)
        elif link == codes.link(receipt.register):
            self._find("start", "a second start receipt: the chain begins again, and a register has only one")
        elif hashed == self._expected:
            self._find("number", f"the receipt {quoted(receipt.number)} is in the export twice")
        elif used_at:
            self._find(
                "number",
                f"the number {quoted(receipt.number)} was used at position {used_at}, and the chain breaks here:"
                " the receipt is in the export twice, or the till went on from a restored backup",
            )
        else:
            self._find("chain", "the chain value is not the previous receipt's hash: one is missing, changed or moved")
        if len(self._loose_ends) < _MAX_REMEMBERED:
            self._loose_ends[self._expected] = self._position
        return 0

    def report(self) -> Report:
        self._calendar.end_outage("")
        if not self._position and not self._partial:
            self._findings.add("start", 1, "", "the export holds no receipts, not even a start receipt")
        unchecked = []
        if self._position and not self._totals:
            unchecked.append("the turnover counters: no AES key was given")
            self._findings.add(
                "counter-unchecked", 1, "", "the turnover counters were not checked: no AES key was given"
            )
        if missing := self._signed - self._signatures:
            unchecked.append(f"{counted(missing, 'signature')}: malformed, or there is no key")
        if self._unsigned:
            unchecked.append(f"{counted(self._unsigned, 'outage receipt')}: no signature to check")
        if self._starts_midway:
            unchecked.append("the first receipt's chain value and counter: what came before it is not here")
        if self._signatures and not self._keyring.roots and not self._closed_system:
            unchecked.append("who issued the certificates: no roots were given")
        findings = self._findings.in_order()
        return Report(
            all(finding.severity == "warning" for finding in findings),
            self._position,
            findings,
            self._register or None,
            self._signatures,
            self._totals.compared if self._totals else 0,
            tuple(unchecked),
            Overview(
                self._calendar.months, tuple(self._calendar.outages), (self._first_time, self._time or self._first_time)
            ),
        )


def _stepped_back(time: str, before: str) -> str:
    message = f"the time {time} is earlier than the previous receipt's, {before}"
    then, now = datetime.fromisoformat(before), datetime.fromisoformat(time)
    last_sunday_of_october = now.month == 10 and now.day > 24 and now.weekday() == 6
    if last_sunday_of_october and then.date() == now.date() and then.hour == now.hour == 2:
        return f"{message}: the autumn clock change repeats this hour, but signed times must not step back"
    return message
