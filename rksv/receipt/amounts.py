"""Money: ``Decimal`` or text at the edge, whole cents inside."""

from __future__ import annotations

import re
from decimal import Decimal

from rksv._internal.text import quoted, text_of
from rksv.errors import InputError

Money = Decimal | str
#: Gross cents in the order of ``FIELDS``.
Cents = tuple[int, ...]

FIELDS = ("normal", "reduced1", "reduced2", "zero", "special")
NO_AMOUNTS: Cents = (0, 0, 0, 0, 0)

_FIELD_OF_RATE = {Decimal(20): 0, Decimal(10): 1, Decimal(13): 2, Decimal(19): 4, Decimal("4.9"): 4}
_OTHER_RATES = 3
_MAX_DIGITS = 37  # a 16-byte counter holds no more euros than this
#: Two decimals and no grouping, which can be read in one way only.
CLEAN_AMOUNT = re.compile(r"-?[0-9]{1,15}[.,][0-9]{2}")
_PLAIN = re.compile(r"[-+]?[0-9]+(?:[.,][0-9]+)?")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{2}0")


def to_cents(value: object) -> int:
    """The exact cents of an amount in euros. Nothing is rounded."""
    if isinstance(value, str):
        if CLEAN_AMOUNT.fullmatch(value):
            return int(value[:-3] + value[-2:])
        text = value.strip()
        if not _PLAIN.fullmatch(text):
            raise InputError(f"{quoted(value)} is not an amount; write it like 1234.50")
        if _MAYBE_THOUSANDS.fullmatch(text):
            raise InputError(f"{quoted(value)} could mean thousands or decimals; write two decimals")
        value = Decimal(text.replace(",", "."))
    elif isinstance(value, float):
        raise InputError(f"{value!r} is a float, which cannot hold money exactly; pass a str or a Decimal")
    elif type(value) is int:
        if value:
            raise InputError("an int could mean euros or cents; pass euros as a str or a Decimal")
        return 0
    if not isinstance(value, Decimal) or not value.is_finite():
        raise InputError(f"{quoted(value)} is not an amount; pass a str or a Decimal")
    if not value:
        return 0
    if value.adjusted() >= _MAX_DIGITS:
        raise InputError(f"{quoted(value)} is too large for any turnover counter")
    if value.adjusted() >= -2:
        numerator, denominator = value.as_integer_ratio()
        cents, fraction = divmod(numerator * 100, denominator)
        if not fraction:
            return cents
    raise InputError(f"{quoted(value)} has a fraction of a cent; round it in the till")


def to_euros(cents: int) -> Decimal:
    return Decimal(f"{cents}E-2")


def euros_text(cents: int) -> str:
    """The form in JSON: a point and two decimals."""
    return format_cents(cents).replace(",", ".")


def format_cents(cents: int) -> str:
    """The form on a receipt: comma, two decimals, no grouping (Z 4)."""
    if cents < 0:
        return "-" + format_cents(-cents)
    return f"{cents // 100},{cents % 100:02d}" if cents else "0,00"


def read_cents(field: str) -> int:
    """The cents of an amount on a receipt, which always has two decimals."""
    return int(field.replace(",", "").replace(".", ""))


def field_of_rate(rate: object) -> int:
    """The index in ``FIELDS`` for a VAT rate in per cent."""
    text = text_of(rate).strip().removesuffix("%").strip()
    if not _PLAIN.fullmatch(text) or not 0 <= (percent := Decimal(text.replace(",", "."))) <= 100:
        raise InputError(f"{quoted(rate)} is not a VAT rate in per cent")
    if 0 < percent < 1:
        raise InputError(f"the VAT rate {quoted(rate)} looks like a fraction; give per cent, such as 20")
    return _FIELD_OF_RATE.get(percent, _OTHER_RATES)
