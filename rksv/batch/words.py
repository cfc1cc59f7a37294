"""What the words in a cell say. A word can stop a file, but never drops a row unless its sums agree."""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import Literal

from rksv.receipt.model import Kind

_KINDS: dict[Kind, str] = {
    "sale": "sale sales verkauf barverkauf standard standardbeleg normal normalbeleg barumsatz umsatz rechnung",
    "storno": "storno stornobuchung stornobeleg stornierung stornorechnung cancellation reversal refund refunds return"
    " retoure retour ruckgabe rueckgabe warenruckgabe rucknahme warenrucknahme ruckerstattung rueckerstattung"
    " erstattung ruckzahlung ruckvergutung refundierung gutschrift creditnote",
    "training": "training trainingsbuchung trainingsbeleg trainingbeleg trainingsmodus schulung",
    "control": "nullbeleg startbeleg monatsbeleg jahresbeleg sammelbeleg kontrollbeleg",
}
_KIND_OF = {spelling: kind for kind, spellings in _KINDS.items() for spelling in spellings.split()}
_NO_PLAIN_SALE = re.compile(
    r"\b(?:is_?|ist_?|teil|sofort|partially_)?(?:storn|(?:training|schulung)s?(?:\b|buch|bel|bon|mod|verk|ums|kass)"
    r"|[üu]e?bung|retour|r[üu]e?ck(?:gabe|erstatt|nahme)|erstatt|gutschrift|refund|cancel|void|revers[ae]|annull"
    r"|abgebrochen|abgelehnt|fehlgeschlagen|failed|declined|gelöscht|deleted|ungültig|unbezahlt|unpaid"
    r"|(?:bar|privat)?(?:entnahme|einlage|ausgabe)$|return(?:s|ed)?\b|test(?:buchung|beleg|bon|modus|_?mode|verkauf)"
    r"|(?:test|demo|probe)$)",
    re.IGNORECASE,
)
_SETTLED = re.compile(
    r"ok|ja|yes|true|echt|live|(?:be|ge)zahlt|paid|complete[d]?|closed|done|success(?:ful)?|erfolgreich|abgeschlossen"
    r"|erledigt|fertig|gebucht|gultig|valid|einnahme|haben|h"
)
YES = frozenset({"ja", "j", "yes", "y", "true", "wahr", "x", "1"})
NO = frozenset({"nein", "n", "no", "false", "falsch", "0", "-", "–"})

Label = Literal["total", "like a total", "part of a total"]
_TOTAL = (
    r"(?:(?:zwischen|gesamt|tages|wochen|monats|jahres|end|bon|beleg|rechnungs)-?)?summen?"
    r"|(?:ins)?gesamt(?:betrag|umsatz|ergebnis)?|ergebnis|(?:tages|wochen|monats)(?:umsatz|losung|abschluss|total)"
    r"|(?:rechnungs|beleg|bon|end|zahl)betrag|losung|z-(?:bon|bericht)"
    r"|(?:grand |daily |sub-?)?totals?|sum|übertrag|[Σ∑]"
)
_PERIOD = (
    r"[\W0-9]|tag|vom|am|für|brutto|gesamt|eur|euro|(?:mon|diens|donners|frei|sams|sonn)tag|mittwoch"
    r"|j[äa]n(?:ner|uar)|februar|märz|april|mai|ju[nl]i|august|(?:septem|okto|novem|dezem)ber"
)
_ONLY_TOTAL = re.compile(rf"(?:{_PERIOD})*?(?:{_TOTAL})(?:{_PERIOD})*", re.IGNORECASE)
_WITH_TOTAL = re.compile(rf"^\W*(?:{_TOTAL})(?!\w)|summe\b|\b(?:gesamt|total)\W*$", re.IGNORECASE)
_PART = re.compile(
    r"davon\b.*|[\W0-9]*(?:(?:enthaltene|inkl\.?|incl\.?) )?"
    r"(?:ust|mwst|(?:umsatz|mehrwert)?steuer|vat|tax|netto|net|brutto"
    r"|umsatz|saldo|bar(?:geld|zahlung)?|cash|(?:kredit|bankomat|ec-|debit)?karte(?:nzahlung)?|card|bankomat|visa"
    r"|mastercard|maestro|überweisung|zu zahlen|gegeben|(?:rück|wechsel|retour)geld|kass(?:a|en)(?:be)?stand)[\W0-9]*",
    re.IGNORECASE,
)

DATE = re.compile(
    r"(?<![0-9.,])(?:[0-3]?[0-9][./](?:[0-2]?[0-9]|3[01])[./](?:[0-9]{4}|[0-9]{2})?|[0-9]{4}-[0-9]{2}-[0-9]{2})(?![0-9])"
)
_OTHER_FIGURES = re.compile(r"[0-9.,:]+ ?(?:%|uhr\b)|\bv(?:ersion)? ?[0-9.]+|[0-9]+:[0-9:.]+", re.IGNORECASE)
_FOREIGN = r"chf|usd|gbp|czk|huf|pln|sek|nok|dkk|ron|bgn|hrk|rsd|jpy|cny|cad|aud|sfr|franken|dollar|forint|kč|[$£¥]"
_WITH_CURRENCY = re.compile(
    rf"[0-9](?:,-+)? ?(?:€|euro?|{_FOREIGN})(?![a-z])|(?<![a-z])(?:€|euro?|{_FOREIGN}) ?-?[0-9]", re.IGNORECASE
)
_WITH_CENTS = re.compile(r"[0-9](?:[.,][0-9]{2}(?![0-9]|\.[0-9])|,[0-9](?![0-9])|,-)")
_NEEDLESS_ZEROS = re.compile(r"(?<=[0-9][.,][0-9])0(?![0-9.])")
FOREIGN_CURRENCY = re.compile(rf"(?<![a-z])(?:{_FOREIGN})(?![a-z])", re.IGNORECASE)
NOT_GROSS = re.compile(
    r"netto|\bnet\b|\b(?:ex[kc]l|zzgl|zuzüglich|ohne (?:ust|mwst|steuer))|\bin cents?\b|^cents?$"
    r"|\b(?:before|without|plus|vor|ohne) (?:tax|vat|ust|mwst|(?:umsatz|mehrwert)?steuer)"
    r"|^(?:ust|mwst|steuer|vat|tax)\W*$",
    re.IGNORECASE,
)


def simplified(text: str) -> str:
    """Lower case, with no accents, spaces or punctuation."""
    letters = unicodedata.normalize("NFKD", text.casefold()).replace("maess", "mass")
    return re.sub(r"[^a-z0-9]", "", letters)


def gist(text: str) -> str:
    """Its words and figures, whatever their order and however a spreadsheet has written dates and numbers."""
    plain = _NEEDLESS_ZEROS.sub("", unicodedata.normalize("NFKC", text).casefold())
    return " ".join(sorted(re.findall(r"[^\W\d_]+|[1-9][0-9]*", plain)))


@lru_cache(maxsize=256)
def kind_of(text: str) -> Kind | None:
    """Any zero receipt counts as ``control``."""
    return _KIND_OF.get(simplified(text))


def is_settled(text: str) -> bool:
    """As a status, it says that a sale is an ordinary one and paid."""
    plain = simplified(text)
    return text == "+" or kind_of(text) == "sale" or bool(plain and _SETTLED.fullmatch(plain))


def mentions_kind(text: str) -> bool:
    """It speaks of something other than a plain sale, such as a storno, a refund or training."""
    return _NO_PLAIN_SALE.search(re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text[:200])) is not None


@lru_cache(maxsize=4096)
def label_of(text: str) -> Label | None:
    if len(text) > 80:
        return None
    if _ONLY_TOTAL.fullmatch(text):
        return "total"
    return "like a total" if _WITH_TOTAL.search(text) else "part of a total" if _PART.fullmatch(text) else None


def mentions_currency_amount(text: str) -> bool:
    return _WITH_CURRENCY.search(text) is not None


def mentions_amount(text: str) -> bool:
    figures = _OTHER_FIGURES.sub(" ", DATE.sub(" ", text[:2000]))
    return mentions_currency_amount(figures) or _WITH_CENTS.search(figures) is not None
