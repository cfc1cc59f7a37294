"""One sale as JSON, as a till sends it down the pipe or to the service."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from rksv._internal.text import quoted
from rksv.batch import objects
from rksv.batch.notation import Notation
from rksv.batch.records import Strangers
from rksv.chain import rules
from rksv.errors import InputError
from rksv.receipt.sale import Sale, sale_of


class Request(NamedTuple):
    sale: Sale
    #: None if the till leaves it to the default.
    outage: rules.OutagePolicy | None


def read_request(
    body: bytes, ignored: Sequence[str] = (), on_harmless_key: Callable[[str], object] | None = None
) -> Request:
    """Raises ``InputError``, also for an unknown key, unless it is harmless and ``on_harmless_key`` takes it."""
    try:
        if b"\0" in body:
            raise UnicodeError
        value = objects.parse_line(body.decode("utf-8-sig"))
    except UnicodeError:
        raise InputError("it is not UTF-8, which JSON must be") from None
    outage = _take_outage(value) if isinstance(value, objects.Members) else None
    strangers = Strangers()
    order = objects.order_of_object(value, ignored, Notation(), strangers)
    if on_harmless_key is None:
        if unknown := [*strangers.of_amounts(), *strangers.of_text()]:
            raise InputError(f"the key {quoted(unknown[0])} is unknown")
    elif problems := strangers.problems():
        raise InputError("; ".join(problems))
    else:
        for name in strangers.of_text():
            on_harmless_key(name)
    return Request(sale_of(order), outage)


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
