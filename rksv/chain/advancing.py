"""The step from a chain's head and an order to the next receipts. It does no I/O but ask for signatures.

``plan`` settles all that needs no signature, so a batch can plan many orders and then ``sign`` them in a row.
"""

from __future__ import annotations

import json
from typing import NamedTuple, Protocol

from rksv.chain.head import Head
from rksv.chain.rules import MARKS, WHAT_IS_DUE, OutagePolicy, Setup, admit, body_of
from rksv.chain.timing import Timing
from rksv.errors import UnavailableError
from rksv.receipt import codes, ids, vienna
from rksv.receipt.amounts import NO_AMOUNTS
from rksv.receipt.model import Entry, Kind, Receipt
from rksv.receipt.sale import SALE_KINDS, Order


class Signing(Protocol):
    """Gives (serial, JWS) for a receipt's fields from register id to counter, and its chain value."""

    def signed(self, body: str, link: str, insist: bool) -> tuple[str, str]: ...

    def unsigned(self, body: str, link: str) -> tuple[str, str]: ...


class Draft(NamedTuple):
    """A receipt that lacks only its chain value and its signature."""

    order: Order
    number: str
    covers: str | None
    timing: Timing
    body: str
    #: The head once it is signed, without the link.
    head: Head

    def entry(self, serial: str, jws: str, preceded: int) -> Entry:
        order, number, covers, (time, instant, _), _, head = self
        return Entry(
            head.position, number, order.reference, order.kind, time, instant, str(head.total), serial, covers, jws,
            order.lines, order.cancels, "till" if order.number else "register", preceded,
        )  # fmt: skip


def plan(setup: Setup, head: Head, order: Order, now: int) -> list[Draft]:
    """The receipts that are due, then the order's own."""
    timing, total = admit(setup, head, order, now)
    drafts = []
    for kind, covers, reference in _zero_receipts(head, order, timing.time):
        drafts.append(_draft(setup, head, Order(kind, NO_AMOUNTS, None, reference), timing, head.total, covers))
        head = drafts[-1].head
    if order.kind in SALE_KINDS:
        drafts.append(_draft(setup, head, order, timing, total))
    return drafts


def _draft(setup: Setup, head: Head, order: Order, timing: Timing, total: int, covers: str | None = None) -> Draft:
    kind = order.kind
    number = order.number or (str(head.next_number) if kind in SALE_KINDS else f"{ids.ZERO_PREFIX}{head.next_zero}")
    after = head.if_signed(kind, number, order.number is not None, covers, timing, total)
    return Draft(order, number, covers, timing, body_of(setup, order, number, timing.time, total), after)


def sign(
    setup: Setup, head: Head, drafts: list[Draft], signing: Signing, outage: OutagePolicy
) -> tuple[list[Entry], Head]:
    """One order's receipts, and the head after them. If that has an outage, later orders must be planned anew."""
    own, entries = drafts[-1], list[Entry]()
    must_sign = _needs_signature(head, own.order, outage)
    try:
        if outage == "force":
            raise UnavailableError("an outage receipt was asked for")
        for draft in drafts:
            serial, jws = signing.signed(draft.body, head.link, outage == "refuse" or must_sign is not None)
            entries.append(draft.entry(serial, jws, len(entries)))
            head = draft.head.linked(codes.link(jws))
    except UnavailableError as error:
        if outage == "refuse":
            raise
        if must_sign:
            raise UnavailableError(f"{error}; {must_sign}") from None
        # Zero receipts that could not be signed stay due, and the order's own moves up.
        own = _draft(setup, head, own.order, own.timing, own.head.total)
        entries.append(own.entry(*signing.unsigned(own.body, head.link), len(entries)))
        head = head.after(entries[-1], own.timing.clock)
    return entries, head


def advance(
    setup: Setup, head: Head, order: Order, signing: Signing, now: int, outage: OutagePolicy
) -> tuple[list[Entry], Head]:
    return sign(setup, head, plan(setup, head, order, now), signing, outage)


def _needs_signature(head: Head, order: Order, outage: OutagePolicy) -> str | None:
    """Why an outage receipt would fail the ministry's verifier here."""
    if order.kind == "closing" and outage == "force":
        return None  # a shop whose unit is dead has no other way to close
    if order.cents == NO_AMOUNTS and order.kind not in MARKS:
        return "a receipt whose amounts are all zero must be signed"
    if head.outage and head.outage.overdue:
        return "the imported chain needs its signed collective receipt next"
    return None


class _Zero(NamedTuple):
    kind: Kind
    covers: str | None = None
    reference: str | None = None


def is_anything_due(head: Head, now: int) -> bool:
    return not head.closed and bool(head.outage or head.months_due(max(vienna.wall(now), head.time)))


def _zero_receipts(head: Head, order: Order, time: str) -> list[_Zero]:
    """The zero receipts that the order sets off or is."""
    wanted = [_Zero("collective", json.dumps(head.outage._asdict()))] if head.outage else []
    months = head.months_due(time)
    if not months and order.kind in SALE_KINDS:
        return wanted
    if order.kind == "monthly" and not months:
        months = [time[:7]]
    wanted += [_Zero(head.closing_kind(month, time), month) for month in months]
    if order.kind == "monthly":
        wanted[-1] = wanted[-1]._replace(reference=order.reference)
    elif order.kind not in SALE_KINDS and order is not WHAT_IS_DUE:
        wanted.append(_Zero(order.kind, reference=order.reference))
    return wanted


def receipt_of(setup: Setup, entries: list[Entry], replayed: bool = False) -> Receipt:
    """What ``sign`` made, as the caller sees it."""
    before = tuple([each.receipt(setup.register, replayed) for each in entries[:-1]]) if len(entries) > 1 else ()
    return entries[-1].receipt(setup.register, replayed, before)
