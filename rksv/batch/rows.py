"""What the cells of one row say, before anything is known of its neighbours."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import datetime
from decimal import Decimal
from functools import lru_cache, reduce

from rksv._internal.text import quoted
from rksv.batch import items, words
from rksv.batch.columns import Column
from rksv.batch.notation import Cell, Notation
from rksv.errors import InputError
from rksv.receipt import ids
from rksv.receipt.amounts import FIELDS, NO_AMOUNTS, Cents, field_of_rate, to_cents, to_euros
from rksv.receipt.lines import Line, cents_of
from rksv.receipt.model import Kind
from rksv.receipt.sale import SALE_KINDS
from rksv.receipt.taxes import RATE_OF_FIELD, SPECIAL

_MAX_KNOWN_ITEMS = 2000
_ROUNDED = re.compile(r"[0-9][.,][0-9]+E\+[0-9]+")
#: Stands for an item's text where the table has none. Such a line is counted, but not stored.
NO_TEXT = "?"


class BadRow(InputError):
    """``args`` are the causes, each with its column."""

    def __str__(self) -> str:
        return "; ".join(self.args)


class Row:
    """A row of a table or a JSON object. It may be a sale, an item of one, a total or a remark."""

    kind: Kind | None = None
    number: str | None = None
    reference: str | None = None
    #: An order's or a transaction's id, which is the reference if there is no other key.
    id: str | None = None
    #: The first of those three that it has.
    key: str | None = None
    time: datetime | None = None
    text: str | None = None
    #: None unless it has money at a known rate.
    cents: Cents | None = None
    #: Money at no rate, which must be the sum of the row, of its receipt, or of other rows.
    totals: tuple[tuple[Column, int], ...] = ()
    lines: Sequence[Line] = ()
    #: Those of a JSON object, which is a whole sale.
    stored_lines: str | None = None
    #: The cells that do not go into the receipt.
    others: tuple[tuple[Column, Cell], ...] = ()
    #: What is wrong with it if it is a sale.
    faults: tuple[str, ...] = ()
    after_gap = False
    #: Its amount rests on a price, and perhaps on a quantity of 1 that nobody has given.
    is_priced = lacks_quantity = False

    def __init__(self, place: int, columns: Sequence[Column], cells: Sequence[Cell]) -> None:
        self.place = place
        self.columns = columns
        self.cells = cells

    @property
    def gross(self) -> int | None:
        return sum(self.cents) if self.cents is not None else self.totals[0][1] if self.totals else None

    def filled(self) -> list[tuple[Column, str | Decimal]]:
        return [(column, cell) for column, cell in zip(self.columns, self.cells, strict=False) if cell is not None]


def identifier(cell: str | Decimal) -> str:
    text = str(cell)
    if "E+" in text and _ROUNDED.fullmatch(text):
        raise InputError(f"{quoted(text)} has been rounded by a spreadsheet; format that column as text")
    return text[:-2] if text.endswith(".0") and text[:-2].isdigit() else text


# The rows of one receipt repeat its keys.
@lru_cache(maxsize=4)
def _number(text: str) -> str:
    return ids.check_number(identifier(text))


@lru_cache(maxsize=4)
def _reference(text: str) -> str:
    return ids.check_reference(identifier(text))


def read_row(
    place: int,
    columns: Sequence[Column],
    cells: Sequence[Cell],
    notation: Notation,
    of_items: bool,
    of_lines: Cents | None = None,
) -> Row:
    """``of_lines`` are the sums of a JSON object's own list of lines."""
    row = Row(place, columns, cells)
    cents: list[int] | None = None
    later: list[tuple[Column, str | Decimal]] = []
    when: list[tuple[Column, str | Decimal]] = []
    for column, cell in zip(columns, cells, strict=False):
        if cell is None:
            continue
        role = column.role
        try:
            if role == "gross":
                amount = notation.cents(cell)
                cents = cents or [0, 0, 0, 0, 0]
                cents[column.field] += amount
            elif role == "reference":
                row.reference = _reference(str(cell))
            elif role == "number":
                row.number = _number(str(cell))
            elif role == "kind" or role == "flag":
                row.kind = _kind(column, str(cell), row.kind)
            elif role == "text":
                row.text = str(cell)
                if not of_items:
                    row.others += ((column, cell),)
            elif role == "unread" or role == "ignored":
                row.others += ((column, cell),)
            elif role == "time":
                when.append((column, cell))
            elif role == "date":
                when.insert(0, (column, cell))
            elif role == "id":
                row.id = _reference(str(cell))
            elif role == "total":
                row.totals += ((column, notation.cents(cell)),)
            else:
                later.append((column, cell))
        except InputError as error:
            advice = f"; pass --skip-row {place} if it is no sale" if role in ("kind", "flag") and place else ""
            if advice and role == "flag":
                advice += f", or --ignore-column {quoted(column.name)} if that column does not give the kind"
            row.faults += (f"column {quoted(column.name)}: {error}{advice}",)
    row.key = row.number or row.reference or row.id
    if cents is not None:
        row.cents = tuple(cents)
    elif of_lines:
        row.cents = of_lines
    if when:
        try:
            row.time = notation.time(*(cell for _, cell in when))
        except InputError as error:
            row.faults += (f"column {' and '.join(quoted(column.name) for column, _ in when)}: {error}",)
    if later:
        try:
            (_read_known_item if of_items else _read_net_and_tax)(row, later, notation)
        except InputError as error:
            row.faults += (str(error),)
    return row


def _kind(column: Column, cell: str, so_far: Kind | None) -> Kind | None:
    kind = words.kind_of(cell) or (
        "sale" if column.given and words.is_settled(cell) and column.role == "kind" else None
    )
    if column.role == "flag" and kind is None:
        if cell.casefold() in words.NO:
            return so_far
        if cell.casefold() not in words.YES:
            raise InputError(f"{quoted(cell)} is neither yes nor no")
        kind = words.kind_of(re.sub("^ist?", "", words.simplified(column.name)))
    if kind is None:
        raise InputError(f"the kind {quoted(cell)} is none of {', '.join(SALE_KINDS)}")
    if so_far not in (None, "sale", kind) and kind != "sale":
        raise InputError(f"it cannot be both {so_far} and {kind}")
    return so_far if kind == "sale" and so_far else kind


def _read_known_item(row: Row, cells: list[tuple[Column, str | Decimal]], notation: Notation) -> None:
    """A shop sells the same things over and over."""
    key = (row.text, row.totals, *cells)
    if (known := notation.items.get(key)) is not None:
        row.lines, row.cents, row.is_priced, row.lacks_quantity = known
        return
    _read_item(row, cells, notation)
    if row.lines and not row.faults:
        if len(notation.items) >= _MAX_KNOWN_ITEMS:
            notation.items.clear()
        notation.items[key] = (row.lines, row.cents, row.is_priced, row.lacks_quantity)


def _read_item(row: Row, cells: list[tuple[Column, str | Decimal]], notation: Notation) -> None:
    figures: dict[str, Decimal] = {}
    rate = unit = None
    faults = len(row.faults)
    for column, cell in cells:
        role = column.role
        try:
            if role == "rate":
                rate = items.rate_of(str(cell))
            elif role == "unit":
                unit = str(cell)
            elif role == "quantity" and not str(cell).isdigit() and (parts := items.QUANTITY.fullmatch(str(cell))):
                figures[role] = notation.number(cell if isinstance(cell, Decimal) else parts[1])
                unit = unit or parts[2]
            elif role == "amount":
                figures[role] = to_euros(amount := notation.cents(cell))
                amount_column = column
            else:
                figures[role] = notation.number(
                    str(cell).rstrip("% ") if role == "discount" and "%" in str(cell) else cell
                )
        except InputError as error:
            row.faults += (f"column {quoted(column.name)}: {error}",)
    if rate is None:
        is_article = "quantity" in figures and row.text and not words.label_of(row.text)
        if "amount" in figures:
            row.totals = ((amount_column, amount), *row.totals)
        elif (
            not row.totals and not is_article and figures.keys() - {"quantity"} in ({"price"}, {"net", "tax"})
        ):  # where else would a total stand
            figures.pop("quantity", None)
            row.totals = ((cells[-1][0], to_cents(reduce(items.EXACT.add, figures.values()))),)
        elif not row.totals and figures.keys() - {"quantity"} and not row.faults:
            raise InputError("it has no VAT rate")
        return
    if row.totals:
        figures["total"] = to_euros(row.totals[0][1])
    if len(row.faults) == faults:
        line = items.line_of(row.text or NO_TEXT, rate, unit, figures)
        row.lines, row.cents = (line,), cents_of(line)
        row.is_priced = figures.keys() <= {"price", "quantity"}
        row.lacks_quantity = row.is_priced and "quantity" not in figures


def _read_net_and_tax(row: Row, cells: list[tuple[Column, str | Decimal]], notation: Notation) -> None:
    """Of a table with columns for each rate."""
    by_rate: dict[str, dict[str, Decimal]] = {}
    for column, cell in cells:
        try:
            by_rate.setdefault(column.rate, {})[column.role] = notation.number(cell)
        except InputError as error:
            name, is_only_checked = quoted(column.name), row.cents is not None and not column.rate
            advice = f"; pass --ignore-column {name} if the amounts by rate are gross" if is_only_checked else ""
            raise InputError(f"column {name}: {error}{advice}") from None
    overall = by_rate.pop("", None)
    cents = list(row.cents or NO_AMOUNTS)
    for rate, figures in by_rate.items():
        field = field_of_rate(rate)
        own = [
            cell
            for each, cell in row.filled()
            if each.role == "gross" and each.field == field and each.rate in ("", rate)
        ]
        given = to_euros(sum(map(notation.cents, own))) if own else None
        gross = items.gross_of(rate, given, figures.get("net"), figures.get("tax"))
        cents[field] += 0 if own else to_cents(gross)
        row.cents = tuple(cents)
    if overall:
        taxes = [
            each * float(rate) / (100 + float(rate))
            for each, rate in zip(cents, RATE_OF_FIELD, strict=True)
            if rate != SPECIAL
        ]
        try:
            items.check_net_and_tax(sum(cents), None if cents[FIELDS.index(SPECIAL)] else sum(taxes), overall)
        except InputError as error:
            if row.cents is None:  # these cells are all the turnover that the row has
                raise
            flags = " ".join(f"--ignore-column {quoted(column.name)}" for column, _ in cells if not column.rate)
            raise InputError(f"{error} If they are gross, pass {flags}") from None
