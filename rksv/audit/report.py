"""What an audit finds."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

from rksv.audit.overview import Overview

WARNINGS = frozenset(
    {
        "amount-format",
        "certificate-unconfirmed",
        "counter-unchecked",
        "export-format",
        "id-format",
        "key-container",
        "monthly-missing",
        "outage-long",
        "serial-format",
        "serial-unknown",
        "time-format",
        "unsigned-zero",
    }
)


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
    #: The file, or the member of an archive, that it was found in.
    file: str | None = None
    #: An error that was accepted when the chain was taken over. It counts as a warning.
    accepted: bool = False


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


def amended(report: Report, findings: Iterable[Finding], overview: Overview) -> Report:
    """The report with what only the files or the store could add."""
    found = tuple(findings)
    valid = all(finding.severity == "warning" for finding in found)
    return replace(report, valid=valid, findings=found, unchecked=overview.unchecked.in_words(), _overview=overview)
