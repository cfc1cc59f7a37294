"""The geometry of the two charts in an audit's report."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from rksv.audit.overview import Span

WIDTH, LEFT = 880, 90
_TOP, _HEIGHT = 40, 200
_MAX_MONTHS, _MAX_LABELS = 360, 12


class Bar(NamedTuple):
    month: str
    field: int
    cents: int
    x: float
    y: float
    width: float
    height: float


class Turnover(NamedTuple):
    bars: list[Bar]
    #: The height of each amount on the axis, and the middle of each month that is named.
    ticks: dict[int, float]
    labels: dict[str, float]


class Mark(NamedTuple):
    began: str
    x: float
    width: float


def turnover(months: dict[str, list[int]]) -> Turnover:
    first, last = (int(month[:4]) * 12 + int(month[5:]) - 1 for month in (min(months), max(months)))
    names = [f"{index // 12:04d}-{index % 12 + 1:02d}" for index in range(max(first, last - _MAX_MONTHS), last + 1)]
    high = max(sum(c for c in cents if c > 0) for cents in months.values())
    low = min(sum(c for c in cents if c < 0) for cents in months.values())
    span = max(high - low, 100)
    step: int = next(s for power in range(2, 70) for s in (10**power, 2 * 10**power, 5 * 10**power) if s * 5 >= span)
    top, bottom = max(-(-high // step), low >= 0) * step, low // step * step

    def y(cents: int) -> float:
        return round(_TOP + _HEIGHT * (top - cents) / (top - bottom), 1)

    pitch = (WIDTH - LEFT) / len(names)
    width = round(min(pitch * 0.7, 70), 1)
    chart = Turnover([], {tick: y(tick) for tick in range(bottom, top + 1, step)}, {})
    for index, month in enumerate(names):
        middle = LEFT + pitch * (index + 0.5)
        ends = {True: 0, False: 0}
        for field, cents in enumerate(months.get(month, ())):
            upper, lower = sorted((y(ends[cents > 0]), y(ends[cents > 0] + cents)))
            ends[cents > 0] += cents
            if cents:
                chart.bars.append(
                    Bar(month, field, cents, round(middle - width / 2, 1), upper, width, round(lower - upper, 1))
                )
        if index % -(-len(names) // _MAX_LABELS) == 0:
            chart.labels[month] = round(middle, 1)
    return chart


def _seconds(start: str, end: str) -> float:
    return (datetime.fromisoformat(end) - datetime.fromisoformat(start)).total_seconds()


def hours(outage: Span) -> float:
    return _seconds(outage.began, outage.ended or outage.last) / 3600


def time_line(outages: Sequence[Span], first: str, last: str) -> list[Mark]:
    times = [time for time in (first, last, *(time for each in outages for time in (each.began, each.last))) if time]
    first = min(times)
    scale = WIDTH / max(_seconds(first, max(times)), 1)
    return [
        Mark(each.began, round(_seconds(first, each.began) * scale, 1), round(max(hours(each) * 3600 * scale, 3), 1))
        for each in outages
    ]
