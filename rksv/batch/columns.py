"""What a header or a JSON key means."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from rksv._internal.text import quoted
from rksv.errors import InputError
from rksv.receipt.amounts import FIELDS, field_of_rate
from rksv.receipt.model import Kind

_SPELLINGS = {
    "kind": "kind art belegart belegtyp buchungsart typ type",
    "number": "number nummer nr no belegnummer belegnr receiptnumber receiptno"
    " bonnummer bonnr rechnungsnummer rechnungsnr",
    "reference": "reference referenz ref",
    "date": "date datum belegdatum",
    "time": "time zeit uhrzeit zeitpunkt zeitstempel timestamp datetime datumuhrzeit datumzeit"
    " belegdatumuhrzeit belegzeit",
    "total": "total summe gesamt gesamtbetrag gesamtsumme betrag brutto bruttobetrag amount gross sum",
    "normal": "normal normalsatz normalsteuersatz taxsetnormal",
    "reduced1": "reduced1 ermassigt1 taxsetermassigt1",
    "reduced2": "reduced2 ermassigt2 taxsetermassigt2",
    "zero": "zero null nullsatz steuerfrei taxsetnull",
    "special": "special besonders taxsetbesonders",
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_RATE = re.compile(r"([0-9]+(?:[.,][0-9]+)?) ?(?:%|prozent)")
#: Beside a rate, "USt" or "netto" would mean something other than the gross amount.
_GROSS = re.compile(r"(brutto|gross|umsatz|betrag|satz|amount|rate|inkl(ust|mwst)?|inclvat)*")
_COUNTS = re.compile(
    r"(tisch|table|menge|anzahl|qty|quantity|stuck|gaste|guests|personen|kass[ae]|plz|zeile|row|index|pos).*|.*(id|nr|nummer|number)|"
)
_KINDS: dict[Kind, str] = {
    "sale": "sale verkauf barverkauf standard standardbeleg normal normalbeleg barumsatz umsatz",
    "storno": "storno stornobuchung stornobeleg stornierung cancellation reversal",
    "training": "training trainingsbuchung trainingsbeleg trainingbeleg schulung",
}
KIND_OF = {spelling: kind for kind, spellings in _KINDS.items() for spelling in spellings.split()}


class Column(NamedTuple):
    name: str
    #: amount, one of the other keys of ``_SPELLINGS``, ignored or unknown.
    role: str
    field: int = -1
    rate: str = ""


def simplified(text: str) -> str:
    """Lower case, with no accents, spaces or punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold()).replace("maess", "mass")
    return re.sub(r"[^a-z0-9]", "", letters)


def holds_counts(name: str) -> bool:
    """Whole numbers under such a header are no euros."""
    return bool(_COUNTS.fullmatch(simplified(name)))


@lru_cache(maxsize=1024)
def column(name: str) -> Column:
    text = re.sub(r"(\bin )?(€|\beuro?\b)", "", " ".join(name[:200].casefold().split()))
    rate = _RATE.search(text)
    rest = simplified(_RATE.sub("", text, 1))
    role = _ROLES.get(rest) or _ROLES.get(re.sub("^(betrag)?(satz)?", "", rest), "unknown")
    if rate:
        try:
            field = field_of_rate(rate[1])
        except InputError:
            return Column(name, "unknown")
        if _GROSS.fullmatch(rest) or role == FIELDS[field]:
            return Column(name, "amount", field, f"{float(rate[1].replace(',', '.')):g}")
        return Column(name, "unknown")
    return Column(name, "amount", FIELDS.index(role)) if role in FIELDS else Column(name, role)


def columns(names: Sequence[str], ignored: Sequence[str]) -> list[Column]:
    skipped = {name.strip().casefold() for name in ignored}
    found = [
        Column(name, "ignored") if skipped & {name.casefold(), f"#{place}"} else column(name)
        for place, name in enumerate(names, 1)
    ]
    meaningful = [each for each in found if each.role not in ("ignored", "unknown", "total")]
    for place, one in enumerate(meaningful):
        for other in meaningful[:place]:
            two_rates = one.rate and other.rate and one.rate != other.rate
            if (one.role, one.field) == (other.role, other.field) and not two_rates:
                raise InputError(f"{quoted(other.name)} and {quoted(one.name)} mean the same; remove or ignore one")
    return found


def header_score(names: Sequence[str]) -> tuple[int, int] | None:
    """How well a row serves as the header, if it names any VAT field."""
    roles = [column(name).role for name in names if name]
    return (len(roles) - roles.count("unknown"), -len(roles)) if "amount" in roles else None
