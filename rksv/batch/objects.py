"""Sales as JSON objects: one to a line, or in a list."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import suppress
from decimal import Decimal
from typing import Any, TextIO

from rksv._internal import files, jsonstream
from rksv._internal.text import quoted
from rksv.batch import layout, words
from rksv.batch.choices import Choices
from rksv.batch.columns import Column, column
from rksv.batch.delimited import clean
from rksv.batch.notation import Cell, Notation, looks_like_amount
from rksv.batch.rows import BadRow, Row, read_row
from rksv.batch.unread import objection
from rksv.errors import InputError
from rksv.receipt.amounts import CLEAN_AMOUNT
from rksv.receipt.lines import AMBIGUOUS_PRICE, Line, encode

_MAX_MEMBERS = 1000
_LINE_KEYS = ("text", "rate", "quantity", "unit", "price", "amount")
_NO_LINES: tuple[str, list[object]] = ("lines", [])
_OTHER_NAMES_OF_LINES = ("items", "positions", "positionen", "lineitems")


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
        return isinstance(parse_line(first), Members) and bool(second)
    if first.rstrip().endswith("[") or len(first) == files.MAX_LINE:
        return False
    return first.lstrip().startswith("{") and (second.lstrip().startswith("{") or first.rstrip().endswith("}"))


def listed(file: TextIO, name: str, choices: Choices, beside: Members) -> Iterator[object]:
    """The items of a list, which may be inside an object, or a lone object. ``beside`` gets what surrounds the list."""
    events = jsonstream.events(file, name)
    for event, value in events:
        if event == "start_map":
            if not (yield from _from_object(events, name, choices, beside)):
                yield Members(beside)
                beside.clear()
        else:
            yield from _items(events, name) if event == "start_array" else [value]


def _items(events: jsonstream.Events, name: str) -> Iterator[object]:
    for event, value in events:
        if event == "end_array":
            return
        yield from _items(events, name) if event == "start_array" else [_value(events, event, value, name)]


def _from_object(events: jsonstream.Events, name: str, choices: Choices, rest: Members) -> Any:
    """Yields the first list of sales within, and returns whether there was one."""
    found = False
    for key, event, scalar in jsonstream.members(events):
        if event == "start_map" and not found:
            found = yield from _from_object(events, name, choices, inner := Members())
            rest.append((key, inner))
        elif event == "start_array" and not found and key != "lines" and not choices.ignores(key):
            items = _items(events, name)
            first = next(items, None)
            if is_sale(first, key, choices) and not any(column(each).role == "gross" for each, _ in rest):
                found = True
                yield first
                yield from items
            else:
                rest.append((key, [] if first is None else _limited([first], items, name)))
        else:
            rest.append((key, _value(events, event, scalar, name)))
        _limited(rest, iter(()), name)
    return found


def is_sale(value: object, list_name: str, choices: Choices) -> bool:
    if not isinstance(value, Members):
        return False
    keys = [key for key, _ in value]
    found = layout.named(keys, choices)
    if "simplifiedReceipt" in keys or "lines" in keys or any(each.field >= 0 for each in found):
        return True
    if words.simplified(list_name) in _OTHER_NAMES_OF_LINES and not any(
        each.role in ("number", "reference", "id") for each in found
    ):
        return False
    return bool(layout.header_score(keys, choices)) or any(
        words.simplified(key) in _OTHER_NAMES_OF_LINES for key in keys
    )


def _limited(whole: list[Any], more: Iterator[Any], name: str) -> list[Any]:
    while len(whole) <= _MAX_MEMBERS:
        if (item := next(more, whole)) is whole:
            return whole
        whole.append(item)
    raise InputError(f"{name} has more than {_MAX_MEMBERS:,} members or lines in one place, which is no list of sales")


def _value(events: jsonstream.Events, event: str, scalar: Any, name: str) -> object:
    if event == "start_map":
        members = ((key, _value(events, first, value, name)) for key, first, value in jsonstream.members(events))
        return _limited(Members(), members, name)
    if event == "start_array":
        return _limited([], _items(events, name), name)
    return Decimal(scalar) if event == "number" else scalar


def leaves(key: str, value: object, depth: int = 0) -> Iterator[tuple[str, str]]:
    """Every plain value within, with the key next to it."""
    if not isinstance(value, list):
        if value is not None:
            yield key, str(value)
    elif depth < jsonstream.MAX_DEPTH:
        for inner, each in value if isinstance(value, Members) else ((key, each) for each in value):
            yield from leaves(inner, each, depth + 1)


class ObjectReader:
    """``single`` is for a sale that comes alone, down the pipe or to the service."""

    def __init__(self, choices: Choices, notation: Notation, single: bool = False) -> None:
        self._choices, self._notation, self._single = choices, notation, single
        self._layouts: dict[tuple[str, ...], list[Column]] = {}
        #: Each key that has been met, as it was understood.
        self.columns: dict[str, Column] = {}

    def read(self, place: int, value: object) -> Row:
        """Raises ``BadRow``."""
        if not isinstance(value, Members):
            raise BadRow('it is not an object like {"normal": "12.90"}')
        members, lists = self._split(value)
        try:
            columns = self._layout(members)
            cells = [self._cell(each, member) for each, (_, member) in zip(columns, members, strict=True)]
            if len(lists) > 1:
                raise InputError("its lines are given twice")
            inner = Row(place, (), ())
            if lists:
                self._add_lines(inner, lists[0])
            row = read_row(place, columns, cells, self._notation, layout.has_items(columns), inner.cents)
            if lists:
                if row.cents != inner.cents:
                    raise InputError("its lines do not add up to its sums")
                row.stored_lines, row.others = inner.stored_lines, row.others + inner.others
                row.is_priced, row.lacks_quantity = inner.is_priced, inner.lacks_quantity
            elif row.cents is None and not (row.faults or row.totals) and row.kind != "control" and _NO_LINES in value:
                raise InputError("a sale needs at least one line")
        except InputError as error:
            raise BadRow(str(error)) from None
        return row

    def _split(self, value: Members) -> tuple[list[tuple[str, Any]], list[object]]:
        members: list[tuple[str, Any]] = []
        lists = []
        for key, member in value:
            if key == "lines" and not self._choices.ignores(key):
                lists += [] if member in (None, []) else [member]
            elif key == "simplifiedReceipt" and isinstance(member, Members):
                members += member
            elif type(member) is list and member and self._names_lines(key, value):
                lists.append(member)
            else:
                members.append((key, member))
        return members, lists

    def _names_lines(self, key: str, value: Members) -> bool:
        is_named_so = words.simplified(key) in _OTHER_NAMES_OF_LINES and not self._choices.ignores(key)
        return is_named_so and not self._single and not any(column(each).field >= 0 for each, _ in value)

    def _layout(self, members: list[tuple[str, Any]]) -> list[Column]:
        keys = tuple([key for key, _ in members])
        if (found := self._layouts.get(keys)) is None:
            names = [key.strip() for key in keys]
            sample: list[Cell] = [None if value is None else str(value) for _, value in members]
            found = (
                layout.of_request(names, self._choices)
                if self._single
                else layout.of_table(names, self._choices, [sample])
            )
            if len(self._layouts) < _MAX_MEMBERS:
                self._layouts[keys] = found
                self.columns.update((each.name, each) for each in found)
        return found

    def _cell(self, column: Column, member: object) -> Cell:
        if isinstance(member, str):
            # Ids are taken as written: JSON has no stray spaces to forgive, and the till will ask for them again.
            return member or None if column.role in ("number", "reference") else clean(member)
        if member is None or isinstance(member, Decimal):
            return member
        if isinstance(member, bool) and column.role in ("flag", "unread", "ignored", "kind"):
            return str(member).lower()
        if column.role not in ("unread", "ignored", "text"):
            raise InputError(f"column {quoted(column.name)}: it must be text or a number")
        for key, text in () if self._single else leaves("", member):
            if looks_like_amount(text) and not text.isdigit():
                return text
            if (found := objection(Column(key, "unread"), text)) in ("kind", "currency"):
                return text if found == "currency" else f"{key} {text}"
        return "(nested)"

    def _add_lines(self, row: Row, items: object) -> None:
        if type(items) is not list:
            raise InputError("its lines must be a list")
        lines = []
        for place, item in enumerate(items, 1):
            try:
                lines.append(self._line(item, row))
            except InputError as error:
                raise InputError(f"line {place} of the sale: {error}") from None
        row.stored_lines, row.cents = encode(lines)

    def _line(self, item: object, row: Row) -> Line:
        if not isinstance(item, Members):
            raise InputError('it is not an object like {"text": "Tee", "rate": 20, "amount": "3.00"}')
        given: dict[str, Any] = {}
        for key, value in item:
            role = key if key in _LINE_KEYS else self._role_in_line(key)
            if role in given:
                raise InputError(f"its {role} is given twice")
            if role not in _LINE_KEYS:
                row.others += ((other := Column(key, role), self._cell(other, value)),) if value is not None else ()
            elif value is not None:
                is_spelled = role in ("price", "amount") and type(value) is str and not CLEAN_AMOUNT.fullmatch(value)
                if is_spelled and role == "price" and AMBIGUOUS_PRICE.fullmatch(value):
                    is_spelled = False  # the line's own amount decides, not the rest of the file
                given[role] = self._notation.number(value.strip()) if is_spelled else value
        if "text" not in given or "rate" not in given:
            raise InputError(f"it has no {'rate' if 'text' in given else 'text'}")
        if "amount" not in given:
            row.is_priced, row.lacks_quantity = True, row.lacks_quantity or "quantity" not in given
        return Line(**given)

    def _role_in_line(self, key: str) -> str:
        role = "text" if key == "name" else layout.named([key], self._choices)[0].role
        if self._single and role != "ignored":
            raise InputError(f"the key {quoted(key)} is unknown")
        return "amount" if role == "total" else role if role in (*_LINE_KEYS, "ignored") else "unread"
