"""The audit of a chain, in one pass. One fault gives one finding, and the check picks up after it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from rksv.audit.calendar import Calendar
from rksv.audit.findings import Current, Findings
from rksv.audit.keyring import Keyring
from rksv.audit.links import Links
from rksv.audit.numbers import Numbers
from rksv.audit.overview import Summary, Unchecked
from rksv.audit.report import WARNINGS, Report
from rksv.audit.rules import Belonging, Clock, Start, Times
from rksv.audit.signatures import INVALID
from rksv.audit.totals import Totals
from rksv.audit.units import Signatures
from rksv.dep.parser import Parsed
from rksv.receipt import codes


class Known(NamedTuple):
    """A receipt that a store vouches for, with the running total after it."""

    position: int
    receipt: Parsed
    total: int


class Auditor:
    """Without a ``clock``, no time is judged to be impossible. ``taken_over`` ends a stretch with accepted faults."""

    def __init__(
        self, keyring: Keyring, *, partial: bool = False, clock: Clock | None = None, taken_over: Known | None = None
    ) -> None:
        self.findings = Findings()
        self._here = here = Current(self.findings)
        self._keyring, self._partial, self._taken_over = keyring, partial, taken_over
        self._signatures = Signatures(here, keyring)
        self._belonging = Belonging(here)
        self._totals = Totals(here, keyring.aes_key)
        self._start = Start(here, self._totals, partial)
        self._links = Links(here)
        self._numbers = Numbers(here)
        self._times = Times(here, clock)
        self._calendar = Calendar(here)
        self._summary = Summary(clock)

    def run(self, receipts: Iterable[Parsed], after: Known | None = None) -> Report:
        if after:
            self._belonging.check(after.receipt, False)
            self._calendar.resume(after.receipt)
            self._resume(after)
        held: tuple[Parsed, int] | None = None
        for receipt, outcome in self._signatures.outcomes(receipts):
            if held:
                self._add(*held, receipt)
            held = (receipt, outcome)
        if held:
            self._add(*held, None)
        return self._report(self._here.position - (after.position if after else 0))

    @property
    def starts_midway(self) -> bool:
        return self._start.midway

    def _resume(self, known: Known) -> None:
        self.findings.end_runs()
        self._here.move_to(known.position, known.receipt.number)
        self._links.follow(known.receipt, codes.link(known.receipt.jws), damaged=False)
        self._times.resume(known.receipt.time)
        self._totals.restart(known.total)

    def _add(self, receipt: Parsed, outcome: int, following: Parsed | None) -> None:
        here, hashed = self._here, codes.link(receipt.jws)
        here.move_to(here.position + 1, receipt.number)
        mistake = self._signatures.mistake(receipt) if outcome == INVALID else None
        # If the next receipt continues this one, its faults are the till's own and not later damage.
        as_made = bool(mistake) or (following.link == hashed if following else self._signatures.last_was_invalid)
        for problem in receipt.problems:
            if as_made or not (here.faulty or (outcome == INVALID and problem.code in WARNINGS)):
                here.find(problem.code, problem.message, problem.cause)
        if receipt.signed:
            self._signatures.check(receipt, outcome, as_made, mistake)
        if (outcome == INVALID and not as_made) or not receipt.number:
            self._pick_up()
            damaged = True
        else:
            self._check_rules(receipt, hashed)
            damaged = here.faulty and (bool(receipt.problems) or not receipt.signed)
        if not receipt.signed:
            self._signatures.check_unsigned(receipt)
        self._links.follow(receipt, hashed, damaged)
        if self._taken_over and here.position == self._taken_over.position:
            self._resume(self._taken_over)

    def _check_rules(self, receipt: Parsed, hashed: str) -> None:
        continues = receipt.link == self._links.expected
        belongs = self._belonging.check(receipt, continues)
        used_at = self._numbers.use(receipt) if belongs else 0
        if not belongs:
            self._pick_up()
        elif self._here.position == 1:
            self._links.first = receipt
            self._start.check(receipt)
        elif not continues:
            if self._links.is_excused(receipt):
                self._pick_up()
            elif not self._links.name_mistake(receipt, used_at):
                self._pick_up()
                self._links.explain_break(receipt, hashed, used_at)
                used_at = 0  # that finding has covered it
        if used_at:
            self._numbers.repeated(receipt, used_at)
        if not self._times.check(receipt.time):
            receipt = replace(receipt, time=self._times.last or receipt.time)
        total = self._totals.check(receipt)
        self._calendar.add(receipt)
        self._summary.add(self._here.position, receipt, total)

    def _pick_up(self) -> None:
        self._calendar.forget()
        self._times.forget()
        self._totals.restart(None)

    def _report(self, receipts: int) -> Report:
        keyring, signatures = self._keyring, self._signatures
        self._calendar.end_outage("")
        if not self._here.position and not self._partial:
            self.findings.add("start", 1, "", "the export holds no receipts, not even a start receipt")
        unchecked = Unchecked(
            counters=bool(receipts and not keyring.aes_key),
            signatures=signatures.signed - signatures.checked,
            unsigned=signatures.unsigned,
            beginning=self._start.midway,
            issuers=bool(signatures.checked and not keyring.roots and not self._belonging.closed_system),
        )
        if unchecked.counters:
            message = "the turnover counters were not checked: no AES key was given"
            self.findings.add("counter-unchecked", 1, "", message)
        findings = self.findings.in_order()
        overview = self._summary.overview(self._start.midway, self._calendar.outages, signatures.units(), unchecked)
        return Report(
            all(finding.severity == "warning" for finding in findings),
            receipts,
            findings,
            self._belonging.register or None,
            signatures.checked,
            self._totals.compared,
            unchecked.in_words(),
            overview,
        )
