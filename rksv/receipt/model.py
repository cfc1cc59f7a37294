"""What the till gets back."""

from __future__ import annotations

import json
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any, Literal, NamedTuple

from rksv._internal.text import quoted
from rksv.errors import StoreError
from rksv.receipt import codes, vienna
from rksv.receipt.amounts import FIELDS, NO_AMOUNTS, Cents, euros_text, read_cents, to_euros
from rksv.receipt.lines import Line, decode

Kind = Literal["sale", "storno", "training", "start", "monthly", "annual", "collective", "control", "closing"]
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
    #: Where an imported chain used it twice, or it is unreadable, ``_`` and the position follow.
    number: str
    reference: str | None
    kind: Kind
    time: str
    #: The true moment, which differs from ``time`` while the signed time is held.
    instant: int
    #: The running total in cents; text, because it may exceed 64 bits.
    total: str
    serial: str
    #: The month that a monthly or annual receipt closes, or a collective receipt's outage as JSON.
    covers: str | None
    jws: str
    lines: str | None = None
    #: The number of the receipt that this storno takes back.
    cancels: str | None = None
    #: Who chose the number. This and the next are None after an import, and for receipts of store format 1.
    numbered_by: Literal["till", "register", "import"] | None = None
    #: How many zero receipts the same call made first.
    preceded: int | None = None

    @property
    def cents(self) -> Cents:
        return _cents_of(self.jws)

    @property
    def outage(self) -> Outage:
        return Outage(**json.loads(self.covers or ""))

    @property
    def notices(self) -> tuple[str, ...]:
        if self.kind == "collective":
            outage = self.outage
            return (
                f"Sammelbeleg: Ausfall von Beleg {outage.first_number} ({outage.first_time})"
                f" bis Beleg {outage.last_number} ({outage.last_time})",
            )
        words = (_KIND_WORDS[self.kind],) if self.kind in _KIND_WORDS else ()
        return words if codes.is_signed(self.jws) else (*words, codes.OUTAGE_WORDS)

    def receipt(self, register: str, replayed: bool = False, preceded_by: tuple[Receipt, ...] = ()) -> Receipt:
        return Receipt(
            register,
            self.number.partition("_")[0],
            self.reference,
            self.kind,
            self.jws,
            self.notices,
            replayed,
            preceded_by,
            self.position,
            self.cancels,
            self.time,
            self.lines,
        )


def _cents_of(jws: str) -> Cents:
    try:
        return _cents_in(codes.payload_of(jws))
    except (ValueError, IndexError):
        return NO_AMOUNTS  # an unreadable receipt that was accepted in an import


def _cents_in(payload: str) -> Cents:
    try:
        return tuple([0 if each == "0,00" else read_cents(each) for each in codes.fields_of(payload).amounts])
    except ValueError:
        return NO_AMOUNTS


@dataclass(frozen=True, eq=False)
class Receipt:
    """A receipt (Beleg) that is part of a chain."""

    register: str
    number: str
    reference: str | None
    kind: Kind
    jws: str
    #: The words that the printed receipt must show.
    notices: tuple[str, ...]
    #: True if a retry was answered with the receipt that was already stored.
    replayed: bool
    #: The collective, monthly and annual receipts that the same call made first.
    preceded_by: tuple[Receipt, ...]
    #: Its place in the chain; the start receipt has 1.
    position: int
    #: The number of the receipt that ``Register.cancel`` took back with this one.
    cancels: str | None
    _wall_time: str
    _stored_lines: str | None

    @property
    def time(self) -> datetime:
        """The signed time, in Vienna's zone."""
        return vienna.from_wall(self._wall_time)

    @property
    def amounts(self) -> dict[str, Decimal]:
        """Gross euros by VAT field."""
        return dict(zip(FIELDS, map(to_euros, _cents_of(self.jws)), strict=True))

    @property
    def total(self) -> Decimal:
        """Gross euros."""
        return to_euros(sum(_cents_of(self.jws)))

    @property
    def lines(self) -> tuple[Line, ...]:
        """Empty unless the sale was made of lines."""
        try:
            return decode(self._stored_lines)
        except ValueError:
            raise StoreError(f"the stored lines of receipt {quoted(self.number)} are damaged") from None

    @property
    def signed(self) -> bool:
        """False for an outage receipt."""
        return codes.is_signed(self.jws)

    @property
    def code(self) -> str:
        """The text of the QR code."""
        try:
            return codes.qr_text(self.jws)
        except (ValueError, IndexError):
            return self.jws

    @property
    def ocr(self) -> str:
        """The text to print where a QR code cannot be."""
        try:
            return codes.ocr_text(self.code)
        except (ValueError, IndexError):
            return self.code

    @property
    def link_hash(self) -> str:
        """The short hash for a link that stands in for the code."""
        return codes.link_hash(self.code)

    def to_dict(self) -> dict[str, Any]:
        """What ``rksv sign --json`` prints, ready for ``json.dumps``."""
        code = self.code
        cents = _cents_of(code) if code == self.jws else _cents_in(code.rpartition("_")[0])
        return {
            "register": self.register,
            "number": self.number,
            "reference": self.reference,
            "kind": self.kind,
            "time": self._wall_time,
            "signed": self.signed,
            "replayed": self.replayed,
            "code": code,
            "jws": self.jws,
            "notices": list(self.notices),
            "position": self.position,
            "total": euros_text(sum(cents)),
            "lines": [line.to_dict() for line in self.lines] if self._stored_lines else [],
            "cancels": self.cancels,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Receipt) and self.jws == other.jws

    def __hash__(self) -> int:
        return hash(self.jws)

    def __repr__(self) -> str:
        return f"<Receipt {self.number} of {self.register}: {self.kind}, {self._wall_time}>"
