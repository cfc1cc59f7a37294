"""What the report's page shows beside the findings."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from rksv._internal.text import clipped, counted
from rksv.dep.parser import Parsed
from rksv.receipt import vienna
from rksv.receipt.identity import Identity

MAX_STORNOS = 1000


class Span(NamedTuple):
    """An outage. ``ended`` is empty if the export ends first."""

    began: str
    last: str
    ended: str
    receipts: int


class Unit(NamedTuple):
    provider: str
    serial: str
    identity: Identity | None


class File(NamedTuple):
    name: str
    sha256: str
    size: int
    #: None for an archive.
    receipts: int | None


class Milestone(NamedTuple):
    #: start, monthly or annual.
    kind: str
    #: The month that it closes.
    month: str
    position: int
    receipt: Parsed
    #: Its counter in cents, if that can be read.
    total: int | None


class Storno(NamedTuple):
    position: int
    number: str
    time: str
    cents: int


class Unchecked(NamedTuple):
    counters: bool
    signatures: int
    unsigned: int
    beginning: bool
    issuers: bool
    #: Files in a folder or archive that are no exports.
    files: tuple[str, ...] = ()
    #: Stored sales that have no lines. Nothing tells one that never had any from one that lost them.
    without_lines: int = 0

    def in_words(self) -> tuple[str, ...]:
        sentences = (
            self.counters and "the turnover counters: no AES key was given",
            self.signatures and f"{counted(self.signatures, 'signature')}: malformed, or there is no key",
            self.unsigned and f"{counted(self.unsigned, 'outage receipt')}: no signature to check",
            self.beginning and "the first receipt's chain value and counter: what came before it is not here",
            self.issuers and "who issued the certificates: no roots were given",
            self.without_lines and f"the lines of {counted(self.without_lines, 'sale')}: only sums are stored",
            self.files and f"{counted(len(self.files), 'other file')}: {clipped(', '.join(self.files), 400)}",
        )
        return tuple(each for each in sentences if isinstance(each, str))


class Overview(NamedTuple):
    #: Cents by month and VAT field.
    months: dict[str, list[int]]
    outages: tuple[Span, ...]
    first_time: str
    last_time: str
    milestones: tuple[Milestone, ...]
    #: Up to ``MAX_STORNOS``; count and sum are of all.
    stornos: tuple[Storno, ...]
    storno_count: int
    storno_cents: int
    units: tuple[Unit, ...]
    unchecked: Unchecked
    #: Vienna's time at the audit.
    audited: str
    files: tuple[File, ...] = ()
    store: str | None = None


class Summary:
    """An export does not say which zero receipt is which, so monthly and annual ones are known by their place."""

    def __init__(self, clock: Callable[[], float] | None) -> None:
        self._now = vienna.wall(int(clock())) if clock else ""
        self._months: dict[str, list[int]] = {}
        self._first_time = self._last_time = self._month = ""
        self._milestones: list[Milestone] = []
        #: Months that have ended without a zero receipt, and the zero receipt that is this month's last so far.
        self._unclosed: list[str] = []
        self._last_zero: Milestone | None = None
        self._in_outage = False
        self._stornos: list[Storno] = []
        self._storno_count = self._storno_cents = 0

    def add(self, position: int, receipt: Parsed, total: int | None) -> None:
        if not (receipt.time and receipt.cents and receipt.kind):
            return
        self._last_time, month = receipt.time, receipt.time[:7]
        if month > self._month:
            self._first_time = self._first_time or receipt.time
            self._end_month(month)
        if receipt.kind == "zero":
            self._add_zero(Milestone("start", month, position, receipt, total))
            return
        self._last_zero = None
        self._in_outage = self._in_outage or not receipt.signed
        if self._unclosed and not self._in_outage:
            self._unclosed.clear()
        if receipt.kind != "training":
            sums = self._months.get(month) or self._months.setdefault(month, [0] * 5)
            for field, cents in enumerate(receipt.cents):
                if cents:
                    sums[field] += cents
        if receipt.kind == "storno":
            self._storno_count += 1
            self._storno_cents += sum(receipt.cents)
            if len(self._stornos) < MAX_STORNOS:
                self._stornos.append(Storno(position, receipt.number, receipt.time, sum(receipt.cents)))

    def _add_zero(self, zero: Milestone) -> None:
        self._in_outage = not zero.receipt.signed
        if zero.position == 1:
            self._milestones.append(zero)
        elif self._unclosed:
            month = self._unclosed.pop(0)
            self._close(zero, month, self._unclosed[0] if self._unclosed else zero.month)
        else:
            self._last_zero = zero

    def _end_month(self, following: str) -> None:
        if self._last_zero:
            self._close(self._last_zero, self._month, following)
        elif self._month:
            self._unclosed.append(self._month)
        self._month, self._last_zero = following, None

    def _close(self, zero: Milestone, month: str, following: str) -> None:
        kind = "annual" if month.endswith("-12") or following[:4] > month[:4] else "monthly"
        self._milestones.append(zero._replace(kind=kind, month=month))

    def overview(
        self, midway: bool, outages: Iterable[Span], units: tuple[Unit, ...], unchecked: Unchecked
    ) -> Overview:
        if self._last_zero and self._now[:7] > self._month:
            self._close(self._last_zero, self._month, self._month)
        return Overview(
            months=dict(sorted(self._months.items())),
            outages=tuple(outages),
            first_time=self._first_time,
            last_time=self._last_time,
            milestones=tuple(each for each in self._milestones if not (midway and each.kind == "start")),
            stornos=tuple(self._stornos),
            storno_count=self._storno_count,
            storno_cents=self._storno_cents,
            units=units,
            unchecked=unchecked,
            audited=self._now,
        )
