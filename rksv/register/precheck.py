"""Trying a whole batch against the chain before any of it is signed."""

from __future__ import annotations

import marshal
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from itertools import islice
from typing import NamedTuple

from rksv.chain import rules
from rksv.chain.head import Head
from rksv.chain.retries import Earlier, Planned
from rksv.errors import InputError, StoreError
from rksv.receipt.model import Entry
from rksv.receipt.sale import Order
from rksv.stores.contract import PAGE
from rksv.stores.ledger import Ledger


class Accepted(NamedTuple):
    #: What the order would become, or the receipt that it repeats.
    receipt: Entry | Planned
    replayed: bool


Verdict = Accepted | InputError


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
        for column in ("number", "reference"):
            values = [key for order in orders if (key := getattr(order, column))]
            sql = f"SELECT fields FROM planned WHERE {column} IN ({', '.join('?' * len(values))})"
            yield from (Planned(*marshal.loads(row[0])) for row in self._db.execute(sql, values))

    def close(self) -> None:
        self._db.close()


def precheck(
    ledger: Ledger, orders: Iterable[Order], clock: Callable[[], int], *, distinct: bool = False
) -> Iterator[Verdict]:
    """``distinct`` promises that no two orders share a key, and that all of them have a number or none."""
    head, rest = ledger.read().head, iter(orders)
    series = head.series
    try:
        with closing(_Plan()) as plan:
            while page := list(islice(rest, PAGE)):
                earlier: Earlier[Entry | Planned] = Earlier(ledger.sharing_a_key(page))
                for receipt in () if distinct else plan.find(page):
                    earlier.add(receipt)
                planned, now = [], clock()
                for order in page:
                    try:
                        if found := earlier.match(order):
                            yield Accepted(found, True)
                            continue
                        (time, instant, clock_read), total = rules.admit(ledger.setup, head, order, now)
                    except InputError as error:
                        yield error
                        continue
                    number, numbered_by = (
                        (order.number, "till") if order.number else (str(series.next_number), "register")
                    )
                    receipt = Planned(
                        number, order.reference, order.kind, order.cents, time, instant, order.lines, numbered_by
                    )
                    series = series.after(number, given=numbered_by == "till")
                    head = Head("", 0, total, time, max(instant, head.instant), clock_read)
                    if not distinct:
                        earlier.add(receipt)
                        planned.append(receipt)
                    yield Accepted(receipt, False)
                plan.add(planned)
    except sqlite3.Error as error:
        raise StoreError(f"cannot check the batch in a temporary file: {error}") from None
