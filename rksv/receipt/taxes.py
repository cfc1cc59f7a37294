"""A receipt's amount by true VAT rate, with net and tax."""

from __future__ import annotations

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

from rksv._internal.text import quoted
from rksv.errors import StoreError
from rksv.receipt.amounts import FIELDS, Cents, field_of_rate, to_cents
from rksv.receipt.lines import RATES, Line, decode
from rksv.receipt.model import Entry

#: Stands for 19 % or 4.9 % in a sale of sums, where they cannot be told apart.
SPECIAL = "special"
RATE_OF_FIELD = ("20", "10", "13", "0", SPECIAL)
RATES_IN_ORDER = ("20", "19", "13", "10", "4.9", SPECIAL, "0")
_TAX_IN_GROSS = {rate: Fraction(rate) / (100 + Fraction(rate)) for rate in RATES}
_FIELD_OF_RATE = {rate: field_of_rate(rate) for rate in RATES}


class Share(NamedTuple):
    """What falls to one rate, in cents."""

    rate: str
    gross: int
    #: None where the rate is ``SPECIAL``.
    tax: int | None


def rate_label(rate: str) -> str:
    return "19 or 4,9 %" if rate == SPECIAL else f"{rate.replace('.', ',')} %"


def _tax(rate: str, gross: int) -> int | None:
    """Half a cent is rounded away from zero, so that a storno has exactly its sale's tax."""
    if rate == SPECIAL:
        return None
    part = _TAX_IN_GROSS[rate]
    tax = (2 * abs(gross) * part.numerator + part.denominator) // (2 * part.denominator)
    return tax if gross >= 0 else -tax


def split(entry: Entry) -> tuple[tuple[Line, ...], list[Share]]:
    """A stored receipt's lines and shares."""
    try:
        lines = decode(entry.lines)
    except ValueError:
        raise StoreError(f"the stored lines of receipt {quoted(entry.number)} are damaged") from None
    return lines, shares_of(entry.number, lines, entry.cents)


def shares_of(number: str, lines: tuple[Line, ...], signed: Cents) -> list[Share]:
    """Raises ``StoreError`` rather than give figures that were not signed."""
    gross: Counter[str] = Counter()
    if lines:
        fields = [0] * len(FIELDS)
        for line in lines:
            rate, cents = str(line.rate), to_cents(line.amount)
            gross[rate] += cents
            fields[_FIELD_OF_RATE[rate]] += cents
        if tuple(fields) != signed:
            raise StoreError(f"the stored lines of receipt {quoted(number)} do not add up to what was signed")
    else:
        gross.update({rate: cents for rate, cents in zip(RATE_OF_FIELD, signed, strict=True) if cents})
    return [Share(rate, gross[rate], _tax(rate, gross[rate])) for rate in RATES_IN_ORDER if rate in gross]
