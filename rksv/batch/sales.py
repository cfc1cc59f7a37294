"""A file's sales in the order of time, and what can only be judged of them together."""

from __future__ import annotations

import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from datetime import datetime
from typing import Any

from rksv._internal.spool import Spool
from rksv._internal.text import quoted
from rksv.batch.choices import PositiveStornos
from rksv.batch.findings import Findings
from rksv.batch.grouping import FileSale
from rksv.errors import StoreError
from rksv.receipt import lines, vienna
from rksv.receipt.amounts import Cents, format_cents

_MAX_RETURNS = 50_000


def without_zeros(key: str) -> str:
    """As a spreadsheet would save it."""
    return (key.lstrip("0") or "0") if key.isdigit() else key


class Sales:
    """Kept on disk. Add all, ``finish``, iterate as often as needed, and close."""

    def __init__(self, positive_stornos: PositiveStornos | None, findings: Findings) -> None:
        self._positive_stornos, self._findings = positive_stornos, findings
        #: Plain tuples are written and read several times faster than named ones.
        self._spool: Spool[tuple[Any, ...]] = Spool()
        self.with_number = self.with_reference = self.with_key = 0
        #: Whether a number or reference begins with a zero.
        self.has_padded_keys = False
        #: The last number and reference, as long as each has been greater than the one before, so that none repeats.
        self._rising: list[tuple[int, str]] | None = [(0, ""), (0, "")]
        #: How many are made of several rows, and the first of them.
        self.joined = 0
        self.first_joined: FileSale | None = None
        self._stornos_to_settle = False
        self.with_time = 0
        self._latest: datetime | None = None
        self._steps: set[str] = set()

    def add(self, sale: FileSale) -> None:
        self._spool.append(sale[:])
        if sale.number or sale.reference:
            self.with_key += 1
            self.with_number += sale.number is not None
            self.with_reference += sale.reference is not None
            self._watch_keys(sale)
        if sale.last_place:
            self.joined += 1
            self.first_joined = self.first_joined or sale
        if sale.kind == "storno" and sum(sale.cents) > 0:
            self._stornos_to_settle = True
        if sale.time:
            self.with_time += 1
            if self._latest and sale.time != self._latest and "forward" not in self._steps:
                before, now = vienna.instants(self._latest), vienna.instants(sale.time)
                if before and now:
                    self._steps.add("back" if max(now) < min(before) else "forward" if min(now) > max(before) else "")
            self._latest = sale.time

    def _watch_keys(self, sale: FileSale) -> None:
        for at, key in enumerate((sale.number, sale.reference)):
            if not key:
                continue
            if key[0] == "0":
                self.has_padded_keys, key = True, without_zeros(key)
            if self._rising and (rank := (len(key), key)) > self._rising[at]:
                self._rising[at] = rank
            else:
                self._rising = None

    @property
    def is_newest_first(self) -> bool:
        return self.with_time == len(self._spool) and self._steps - {""} == {"back"}

    def __len__(self) -> int:
        return len(self._spool)

    def __iter__(self) -> Iterator[FileSale]:
        return map(FileSale._make, reversed(self._spool) if self.is_newest_first else self._spool)

    def is_ascii(self) -> bool:
        """In all the text that would be stored."""
        return all(f"{each.number}{each.reference}".isascii() and "\\u" not in (each.lines or "") for each in self)

    def finish(self) -> None:
        if self._stornos_to_settle:
            self._settle_stornos()
        if not self._rising:
            try:
                self._refuse_repeated_keys()
            except sqlite3.Error as error:
                raise StoreError(f"cannot check the batch in a temporary file: {error}") from None

    def close(self) -> None:
        self._spool.close()

    def _settle_stornos(self) -> None:
        """One that is positive has mostly lost its minus, unless it takes back a sale that was negative."""
        returns: Counter[Cents] = Counter()
        settled: Spool[tuple[Any, ...]] = Spool()
        for sale in self:
            total, negated = sum(sale.cents), tuple(-each for each in sale.cents)
            if sale.kind == "sale" and total < 0 and len(returns) < _MAX_RETURNS:
                returns[negated] += 1
            elif sale.kind == "storno" and total > 0:
                if returns[sale.cents]:
                    returns[sale.cents] -= 1
                elif self._positive_stornos == "negate":
                    sale = sale._replace(cents=negated, lines=sale.lines and lines.negated(sale.lines))
                elif self._positive_stornos is None:
                    self._findings.refuse(
                        sale.place,
                        f"this storno raises turnover by {format_cents(total)}; pass --positive-stornos negate"
                        " if such stornos lack their minus, or keep if they are right",
                    )
            settled.append(sale[:])
        self._spool.close()
        self._spool, self._steps = settled, set()

    def _refuse_repeated_keys(self) -> None:
        keys = (
            (what, without_zeros(key), sale.place)
            for sale in self
            for what, key in (("number", sale.number), ("reference", sale.reference))
            if key
        )
        with closing(sqlite3.connect("")) as database:  # a nameless file, so that memory stays flat
            database.execute("CREATE TABLE keys (what TEXT, key TEXT, place INTEGER)")
            database.executemany("INSERT INTO keys VALUES (?, ?, ?)", keys)
            for what, key, first, place in database.execute(
                "SELECT what, key, first, place FROM keys JOIN (SELECT what, key, MIN(place) AS first FROM keys"
                " GROUP BY key, what HAVING COUNT(*) > 1) USING (what, key) WHERE place > first ORDER BY place"
            ):
                self._findings.refuse(
                    place,
                    f"it repeats the {what} {quoted(key)} of {self._findings.unit} {first}; keep a receipt's rows"
                    f" together, give each receipt its own {what}, or pass --skip-row {place} if it is there twice",
                )
