"""What the columns of a table mean, taken together."""

from __future__ import annotations

import re
from collections.abc import Sequence

from rksv._internal.text import quoted
from rksv.batch import words
from rksv.batch.choices import Choices
from rksv.batch.columns import Column, column, given_column
from rksv.batch.notation import Cell, looks_like_amount
from rksv.errors import InputError
from rksv.receipt.taxes import RATE_OF_FIELD, rate_label

_OF_ITEMS = ("quantity", "unit", "price", "amount", "rate", "net price", "discount", "undiscounted")
MONEY = ("gross", "net", "tax", "total", "price", "amount", "net price", "discount", "undiscounted")
_REPEATABLE = ("ignored", "unread", "total", "flag")
_MEANINGS = {
    "id": "reference",
    "flag": "kind",
    "total": "total, checked",
    "discount": "discount, checked",
    "undiscounted": "amount before discount, checked",
    "net price": "net price, checked",
    "price": "gross price of one",
    "amount": "gross amount of the line",
    "rate": "VAT rate",
    "unread": "not read",
    "ignored": "left out as asked",
}


def named(names: Sequence[str], choices: Choices) -> list[Column]:
    def one(place: int, name: str) -> Column:
        shown = name or f"#{place}"
        if role := choices.role_of(name, place):
            return given_column(shown, role)
        return Column(shown, "ignored") if choices.ignores(name, place) else column(name)._replace(name=shown)

    return [one(place, name) for place, name in enumerate(names, 1)]


def header_score(cells: Sequence[Cell], choices: Choices) -> tuple[int, int] | None:
    """How well a row serves as the header, if it says where turnover stands and at which rate."""
    names = [str(cell or "") for cell in cells]
    found = [
        column(name) if each.role == "ignored" else each
        for name, each in zip(names, named(names, choices), strict=True)
        if name
    ]
    roles = {each.role for each in found}
    by_rate = any(each.field >= 0 and each.role != "tax" for each in found)
    by_item = roles & {"rate", "tax"} and roles & {"price", "amount", "total", "net", "net price"}
    if not (by_rate or by_item) or any(looks_like_amount(name) and not name.isdigit() for name in names):
        return None
    return sum(each.role != "unread" for each in found), -len(found)


def described(columns: Sequence[Column]) -> list[str]:
    width = min(max((len(quoted(each.name)) for each in columns), default=0), 40)
    return [f"  {quoted(each.name):<{width}}  {_meaning(each)}" for each in columns]


def _meaning(column: Column) -> str:
    if column.field >= 0:
        return f"{column.role} at {rate_label(column.rate or RATE_OF_FIELD[column.field])}"
    return _MEANINGS.get(column.role, column.role)


def of_request(names: Sequence[str], choices: Choices) -> list[Column]:
    """One sale has no other rows to bear a guess out, so only what is beyond doubt is read."""
    found = named(names, choices)
    return _distinct(
        [
            each if each.given or not each.rank or each.field >= 0 or each.role == "text" else _unread(each)
            for each in found
        ]
    )


def of_table(names: Sequence[str], choices: Choices, sample: Sequence[Sequence[Cell]]) -> list[Column]:
    found = named(names, choices)
    values = [[str(row[at]) for row in sample if at < len(row) and row[at] is not None] for at in range(len(found))]
    by_rate = any(each.field >= 0 for each in found)
    if not by_rate and not any(each.role == "rate" for each in found):
        found = [_rate_or_tax(each, cells) for each, cells in zip(found, values, strict=True)]
    of_sums = by_rate or not has_items(found)
    found = [_borne_out(each, cells, of_sums) for each, cells in zip(found, values, strict=True)]
    return _distinct(found if of_sums else _with_line_amount(found))


def has_items(columns: Sequence[Column]) -> bool:
    return any(each.role == "rate" for each in columns)


def _unread(column: Column) -> Column:
    return Column(column.name, "unread")


def _rate_or_tax(column: Column, cells: list[str]) -> Column:
    """A column called "USt" holds either. ``10,00`` could be both, and so is not taken for a rate."""
    rates = sum("%" in cell or re.fullmatch(r"20|10|13|19|4[.,]9|0", cell) is not None for cell in cells)
    is_vague = column.role == "tax" and not column.given and not re.search("betrag|amount|value", column.name.lower())
    return column._replace(role="rate") if is_vague and 2 * rates > len(cells) else column


def _borne_out(column: Column, cells: list[str], by_rate: bool) -> Column:
    role = column.role
    if column.given and by_rate and role in ("price", "amount", "rate"):
        raise InputError(f"{quoted(column.name)} cannot be an item's {role} unless another column holds its rate")
    if column.given and role == "kind" and cells and all(cell.casefold() in words.YES | words.NO for cell in cells):
        return column._replace(role="flag")
    if by_rate and role in _OF_ITEMS:
        return column._replace(role="total") if role == "amount" else _unread(column)
    if not column.rank:
        return column
    if role == "receipt":  # such numbers often begin anew each day, so they only serve to gather items
        is_key = not by_rate and any(re.search("[0-9]", cell) for cell in cells)
        return column._replace(role="id", rank=100 + column.rank) if is_key else _unread(column)
    if role == "time" and column.rank > 1 and (by_rate or not any(":" in cell for cell in cells)):
        return _unread(column)
    return _unread(column) if role == "kind" and not any(map(words.kind_of, cells)) else column


def _with_line_amount(found: list[Column]) -> list[Column]:
    """Settle which column holds an item's gross amount."""
    plain = [words.simplified(each.name) for each in found]
    roles = {each.role for each in found}
    # SumUp calls the line's amounts its prices, whatever the quantity.
    if ({"preisbrutto", "preisnetto"} <= set(plain) or {"pricegross", "pricenet"} <= set(plain)) and (
        "amount" not in roles and roles & {"id", "undiscounted"} and "tax" in roles
    ):
        renamed = {"price": "amount", "net price": "net"}
        return [each if each.given else each._replace(role=renamed.get(each.role, each.role)) for each in found]
    vague = [at for at, each in enumerate(found) if each.role == "total" and not each.rank and not each.given]
    if vague and "amount" not in roles:
        at = min(vague, key=lambda at: bool(re.search("sum|total|gesamt", plain[at])))
        # Beside a price or net, a lone "Gesamt" may be the line's or the receipt's. It is then checked as either.
        if len(vague) > 1 or not ("price" in roles or {"net", "tax"} <= roles):
            found[at] = found[at]._replace(role="amount")
    return found


def _distinct(found: list[Column]) -> list[Column]:
    """Of two columns with one meaning, the surer is read."""
    kept: list[Column] = []
    for at in sorted(range(len(found)), key=lambda at: (not found[at].given, found[at].rank)):
        one = found[at]
        rivals = (each for each in kept if (each.role, each.field) == (one.role, one.field))
        rival = next((each for each in rivals if not (one.rate and each.rate and one.rate != each.rate)), None)
        if rival is None or one.role in _REPEATABLE or (one.role == "gross" and rival.given):
            kept.append(one)
        elif one.rank or rival.given > one.given:
            found[at] = _unread(one)
        else:
            raise InputError(
                f"{quoted(rival.name)} and {quoted(one.name)} mean the same; say what each is with --column"
            )
    return found
