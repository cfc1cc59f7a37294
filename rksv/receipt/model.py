"""What the till gets back."""

from __future__ import annotations

import json
from datetime import datetime
from decimal import Decimal
from typing import NamedTuple

from rksv.receipt import codes, vienna
from rksv.receipt.amounts import FIELDS, Cents, read_cents, to_euros

_KIND_WORDS = {"storno": "Stornobuchung", "training": "Trainingsbuchung"}


class Outage(NamedTuple):
    """A run of unsigned receipts."""

    serial: str
    began: int
    first_number: str
    first_time: str
    last_number: str
    last_time: str
    #: A signed sale followed it (other tills do that), so the very next receipt must be the collective one.
    overdue: bool = False


class Entry(NamedTuple):
    """A receipt as it is stored."""

    position: int
    number: str
    reference: str | None
    kind: str
    time: str
    #: The true moment, which differs from ``time`` while the signed time is held.
    instant: int
    #: The running total in cents; text, because it may exceed 64 bits.
    total: str
    serial: str
    #: The month that a monthly or annual receipt closes, or a collective receipt's outage as JSON.
    covers: str | None
    jws: str

    @property
    def cents(self) -> Cents:
        return tuple(map(read_cents, codes.payload_of(self.jws).split("_")[5:10]))

    @property
    def outage(self) -> Outage:
        return Outage(**json.loads(self.covers or ""))


class Receipt:
    """A receipt (Beleg) that is part of a chain. It cannot be changed."""

    __slots__ = ("_entry", "_preceded_by", "_register", "_replayed")

    def __init__(
        self, register: str, entry: Entry, replayed: bool = False, preceded_by: tuple[Receipt, ...] = ()
    ) -> None:
        self._register = register
        self._entry = entry
        self._replayed = replayed
        self._preceded_by = preceded_by

    @property
    def register(self) -> str:
        return self._register

    @property
    def number(self) -> str:
        return self._entry.number

    @property
    def reference(self) -> str | None:
        return self._entry.reference

    @property
    def kind(self) -> str:
        """sale, storno, training, start, monthly, annual, collective, control or closing."""
        return self._entry.kind

    @property
    def time(self) -> datetime:
        """The signed time, in Vienna's zone."""
        return vienna.from_wall(self._entry.time)

    @property
    def amounts(self) -> dict[str, Decimal]:
        """Gross euros by VAT field."""
        return dict(zip(FIELDS, map(to_euros, self._entry.cents), strict=True))

    @property
    def signed(self) -> bool:
        """False for an outage receipt."""
        return codes.is_signed(self._entry.jws)

    @property
    def replayed(self) -> bool:
        """True if a retry was answered with the receipt that was already stored."""
        return self._replayed

    @property
    def preceded_by(self) -> tuple[Receipt, ...]:
        """The collective, monthly and annual receipts that the same call made first."""
        return self._preceded_by

    @property
    def jws(self) -> str:
        return self._entry.jws

    @property
    def code(self) -> str:
        """The text of the QR code."""
        return codes.qr_text(self._entry.jws)

    @property
    def ocr(self) -> str:
        """The text to print where a QR code cannot be."""
        return codes.ocr_text(self.code)

    @property
    def link_hash(self) -> str:
        """The short hash for a link that stands in for the code."""
        return codes.link_hash(self.code)

    @property
    def notices(self) -> tuple[str, ...]:
        """The words that the printed receipt must show."""
        kind = self._entry.kind
        if kind == "collective":
            outage = self._entry.outage
            return (
                f"Sammelbeleg: Ausfall von Beleg {outage.first_number} ({outage.first_time})"
                f" bis Beleg {outage.last_number} ({outage.last_time})",
            )
        words = (_KIND_WORDS[kind],) if kind in _KIND_WORDS else ()
        return words if self.signed else (*words, codes.OUTAGE_WORDS)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Receipt) and self.jws == other.jws

    def __hash__(self) -> int:
        return hash(self.jws)

    def __repr__(self) -> str:
        return f"<Receipt {self.number} of {self.register}: {self.kind}, {self._entry.time}>"
