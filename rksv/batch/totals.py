"""The turnover of a batch by VAT rate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from decimal import Decimal

from rksv.batch.columns import Column
from rksv.receipt import lines, taxes
from rksv.receipt.amounts import FIELDS, NO_AMOUNTS, to_euros
from rksv.receipt.sale import Order

_SPECIAL = FIELDS.index(taxes.SPECIAL)


class Totals:
    def __init__(self, columns: Sequence[Column]) -> None:
        named = {each.rate for each in columns if each.field == _SPECIAL}
        #: 19 % and 4.9 % share a field. Only lines or the headers can say which is meant.
        self._special = (named.pop() if len(named) == 1 else "") or taxes.SPECIAL
        self._cents: Counter[str] = Counter()

    def add(self, orders: Iterable[Order]) -> None:
        sums = [NO_AMOUNTS]
        for order in orders:
            if order.kind == "training":
                continue
            if order.cents[_SPECIAL] and order.lines:
                for share in taxes.shares_of("", lines.decode(order.lines), order.cents):
                    self._cents[share.rate] += share.gross
            else:
                sums.append(order.cents)
        for rate, column in zip(taxes.RATE_OF_FIELD, zip(*sums, strict=True), strict=True):
            self._cents[self._special if rate == taxes.SPECIAL else rate] += sum(column)

    def by_rate(self) -> dict[str, Decimal]:
        return {rate: to_euros(self._cents[rate]) for rate in taxes.RATES_IN_ORDER if self._cents[rate]}
