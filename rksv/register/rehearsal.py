"""Trying a whole batch against the chain before any of it is signed."""

from __future__ import annotations

import marshal
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import islice

from rksv.errors import InputError, StoreError
from rksv.receipt.ids import series_value
from rksv.receipt.model import Entry
from rksv.receipt.sale import Order
from rksv.register import chain
from rksv.register.head import Head
from rksv.register.ledger import Ledger
from rksv.register.retries import Earlier, Planned, keys_of, stored_for
from rksv.stores.contract import PAGE

#: For each order: what it would become, the receipt that it repeats (True), or why it is refused.
Verdict = tuple[Entry | Planned, bool] | InputError


class _Plan:
    """The batch's own receipts so far, in a nameless database so that memory stays flat."""

    def __init__(self) -> None:
        self._db = sqlite3.connect("")
        self._db.execute("CREATE TABLE planned (number TEXT, reference TEXT, fields BLOB)")
        self._db.execute("CREATE INDEX by_number ON planned (number)")
        self._db.execute("CREATE INDEX by_reference ON planned (reference)")

    def add(self, receipts: list[Planned]) -> None:
        rows = ((each.number, each.reference, marshal.dumps(tuple(each))) for each in receipts)
        self._db.executemany("INSERT INTO planned VALUES (?, ?, ?)", rows)

    def find(self, orders: list[Order]) -> Iterator[Planned]:
        for column, values in zip(("number", "reference"), keys_of(orders), strict=True):
            sql = f"SELECT fields FROM planned WHERE {column} IN ({', '.join('?' * len(values))})"
            yield from (Planned(*marshal.loads(row[0])) for row in self._db.execute(sql, values))

    def close(self) -> None:
        self._db.close()


def rehearse(
    ledger: Ledger, orders: Iterable[Order], clock: Callable[[], int], *, distinct: bool = False
) -> Iterator[Verdict]:
    """``distinct`` promises that no order has a number and that no two share a reference."""
    head, rest = ledger.read()[0], iter(orders)
    try:
        with closing(_Plan()) as plan:
            while page := list(islice(rest, PAGE)):
                earlier: Earlier[Entry | Planned] = Earlier(stored_for(ledger, page))
                for receipt in () if distinct else plan.find(page):
                    earlier.add(receipt)
                planned, now = [], clock()
                for order in page:
                    try:
                        if found := earlier.match(order):
                            yield found, True
                            continue
                        time, instant, total = chain.admit(ledger.setup, head, order, now)
                    except InputError as error:
                        yield error
                        continue
                    number = order.number or str(head.next_number)
                    receipt = Planned(number, order.reference, order.kind, order.cents, time, instant)
                    next_number = max(head.next_number, series_value(number) + 1)
                    head = Head("", 0, total, time, max(instant, head.instant), now, next_number)
                    earlier.add(receipt)
                    planned.append(receipt)
                    yield receipt, False
                if not distinct:
                    plan.add(planned)
    except sqlite3.Error as error:
        raise StoreError(f"cannot check the batch in a temporary file: {error}") from None
