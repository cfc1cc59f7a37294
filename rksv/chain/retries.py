"""Telling a retry from a number or reference that is used again for something else."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Generic, NamedTuple, TypeVar

from rksv._internal.text import quoted
from rksv.errors import ConflictError
from rksv.receipt import vienna
from rksv.receipt.amounts import Cents
from rksv.receipt.ids import series_value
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
    lines: str | None
    numbered_by: str
    cancels: None = None


T = TypeVar("T", bound=Entry | Planned)


class Earlier(Generic[T]):
    """The receipts that some orders may be repeating."""

    def __init__(self, receipts: Iterable[T]) -> None:
        self._by_number: dict[str | None, T] = {}
        self._by_reference: dict[str | None, T] = {}
        self._by_cancelled: dict[str | None, T] = {}
        for receipt in receipts:
            self.add(receipt)

    def add(self, receipt: T) -> None:
        self._by_number[receipt.number] = receipt
        if receipt.reference is not None:
            self._by_reference[receipt.reference] = receipt
        if receipt.cancels is not None:
            self._by_cancelled[receipt.cancels] = receipt

    def match(self, order: Order) -> T | None:
        """The receipt that the order repeats, if any. Raises ``ConflictError``."""
        if storno := self._by_cancelled.get(order.cancels):
            if order.number not in (None, storno.number) or order.reference not in (None, storno.reference):
                raise ConflictError(
                    f"receipt {quoted(order.cancels)} has already been cancelled by receipt {quoted(storno.number)},"
                    " under another number or reference"
                )
            return storno
        by_reference = self._by_reference.get(order.reference)
        found = by_reference or self._by_number.get(order.number)
        if found is None:
            return None
        if difference := _other_content(order, found) or (None if by_reference else _other_sale(order, found)):
            key = f"reference {quoted(order.reference)}" if by_reference else f"number {quoted(order.number)}"
            owner = "an earlier sale of this batch" if isinstance(found, Planned) else f"receipt {quoted(found.number)}"
            raise ConflictError(f"the {key} already belongs to {owner}, which {difference}")
        return found


def _other_content(order: Order, found: Entry | Planned) -> str | None:
    if order.kind != found.kind and (order.kind, found.kind) != ("monthly", "annual"):
        return f"has the kind {found.kind}"
    if order.cents != found.cents:
        return "has other amounts"
    if order.cancels not in (None, found.cancels):
        return f"does not cancel receipt {quoted(order.cancels)}"
    # An export has no lines, and format 1 kept none.
    if order.lines != found.lines and found.numbered_by in ("till", "register"):
        return "has other lines"
    if order.number not in (None, found.number):
        return "has another number"
    if order.time is not None:
        instants = vienna.instants(order.time)
        if found.instant not in instants and vienna.wall(instants[0]) != found.time:
            return f"has the time {found.time}"
    return None


def _other_sale(order: Order, found: Entry | Planned) -> str | None:
    """Why a receipt with the order's number and content was made for another sale all the same."""
    if found.numbered_by == "import":
        return None
    if order.reference is not None:
        return "has another reference" if found.reference else "was made without this reference"
    if found.numbered_by == "register":
        return "got it from the register, not from a till"
    if found.numbered_by is None and found.reference and series_value(found.number):
        return "may have got it from the register; if this is a retry, give its reference too"
    return None
