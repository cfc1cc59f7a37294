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

Objection = Literal["rate", "money", "kind", "currency"]
_MAX_COLUMNS = 1000
_TURNOVER = re.compile(r"umsatz|erlos|einnahme|losung|brutto|netto|preis|price|revenue|sales|gross|^erm.*igt|satz")
_EURO = re.compile(r"euro?|€|978|eur \(€\)", re.IGNORECASE)


@lru_cache(maxsize=4096)
def objection(of: Column, text: str) -> Objection | None:
    if of.role == "ignored" or of.given or text.casefold() in words.NO or re.fullmatch(r"[-0.,€ ]+", text):
        return None
    if RATE.search(of.name.casefold()):
        return "rate"
    if re.search("wa?e?hrung|currency|devise", words.simplified(of.name)):
        return None if _EURO.fullmatch(text) else "currency"
    if words.FOREIGN_CURRENCY.fullmatch(text) and (text.isupper() or not text.isalpha()):
        return "currency"
    if looks_like_amount(text):
        is_code = text.isdigit() and (len(text) > 7 or text.startswith("0"))
        is_count = holds_counts(of.name) and (text.lstrip("-").isdigit() or column(of.name).role == "quantity")
        if not is_code and not is_count:
            return "money"
    if of.role == "text":  # an article may be called "Gutschein 50 €" or "Trainingshose"
        return (
            "kind" if words.kind_of(text) in ("storno", "training") or re.match(r"(?i)storn(o|iert)\b", text) else None
        )
    if words.mentions_kind(of.name) or words.mentions_kind(text):
        return "kind"
    if _is_kind_header(of.name) and text.casefold() in ("s", "t", "st", "sto", "tra", "r"):
        return "kind"
    return (
        "money"
        if words.mentions_currency_amount(text) or re.search(r"[0-9],[0-9]{2}(?![0-9,]| ?(%|l\b|kg|m\b))", text)
        else None
    )


def _is_kind_header(name: str) -> bool:
    return column(name).role == "kind" or words.simplified(name).endswith(("art", "typ", "type", "modus", "status"))


class Unread:
    def __init__(self) -> None:
        self._harmless: dict[str, None] = {}
        self._objections: dict[str, tuple[Objection, int, str]] = {}
        #: Columns that hold a row's only money.
        self._turnover: set[str] = set()

    def see(self, row: Row) -> None:
        for each, cell in row.others:
            if found := objection(each, str(cell)):
                if len(self._objections) < _MAX_COLUMNS:
                    self._objections.setdefault(each.name, (found, row.place, str(cell)))
                    if found == "money" and row.cents is None:
                        self._turnover.add(each.name)
            elif each.role != "ignored" and len(self._harmless) < _MAX_COLUMNS:
                self._harmless[each.name] = None

    def harmless(self) -> list[str]:
        return [name for name in self._harmless if name not in self._objections]

    def problems(self) -> Iterator[tuple[int, str]]:
        for name, (found, place, cell) in self._objections.items():
            yield place, f"the column {quoted(name)} {self._cause(name, found, quoted(cell))}"

    def _cause(self, name: str, found: Objection, cell: str) -> str:
        def role(what: str) -> str:
            return f"--column {quoted(f'{name}={what}')}"

        ignore = f"--ignore-column {quoted(name)}"
        if found == "currency":
            return f"gives the currency {cell}, but receipts are in euros; convert the amounts, or use --skip-row"
        if found == "kind":
            if column(name).role == "text":
                return (
                    f"says {cell}, which may be a kind of receipt; if it only names what was sold, pass {role('text')}"
                )
            return (
                f"says {cell}, so this may be no plain sale; pass {role('kind')}, or {ignore} if all are as they stand"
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
