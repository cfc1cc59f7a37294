"""Which rows version 0.1.0 took for sales. Its references rest on that, so these rules must never change."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from operator import add, sub

from rksv._internal.spool import Spool
from rksv.batch.columns import Column, fixed_column
from rksv.batch.grouping import FileSale
from rksv.batch.notation import Cell, Notation
from rksv.batch.rows import Row, read_row
from rksv.receipt.amounts import NO_AMOUNTS

_LABEL = re.compile(
    r"((zwischen|gesamt|tages|monats|end)?summen?|(ins)?gesamt(betrag|umsatz|ergebnis)?|ergebnis|tagesumsatz"
    r"|(grand |sub-?)?totals?|sum|übertrag|[Σ∑])($|[:. ])",
    re.IGNORECASE,
)


class ReleasedReading:
    """Only files that it signed matter, so nothing is refused here. Close it."""

    def __init__(self, notation: Notation) -> None:
        self._notation = notation
        self._sales: Spool[FileSale] = Spool()
        self._columns: tuple[Sequence[Column], list[Column]] = ((), [])
        self._all = self._training = self._at_last_total = NO_AMOUNTS
        self._all_described = True

    def __iter__(self) -> Iterator[FileSale]:
        return iter(self._sales)

    def close(self) -> None:
        self._sales.close()

    def add_object(self, row: Row) -> None:
        self._add(self._read(row.place, row.columns, row.cells))

    def add_row(self, place: int, columns: Sequence[Column], cells: Sequence[Cell], after_gap: bool) -> None:
        row = self._read(place, columns, cells)
        roles = {column.role for column, _ in row.filled()}
        labelled = {column.role for column, cell in row.filled() if _LABEL.match(str(cell))}
        is_described = bool(roles - {"gross", "total"})
        is_labelled = labelled and not (labelled == {"unread"} and roles & {"number", "reference", "time"})
        if is_labelled or (not is_described and self._is_unlabelled_total(row, after_gap)):
            self._at_last_total = self._all
        elif row.cents is not None:
            self._add(row)
            self._all = tuple(map(add, self._all, row.cents))
            if row.kind == "training":
                self._training = tuple(map(add, self._training, row.cents))
            self._all_described &= is_described

    def _is_unlabelled_total(self, row: Row, after_gap: bool) -> bool:
        cents = row.cents or NO_AMOUNTS
        sums = [tuple(map(sub, self._all, less)) for less in (NO_AMOUNTS, self._training, self._at_last_total)]
        hardly_chance = after_gap or len(self._sales) >= (2 if cents.count(0) < 4 else 3)
        return any(cents) and cents in sums and hardly_chance and self._all_described

    def _read(self, place: int, columns: Sequence[Column], cells: Sequence[Cell]) -> Row:
        if columns is not self._columns[0]:
            known = [
                Column(each.name, "unread") if each.role == "ignored" else fixed_column(each.name) for each in columns
            ]
            self._columns = (columns, known)
        return read_row(place, self._columns[1], cells, self._notation, False)

    def _add(self, row: Row) -> None:
        if row.cents is not None:
            self._sales.append(FileSale(row.place, row.kind or "sale", row.cents, row.number, row.reference, row.time))
