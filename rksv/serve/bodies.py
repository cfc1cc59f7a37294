"""The bodies of the routes that sign. A field is kept for good, so only those of the OpenAPI file are read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from dateutil.parser import isoparse

from rksv import InputError, Line, Sale
from rksv._internal.text import quoted
from rksv.batch.objects import Members, parse_line
from rksv.receipt import vienna
from rksv.receipt.amounts import FIELDS
from rksv.serve.problems import TIME_ADVICE, Problem
from rksv.serve.reading import DOT_SEGMENTS, listed

#: For each key, what checks its value, given the key and the value.
Keys = Mapping[str, Callable[[str, Any], object]]


def _text(key: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"the value of {key} must be text")
    return value


def _name(key: str, value: object) -> str:
    if not (isinstance(value, str) or (isinstance(value, Decimal) and str(value).isdigit())):
        raise InputError(f"the value of {key} must be text or a whole number")
    return str(value)


def _new_number(key: str, value: object) -> str:
    if value in DOT_SEGMENTS:
        raise InputError(f"the number {quoted(value)} cannot stand in a path, so its receipt could not be fetched")
    return _name(key, value)


def _figure(key: str, value: object) -> str | Decimal:
    if not isinstance(value, str | Decimal):
        raise InputError(f"the value of {key} must be text or a number")
    return value


def _time(key: str, value: object) -> str:
    """One that is well written but impossible comes from a till's wrong clock, which must not cost the sale."""
    text = _text(key, value)
    try:
        vienna.instants(vienna.to_time(text))
    except InputError as error:
        if _is_date_and_time(text):
            raise Problem("clock", f"{error}. {TIME_ADVICE}") from None
        raise
    return text


def _is_date_and_time(text: str) -> bool:
    try:
        isoparse(text)
    except (ValueError, OverflowError):
        return False
    return len(text) >= len("20260701T1423")


def _lines(key: str, value: object) -> list[Line]:
    if type(value) is not list:
        raise InputError(f"the value of {key} must be a list")
    lines = []
    for place, item in enumerate(value, 1):
        try:
            if not isinstance(item, Members):
                raise InputError("it must be a JSON object")
            fields = _fields(item, LINE)
            if missing := [each for each in ("text", "rate") if each not in fields]:
                raise InputError(f"it has no {missing[0]}")
            lines.append(Line(**fields))
        except InputError as error:
            raise InputError(f"line {place}: {error}") from None
    return lines


_OF_A_RECEIPT: Keys = {"reference": _name, "number": _new_number, "time": _time, "outage": _text}
LINE: Keys = {"text": _text, "unit": _text, **dict.fromkeys(("rate", "quantity", "price", "amount"), _figure)}
SALE: Keys = {"lines": _lines, **dict.fromkeys(FIELDS, _figure), "kind": _text, **_OF_A_RECEIPT}
CANCELLATION: Keys = {"receipt": _name, **_OF_A_RECEIPT}
ZERO_RECEIPT: Keys = {"kind": _text, "reference": _name, "time": _time}


def _fields(members: Members, keys: Keys) -> dict[str, Any]:
    given = {}
    for key, value in members:
        if key not in keys:
            raise InputError(f"the key {quoted(key)} is unknown; the keys are {listed(keys)}")
        if key in given:
            raise InputError(f"the key {key} is given twice")
        given[key] = value
    return {key: keys[key](key, value) for key, value in given.items() if value is not None}


def fields_of(body: bytes, keys: Keys) -> dict[str, Any]:
    """Null counts as not given."""
    try:
        members = parse_line(body.decode("utf-8-sig"))
    except UnicodeError:
        raise InputError("the body is not UTF-8") from None
    except InputError as error:
        raise InputError(f"the body cannot be read: {error}") from None
    if not isinstance(members, Members):
        raise InputError("the body must be a JSON object")
    return _fields(members, keys)


def sale_from(fields: Mapping[str, Any]) -> Sale:
    sums = {key: fields[key] for key in FIELDS if key in fields}
    rest = {key: fields[key] for key in ("kind", "number", "reference", "time") if key in fields}
    if not fields.get("lines"):
        if not sums:
            raise InputError(f"a sale needs lines or an amount in at least one of {listed(FIELDS)}")
        return Sale(**sums, **rest)
    sale = Sale.of(fields["lines"], **rest)
    if sums and Sale(**sums).amounts != sale.amounts:
        raise InputError("the lines do not add up to the sums")
    return sale
