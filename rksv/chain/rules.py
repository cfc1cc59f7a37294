"""The step from a chain's head and an order to the next receipts. It does no I/O but ask for signatures."""

from __future__ import annotations

import json
import os
from typing import Literal, NamedTuple, Protocol

from rksv._internal.text import quoted
from rksv.chain.head import Head
from rksv.chain.timing import Timing, timing_of
from rksv.errors import InputError, UnavailableError
from rksv.receipt import codes, counter, ids, lines, vienna
from rksv.receipt.amounts import NO_AMOUNTS, format_cents
from rksv.receipt.model import Entry, Kind, Receipt
from rksv.receipt.sale import SALE_KINDS, Order, new_order

OutagePolicy = Literal["allow", "refuse", "force"]
ZeroKind = Literal["control", "monthly", "closing"]
ZERO_KINDS = ("control", "monthly", "closing")
_MARKS = {"storno": counter.STORNO_MARK, "training": counter.TRAINING_MARK}
_UNCANCELLABLE = {"storno": "a storno", "training": "a training receipt"}
#: The ministry's verifier counts cents in 64 bits, whatever the counter's length.
_MAX_CENTS = 2**63 - 1
_MAX_EUROS = "92,233,720,368,547,758.07 euros, the limit of the ministry's verifier,"
#: The order that makes the zero receipts that are due, and none of its own.
WHAT_IS_DUE = Order("control", NO_AMOUNTS)


class Setup:
    """What never changes in a register."""

    def __init__(self, register: str, aes_key: bytes, counter_bytes: int) -> None:
        self.register = register
        self.aes_key = aes_key
        self.counter_bytes = counter_bytes
        self.cipher = counter.CounterCipher(aes_key)

    @classmethod
    def new(cls, register: str, aes_key: str | bytes | None, counter_bytes: int) -> Setup:
        key = os.urandom(32) if aes_key is None else counter.parse_key(aes_key)
        return cls(ids.check_register_id(register), key, counter.check_size(counter_bytes))

    def empty_head(self) -> Head:
        return Head(codes.link(self.register))


class Signing(Protocol):
    """Gives (serial, JWS) for a receipt's fields from register id to counter, and its chain value."""

    def signed(self, body: str, link: str, insist: bool) -> tuple[str, str]: ...

    def unsigned(self, body: str, link: str) -> tuple[str, str]: ...


def check_policy(outage: str) -> None:
    if outage not in ("allow", "refuse", "force"):
        raise InputError("outage must be 'allow', 'refuse' or 'force'")


def zero_order(kind: ZeroKind, reference: object = None, time: object = None, long_pause: bool = False) -> Order:
    if kind not in ZERO_KINDS:
        raise InputError(f"the kind {quoted(kind)} is none of {', '.join(ZERO_KINDS)}")
    checked = None if reference is None else ids.check_reference(reference)
    return Order(kind, NO_AMOUNTS, None, checked, None if time is None else vienna.to_time(time), long_pause=long_pause)


def start_order(time: object) -> Order:
    return zero_order("control", None, time)._replace(kind="start")


def check_open(register: str, head: Head) -> None:
    if head.closed:
        raise InputError(f"the register {quoted(register)} is closed for good; create a new one")


def cancelling_order(original: Entry, number: object, reference: object, time: object) -> Order:
    """The storno that takes a whole receipt back."""
    if original.kind != "sale" or (original.cents == NO_AMOUNTS and original.lines is None):
        what = _UNCANCELLABLE.get(original.kind, "a zero receipt")
        raise InputError(f"receipt {quoted(original.number)} is {what}; only a sale can be cancelled")
    cents = tuple(-each for each in original.cents)
    order = new_order("storno", cents, number, reference, time, original.lines and lines.negated(original.lines))
    return order._replace(cancels=original.number)


class Admitted(NamedTuple):
    timing: Timing
    #: The running total after the order.
    total: int


def admit(setup: Setup, head: Head, order: Order, now: int) -> Admitted:
    """Check an order against the chain."""
    check_open(setup.register, head)
    timing = timing_of(order, now, head)
    total = head.total if order.kind == "training" else head.total + sum(order.cents)
    counter.check_total(total, setup.counter_bytes)
    if max(order.cents) > _MAX_CENTS or min(order.cents) < -_MAX_CENTS:
        raise InputError(f"an amount can be {_MAX_EUROS} at most")
    if not -_MAX_CENTS - 1 <= total <= _MAX_CENTS and abs(total) > abs(head.total):
        raise InputError(f"the running total can be {_MAX_EUROS} at most")
    return Admitted(timing, total)


def body_of(setup: Setup, order: Order, number: str, time: str, total: int) -> str:
    encrypted = _MARKS.get(order.kind) or setup.cipher.encrypt(setup.register, number, total, setup.counter_bytes)
    amounts = "_".join([format_cents(cents) if cents else "0,00" for cents in order.cents])
    return f"{setup.register}_{number}_{time}_{amounts}_{encrypted}"


def advance(
    setup: Setup, head: Head, order: Order, signing: Signing, now: int, outage: OutagePolicy
) -> tuple[list[Entry], Head]:
    """The receipts that are due, then the order's own, and the head after them."""
    (time, instant, clock), total = admit(setup, head, order, now)
    entries: list[Entry] = []

    def add(order: Order, number: str, total: int, covers: str | None, serial: str, jws: str) -> Head:
        place = (head.position + 1, number, order.reference, order.kind, time, instant, str(total))
        numbered_by: Literal["till", "register"] = "till" if order.number else "register"
        entries.append(Entry(*place, serial, covers, jws, order.lines, order.cancels, numbered_by, len(entries)))
        return head.after(entries[-1], clock)

    is_sale, must_sign = order.kind in SALE_KINDS, _needs_signature(head, order, outage)
    number = order.number or (str(head.next_number) if is_sale else f"{ids.ZERO_PREFIX}{head.next_zero}")
    body = body_of(setup, order, number, time, total)
    try:
        if outage == "force":
            raise UnavailableError("an outage receipt was asked for")
        insist = outage == "refuse" or must_sign is not None
        for kind, covers, reference in _zero_receipts(head, order, time):
            zero, zero_number = Order(kind, NO_AMOUNTS, None, reference), f"{ids.ZERO_PREFIX}{head.next_zero}"
            zero_body = body_of(setup, zero, zero_number, time, head.total)
            head = add(zero, zero_number, head.total, covers, *signing.signed(zero_body, head.link, insist))
        if not is_sale:
            return entries, head
        serial, jws = signing.signed(body, head.link, insist)
    except UnavailableError as error:
        if outage == "refuse":
            raise
        if must_sign:
            raise UnavailableError(f"{error}; {must_sign}") from None
        serial, jws = signing.unsigned(body, head.link)
    return entries, add(order, number, total, None, serial, jws)


def _needs_signature(head: Head, order: Order, outage: OutagePolicy) -> str | None:
    """Why an outage receipt would fail the ministry's verifier here."""
    if order.kind == "closing" and outage == "force":
        return None  # a shop whose unit is dead has no other way to close
    if order.cents == NO_AMOUNTS and order.kind not in _MARKS:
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
    """What ``advance`` made, as the caller sees it."""
    before = tuple([each.receipt(setup.register, replayed) for each in entries[:-1]]) if len(entries) > 1 else ()
    return entries[-1].receipt(setup.register, replayed, before)
