"""JSON as a stream of events, with limits that keep time and memory bounded."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any, TextIO

from rksv._internal.text import clipped
from rksv.errors import InputError

MAX_DEPTH = 64
MAX_STRING = 2**20
MAX_DIGITS = 640
_BLOCK = 2**16
_DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_TOO_MANY_DIGITS = b"0" * MAX_DIGITS
_OPENS, _CLOSES = ("start_map", "start_array"), ("end_map", "end_array")
Events = Iterator[tuple[str, Any]]


class _Source:
    """Feeds the parser UTF-8, and stops when too much has gone in since the last value came out."""

    def __init__(self, file: TextIO, name: str, padded: bool) -> None:
        self._file = file
        self._padded = padded
        self._name = name
        self._tail = b""
        self.pending = 0
        self.lines = 0
        self.ended = False

    def read(self, size: int) -> bytes:
        if not size:
            return b""
        if self.pending > MAX_STRING:
            raise InputError(f"{self._name} has a value of more than {MAX_STRING >> 20} MiB near line {self.lines + 1}")
        text = self._file.read(_BLOCK)
        if self._padded and "\0" in text:
            text = self._without_padding(text)
        self.pending += len(text)
        self.lines += text.count("\n")
        self.ended = not text
        data = text.encode()
        digits = self._tail + data.translate(_DIGITS_TO_ZERO)
        if _TOO_MANY_DIGITS in digits:  # ijson's C parser crashes on an integer that Python will not convert
            raise InputError(f"{self._name} has a number of {MAX_DIGITS} digits or more")
        self._tail = digits[-MAX_DIGITS:]
        return data

    def _without_padding(self, block: str) -> str:
        text, _, rest = block.partition("\0")
        while not rest.strip("\0 \t\r\n"):
            if not (rest := self._file.read(_BLOCK)):
                return text
        line = self.lines + text.count("\n") + 1
        raise InputError(f"{self._name} is not valid JSON: it has a NUL at line {line}")


def events(file: TextIO, name: str, *, padded: bool = False) -> Events:
    """ijson's basic events. Numbers are ``int`` or ``Decimal``, never floats. ``padded`` allows NULs at the end."""
    import ijson

    source = _Source(file, name, padded)
    depth = 0
    try:
        for pair in ijson.basic_parse(source, buf_size=_BLOCK):
            source.pending = 0
            event = pair[0]
            if event != "string":
                depth += (event in _OPENS) - (event in _CLOSES)
                if depth > MAX_DEPTH:
                    raise InputError(f"{name} is nested more than {MAX_DEPTH} levels deep")
            yield pair
    except UnicodeError:
        raise  # ``open_text`` finds the line
    except (ijson.JSONError, ValueError, ArithmeticError) as error:
        if source.ended:
            raise InputError(f"{name} is cut off: its JSON ends too early, at line {source.lines + 1}") from None
        raise InputError(f"{name} is not valid JSON: {_explain(file, error, source)}") from None


def skip(events: Events, event: str) -> None:
    """Pass over the value that began with ``event``."""
    depth = int(event in _OPENS)
    if depth:
        for inner, _ in events:
            depth += (inner in _OPENS) - (inner in _CLOSES)
            if not depth:
                return


def members(events: Events) -> Iterator[tuple[str, str, Any]]:
    """Name, first event and value of each member. The caller consumes the rest of the value."""
    for event, name in events:
        if event == "end_map":
            return
        for first, value in events:
            yield name, first, value
            break


def describe(error: json.JSONDecodeError) -> str:
    problem = error.msg.lower().removesuffix(" at")
    if problem == "invalid control character" and error.doc[error.pos] in "\r\n":
        problem = "a value has a raw line break, which JSON does not allow,"
    return f"{problem} at line {error.lineno}, column {error.colno}"


def _explain(file: TextIO, error: Exception, source: _Source) -> str:
    """The stream's parser names no place, so a small file is given to one that does."""
    try:
        file.seek(0)
        text = file.read(8 * MAX_STRING)
        if not file.read(1):
            json.loads(text)
    except json.JSONDecodeError as exact:
        return describe(exact)
    except (ValueError, RecursionError):
        pass
    return f"{clipped(str(error).partition(chr(10))[0], 80)} before line {source.lines + 2}"
