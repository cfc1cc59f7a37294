"""Turnover by day and rate. A period is read once, and nothing outside it is."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from itertools import groupby
from typing import Any

from rksv.receipt import taxes, vienna
from rksv.receipt.amounts import to_euros
from rksv.receipt.model import Entry
from rksv.stores.ledger import Ledger


@dataclass(frozen=True)
class Turnover:
    """Euros by VAT rate, such as ``gross["4.9"]``. Net and tax are the sums of what the receipts print.

    ``"special"`` is 19 % or 4.9 % in a sale of sums. It is in ``gross`` alone.
    """

    receipts: int
    total: Decimal
    gross: Mapping[str, Decimal]
    net: Mapping[str, Decimal]
    tax: Mapping[str, Decimal]

    def to_dict(self) -> dict[str, Any]:
        rates = [
            {"rate": rate, "gross": str(gross), "net": _text(self.net.get(rate)), "tax": _text(self.tax.get(rate))}
            for rate, gross in self.gross.items()
        ]
        return {"receipts": self.receipts, "total": str(self.total), "rates": rates}


@dataclass(frozen=True)
class Totals(Turnover):
    """The turnover of a period or of one of its days: sales and stornos together, and each apart."""

    register: str
    first_day: date | None
    last_day: date | None
    sales: Turnover
    stornos: Turnover
    #: A period's days that have a sale or a storno. A day has none.
    days: Mapping[date, Totals]

    def to_dict(self) -> dict[str, Any]:
        """What ``rksv totals --json`` prints."""
        return {
            "register": self.register,
            "first_day": _text(self.first_day),
            "last_day": _text(self.last_day),
            **_figures(self),
            "days": [{"day": str(day), **_figures(totals)} for day, totals in self.days.items()],
        }


def _text(value: object) -> str | None:
    return None if value is None else str(value)


def _figures(totals: Totals) -> dict[str, Any]:
    return {**Turnover.to_dict(totals), "sales": totals.sales.to_dict(), "stornos": totals.stornos.to_dict()}


@dataclass
class _Tally:
    """In cents, which no decimal context rounds."""

    receipts: int = 0
    gross: Counter[str] = field(default_factory=Counter)
    tax: Counter[str] = field(default_factory=Counter)

    def add(self, entry: Entry) -> None:
        self.receipts += 1
        for share in taxes.split(entry)[1]:
            self.gross[share.rate] += share.gross
            if share.tax is not None:
                self.tax[share.rate] += share.tax


def _turnover(tallies: Iterable[_Tally]) -> Turnover:
    whole = _Tally()
    for tally in tallies:
        whole.receipts += tally.receipts
        whole.gross.update(tally.gross)
        whole.tax.update(tally.tax)
    gross, tax = ({rate: by[rate] for rate in taxes.RATES_IN_ORDER if rate in by} for by in (whole.gross, whole.tax))
    return Turnover(
        whole.receipts,
        to_euros(sum(gross.values())),
        {rate: to_euros(cents) for rate, cents in gross.items()},
        {rate: to_euros(gross[rate] - cents) for rate, cents in tax.items()},
        {rate: to_euros(cents) for rate, cents in tax.items()},
    )


def totals_of(ledger: Ledger, first_day: date | None, last_day: date | None) -> Totals:
    def totals(
        first: date | None, last: date | None, tallies: list[dict[str, _Tally]], days: dict[date, Totals]
    ) -> Totals:
        sales, stornos = [each["sale"] for each in tallies], [each["storno"] for each in tallies]
        return Totals(
            **vars(_turnover(sales + stornos)),
            register=ledger.setup.register,
            first_day=first,
            last_day=last,
            sales=_turnover(sales),
            stornos=_turnover(stornos),
            days=days,
        )

    entries = ledger.entries(ledger.period(*vienna.days(first_day, last_day)))
    counted = (entry for entry in entries if entry.kind in ("sale", "storno"))
    by_day: dict[date, dict[str, _Tally]] = {}
    for day, of_day in groupby(counted, lambda entry: entry.time[:10]):
        by_kind = by_day.setdefault(date.fromisoformat(day), {"sale": _Tally(), "storno": _Tally()})
        for entry in of_day:
            by_kind[entry.kind].add(entry)
    days = {day: totals(day, day, [by_kind], {}) for day, by_kind in by_day.items()}
    return totals(first_day, last_day, list(by_day.values()), days)
