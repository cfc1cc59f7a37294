"""From one row's cells to an order."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal

from rksv._internal.text import quoted
from rksv.batch.columns import KIND_OF, Column, holds_counts, simplified
from rksv.batch.notation import Notation, looks_like_amount
from rksv.errors import InputError
from rksv.receipt import ids
from rksv.receipt.amounts import FIELDS, Cents, format_cents
from rksv.receipt.model import Kind
from rksv.receipt.sale import SALE_KINDS, Order

#: Trimmed text, a number that the file stores as one, or None for nothing.
Cell = str | Decimal | None
_MAX_STRANGERS = 1000


class BadRow(InputError):
    """``args`` are the causes, each with its column."""

    def __str__(self) -> str:
        return "; ".join(self.args)


class Strangers:
    """The columns that mean nothing to us. Text is harmless; amounts may be turnover that would go missing."""

    def __init__(self) -> None:
        self._filled: Counter[str] = Counter()
        self._numeric: Counter[str] = Counter()

    def see(self, name: str, cell: Cell) -> None:
        if name in self._filled or len(self._filled) < _MAX_STRANGERS or looks_like_amount(cell):
            self._filled[name] += 1
            if looks_like_amount(cell) and not (str(cell).isdigit() and holds_counts(name)):
                self._numeric[name] += 1

    def of_amounts(self) -> list[str]:
        return [name for name, count in self._numeric.items() if 2 * count >= self._filled[name]]

    def problems(self) -> list[str]:
        return [
            f"the column {quoted(name)} holds amounts but is no VAT field;"
            f" rename it, or pass --ignore-column {quoted(name)}"
            for name in self.of_amounts()
        ]

    def of_text(self) -> list[str]:
        amounts = set(self.of_amounts())
        return [name for name in self._filled if name not in amounts]


def _identifier(cell: str | Decimal) -> str:
    text = str(cell)
    if re.fullmatch(r"[0-9][.,][0-9]+E\+[0-9]+", text):
        raise InputError(f"{quoted(text)} has been rounded by a spreadsheet; format that column as text")
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


def to_order(
    columns: Sequence[Column],
    cells: Sequence[Cell],
    notation: Notation,
    strangers: Strangers,
    lines: tuple[str, Cents] | None = None,
) -> Order:
    """Raises ``BadRow`` with everything that is wrong."""
    cents = [0, 0, 0, 0, 0]
    kind: Kind = "sale"
    number = reference = time = None
    has_amount = False
    problems: list[str] = []
    totals: list[tuple[Column, int]] = []
    when: list[tuple[Column, Cell]] = []
    for column, cell in zip(columns, cells, strict=False):
        if cell is None:
            continue
        role = column.role
        try:
            if role == "amount":
                has_amount = True
                cents[column.field] += notation.cents(cell)
            elif role == "reference":
                reference = ids.check_reference(_identifier(cell))
            elif role == "number":
                number = ids.check_number(_identifier(cell))
            elif role == "kind":
                kind = _kind(cell)
            elif role == "time":
                when.append((column, cell))
            elif role == "date":
                when.insert(0, (column, cell))
            elif role == "total":
                totals.append((column, notation.cents(cell)))
            elif role == "unknown":
                strangers.see(column.name, cell)
        except InputError as error:
            problems.append(f"column {quoted(column.name)}: {error}")
    if when:
        try:
            time = notation.time(when[0][1] if len(when) == 1 else _joined(str(when[0][1]), str(when[1][1])))
        except InputError as error:
            problems.append(f"column {' and '.join(quoted(column.name) for column, _ in when)}: {error}")
    if lines:
        if has_amount and tuple(cents) != lines[1]:
            problems.append("its lines do not add up to its sums")
        cents = list(lines[1])
    elif not has_amount:
        problems.append(f"it has no amount in any of {', '.join(FIELDS)}; write 0,00 if that is meant")
    for column, total in () if problems else totals:
        if total != sum(cents):
            sums = f"{format_cents(total)}, but the row's amounts add up to {format_cents(sum(cents))}"
            problems.append(f"column {quoted(column.name)}: the total is {sums}")
    if problems:
        raise BadRow(*problems)
    return Order(kind, tuple(cents), number, reference, time, lines[0] if lines else None)


def _kind(cell: str | Decimal) -> Kind:
    kind = KIND_OF.get(str(cell)) or KIND_OF.get(simplified(str(cell)))
    if kind is None:
        raise InputError(f"the kind {quoted(cell)} is none of {', '.join(SALE_KINDS)}")
    return kind


def _joined(day: str, clock: str) -> str:
    """Spreadsheets give a bare date the time 00:00, and some repeat the date beside the time."""
    day = re.sub(r"[T ]0?0:00(:00)?$", "", day)
    return clock if clock.startswith(day) else f"{day} {clock}"
