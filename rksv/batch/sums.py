"""Recognising the rows of a table that add up other rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from operator import add

from rksv.batch.columns import Column
from rksv.batch.notation import Notation
from rksv.batch.records import BadRow, Cell
from rksv.errors import InputError
from rksv.receipt.amounts import NO_AMOUNTS, Cents
from rksv.receipt.sale import Order

_LABEL = re.compile(
    r"((zwischen|gesamt|tages|monats|end)?summen?|(ins)?gesamt(betrag|umsatz|ergebnis)?|ergebnis|tagesumsatz"
    r"|(grand |sub-?)?totals?|sum|übertrag|[Σ∑])($|[:. ])",
    re.IGNORECASE,
)


class Sums:
    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self._descriptive = [place for place, each in enumerate(columns) if each.role not in ("amount", "total")]
        self._all = self._training = self._at_last_total = NO_AMOUNTS
        self._rows = self._described = 0
        #: The latest row equals the sum of those above it, and nothing says whether that is chance.
        self.doubtful = False

    def add(self, order: Order, cells: Sequence[Cell], after_gap: bool) -> bool:
        """Count a row as a sale, unless it is an unlabelled totals row: then False."""
        described = any(cells[place] is not None for place in self._descriptive if place < len(cells))
        self.doubtful = False
        if not described and self._rows and any(order.cents) and order.cents in self._candidates():
            several_fields = order.cents.count(0) < 4
            hardly_chance = after_gap or self._rows >= (2 if several_fields else 3)
            stands_out = self._described == self._rows
            if hardly_chance and stands_out:
                self._at_last_total = self._all
                return False
            self.doubtful = hardly_chance or stands_out
        self._all = tuple(map(add, self._all, order.cents))
        if order.kind == "training":
            self._training = tuple(map(add, self._training, order.cents))
        self._rows += 1
        self._described += described
        return True

    def _candidates(self) -> list[Cents]:
        if self._training is NO_AMOUNTS and self._at_last_total is NO_AMOUNTS:
            return [self._all]
        return [
            tuple(a - b for a, b in zip(self._all, less, strict=True))
            for less in (NO_AMOUNTS, self._training, self._at_last_total)
        ]

    def is_labelled(self, cells: Sequence[Cell], notation: Notation) -> bool:
        """True for a totals row that says so. Raises ``BadRow`` if its sums are not this table's."""
        for cell in cells:
            if type(cell) is str and cell[0] > "9" and _LABEL.match(cell):
                break
        else:
            return False
        filled = [(column, cell) for column, cell in zip(self._columns, cells, strict=False) if cell is not None]
        labelled = {column.role for column, cell in filled if _LABEL.match(str(cell))}
        if labelled <= {"unknown", "ignored"} and any(
            each.role in ("number", "reference", "time") for each, _ in filled
        ):
            return False  # a sale whose description happens to begin with such a word
        given: dict[int, int] = {}
        try:
            for column, cell in filled:
                if column.role == "amount" and not _LABEL.match(str(cell)):
                    given[column.field] = given.get(column.field, 0) + notation.cents(cell)
        except InputError as error:
            raise BadRow(f"in this totals row, {error}") from None
        if not any(all(sums[field] == cents for field, cents in given.items()) for sums in self._candidates()):
            raise BadRow("it looks like a totals row, but the rows above add up to something else; is one missing?")
        self._at_last_total, self.doubtful = self._all, False
        return True
