"""The arithmetic within one row: an item's amount, and net, tax and gross against each other."""

from __future__ import annotations

import re
from collections.abc import Mapping
from decimal import Context, Decimal, localcontext
from functools import lru_cache

from rksv._internal.text import quoted
from rksv.batch.columns import RATE, fixed_column
from rksv.errors import InputError
from rksv.receipt.lines import RATES, Line
from rksv.receipt.taxes import RATE_OF_FIELD

#: The caller's own context may round.
EXACT = Context(prec=250)
_ONE = Decimal(1)
_CENT = Decimal("0.01")
_FRACTIONS = {"0.2": "20", "0.1": "10", "0.13": "13", "0.19": "19", "0.049": "4.9"}
_OF_A_LINE = {"quantity", "price", "amount"}
QUANTITY = re.compile(r"(.*?[0-9]) ?(?:[x×]|([^\W\d_]+\.?))?")


@lru_cache(maxsize=64)
def rate_of(cell: str) -> str:
    """From ``20``, ``20,00 %``, ``USt 20%``, a spreadsheet's ``0,2``, or a field's name."""
    percent = RATE.findall(cell.casefold())
    digits = (percent[0] if len(percent) == 1 else cell).replace(",", ".")
    digits = digits.rstrip("0").rstrip(".") if "." in digits else digits
    rate = digits if percent else _FRACTIONS.get(digits, digits)
    if rate not in RATES and not percent and (field := fixed_column(cell).field) >= 0:
        rate = RATE_OF_FIELD[field]
    if rate not in RATES or re.search(r"ex[kc]l|zzgl|^-", cell, re.IGNORECASE):
        raise InputError(f"Austria has no VAT rate {quoted(cell)}; give one of {', '.join(RATES)} per cent")
    return rate


def _roughly(one: Decimal, other: Decimal) -> bool:
    """Tills round the tax of each piece, so that of many is some cents off."""
    return abs(one - other) <= 3 * _CENT + abs(other) / 50


def gross_of(rate: str, gross: Decimal | None, net: Decimal | None, tax: Decimal | None) -> Decimal:
    """The gross amount, with whichever of the three are given checked against each other and the rate."""
    with localcontext(EXACT):
        share = Decimal(rate) / (100 + Decimal(rate))
        if gross is None:
            if net is None or (tax is None and share and net):
                raise InputError(
                    f"at {rate} % it needs a gross amount, or both net and tax, since nothing is rounded here"
                )
            gross = net + (tax or 0)
        elif net is not None and tax is not None and abs(net + tax - gross) > _CENT:
            raise InputError(f"net {net} and tax {tax} do not add up to the gross amount {gross}")
        if tax is not None and not _roughly(tax, gross * share):
            raise InputError(f"{tax} is not the tax of {rate} % within {gross}; is that amount net, or the rate wrong?")
        if net is not None and not _roughly(gross - net, gross * share):
            raise InputError(f"{net} is not the net amount of {gross} at {rate} %")
        return gross


def check_net_and_tax(gross: int, expected_tax: float | None, figures: Mapping[str, Decimal]) -> None:
    """For the net and tax of a whole row of sums."""
    with localcontext(EXACT):
        euros, net, tax = gross * _CENT, figures.get("net"), figures.get("tax")
        if net is not None and tax is not None:
            agrees = net + tax == euros
        else:
            tax = euros - net if net is not None else figures["tax"]
            agrees = expected_tax is not None and _roughly(tax, Decimal(expected_tax) * _CENT)
    if not agrees:
        raise InputError(f"its net or tax does not go with gross amounts of {euros}; are the amounts by rate net?")


def line_of(text: str, rate: str, unit: str | None, figures: Mapping[str, Decimal]) -> Line:
    """``figures`` are the row's numbers by role."""
    quantity, price, amount = figures.get("quantity", _ONE), figures.get("price"), figures.get("amount")
    if price is not None and price < 0 and quantity < 0 and amount is None:
        raise InputError("its quantity and its price are both negative; for a return, only one is")
    if not (figures.keys() <= _OF_A_LINE and (price is not None or amount is not None)):
        with localcontext(EXACT):
            price, amount = _settled(rate, quantity, figures)
    if price is not None and amount is not None and amount < 0 < price and quantity > 0:
        quantity = quantity.copy_negate()
    return Line(text, rate=rate, quantity=quantity, unit=unit, price=price, amount=amount)


def _settled(rate: str, quantity: Decimal, figures: Mapping[str, Decimal]) -> tuple[Decimal | None, Decimal | None]:
    """The price and the amount, with every other figure of the row accounted for."""
    price, amount, total = figures.get("price"), figures.get("amount"), figures.get("total")
    net, tax, discount = figures.get("net"), figures.get("tax"), abs(figures.get("discount", Decimal(0)))
    product = None if price is None else quantity * price
    if (
        amount is None
        and total is not None
        and product is not None
        and (discount or abs(abs(product) - abs(total)) < _CENT)
    ):
        amount = total
    if amount is None and product is None:
        if net is None:
            raise InputError("it has no gross amount, no gross price, and no net and tax")
        amount = gross_of(rate, None, net, tax)
    gross = amount if amount is not None else product or Decimal(0)
    if net is not None or tax is not None:
        gross_of(rate, gross, net, tax)
    before = figures.get("undiscounted", product)
    if discount or "undiscounted" in figures:
        rests = () if before is None else (abs(before) - discount, abs(before) * (1 - discount / 100))
        if amount is None or not any(abs(rest - abs(amount)) < _CENT for rest in rests):
            raise InputError(
                "its amount is not shown to be what remains after its discount; give price, discount and amount"
            )
        price = None if discount else price
    elif "net price" in figures and abs(
        abs(figures["net price"] * quantity * (100 + Decimal(rate)) / 100) - abs(gross)
    ) > _CENT * (1 + abs(quantity)):
        raise InputError(f"the net price {figures['net price']} does not go with the amount {gross} at {rate} %")
    return price, amount
