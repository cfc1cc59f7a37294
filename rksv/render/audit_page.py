"""An audit's report as one page, for a business owner or tax adviser."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256
from typing import NamedTuple

from cryptography import x509

from rksv._internal import pem
from rksv.audit.overview import Unit
from rksv.audit.report import Finding, Report, overview_of
from rksv.receipt.identity import Identity, is_test
from rksv.render import charts
from rksv.render.page import chooser, render
from rksv.version import VERSION


class _Certificate(NamedTuple):
    subject: str
    issuer: str
    valid_from: str
    valid_until: str


def audit_page(report: Report, language: str = "de") -> bytes:
    overview = overview_of(report)
    return render(
        "audit.html",
        language=language,
        t=chooser(language),
        report=report,
        overview=overview,
        version=VERSION,
        errors=sum(each.severity == "error" for each in report.findings),
        accepted=sum(each.accepted for each in report.findings),
        groups=list(_by_kind(report.findings)),
        test_units=[unit for unit in overview.units if _is_test(unit)],
        totals=[sum(column) for column in zip(*overview.months.values(), strict=True)],
        charts=charts,
        certificate_of=_certificate,
        sha256=lambda data: sha256(data).hexdigest(),
        euros=_euros,
        count=lambda number: f"{number:,}".replace(",", "." if language == "de" else ","),
        when=_german_time if language == "de" else lambda time: time.replace("T", " "),
    ).encode()


def _by_kind(findings: tuple[Finding, ...]) -> Iterator[list[Finding]]:
    """Each code is explained once: errors first, then accepted faults, then warnings."""
    groups: dict[tuple[bool, bool, str], list[Finding]] = {}
    for finding in findings:
        groups.setdefault((finding.severity != "error", not finding.accepted, finding.code), []).append(finding)
    return (group for _, group in sorted(groups.items()))


def _is_test(unit: Unit) -> bool:
    return is_test(unit.identity or Identity(unit.provider, unit.serial, b""))


def _certificate(unit: Unit) -> _Certificate | None:
    if unit.identity and unit.identity.certificate:
        with suppress(*pem.UNREADABLE):
            parsed = x509.load_der_x509_certificate(unit.identity.certificate)
            period = (parsed.not_valid_before_utc.date().isoformat(), parsed.not_valid_after_utc.date().isoformat())
            return _Certificate(parsed.subject.rfc4514_string(), parsed.issuer.rfc4514_string(), *period)
    return None


def _euros(cents: int) -> str:
    return f"{'-' * (cents < 0)}{abs(cents) // 100:,}".replace(",", ".") + f",{abs(cents) % 100:02d}"


def _german_time(time: str) -> str:
    """Of a month, a day or a time in ISO form."""
    day, _, clock = time.partition("T")
    return f"{'.'.join(reversed(day.split('-')))} {clock}".strip() if len(day) > len("2026-07") else day
