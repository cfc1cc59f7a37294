"""Sales as JSON objects: one to a line, or in a list."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache
from typing import Any, TextIO

from rksv._internal import files, jsonstream
from rksv._internal.text import quoted
from rksv.batch.columns import Column, column, columns
from rksv.batch.delimited import clean
from rksv.batch.notation import Notation
from rksv.batch.records import BadRow, Cell, Strangers, to_order
from rksv.errors import InputError
from rksv.receipt.lines import Line, encode
from rksv.receipt.sale import Order

_MAX_MEMBERS = 1000


class Members(list[tuple[str, Any]]):
    """An object's members as they were written, so that a repeated key is noticed."""


_decode = json.JSONDecoder(object_pairs_hook=Members, parse_float=Decimal, parse_int=Decimal, parse_constant=str).decode


def parse_line(line: str) -> object:
    try:
        return _decode(line)
    except json.JSONDecodeError as error:
        raise BadRow(f"it is not valid JSON: {error.msg.lower()} at column {error.pos + 1}") from None
    except (RecursionError, ArithmeticError):
        raise BadRow("its JSON is nested too deeply or holds an absurd number") from None


def is_lines(file: TextIO) -> bool:
    """A first object that ends on its own line means JSON Lines, and so does a second that begins on the next."""
    first, second = (next(filter(str.strip, iter(lambda: file.readline(files.MAX_LINE), "")), "") for _ in "12")
    file.seek(0)
    with suppress(BadRow):
        return isinstance(parse_line(first), Members)
    return first.lstrip().startswith("{") and (second.lstrip().startswith("{") or first.rstrip().endswith("}"))


def listed(file: TextIO, name: str) -> Iterator[object]:
    """The items of a list, or a lone object."""
    events = jsonstream.events(file, name)
    for event, value in events:
        if event not in ("start_array", "end_array"):
            yield _value(events, event, value, name)


def _value(events: jsonstream.Events, event: str, scalar: Any, name: str) -> object:
    if not event.startswith("start_"):
        return Decimal(scalar) if event == "number" else scalar
    whole: list[Any] = Members() if event == "start_map" else []
    for inner, key in events:
        if inner.startswith("end_"):
            break
        whole.append(
            (key, _value(events, *next(events), name)) if inner == "map_key" else _value(events, inner, key, name)
        )
        if len(whole) > _MAX_MEMBERS:
            raise InputError(f"{name} has a sale with more than {_MAX_MEMBERS:,} members or lines")
    return whole


def _line(item: object) -> Line:
    if not isinstance(item, Members):
        raise InputError('it is not an object like {"text": "Tee", "rate": 20, "amount": "3.00"}')
    given = {key: value for key, value in item if value is not None}
    if unknown := given.keys() - {"text", "rate", "quantity", "unit", "price", "amount"}:
        raise InputError(f"the key {quoted(min(unknown))} is unknown")
    if len(dict(item)) < len(item):
        raise InputError("a key is given twice")
    if missing := {"text", "rate"} - given.keys():
        raise InputError(f"it has no {min(missing)}")
    return Line(**given)


def _lines(items: object) -> Iterator[Line]:
    if type(items) is not list:
        raise InputError("the lines must be a list")
    for place, item in enumerate(items, 1):
        try:
            yield _line(item)
        except InputError as error:
            raise InputError(f"line {place} of the sale: {error}") from None


@lru_cache(maxsize=64)
def _columns(keys: tuple[str, ...], ignored: tuple[str, ...]) -> list[Column]:
    return columns([key.strip() for key in keys], ignored)


def order_of_object(value: object, ignored: Sequence[str], notation: Notation, strangers: Strangers) -> Order:
    if not isinstance(value, Members):
        raise BadRow('it is not an object like {"normal": "12.90"}')
    items = [member for key, member in value if key == "lines" and member not in (None, []) and key not in ignored]
    value = Members(member for member in value if member[0] != "lines")
    try:
        if len(items) > 1:
            raise InputError("the key 'lines' is given twice")
        lines = encode(_lines(items[0])) if items else None
        layout = _columns(tuple(key for key, _ in value), tuple(ignored))
    except InputError as error:
        raise BadRow(str(error)) from None
    cells: list[Cell] = []
    for each, (key, member) in zip(layout, value, strict=True):
        if isinstance(member, str):
            # Ids are taken as written: JSON has no stray spaces to forgive, and the till will ask for them again.
            cells.append(member or None if each.role in ("number", "reference") else clean(member))
        elif member is None or isinstance(member, Decimal):
            cells.append(member)
        elif each.role == "ignored" or column(key).role == "unknown":
            cells.append("(not a number)")
        else:
            raise BadRow(f"column {quoted(key)}: it must be text or a number")
    return to_order(layout, cells, notation, strangers, lines)
