"""Running sums of the sales in a file, and what a row of totals could make of them."""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

from rksv.batch.rows import Row
from rksv.receipt.amounts import Cents

_RATES_OF_FIELD = ((20,), (10,), (13,), (0,), (19, 4.9))


class Sums:
    def __init__(self) -> None:
        self.cents = [0, 0, 0, 0, 0]
        #: How many sales have added to each field.
        self.terms = [0, 0, 0, 0, 0]
        self.gross = 0
        self.sales = 0
        self.without: tuple[str, ...] = ()

    def copy(self) -> Sums:
        other = copy(self)
        other.cents, other.terms = self.cents[:], self.terms[:]
        return other

    def is_part(self, row: Row) -> bool:
        """The row gives their sum, net or tax, of all rates or of each."""
        slack = 1 + self.sales // 2
        for choice in (0, -1):
            rates = [each[choice] for each in _RATES_OF_FIELD]
            tax = [cents * rate / (100 + rate) for cents, rate in zip(self.cents, rates, strict=True)]
            net = [cents - each for cents, each in zip(self.cents, tax, strict=True)]
            for parts, off in ((self.cents, 0), (tax, slack), (net, slack)):
                given = [(cents, part) for cents, part in zip(row.cents or (), parts, strict=False) if cents]
                if len(given) > 1:
                    if all(abs(cents - part) <= off for cents, part in given):
                        return True
                elif any(part and abs((row.gross or 0) - part) <= off for part in (*parts, sum(parts))):
                    return True
        return False


class Match(NamedTuple):
    sums: Sums
    #: How many sales the row adds up.
    terms: int
    #: It gives all of their turnover, and not only that of some rates.
    is_whole: bool


class Tally:
    """Tills differ in whether a total counts training and stornos, so each way is kept."""

    def __init__(self) -> None:
        self.all = Sums()
        self._ways = [self.all]
        self._kinds = {"sale"}

    def add(self, kind: str, cents: Cents) -> None:
        if kind not in self._kinds:
            self._kinds.add(kind)
            for way in [each.copy() for each in self._ways]:
                way.without += (kind,)
                self._ways.append(way)
        for way in self._ways:
            if kind not in way.without:
                way.sales += 1
                for field, amount in enumerate(cents):
                    if amount:
                        way.cents[field] += amount
                        way.terms[field] += 1
                        way.gross += amount

    def with_sale(self, kind: str, cents: Cents) -> Tally:
        more = Tally()
        more._kinds, more._ways = set(self._kinds), [way.copy() for way in self._ways]
        more.all = more._ways[0]
        more.add(kind, cents)
        return more

    def may_match(self, row: Row) -> bool:
        """A quick test that nearly all sales fail."""
        largest = max(row.cents or (0,), key=abs)
        return any(way.sales > 1 and (largest in way.cents or row.gross == way.gross) for way in self._ways)

    def has_gross(self, gross: int) -> bool:
        return any(way.gross == gross for way in self._ways)

    def has_part(self, row: Row) -> bool:
        return any(way.is_part(row) for way in self._ways)

    def match(self, row: Row) -> Match | None:
        gross, cents = row.gross, row.cents or ()
        largest = max(cents, key=abs, default=0)
        partial = None
        for way in self._ways:
            if way.sales and (gross == way.gross or (largest and largest in way.cents)):
                fields = [field for field, amount in enumerate(cents) if amount]
                agrees = all(cents[field] == way.cents[field] for field in fields)
                if gross == way.gross and (agrees or len(fields) == 1):
                    return Match(way, way.sales, True)
                if agrees:
                    partial = partial or Match(way, max(way.terms[field] for field in fields), False)
        return partial
