"""From a request's path, query and body to checked values."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import date
from decimal import Decimal
from itertools import accumulate
from typing import Any
from urllib.parse import parse_qsl, unquote_to_bytes

import anyio
from fastapi import Request

from rksv import InputError
from rksv._internal.text import quoted
from rksv.receipt import vienna
from rksv.serve import limits
from rksv.serve.problems import Problem

#: Clients drop these from a path, however they are written.
DOT_SEGMENTS = (".", "..")
# The closing quote is optional, so that a broken body too is scanned only once.
_ALL_BUT_BRACKETS = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?|[^][{}"]+', re.DOTALL)


def from_path(request: Request, name: str) -> str:
    # What is no UTF-8 becomes text that no store holds, and so is not found.
    return unquote_to_bytes(request.path_params[name]).decode(errors="surrogateescape")


class Query:
    """A misspelt parameter is refused: ignoring it would give the wrong receipts or totals."""

    def __init__(self, request: Request, known: Collection[str]) -> None:
        self._values: dict[str, str] = {}
        text = request.scope["query_string"].decode(errors="surrogateescape")
        for name, value in parse_qsl(text, keep_blank_values=True, errors="surrogateescape"):
            if name not in known:
                raise InputError(f"the parameter {quoted(name)} is unknown; this route takes {listed(known)}")
            if name in self._values:
                raise InputError(f"the parameter {name} is given twice")
            self._values[name] = value

    def text(self, name: str) -> str | None:
        return self._values.get(name)

    def choice(self, name: str, choices: Collection[str]) -> str | None:
        value = self.text(name)
        if value is not None and value not in choices:
            raise InputError(f"the parameter {name} must be one of {listed(choices)}")
        return value

    def number(self, name: str, default: int, least: int, most: int) -> int:
        text = self._values.get(name, str(default))
        if not re.fullmatch("[0-9]{1,18}", text) or not least <= int(text) <= most:
            raise InputError(f"the parameter {name} must be a whole number from {least} to {most}")
        return int(text)

    def day(self, name: str) -> date | None:
        if (text := self.text(name)) is None:
            return None
        with suppress(ValueError):
            if re.fullmatch("[0-9]{4}-[0-9]{2}-[0-9]{2}", text):
                return date.fromisoformat(text)
        raise InputError(f"the parameter {name} must be a day such as 2026-07-31")

    def period(self) -> dict[str, Any]:
        first, last = self.day("from"), self.day("to")
        vienna.days(first, last)
        return {"first_day": first, "last_day": last}


def listed(names: Collection[str]) -> str:
    return ", ".join(names) or "none"


def preferred(request: Request, media_types: Sequence[str]) -> str:
    """The one that the Accept header names with the highest weight, or else the first."""
    weights = {}
    for item in request.headers.get("accept", "").lower().split(","):
        weight = re.search(r";\s*q=([01](?:\.[0-9]{0,3})?|\.[0-9]{1,3})", item)
        weights[item.partition(";")[0].strip()] = Decimal(weight[1] if weight else 1)
    anything = weights.get("*/*", Decimal(0))

    def rank(media_type: str) -> tuple[Decimal, bool]:
        of_its_kind = weights.get(media_type.partition("/")[0] + "/*", anything)
        weight = weights.get(media_type, of_its_kind)
        return weight, bool(weight) and media_type in weights

    return max(media_types, key=rank)


async def read_body(request: Request) -> bytes:
    if int(request.headers.get("content-length", 0)) > limits.BODY_BYTES:
        raise _too_large()
    try:
        with anyio.fail_after(limits.BODY_SECONDS):  # unlike asyncio.wait_for, it costs no task
            body = await _receive(request)
    except TimeoutError:
        raise Problem("timeout", f"the body took over {limits.BODY_SECONDS:g} seconds; send it again") from None
    depths = accumulate(1 if bracket in b"[{" else -1 for bracket in _ALL_BUT_BRACKETS.sub(b"", body))
    if any(depth > limits.BODY_DEPTH for depth in depths):
        raise InputError(f"the body is nested more than {limits.BODY_DEPTH} levels deep")
    return body


async def _receive(request: Request) -> bytes:
    body = bytearray()
    while True:
        message = await request.receive()
        if message["type"] == "http.disconnect":
            raise Problem("timeout", "the connection ended before the body did")
        body += message.get("body", b"")
        if len(body) > limits.BODY_BYTES:
            raise _too_large()
        if not message.get("more_body"):
            return bytes(body)


def _too_large() -> Problem:
    return Problem("too-large", f"a body has at most {limits.BODY_BYTES:,} bytes")
