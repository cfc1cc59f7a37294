"""One sale as JSON, as a till sends it down the pipe or to the service."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from rksv._internal.text import quoted
from rksv.batch import objects
from rksv.batch.choices import Choices
from rksv.batch.grouping import faults_of
from rksv.batch.notation import Notation
from rksv.batch.rows import Row
from rksv.batch.unread import Unread
from rksv.chain import rules
from rksv.errors import InputError
from rksv.receipt.amounts import NO_AMOUNTS
from rksv.receipt.sale import SALE_KINDS, Order, Sale, sale_of

_NO_CHOICES = Choices()


class Request(NamedTuple):
    sale: Sale
    #: None if the till leaves it to the default.
    outage: rules.OutagePolicy | None


def read_request(
    body: bytes, choices: Choices = _NO_CHOICES, on_harmless_key: Callable[[str], object] | None = None
) -> Request:
    """Raises ``InputError``, also for an unknown key, unless it is harmless and ``on_harmless_key`` takes it."""
    try:
        if b"\0" in body:
            raise UnicodeError
        value = objects.parse_line(body.decode("utf-8-sig"))
    except UnicodeError:
        raise InputError("it is not UTF-8, which JSON must be") from None
    outage = _take_outage(value) if isinstance(value, objects.Members) else None
    row = objects.ObjectReader(choices, Notation(), single=True).read(0, value)
    if row.kind == "control":
        raise InputError(f"its kind is none of {', '.join(SALE_KINDS)}")
    if faults := faults_of(row):
        raise InputError("; ".join(faults))
    _check_other_keys(row, on_harmless_key)
    return Request(
        sale_of(
            Order(row.kind or "sale", row.cents or NO_AMOUNTS, row.number, row.reference, row.time, row.stored_lines)
        ),
        outage,
    )


def _check_other_keys(row: Row, on_harmless_key: Callable[[str], object] | None) -> None:
    if on_harmless_key is None:
        if unknown := [each.name for each, _ in row.others if each.role != "ignored"]:
            raise InputError(f"the key {quoted(unknown[0])} is unknown")
        return
    unread = Unread()
    unread.see(row)
    if problems := [problem for _, problem in unread.problems()]:
        raise InputError("; ".join(problems))
    for name in unread.harmless():
        on_harmless_key(name)


def _take_outage(members: objects.Members) -> rules.OutagePolicy | None:
    given = [value for key, value in members if key == "outage"]
    members[:] = [member for member in members if member[0] != "outage"]
    if len(given) > 1:
        raise InputError("the key 'outage' is given twice")
    if not given or given[0] is None:
        return None
    if given[0] not in ("allow", "refuse", "force"):
        raise InputError(f"the key 'outage' must be allow, refuse or force, not {quoted(given[0])}")
    policy: rules.OutagePolicy = given[0]
    return policy
