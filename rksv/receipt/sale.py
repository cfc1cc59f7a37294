"""What the till hands over."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from datetime import datetime
from decimal import Decimal
from typing import Literal, NamedTuple, Protocol, cast

from rksv._internal.text import quoted
from rksv.errors import InputError
from rksv.receipt import ids, vienna
from rksv.receipt.amounts import FIELDS, Cents, Money, field_of_rate, to_cents, to_euros
from rksv.receipt.lines import Line, decode, encode
from rksv.receipt.model import Kind

SaleKind = Literal["sale", "storno", "training"]
SALE_KINDS = ("sale", "storno", "training")


class _ByRate(Protocol):
    """A mapping. Unlike ``Mapping``, this takes any one type of key as well as a mix of them."""

    def items(self) -> Iterable[tuple[int | str | Decimal, Money]]: ...


class Order(NamedTuple):
    """A sale whose values have been checked."""

    kind: Kind
    cents: Cents
    number: str | None = None
    reference: str | None = None
    time: datetime | None = None
    #: As they are stored.
    lines: str | None = None
    #: The number of the receipt that this storno takes back.
    cancels: str | None = None
    #: The caller vouches for a time that is years after the last receipt.
    long_pause: bool = False


class Sale:
    """Gross amounts in euros for each VAT field, as ``str`` or ``Decimal``.

    ``reference`` is the till's own name for the sale and makes a retry safe. ``number`` is the
    receipt number (Belegnummer); without it the sale gets the next integer. ``time`` defaults to
    the moment of signing; without a zone it means Vienna. Raises ``InputError``.
    """

    __slots__ = ("_order",)

    def __init__(
        self,
        *,
        normal: Money | None = None,
        reduced1: Money | None = None,
        reduced2: Money | None = None,
        zero: Money | None = None,
        special: Money | None = None,
        kind: SaleKind = "sale",
        number: str | int | None = None,
        reference: ids.Reference | None = None,
        time: datetime | str | None = None,
    ) -> None:
        amounts = (normal, reduced1, reduced2, zero, special)
        if normal is reduced1 is reduced2 is zero is special is None:
            raise InputError(f"a sale needs an amount in at least one of {', '.join(FIELDS)}")
        cents = tuple(0 if each is None else _cents(name, each) for name, each in zip(FIELDS, amounts, strict=True))
        self._order = new_order(kind, cents, number, reference, time)

    @classmethod
    def of(
        cls,
        lines: Iterable[Line],
        *,
        kind: SaleKind = "sale",
        number: str | int | None = None,
        reference: ids.Reference | None = None,
        time: datetime | str | None = None,
    ) -> Sale:
        """A sale from its items. They are stored with the receipt, and their sums are signed."""
        stored, cents = encode(lines)
        return sale_of(new_order(kind, cents, number, reference, time, stored))

    @classmethod
    def by_rate(
        cls,
        amounts: Mapping[int | str | Decimal, Money] | _ByRate,
        *,
        kind: SaleKind = "sale",
        number: str | int | None = None,
        reference: ids.Reference | None = None,
        time: datetime | str | None = None,
    ) -> Sale:
        """A sale from gross amounts by VAT rate in per cent, such as ``{20: "12.90", "4.9": "2.10"}``."""
        if not callable(getattr(amounts, "items", None)):
            raise InputError(f"expected amounts by rate, such as {{20: '12.90'}}, not {type(amounts).__name__}")
        cents: dict[str, int] = {}
        for rate, amount in amounts.items():
            field = FIELDS[field_of_rate(rate)]
            cents[field] = cents.get(field, 0) + _cents(f"rate {rate}", amount)
        euros = {field: to_euros(value) for field, value in cents.items()}
        return cls(kind=kind, number=number, reference=reference, time=time, **euros)

    @property
    def amounts(self) -> dict[str, Decimal]:
        return dict(zip(FIELDS, map(to_euros, self._order.cents), strict=True))

    @property
    def lines(self) -> tuple[Line, ...]:
        """Empty for a sale of sums."""
        return decode(self._order.lines)

    @property
    def kind(self) -> SaleKind:
        return cast(SaleKind, self._order.kind)

    @property
    def number(self) -> str | None:
        return self._order.number

    @property
    def reference(self) -> str | None:
        return self._order.reference

    @property
    def time(self) -> datetime | None:
        return self._order.time

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sale) and self._order == other._order

    def __hash__(self) -> int:
        return hash(self._order)

    def __repr__(self) -> str:
        given = {name: str(amount) for name, amount in self.amounts.items() if amount} or {"normal": "0"}
        details = {"kind": self.kind, "number": self.number, "reference": self.reference, "time": self.time}
        return f"Sale({', '.join(f'{name}={value!r}' for name, value in (given | details).items() if value)})"


def new_order(
    kind: SaleKind, cents: Cents, number: object, reference: object, time: object, lines: str | None = None
) -> Order:
    if kind not in SALE_KINDS:
        raise InputError(f"the kind {quoted(kind)} is none of {', '.join(SALE_KINDS)}")
    return Order(
        kind,
        cents,
        None if number is None else ids.check_number(number),
        None if reference is None else ids.check_reference(reference),
        None if time is None else vienna.to_time(time),
        lines,
    )


def _cents(name: str, amount: object) -> int:
    try:
        return to_cents(amount)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def order_of(sale: Sale) -> Order:
    if not isinstance(sale, Sale):
        raise InputError(f"expected a Sale, not {type(sale).__name__}")
    return sale._order  # noqa: SLF001


def sale_of(order: Order) -> Sale:
    sale = Sale.__new__(Sale)
    sale._order = order  # noqa: SLF001
    return sale
