"""The item journal (RKSV § 7) as CSV for an Austrian Excel: semicolons, decimal commas, UTF-8 with a mark."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from decimal import Decimal

from rksv._internal.text import printable
from rksv.receipt import taxes
from rksv.receipt.amounts import format_cents
from rksv.receipt.model import Entry
from rksv.receipt.sale import SALE_KINDS
from rksv.stores.ledger import Ledger

HEADINGS = (
    "register", "number", "reference", "time", "kind", "cancels",
    "line", "text", "quantity", "unit", "price", "rate", "amount", "code",
)  # fmt: skip
#: With those that turn the direction of writing.
_CONTROL = re.compile("[\0-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
#: Excel shows such a number as it is written.
_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,10}")
_MONTH = (
    r"(?:j[aä]n(?:ner|uar)?|feb(?:er|ruar)?|mär(?:z)?|mrz|apr(?:il)?|mai|ju[nl]i?|aug(?:ust)?"
    r"|sep(?:t|tember)?|okt(?:ober)?|(?:nov|dez)(?:ember)?)"
)
#: What it would turn into a number, a date, a truth value or an error.
_CONVERTED = re.compile(
    rf"(?=.*[0-9])(?:[-0-9.,:/ ()%€]|{_MONTH}|(?<=[0-9])e\+?(?=[-0-9]))+|wahr|falsch|true|false|#[a-z/0]+[!?]|#nv",
    re.IGNORECASE,
)


def journal_chunks(ledger: Ledger, positions: range) -> Iterator[bytes]:
    """The file in pieces, one for each receipt."""
    yield codecs.BOM_UTF8 + _csv([HEADINGS])
    for entry in ledger.entries(positions):
        if entry.kind in SALE_KINDS:
            receipt = entry.receipt(ledger.setup.register)
            names = map(_text, (receipt.register, receipt.number, receipt.reference))
            before, code = (*names, entry.time.replace("T", " "), entry.kind, _text(entry.cancels)), _text(receipt.code)
            yield _csv((*before, *item, code) for item in _items(entry))


def _csv(rows: Iterable[Iterable[str]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, delimiter=";").writerows(rows)
    return text.getvalue().encode()


def _items(entry: Entry) -> Iterator[tuple[str, ...]]:
    """A sale of sums has a row for each sum, so that the amounts add up to all that was signed."""
    lines, shares = taxes.split(entry)
    for place, line in enumerate(lines, 1):
        quantity, price, rate, amount = map(_number, (line.quantity, line.price, line.rate, line.amount))
        yield str(place), _text(line.text), quantity, _text(line.unit), price, rate, amount
    if not lines:
        for share in shares or [taxes.Share("", 0, 0)]:
            yield "", "", "", "", "", share.rate, format_cents(share.gross)


def _number(value: Decimal | None) -> str:
    return "" if value is None else f"{value:f}".replace(".", ",")


def _text(value: str | None) -> str:
    """An apostrophe goes before what a spreadsheet would compute or convert, and before another apostrophe."""
    text = _CONTROL.sub(lambda control: printable(control[0]), value or "")
    # Some spreadsheets skip what is invisible, and read a full-width sign as the plain one.
    plain = text if text.isascii() else "".join(filter(str.isprintable, unicodedata.normalize("NFKC", text)))
    plain = plain.strip()
    converted = _CONVERTED.fullmatch(plain) and not _WHOLE_NUMBER.fullmatch(plain)
    return f"'{text}" if converted or plain.startswith(("=", "+", "-", "@", "'")) else text
