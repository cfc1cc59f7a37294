"""What an audit finds."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, NamedTuple

WARNINGS = frozenset(
    {
        "amount-format",
        "certificate-unconfirmed",
        "counter-unchecked",
        "monthly-missing",
        "outage-long",
        "serial-format",
        "time-format",
        "unsigned-zero",
    }
)
_LISTED_IN_A_RUN = 3
_LISTED_PER_CODE = 1000


@dataclass(frozen=True)
class Finding:
    severity: Literal["error", "warning"]
    code: str
    #: Counts from 1 across groups and files.
    position: int
    number: str | None
    message: str
    #: How many receipts have this fault; ``position`` is the first of them.
    count: int = 1


class Span(NamedTuple):
    """An outage. ``ended`` is empty if the export ends first."""

    began: str
    last: str
    ended: str
    receipts: int


class Overview(NamedTuple):
    """What the report's page shows beside the findings."""

    #: Cents by month and VAT field.
    months: dict[str, list[int]]
    outages: tuple[Span, ...]
    #: The first and the last time.
    period: tuple[str, str]


@dataclass(frozen=True)
class Report:
    """``valid`` means that no error was found; ``unchecked`` says what could not be looked at."""

    valid: bool
    receipts: int
    findings: tuple[Finding, ...]
    register: str | None
    signatures_checked: int
    counters_checked: int
    unchecked: tuple[str, ...]
    _overview: Overview = field(repr=False, compare=False)

    def __bool__(self) -> bool:
        return self.valid

    def to_dict(self) -> dict[str, Any]:
        """What ``rksv verify --json`` prints."""
        names = ("valid", "receipts", "register", "signatures_checked", "counters_checked")
        lists = {"unchecked": list(self.unchecked), "findings": list(map(asdict, self.findings))}
        return {name: getattr(self, name) for name in names} | lists


def overview_of(report: Report) -> Overview:
    return report._overview  # noqa: SLF001


@dataclass
class _Tally:
    first: Finding
    last_position: int
    count: int = 1
    #: The followers of a short run, which are listed after all if it stays short.
    followers: list[Finding] | None = None
    last_turn: int = 0


class Findings:
    """Collects findings, and sums up those that are one fault on many receipts."""

    def __init__(self) -> None:
        self._tallies: list[_Tally] = []
        self._open: dict[tuple[str, str], _Tally] = {}
        self._listed: dict[str, int] = {}

    def add(self, code: str, position: int, number: str, message: str, cause: str = "", turn: int = 0) -> None:
        """Those with one ``cause`` are summed. So is an unbroken run of others, counted in ``turn`` or position."""
        turn = turn or position
        tally = self._open.get((code, cause))
        if tally and tally.last_position == position:
            return
        finding = Finding("warning" if code in WARNINGS else "error", code, position, number or None, message)
        too_many = self._listed.get(code, 0) >= _LISTED_PER_CODE
        if tally is None and too_many:
            tally = self._open.get((code, ""))
            cause = ""
        if tally and (cause or too_many or turn == tally.last_turn + 1):
            tally.count += 1
            tally.last_position, tally.last_turn = position, turn
            if tally.followers is not None:
                tally.followers = [*tally.followers, finding] if tally.count <= _LISTED_IN_A_RUN else None
            return
        tally = self._open[code, cause] = _Tally(finding, position, 1, None if cause else [], turn)
        self._tallies.append(tally)
        self._listed[code] = self._listed.get(code, 0) + 1

    def reword(self, code: str, position: int, message: str) -> None:
        """A later receipt has shown what a recent finding was."""
        for tally in self._tallies[-20:]:
            if (tally.first.code, tally.first.position) == (code, position):
                tally.first = replace(tally.first, message=message)

    def in_order(self) -> tuple[Finding, ...]:
        findings = []
        for tally in self._tallies:
            if tally.count == 1 or tally.followers:
                findings += [tally.first, *(tally.followers or ())]
            else:
                summary = (
                    f"{tally.first.message} ({tally.count:,} receipts, the last at position {tally.last_position})"
                )
                findings.append(replace(tally.first, message=summary, count=tally.count))
        return tuple(sorted(findings, key=lambda finding: (finding.position, finding.severity)))
