"""What one header or JSON key says, taken alone."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from rksv._internal.text import quoted
from rksv.batch.words import simplified
from rksv.errors import InputError
from rksv.receipt.amounts import FIELDS, field_of_rate

#: These mean the same in every file. Version 0.1.0 knew just these, and its files are recognised by them.
_FIXED = {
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
#: These are taken where the rest of the table bears them out. Of two with one role, the earlier is.
_LIKELY = {
    "number": "receiptidentifier",
    "time": "datetouse createdat orderdate orderrefdate bestelldatum rechnungsdatum transaktionsdatum paidat",
    "kind": "typeofreceipt receipttype transaktionsart transaktionstyp transactiontype vorgangsart buchungstyp bontyp",
    "flag": "storno isstorno training istraining",
    "id": "transactionid transaktionsid transaktionsnummer transaktionsnr transaktionscode transactionnumber"
    " transactioncode transactionno receiptid belegid bonid orderid ordernumber orderno ordernr orderref orderreference"
    " ordercode bestellnummer bestellnr bestellid auftragsnummer auftragsnr vorgangsnummer vorgangsnr invoicenumber"
    " invoiceno invoiceid saleid",
    "receipt": "beleg bon rechnung receipt order bestellung transaktion transaction vorgang invoice",
    "text": "text artikelname artikelbezeichnung produktname productname itemname lineitemname bezeichnung artikel"
    " produkt product item leistung ware beschreibung description buchungstext",
    "quantity": "quantity menge anzahl anz mengestk count qty stuck stk stuckzahl itemquantity lineitemquantity",
    "unit": "unit einheit mengeneinheit unitofmeasure",
    "rate": "rate steuersatz ustsatz mwstsatz umsatzsteuersatz mehrwertsteuersatz taxrate vatrate satz itemvatrate"
    " ustprozent mwstprozent steuerprozent taxpercent taxratepercentage",
    "tax": "steuerbetrag ustbetrag mwstbetrag taxamount vatamount taxvalue"
    " tax taxes vat steuer steuern ust mwst umsatzsteuer mehrwertsteuer itemvat",
    "price": "einzelpreis stuckpreis unitprice preisproeinheit preisprostuck epreis ep verkaufspreis vk vkpreis"
    " itemprice lineitemprice preis price",
    "amount": "positionsbetrag positionssumme zeilenbetrag zeilensumme linetotal lineamount itemtotal gesamtpreis"
    " totalprice umsatz",
    "total": "bonsumme belegsumme belegbetrag bonbetrag rechnungsbetrag rechnungssumme bestellsumme ordertotal"
    " receipttotal grandtotal",
    "discount": "rabatt discount nachlass rabattbetrag discountamount lineitemdiscount",
    "undiscounted": "preisvorrabatt pricebeforediscount",
}
_FIXED_ROLES = {spelling: role for role, spellings in _FIXED.items() for spelling in spellings.split()}
_LIKELY_ROLES = {
    spelling: (role, rank) for role, spellings in _LIKELY.items() for rank, spelling in enumerate(spellings.split(), 1)
}
ROLES = (*_FIXED, "text", "quantity", "unit", "price", "amount", "rate", "net", "tax")

RATE = re.compile(r"([0-9]+(?:[.,][0-9]+)?) ?(?:%|prozent)")
_GROSS_BY_RATE = re.compile(r"(brutto|gross|umsatz|betrag|satz|amount|rate|inkl(ust|mwst)?|inclvat)*")
_TAX_WORD = "(?:ust|mwst|steuern?|tax(?:es)?|vat)"
_GROSS = re.compile(rf"brutto|gross|(?:inkl|incl|including|mit|with){_TAX_WORD}|{_TAX_WORD}incl")
_NET = re.compile(rf"netto|net|(?:exkl|excl|excluding|ohne|wo|without){_TAX_WORD}|{_TAX_WORD}excl")
_SUM = re.compile(r"|betrag|amount|umsatz|wert|summe|gesamt|total|subtotal|sales")
_COUNTS = re.compile(
    r"(tisch|table|menge(stk)?|anz|anzahl|qty|quantity|stuck|stk|gaste|guests|personen|pax|kass[ae]n?|plz|zip|zeile|row|index"
    r"|pos|position|kellner(in)?|bediener|kassier(er)?|mitarbeiter|filiale|terminal|zimmer|platz|schicht|seite|page"
    r"|jahr|year|monat|month|tag|day|kw|woche|konto|sku|plu|ean|gtin|count|version|bon|beleg|usedsignaturedevice)(no)?"
    r"|(per)?page(s|size)?|limit|offset|anzahl.*|numberof.*|.*(anzahl|(?<!dis)count|(?<!pa)id|nr|nummer|number|code|zip)|"
)


class Column(NamedTuple):
    name: str
    #: ``gross``, ``net price``, a key of the tables above, ``ignored`` or ``unread``.
    role: str
    #: The VAT field of a column for one rate.
    field: int = -1
    rate: str = ""
    #: 0 if the role is beyond doubt.
    rank: int = 0
    #: The user has said what it is.
    given: bool = False


def holds_counts(name: str) -> bool:
    """Whole numbers under such a header are no euros."""
    return bool(_COUNTS.fullmatch(simplified(name)))


def _split(name: str) -> tuple[str, int, str]:
    """The header's words, and the field and rate that it names."""
    text = re.sub(r"(\bin )?(€|\beuro?\b)", "", " ".join(name[:200].casefold().split()))
    rate, words = RATE.search(text), simplified(RATE.sub("", text, 1))
    try:
        return (words, field_of_rate(rate[1]), f"{float(rate[1].replace(',', '.')):g}") if rate else (words, -1, "")
    except InputError:
        return "?", -1, ""


def fixed_column(name: str) -> Column:
    words, field, rate = _split(name)
    role = _FIXED_ROLES.get(words) or _FIXED_ROLES.get(re.sub("^(betrag)?(satz)?", "", words), "unread")
    if rate:
        is_gross = _GROSS_BY_RATE.fullmatch(words) or role == FIELDS[field]
        return Column(name, "gross", field, rate) if is_gross else Column(name, "unread")
    return Column(name, "gross", FIELDS.index(role)) if role in FIELDS else Column(name, role)


@lru_cache(maxsize=1024)
def column(name: str) -> Column:
    if (fixed := fixed_column(name)).role != "unread":
        return fixed
    words, field, rate = _split(name)
    words = words.removeprefix("orderlines")
    if rate:  # as in "Gross at 20 % tax" and "Netto 20 % USt"
        words = re.sub(rf"(?:(?<=.)(?:at|bei|zu)|(?<=tto)){_TAX_WORD}$", "", words)
    role, rank = _LIKELY_ROLES.get(words, ("unread", 0))
    for mark, is_gross in ((_GROSS, True), (_NET, False)):
        if role == "unread" and mark.search(words):
            rest = mark.sub("", words, 1)
            role, rank = _LIKELY_ROLES.get(rest) or ("amount" if _SUM.fullmatch(rest) else "unread", 50)
            if role not in ("amount", "price", "total"):
                role = "unread"
            elif not is_gross:
                role = "net price" if role == "price" else "net"
            elif rest in _FIXED_ROLES:
                role, rank = "total", 0
    if rate:
        role = {"amount": "gross", "total": "gross", "net": "net", "tax": "tax"}.get(role, "unread")
        return Column(name, role) if role == "unread" else Column(name, role, field, rate, 1)
    return Column(name, "rate" if role == "tax" and "%" in name else role, rank=rank)


def given_column(name: str, role: str) -> Column:
    """Under a header with a rate, ``amount``, ``net`` and ``tax`` are those of that rate."""
    _, field, rate = _split(name)
    role = role.strip().casefold()
    if role == "kind" and column(name).role == "flag":
        return column(name)._replace(given=True)
    if role in ("amount", "net", "tax") and rate:
        return Column(name, "gross" if role == "amount" else role, field, rate, given=True)
    if role in ROLES and role not in FIELDS:
        return Column(name, role, given=True)
    if (named := fixed_column(role)).role == "unread":
        raise InputError(
            f"{quoted(role)} is no role for a column; give a rate such as 20%, or one of {', '.join(ROLES)}"
        )
    return named._replace(name=name, rate=named.rate or (rate if field == named.field else ""), given=True)
