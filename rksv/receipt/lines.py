"""The items of a sale, and the text that they are stored as."""

from __future__ import annotations

import json
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from fractions import Fraction
from functools import lru_cache
from typing import NamedTuple

from rksv._internal.text import quoted, text_of
from rksv.errors import InputError
from rksv.receipt.amounts import FIELDS, NO_AMOUNTS, Cents, Money, euros_text, field_of_rate, to_cents, to_euros

#: Austria's VAT rates in per cent. What is exempt has the rate 0.
RATES = ("20", "10", "13", "0", "19", "4.9")
MAX_LINES = 1000
MAX_TEXT = 200
MAX_UNIT = 20
#: A price such as 1.500, which may be fuel's or a television's.
AMBIGUOUS_PRICE = re.compile(r"\s*[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}\s*")
_INVISIBLE = ("Cc", "Cf", "Zl", "Zp", "Zs")
_FIELD_OF_RATE = {rate: field_of_rate(rate) for rate in RATES}
_NUMBER = re.compile(r"([-+]?)0*([0-9]{1,15})(?:[.,]([0-9]{0,6}?)0*)?")
_STORED_NUMBER = re.compile(r"-?[0-9]+(?:\.[0-9]+)?")
_SURROGATE = re.compile("[\ud800-\udfff]")
_to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class _Values(NamedTuple):
    """Numbers are in their shortest form, so that equal lines are stored as equal text."""

    text: str
    rate: str
    quantity: str
    unit: str | None
    price: str | None
    cents: int


class Line:
    """One item of a sale (Position). Discounts and returns are negative.

    ``price`` is the gross price of one and ``amount`` the line's gross total, as ``str`` or ``Decimal``.
    One of them is needed, and ``amount`` whenever quantity times price is no whole number of cents:
    nothing is rounded here. A price like ``"1.500"`` needs it too, to rule out thousands. Raises ``InputError``.
    """

    __slots__ = ("_values",)

    def __init__(
        self,
        text: str,
        *,
        rate: int | str | Decimal,
        price: Money | None = None,
        amount: Money | None = None,
        quantity: int | str | Decimal = 1,
        unit: str | None = None,
    ) -> None:
        count = _quantity(quantity)
        each = None if price is None else _price(price, confirmed=amount is not None)
        self._values = _Values(
            _words(text, "text", MAX_TEXT),
            _rate(text_of(rate)),
            count,
            None if unit is None or unit == "" else _words(unit, "unit", MAX_UNIT),
            each,
            _cents(count, each, amount),
        )

    @property
    def text(self) -> str:
        return self._values.text

    @property
    def rate(self) -> Decimal:
        """In per cent."""
        return Decimal(self._values.rate)

    @property
    def quantity(self) -> Decimal:
        return Decimal(self._values.quantity)

    @property
    def unit(self) -> str | None:
        return self._values.unit

    @property
    def price(self) -> Decimal | None:
        return None if self._values.price is None else Decimal(self._values.price)

    @property
    def amount(self) -> Decimal:
        return to_euros(self._values.cents)

    def to_dict(self) -> dict[str, str | None]:
        """A line as JSON has it, with numbers as text."""
        text, rate, quantity, unit, price, cents = self._values
        amount = euros_text(cents)
        return {"text": text, "rate": rate, "quantity": quantity, "unit": unit, "price": price, "amount": amount}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Line) and self._values == other._values

    def __hash__(self) -> int:
        return hash(self._values)

    def __repr__(self) -> str:
        given = (f"{name}={value!r}" for name, value in self.to_dict().items() if value and name != "text")
        return f"Line({self.text!r}, {', '.join(given)})"


def _words(value: object, what: str, limit: int) -> str:
    """Any character may be in them. Whoever shows them keeps them from being anything but text."""
    if not isinstance(value, str):
        raise InputError(f"the {what} must be a str, not {type(value).__name__}")
    words = value.strip()
    if not words or (not words.isprintable() and all(unicodedata.category(char) in _INVISIBLE for char in words)):
        raise InputError(f"the {what} is empty")
    if len(words) > limit:
        raise InputError(f"the {what} {quoted(words)} is longer than {limit} characters")
    if not words.isascii() and _SURROGATE.search(words):
        raise InputError(f"the {what} {quoted(words)} is no valid Unicode")
    return words


@lru_cache(maxsize=64)
def _rate(text: str) -> str:
    rate = _shortest(text.strip().removesuffix("%"))
    if rate not in RATES:
        raise InputError(f"Austria has no VAT rate {quoted(text)}; give one of {', '.join(RATES)} per cent")
    return rate


def _shortest(value: object) -> str | None:
    """A number with a point and no needless zeros; None if it is none, or too long."""
    if isinstance(value, Decimal) and value.is_finite() and abs(value.adjusted()) < 30:
        value = f"{value:f}"
    return _shortened(text_of(value)) if isinstance(value, str) or type(value) is int else None


@lru_cache(maxsize=256)
def _shortened(text: str) -> str | None:
    if (match := _NUMBER.fullmatch(text.strip())) is None:
        return None
    sign, whole, decimals = match.groups()
    digits = f"{whole}.{decimals}" if decimals else whole
    return f"-{digits}" if sign == "-" and digits != "0" else digits


def _quantity(value: object) -> str:
    if isinstance(value, float):
        raise InputError(f"the quantity {value!r} is a float, which is not exact; pass a str or a Decimal")
    if (quantity := _shortest(value)) is None:
        raise InputError(f"the quantity {quoted(value)} is no number with at most 15 digits and 6 decimals")
    if quantity == "0":
        raise InputError("the quantity is 0")
    return quantity


def _price(value: object, confirmed: bool) -> str:
    """With two decimals, or more where it has a fraction of a cent, as fuel does."""
    price = _shortest(value) if isinstance(value, str | Decimal) else None
    if price is None:
        return str(to_euros(_money("price", value)))
    whole, _, decimals = price.partition(".")
    if len(decimals) <= 2 and not confirmed and isinstance(value, str) and AMBIGUOUS_PRICE.fullmatch(value):
        raise InputError(f"the price {quoted(value)} could mean thousands or decimals; give the line's amount as well")
    return f"{whole}.{decimals:0<2}"


def _money(what: str, value: object) -> int:
    try:
        return to_cents(value)
    except InputError as error:
        raise InputError(f"{what}: {error}") from None


def _product(quantity: str, price: str) -> int | Fraction:
    """In cents, and exact whatever the caller's decimal context is."""
    (count, _, parts), (euros, _, decimals) = quantity.partition("."), price.partition(".")
    product, surplus = int(count + parts) * int(euros + decimals), len(parts) + len(decimals) - 2
    return Fraction(product, 10**surplus) if surplus else product


def _cents(quantity: str, price: str | None, amount: object) -> int:
    if amount is None:
        if price is None:
            raise InputError("a line needs a price or an amount")
        product = _product(quantity, price)
        if product.denominator != 1:
            raise InputError(f"{quantity} times {price} is no whole number of cents; round it and give the amount")
        return product.numerator
    cents = _money("amount", amount)
    if price is not None and not cents - 1 < _product(quantity, price) < cents + 1:
        raise InputError(
            f"{quantity} times {price} is not the amount {to_euros(cents)}; a discount is a line of its own"
        )
    if price is None and cents > 0 and quantity.startswith("-"):
        raise InputError(f"the quantity {quantity} is a return, but the amount {to_euros(cents)} is positive")
    return cents


def _line(values: Iterable[object]) -> Line:
    line = Line.__new__(Line)
    line._values = _Values._make(values)  # noqa: SLF001
    return line


def cents_of(line: Line) -> Cents:
    """Its amount, in the field of its rate."""
    values = line._values  # noqa: SLF001
    field = _FIELD_OF_RATE[values.rate]
    return (*NO_AMOUNTS[:field], values.cents, *NO_AMOUNTS[field + 1 :])


def encode(lines: Iterable[Line]) -> tuple[str, Cents]:
    """The lines' stored text, and their sums for the five signed fields."""
    if type(lines) is not list and (not isinstance(lines, Iterable) or isinstance(lines, str | bytes)):
        raise InputError(f"expected a list of lines, not {type(lines).__name__}")
    rows, cents = [], [0] * len(FIELDS)
    for place, line in enumerate(lines, 1):
        if not isinstance(line, Line):
            raise InputError(f"line {place}: expected a Line, not {type(line).__name__}")
        if place > MAX_LINES:
            raise InputError(f"a sale has at most {MAX_LINES:,} lines")
        rows.append(_stored(values := line._values))  # noqa: SLF001
        cents[_FIELD_OF_RATE[values.rate]] += values.cents
    if not rows:
        raise InputError("a sale needs at least one line")
    return f"[{','.join(rows)}]", tuple(cents)


@lru_cache(maxsize=2048)
def _stored(values: _Values) -> str:
    """A shop sells the same things over and over."""
    return _to_json(values)


def decode(stored: str | None) -> tuple[Line, ...]:
    """Raises ``ValueError`` for anything that ``encode`` cannot have written."""
    if stored is None:
        return ()
    try:
        rows = list(map(_Values._make, json.loads(stored)))
        if not rows or not all(map(_is_sound, rows)):
            raise TypeError
    except TypeError:
        raise ValueError("not the lines of a sale") from None
    return tuple(map(_line, rows))


def _is_sound(row: _Values) -> bool:
    """Raises ``TypeError`` for a value of another type."""
    numbers = (row.quantity,) if row.price is None else (row.quantity, row.price)
    return (
        row.rate in RATES
        and type(row.cents) is int
        and all(map(_STORED_NUMBER.fullmatch, numbers))
        and not _SURROGATE.search(row.text + ("" if row.unit is None else row.unit))
    )


def negated(stored: str) -> str:
    """The same items going back: quantities and amounts change their sign, prices stay."""
    rows = map(_Values._make, json.loads(stored))
    return _to_json([row._replace(quantity=_minus(row.quantity), cents=-row.cents) for row in rows])


def _minus(number: str) -> str:
    return number[1:] if number.startswith("-") else f"-{number}"
