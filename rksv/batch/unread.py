"""The columns that are not read. Each must show, cell by cell, that it changes nothing about a sale."""

from __future__ import annotations

import re
from collections.abc import Iterator
from difflib import get_close_matches
from functools import lru_cache
from typing import Literal

from rksv._internal.text import quoted
from rksv.batch import words
from rksv.batch.columns import RATE, Column, column, holds_counts
from rksv.batch.notation import looks_like_amount
from rksv.batch.rows import Row
from rksv.receipt.amounts import FIELDS

Objection = Literal["rate", "money", "kind", "currency", "quantity", "discount"]
_MAX_COLUMNS = 1000
_TURNOVER = re.compile(r"umsatz|erlos|einnahme|losung|brutto|netto|preis|price|revenue|sales|gross(?!e)|^erm.*igt|satz")
_MAX_PLACES = 50
_STATE = re.compile(
    r"((zahlungs?|beleg|bon|bestell|order|payment|financial)?(status|state)|modus|mode|buchung|richtung|vorzeichen|sh|sollhaben.*)"
)
_VALIDITY = re.compile(r"(ist?)?(gultig|valid|bezahlt|paid|echt)")
_QUANTITY_HEADER = re.compile(r".*(anzahl|count|menge|gaste|guests|personen|pax|stuck|qty)|anzahl.*|numberof.*")
_WITH_UNIT = re.compile(r"[0-9]+([.,][0-9]+)? ?([x×]|st\w*\.?|pcs|kg|dag|g|l|m|h|std\.?)|[x×] ?[0-9]+", re.IGNORECASE)
_DISCOUNT = re.compile(
    r"[0-9] ?(%|prozent)|gratis|kostenlos|\bfree\b|aufs haus|rabatt|nachlass|discount", re.IGNORECASE
)
_EURO = re.compile(r"euro?|€|978|eur \(€\)", re.IGNORECASE)


@lru_cache(maxsize=4096)
def objection(of: Column, text: str) -> Objection | None:
    if of.role == "ignored" or of.given:
        return None
    header = words.simplified(of.name)
    if text.casefold() in words.NO or re.fullmatch(r"[-0.,€ ]+", text):
        return "kind" if _VALIDITY.fullmatch(header) or (header, text) == ("vorzeichen", "-") else None
    if RATE.search(of.name.casefold()):
        return "rate"
    if re.search("wa?e?hrung|currency|devise|^(whg|wkz|cur|ccy)$", header):
        return None if _EURO.fullmatch(text) else "currency"
    if words.FOREIGN_CURRENCY.fullmatch(text.rstrip(".")) and not (
        text.isalpha() and text.isascii() and text.istitle()
    ):
        return "currency"
    if looks_like_amount(text):
        is_code = text.isdigit() and (len(text) > 7 or text.startswith("0"))
        is_count = holds_counts(of.name) and (text.lstrip("-").isdigit() or column(of.name).role == "quantity")
        is_code = is_code or (header.endswith(("nr", "nummer")) and bool(re.fullmatch(r"[0-9]+\.[0-9]+", text)))
        if not is_code and not is_count:
            return "money"
    if of.role == "text":  # an article may be called "Gutschein 50 €" or "Trainingshose"
        return (
            "kind" if words.kind_of(text) in ("storno", "training") or re.match(r"(?i)storn(o|iert)\b", text) else None
        )
    if words.mentions_kind(of.name) or words.mentions_kind(text):
        return "kind"
    if _is_kind_header(of.name) and text.casefold() in ("s", "t", "st", "sto", "tra", "r", "offen", "open", "pending"):
        return "kind"
    return (
        "money"
        if words.mentions_currency_amount(text) or re.search(r"[0-9],[0-9]{2}(?![0-9,]| ?(%|l\b|kg|m\b))", text)
        else None
    )


def _is_kind_header(name: str) -> bool:
    return column(name).role == "kind" or words.simplified(name).endswith(("art", "typ", "type", "modus", "status"))


@lru_cache(maxsize=4096)
def _objection_to_price(of: Column, text: str, lacks_quantity: bool) -> Objection | None:
    """Where the amount is worked out from a price, more can change it than where it is given."""
    if of.role == "ignored" or text.casefold() in words.NO:
        return None
    may_count = looks_like_amount(text) and (
        _QUANTITY_HEADER.fullmatch(words.simplified(of.name)) or (text.isdigit() and objection(of, text))
    )
    if lacks_quantity and text != "1" and (may_count or _WITH_UNIT.fullmatch(text)):
        return "quantity"
    is_nothing = re.fullmatch(r"[-0.,€% ]+", text)
    return "discount" if not is_nothing and _DISCOUNT.search(f"{of.name} {text}") else None


@lru_cache(maxsize=1024)
def _holds_states(name: str) -> bool:
    return bool(_STATE.fullmatch(words.simplified(name)))


class Unread:
    def __init__(self) -> None:
        self._harmless: dict[str, str] = {}
        #: For each column, the first cell that is objected to, and the first rows with such a cell.
        self._objections: dict[str, tuple[Objection, str, list[int]]] = {}
        #: Columns that hold a row's only money.
        self._turnover: set[str] = set()

    def see(self, row: Row) -> None:
        for each, cell in row.others:
            text = str(cell)
            found = _objection_to_price(each, text, row.lacks_quantity) if row.is_priced else None
            found = found or objection(each, text)
            if not found and each.role != "ignored" and len(self._harmless) < _MAX_COLUMNS:
                first = self._harmless.setdefault(each.name, text)
                if (
                    text != first
                    and _holds_states(each.name)
                    and not (words.is_settled(text) and words.is_settled(first))
                ):
                    found = "kind"  # whatever the words mean, these sales are not all in one state
            if found and len(self._objections) < _MAX_COLUMNS:
                places = self._objections.setdefault(each.name, (found, text, []))[2]
                places += [row.place] if len(places) < _MAX_PLACES else []
                if found == "money" and row.cents is None:
                    self._turnover.add(each.name)

    def harmless(self) -> list[str]:
        return [name for name in self._harmless if name not in self._objections]

    def problems(self) -> Iterator[tuple[int, str]]:
        for name, (found, cell, places) in self._objections.items():
            yield (
                places[0],
                f"the {'column' if places[0] else 'key'} {quoted(name)} {self._cause(name, found, cell, places)}",
            )

    def _cause(self, name: str, found: Objection, text: str, places: list[int]) -> str:
        def role(what: str) -> str:
            return f"--column {quoted(f'{name}={what}')}"

        cell, ignore = quoted(text), f"--ignore-column {quoted(name)}"
        # A sale in the pipe has no place.
        skip = f"pass --skip-row {','.join(map(str, places))}" if places[0] else "do not send it"
        if found == "currency":
            return f"gives the currency {cell}, but receipts are in euros; convert the amounts, or {skip}"
        if found == "quantity":
            return (
                f"says {cell} beside a price without a quantity; pass {role('quantity')} if it is that,"
                f" and {ignore} only if the price is the line's"
            )
        if found == "discount":
            return (
                f"says {cell}, which may be a discount; give each line's amount,"
                f" or pass {ignore} if the prices are final"
            )
        if found == "kind":
            if column(name).role == "text":
                return (
                    f"says {cell}, which may be a kind of receipt; if it only names what was sold, pass {role('text')}"
                )
            as_kind = f"{role('kind')} if it names the kind, " if words.kind_of(text) else ""
            return (
                f"says {cell}, so this may be no plain sale; {skip} if it is none,"
                f" {as_kind}or {ignore} if all are as they stand"
            )
        if found == "rate":
            return f"has a VAT rate in its header but is not read; pass {role('amount')} if gross, or =net or =tax"
        plain = words.simplified(name)
        cause = (
            f"holds amounts such as {cell} but is not read; if they are turnover, give their rate as in {role('20%')}"
        )
        if name in self._turnover or _TURNOVER.search(plain) or get_close_matches(plain, FIELDS, cutoff=0.8):
            return cause
        return f"{cause}, and only if they are not, pass {ignore}"
