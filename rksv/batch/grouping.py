"""From the rows that share a receipt's key to one sale."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from rksv._internal.text import quoted
from rksv.batch import keys, words
from rksv.batch.findings import Findings
from rksv.batch.rows import Row
from rksv.errors import InputError
from rksv.receipt.amounts import FIELDS, NO_AMOUNTS, Cents, format_cents, to_euros
from rksv.receipt.lines import RATES, Line, encode
from rksv.receipt.model import Kind
from rksv.receipt.taxes import RATE_OF_FIELD

NO_AMOUNT = f"it has no amount in any of {', '.join(FIELDS)}; write 0,00 if that is meant"
_UNTAXED = FIELDS.index("zero")
_SUMS = {"total", "summe", "gesamt", "gesamtbetrag", "gesamtsumme"}


class FileSale(NamedTuple):
    place: int
    kind: Kind
    cents: Cents
    number: str | None
    reference: str | None
    time: datetime | None
    lines: str | None = None
    #: Its other cells, which tell it from another day's sale of the same amounts.
    words: str = ""
    #: 0 if it has one row.
    last_place: int = 0


def added(rows: Sequence[Row]) -> Cents:
    return tuple(map(sum, zip(NO_AMOUNTS, *[row.cents for row in rows if row.cents], strict=False)))


def faults_of(row: Row, receipt_total: int | None = None, may_be_own: bool = True) -> Sequence[str]:
    """What keeps a row from being signed. Its totals are its own or its receipt's."""
    if row.faults:
        return row.faults
    if row.cents is None:
        return [
            "it has an amount but no VAT rate"
            if any(each.role == "rate" for each in row.columns) and row.totals
            else NO_AMOUNT
        ]
    own = sum(row.cents)
    whose = "row's amounts" if receipt_total is None else "receipt's rows"
    return [
        f"column {quoted(column.name)}: the total is {format_cents(total)},"
        f" but the {whose} add up to {format_cents(own if receipt_total is None else receipt_total)}"
        for column, total in row.totals
        if total != receipt_total and not (may_be_own and total == own)
    ]


def items_of(rows: Sequence[Row]) -> Sequence[Row]:
    """A receipt's rows without a head or foot that gives their sum."""
    items = [row for row in rows if row.cents is not None]
    if len(items) > 1:
        grosses = [sum(row.cents or ()) for row in items]
        for at, rest in ((0, items[1:]), (-1, items[:-1])):
            own = items[at]
            if 2 * grosses[at] == sum(grosses) and _stands_out(own, rest):
                return rest
    return items


def _stands_out(row: Row, rest: Sequence[Row]) -> bool:
    if keys.label(row) == "total":
        is_sum = row.cents == added(rest) or _rates(row) == 1
        return is_sum and not any(column.role == "price" for column, _ in row.filled())
    return (
        row.cents == added(rest)
        and not row.lines
        and all(each.text for each in rest)
        and (not row.text or (_rates(row) > 1 and all(_rates(each) == 1 for each in rest)))
    )


def _rates(row: Row) -> int:
    return len(FIELDS) - (row.cents or NO_AMOUNTS).count(0)


def _words(rows: Sequence[Row]) -> str:
    return words.gist(" ".join([str(cell) for row in rows for _, cell in row.others]))


def sale_of(rows: Sequence[Row], findings: Findings) -> FileSale:
    """What is wrong goes to ``findings``."""
    first = rows[0]
    if len(rows) > 1:
        return _gathered(rows, findings)
    if first.faults or first.totals or first.cents is None:
        findings.refuse(first.place, *faults_of(first))
    return FileSale(
        first.place,
        first.kind or "sale",
        first.cents or NO_AMOUNTS,
        first.number,
        first.reference or (None if first.number else first.id),
        first.time,
        first.stored_lines or (encode(first.lines)[0] if first.lines and first.text else None),
        _words(rows) if first.others and not first.key else "",
    )


def _gathered(rows: Sequence[Row], findings: Findings) -> FileSale:
    first, items = rows[0], items_of(rows)
    cents = added(items)
    total = sum(cents)
    said, time, reference = None, None, None
    for row in rows:
        said, time, reference = said or row.kind, time or row.time, reference or row.reference
    kind: Kind = said or "sale"
    each_has_a_total = bool(items and items[0].totals) and all(row.totals for row in items)
    for row in rows:
        is_taken_back = kind == "sale" and row.kind == "storno" and bool(row.lines) and (row.gross or 0) < 0
        if (
            (row.kind not in (None, kind) and not is_taken_back)
            or row.time not in (None, time)
            or row.reference not in (None, reference)
        ):
            findings.refuse(
                row.place,
                f"it has the key {quoted(first.key)} of {findings.unit} {first.place}, but another kind, time or"
                " reference; give each receipt a key of its own",
            )
        elif row in items or row.faults or not items:
            if row.faults or row.totals or not items:
                findings.refuse(row.place, *faults_of(row, total, each_has_a_total))
        elif wrong := [each for each in (row.gross, *(each for _, each in row.totals)) if each not in (None, total)]:
            sums = f"{format_cents(wrong[0] or 0)}, but the receipt's rows add up to {format_cents(total)}"
            findings.refuse(row.place, f"it has no VAT rate, so it must be its receipt's total, yet it is {sums}")
        elif row.gross and row.text and len(items) == 1 and not keys.label(row):
            findings.refuse(
                row.place, f"it has no VAT rate; give it one, or pass --skip-row {row.place} if it is a total"
            )
        else:
            findings.skip(
                row.place, f"the {'head' if row.gross is None else 'total'} of the receipt {quoted(first.key)}"
            )
    if len(items) > 1 and not any(each == total for row in rows for _, each in row.totals):
        _check_for_payments(items, total, findings)
        if len(items) == len(rows):
            _check_for_repeats(items, total, findings)
    lines = None
    try:
        lines = _lines(items)
    except InputError as error:
        findings.refuse(first.place, str(error))
    reference = reference or (None if first.number else first.id)
    return FileSale(first.place, kind, cents, first.number, reference, time, lines, "", rows[-1].place)


def _check_for_payments(items: Sequence[Row], total: int, findings: Findings) -> None:
    """A till may list how a receipt was paid as its last lines, at 0 %."""
    paid = doubtful = 0
    for count, row in enumerate(reversed(items[1:]), 1):
        if not (row.cents and row.cents[_UNTAXED]):
            break
        paid += sum(row.cents)
        if (abs(paid) == abs(total - paid) and any(added(items[:-count])[:_UNTAXED])) or keys.label(row):
            doubtful = count
    for each in items[len(items) - doubtful :]:
        findings.doubt(each.place, "it is at 0 %, and may only say how its receipt was paid")


def _check_for_repeats(items: Sequence[Row], total: int, findings: Findings) -> None:
    """Rows of one receipt may also be one row twice, or its total beside its items."""
    first, last = items[0], items[-1]
    if first.lines:
        if first.gross == last.gross:
            _check_for_repeated_total(items, findings)
        for own, rest in ((last, items[:-1]), (first, items[1:])):
            is_head = own is first and len(rest) > 1 and not last.key
            if 2 * (own.gross or 0) == total and total and (is_head or _may_be_sum(own, rest[0], first.key)):
                return findings.doubt(
                    own.place, f"it equals the rest of the receipt {quoted(first.key)}, so it may be its total"
                )
        return None
    if not all(row.text for row in items):
        if sum(map(_rates, items)) > len(FIELDS) - added(items).count(0):
            findings.doubt(
                last.place,
                f"it repeats the key {quoted(first.key)} of {findings.unit} {first.place}, and names no item",
            )
    elif len(items) > 2 or not last.key or first.text == last.text:
        for own, rest in ((last, items[:-1]), (first, items[1:])):
            if own.cents == added(rest):
                return findings.doubt(
                    own.place,
                    f"it equals the rest of the receipt {quoted(first.key)}, so it may be its total or a repeat",
                )


def _check_for_repeated_total(items: Sequence[Row], findings: Findings) -> None:
    first, last = items[0], items[-1]
    headers = [words.simplified(each.name) for each in first.columns if each.role == "amount" and not each.given]
    is_constant = all(row.gross == first.gross for row in items) and first.text != last.text
    if is_constant and not first.lines[0].price and set(headers) & _SUMS:
        findings.doubt(
            last.place, f"all rows of the receipt {quoted(first.key)} have one amount, which may be its total"
        )


def _may_be_sum(row: Row, item: Row, key: str | None) -> bool:
    if keys.has_quantity(item):
        return not keys.has_quantity(row) or keys.label(row) == "total"
    return bool(keys.label(row) or (item.text and not row.text) or key in (row.text or "").split())


def _lines(items: Sequence[Row]) -> str | None:
    """None unless every item has a text and a true rate."""
    lines: list[Line] = []
    for row in items:
        if not row.text or row.faults:
            return None
        if row.lines:
            lines += row.lines
            continue
        for field, cents in enumerate(row.cents or ()):
            if cents:
                rates = {each.rate or RATE_OF_FIELD[field] for each, _ in row.filled() if each.field == field}
                if len(rates) > 1 or (rate := rates.pop()) not in RATES:
                    return None
                lines.append(Line(row.text, rate=rate, amount=to_euros(cents)))
    return encode(lines)[0] if lines else None
