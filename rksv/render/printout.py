"""What a printed receipt says, in German, whatever its layout (BAO § 132a (3), RKSV § 11)."""

from __future__ import annotations

import unicodedata
from typing import NamedTuple

from rksv._internal.text import printable
from rksv.receipt import taxes
from rksv.receipt.amounts import format_cents, to_cents
from rksv.receipt.business import Business
from rksv.receipt.lines import Line
from rksv.receipt.model import Entry
from rksv.receipt.sale import SALE_KINDS

_TITLES = {
    "start": "Startbeleg",
    "monthly": "Monatsbeleg",
    "annual": "Jahresbeleg",
    "collective": "Sammelbeleg",
    "control": "Nullbeleg",
    "closing": "Schlussbeleg",
}
_MONTHS = (
    "Jänner", "Februar", "März", "April", "Mai", "Juni",
    "Juli", "August", "September", "Oktober", "November", "Dezember",
)  # fmt: skip


class Item(NamedTuple):
    quantity: str
    text: str
    #: The price of one, where it says more than the amount does.
    price: str | None
    rate: str
    amount: str


class TaxRow(NamedTuple):
    rate: str
    net: str
    tax: str
    gross: str


TAX_HEADINGS = TaxRow("Satz", "Netto", "USt", "Brutto")


class Printout(NamedTuple):
    """Every text but the code is one line of visible characters."""

    business: str | None
    #: The address and the VAT id.
    business_details: list[str]
    title: str | None
    notices: list[str]
    number: str
    items: list[Item]
    total: str
    taxes: list[TaxRow]
    facts: list[tuple[str, str]]
    code: str
    ocr: str


def one_line(text: str) -> str:
    """Any gap becomes a space, marks for joining and direction are left out, and other controls are spelled out."""
    kept = "".join(char for char in unicodedata.normalize("NFC", text) if unicodedata.category(char) != "Cf")
    return printable(" ".join(kept.split()) or text)


def printout_of(register: str, entry: Entry, business: Business | None, test: bool) -> Printout:
    lines, shares = taxes.split(entry)
    receipt = entry.receipt(register)
    number = one_line(receipt.number)
    return Printout(
        business=one_line(business.name) if business else None,
        business_details=_details(business) if business else [],
        title=_title(entry),
        notices=[one_line(notice) for notice in _notices(entry, business, test)],
        number=number,
        items=[_item(line) for line in lines],
        total=format_cents(sum(entry.cents)),
        taxes=[_tax_row(share) for share in shares],
        facts=[
            ("Beleg-Nr.", number),
            ("Datum", _time(entry.time)),
            ("Kassen-ID", one_line(register)),
        ],
        code=receipt.code,
        ocr=printable(receipt.ocr),
    )


def _time(time: str) -> str:
    return f"{time[8:10]}.{time[5:7]}.{time[:4]} {time[11:]}"


def _details(business: Business) -> list[str]:
    address = [one_line(line) for line in (business.address or "").splitlines() if line.strip()]
    return [*address, f"UID {business.vat_id}"] if business.vat_id else address


def _title(entry: Entry) -> str | None:
    title = _TITLES.get(entry.kind)
    if entry.kind == "annual" and entry.covers:
        return f"{title} {entry.covers[:4]}"
    if entry.kind == "monthly" and entry.covers:
        return f"{title} {_MONTHS[int(entry.covers[5:7]) - 1]} {entry.covers[:4]}"
    return title


def _notices(entry: Entry, business: Business | None, test: bool) -> list[str]:
    notices = ["Testkasse: kein gültiger Beleg"] if test else []
    if entry.kind == "collective":
        outage = entry.outage
        notices.append(
            f"Ausfall von Beleg {outage.first_number} ({_time(outage.first_time)})"
            f" bis Beleg {outage.last_number} ({_time(outage.last_time)})"
        )
    else:
        notices += entry.notices
    if entry.cancels:
        notices.append(f"Storno zu Beleg {entry.cancels}")
    missing = [] if business else ["zum Unternehmen"]
    if entry.kind in SALE_KINDS and entry.lines is None:
        missing.append("zu Menge und Bezeichnung")
    if missing:
        notices.append(f"Beleg unvollständig: Angaben {' und '.join(missing)} fehlen")
    return notices


def _rate(rate: str) -> str:
    return "19/4,9 %" if rate == taxes.SPECIAL else f"{rate.replace('.', ',')} %"


def _item(line: Line) -> Item:
    unit = line.unit and one_line(line.unit)
    quantity = f"{line.quantity:f}".replace(".", ",")
    price = None
    if line.price is not None and (unit or line.quantity not in (1, -1)):
        price = f"je {line.price:f}".replace(".", ",") + (f"/{unit}" if unit else "")
    amount = format_cents(to_cents(line.amount))
    return Item(f"{quantity} {unit or 'x'}", one_line(line.text), price, _rate(str(line.rate)), amount)


def _tax_row(share: taxes.Share) -> TaxRow:
    if share.tax is None:
        return TaxRow(_rate(share.rate), "", "", format_cents(share.gross))
    return TaxRow(_rate(share.rate), *map(format_cents, (share.gross - share.tax, share.tax, share.gross)))
