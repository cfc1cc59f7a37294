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
    """The items of a list, or a lone object. What is nested in an object is skipped."""
    events = jsonstream.events(file, name)
    for event, value in events:
        if event == "start_map":
            members = Members()
            for key, first, scalar in jsonstream.members(events):
                jsonstream.skip(events, first)
                members.append(
                    (key, [] if first.startswith("start_") else Decimal(scalar) if first == "number" else scalar)
                )
                if len(members) > _MAX_MEMBERS:
                    raise InputError(f"{name} has an object of more than {_MAX_MEMBERS} members")
            yield members
        elif event not in ("start_array", "end_array"):
            yield value


@lru_cache(maxsize=64)
def _columns(keys: tuple[str, ...], ignored: tuple[str, ...]) -> list[Column]:
    return columns([key.strip() for key in keys], ignored)


def order_of_object(value: object, ignored: Sequence[str], notation: Notation, strangers: Strangers) -> Order:
    if not isinstance(value, Members):
        raise BadRow('it is not an object like {"normal": "12.90"}')
    try:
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
    return to_order(layout, cells, notation, strangers)
