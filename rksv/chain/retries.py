"""Telling a retry from a number or reference that is used again for something else."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

from rksv._internal.text import quoted
from rksv.errors import ConflictError
from rksv.receipt import vienna
from rksv.receipt.amounts import Cents
from rksv.receipt.model import Entry
from rksv.receipt.sale import Order


class Planned(NamedTuple):
    """A receipt that a batch is going to make."""

    number: str
    reference: str | None
    kind: str
    cents: Cents
    time: str
    instant: int


T = TypeVar("T", bound=Entry | Planned)


class Earlier(Generic[T]):
    """The receipts that some orders may be repeating."""

    def __init__(self, receipts: Iterable[T]) -> None:
        self._by_number: dict[str | None, T] = {}
        self._by_reference: dict[str | None, T] = {}
        for receipt in receipts:
            self.add(receipt)

    def add(self, receipt: T) -> None:
        self._by_number[receipt.number] = receipt
        if receipt.reference is not None:
            self._by_reference[receipt.reference] = receipt

    def match(self, order: Order) -> T | None:
        """The receipt that the order repeats, if any. Raises ``ConflictError``."""
        by_reference = self._by_reference.get(order.reference)
        found = by_reference or self._by_number.get(order.number)
        if found is not None and (difference := _difference(order, found)):
            key = f"reference {quoted(order.reference)}" if by_reference else f"number {quoted(order.number)}"
            owner = "an earlier sale of this batch" if isinstance(found, Planned) else f"receipt {quoted(found.number)}"
            raise ConflictError(f"the {key} already belongs to {owner}, which has {difference}")
        return found


def _difference(order: Order, found: Entry | Planned) -> str | None:
    if order.kind != found.kind and (order.kind, found.kind) != ("monthly", "annual"):
        return f"the kind {found.kind}"
    if order.cents != found.cents:
        return "other amounts"
    if order.number not in (None, found.number):
        return "another number"
    if found.reference is not None and order.reference not in (None, found.reference):
        return "another reference"
    if order.time is not None:
        instants = vienna.instants(order.time)
        if found.instant not in instants and vienna.wall(instants[0]) != found.time:
            return f"the time {found.time}"
    return None
