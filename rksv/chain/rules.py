"""What a chain can be asked for, whether it admits that, and the text that is then signed."""

from __future__ import annotations

import os
from typing import Literal

from rksv._internal.text import quoted
from rksv.chain.head import Head
from rksv.chain.timing import Timing, timing_of
from rksv.errors import InputError
from rksv.receipt import codes, counter, ids, lines, vienna
from rksv.receipt.amounts import NO_AMOUNTS, format_cents
from rksv.receipt.model import Entry
from rksv.receipt.sale import Order, new_order

OutagePolicy = Literal["allow", "refuse", "force"]
ZeroKind = Literal["control", "monthly", "closing"]
ZERO_KINDS = ("control", "monthly", "closing")
#: What stands in place of the counter.
MARKS = {"storno": counter.STORNO_MARK, "training": counter.TRAINING_MARK}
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


def admit(setup: Setup, head: Head, order: Order, now: int) -> tuple[Timing, int]:
    """Check an order against the chain. Returns its timing, and the running total after it."""
    check_open(setup.register, head)
    timing = timing_of(order, now, head)
    total = head.total if order.kind == "training" else head.total + sum(order.cents)
    counter.check_total(total, setup.counter_bytes)
    if max(order.cents) > _MAX_CENTS or min(order.cents) < -_MAX_CENTS:
        raise InputError(f"an amount can be {_MAX_EUROS} at most")
    if not -_MAX_CENTS - 1 <= total <= _MAX_CENTS and abs(total) > abs(head.total):
        raise InputError(f"the running total can be {_MAX_EUROS} at most")
    return timing, total


def body_of(setup: Setup, order: Order, number: str, time: str, total: int) -> str:
    encrypted = MARKS.get(order.kind) or setup.cipher.encrypt(setup.register, number, total, setup.counter_bytes)
    amounts = "_".join([format_cents(cents) if cents else "0,00" for cents in order.cents])
    return f"{setup.register}_{number}_{time}_{amounts}_{encrypted}"
