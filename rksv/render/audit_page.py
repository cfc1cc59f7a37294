"""An audit's report as one page, for a business owner or tax adviser."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from datetime import datetime

from rksv._internal.text import counted
from rksv.audit.report import Report, Span, overview_of
from rksv.render.page import escape, page

_FIELDS = ("Normal 20 %", "Reduced 10 %", "Reduced 13 %", "Zero or other", "Special 19 / 4.9 %")
_COLOURS = ("#1f5fa8", "#e08a1e", "#2f9e77", "#8d95a3", "#a2479b")
_WIDTH, _LEFT = 880, 90
_MAX_CHARTED_MONTHS = 360


def audit_page(report: Report) -> bytes:
    first, last = overview_of(report).period
    period = f", {first[:10]} to {last[:10]}" if first else ""
    sections = (
        f'<p class="quiet">{counted(report.receipts, "receipt")}{period}</p>',
        _verdict(report),
        _findings(report),
        _turnover(report),
        _outages(report),
    )
    return page(f"Audit of the cash register {report.register or '(unknown)'}", "\n".join(sections))


def _euros(cents: int) -> str:
    return f"{'-' * (cents < 0)}{abs(cents) // 100:,}".replace(",", ".") + f",{abs(cents) % 100:02d}"


def _table(head: Sequence[str], rows: Iterable[Sequence[str]], classes: Sequence[str], foot: Sequence[str] = ()) -> str:
    def row(cells: Sequence[str], tag: str = "td") -> str:
        pairs = zip(cells, classes, strict=True)
        return "<tr>" + "".join(f'<{tag} class="{name}">{cell}</{tag}>' for cell, name in pairs) + "</tr>\n"

    footer = f"<tfoot>{row(foot)}</tfoot>" if foot else ""
    return f'<div class="scroll"><table><thead>{row(head, "th")}</thead>{"".join(map(row, rows))}{footer}</table></div>'


def _verdict(report: Report) -> str:
    errors = sum(finding.severity == "error" for finding in report.findings)
    warnings = counted(len(report.findings) - errors, "warning")
    if report.valid:
        box = f'<div class="verdict good"><strong>Valid</strong>No errors, {warnings}.</div>'
    else:
        box = (
            f'<div class="verdict bad"><strong>Not valid</strong>{counted(errors, "error")}, {warnings}.'
            " Show this page to the maker of the till.</div>"
        )
    checked = (
        f"{counted(report.signatures_checked, 'signature')} and {counted(report.counters_checked, 'turnover counter')}"
    )
    unchecked = "".join(f"<li>{escape(each)}</li>" for each in report.unchecked)
    return f"{box}<p>Checked: {checked}.{' Not checked:' if unchecked else ''}</p><ul>{unchecked}</ul>"


def _findings(report: Report) -> str:
    if not report.findings:
        return ""
    rows = (
        (
            f'<span class="{each.severity}">{each.severity}</span>',
            f"{each.position}",
            escape(each.number or ""),
            each.code,
            escape(each.message),
        )
        for each in report.findings
    )
    head = ("Severity", "Position", "Receipt", "Code", "What is wrong")
    return "<h2>Findings</h2>" + _table(head, rows, ("", "figure", "text", "", "text"))


def _turnover(report: Report) -> str:
    months = dict(sorted(overview_of(report).months.items()))
    if not months:
        return "<h2>Turnover</h2><p>There are no sales.</p>"
    totals = [sum(column) for column in zip(*months.values(), strict=True)]
    rows = ((month, *map(_euros, (*cents, sum(cents)))) for month, cents in months.items())
    foot = ("Total", *map(_euros, (*totals, sum(totals))))
    caveat = "" if report.valid else " Receipts that are unreadable or were changed after signing are left out."
    return (
        f'<h2>Turnover by month</h2><p class="quiet">Gross, in euros, after stornos and without training.{caveat}</p>'
        + _chart(months)
        + _table(("Month", *_FIELDS, "Total"), rows, ("", *["figure"] * 6), foot)
    )


def _chart(months: dict[str, list[int]]) -> str:
    first, last = (int(month[:4]) * 12 + int(month[5:]) - 1 for month in (min(months), max(months)))
    names = [
        f"{index // 12:04d}-{index % 12 + 1:02d}" for index in range(max(first, last - _MAX_CHARTED_MONTHS), last + 1)
    ]
    high = max(sum(c for c in cents if c > 0) for cents in months.values())
    low = min(sum(c for c in cents if c < 0) for cents in months.values())
    span = max(high - low, 100)
    step: int = next(s for power in range(2, 70) for s in (10**power, 2 * 10**power, 5 * 10**power) if s * 5 >= span)
    top, bottom = max(-(-high // step), low >= 0) * step, low // step * step

    def y(cents: int) -> float:
        return 40 + 200 * (top - cents) / (top - bottom)

    parts = [
        f'<rect x="{_LEFT + index * 155}" y="6" width="12" height="12" fill="{colour}"/>'
        f'<text x="{_LEFT + index * 155 + 18}" y="16">{name}</text>'
        for index, (name, colour) in enumerate(zip(_FIELDS, _COLOURS, strict=True))
    ]
    for tick in range(bottom, top + 1, step):
        parts.append(f'<path d="M{_LEFT} {y(tick):.1f}H{_WIDTH}" stroke="{"#d8dce3" if tick else "#566072"}"/>')
        parts.append(f'<text x="{_LEFT - 8}" y="{y(tick) + 4:.1f}" text-anchor="end">{_euros(tick)[:-3]}</text>')
    pitch = (_WIDTH - _LEFT) / len(names)
    width = min(pitch * 0.7, 70)
    for index, month in enumerate(names):
        middle = _LEFT + pitch * (index + 0.5)
        ends = {True: 0, False: 0}
        for name, colour, cents in zip(_FIELDS, _COLOURS, months.get(month, ()), strict=False):
            start = ends[cents > 0]
            ends[cents > 0] += cents
            if cents:
                parts.append(
                    f'<rect x="{middle - width / 2:.1f}" y="{min(y(start), y(start + cents)):.1f}" width="{width:.1f}"'
                    f' height="{abs(y(start) - y(start + cents)):.1f}" fill="{colour}">'
                    f"<title>{month}, {name}: {_euros(cents)}</title></rect>"
                )
        if index % -(-len(names) // 12) == 0:
            parts.append(f'<text x="{middle:.1f}" y="260" text-anchor="middle">{month}</text>')
    return f'<svg viewBox="0 0 {_WIDTH + 20} 275" role="img" aria-label="Turnover by month">{"".join(parts)}</svg>'


def _seconds(start: str, end: str) -> float:
    return (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()


def _outages(report: Report) -> str:
    if not overview_of(report).outages:
        return "<h2>Outages</h2><p>No receipt was issued while the signing unit was down.</p>"
    rows = (
        (
            each.began.replace("T", " "),
            each.ended.replace("T", " ") or "not by the end of the export",
            f"{_seconds(each.began, each.ended or each.last) / 3600:.1f}".replace(".", ","),
            f"{each.receipts}",
        )
        for each in overview_of(report).outages
    )
    table = _table(
        ("First unsigned receipt", "Signed again", "Hours", "Unsigned receipts"), rows, ("", "", "figure", "figure")
    )
    overview = overview_of(report)
    return f"<h2>Outages of the signing unit</h2>{_time_line(overview.outages, *overview.period)}{table}"


def _time_line(outages: Sequence[Span], first: str, last: str) -> str:
    first, last = min(first, *(each.began for each in outages)), max(last, *(each.last for each in outages))
    scale = _WIDTH / max(_seconds(first, last), 1)
    marks = "".join(
        f'<rect x="{_seconds(first, each.began) * scale:.1f}" y="4" height="28" fill="#b3261e"'
        f' width="{max(_seconds(each.began, each.ended or each.last) * scale, 3):.1f}">'
        f"<title>{each.began}</title></rect>"
        for each in outages
    )
    return (
        f'<svg viewBox="0 0 {_WIDTH + 4} 60" role="img" aria-label="Outages over time">'
        f'<rect y="12" width="{_WIDTH}" height="12" fill="#bfe3cf"/>{marks}<text y="50">{first[:10]}</text>'
        f'<text x="{_WIDTH}" y="50" text-anchor="end">{last[:10]}</text></svg>'
    )
