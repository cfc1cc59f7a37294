"""A stored receipt as the customer gets it, with what was true at its place in the chain."""

from __future__ import annotations

from rksv.receipt.identity import is_test
from rksv.receipt.model import Entry
from rksv.register.business import business_at
from rksv.render.printout import Printout, printout_of
from rksv.render.receipt_text import receipt_text
from rksv.stores.ledger import Ledger


def _printout(ledger: Ledger, entry: Entry) -> Printout:
    unit = ledger.units().get(entry.serial)
    test = unit is not None and is_test(unit.identity)
    return printout_of(ledger.setup.register, entry, business_at(ledger, entry.position), test)


def as_text(ledger: Ledger, entry: Entry, columns: int) -> str:
    return receipt_text(_printout(ledger, entry), columns)


def as_html(ledger: Ledger, entry: Entry) -> str:
    from rksv.render.receipt_page import receipt_page

    return receipt_page(_printout(ledger, entry))
