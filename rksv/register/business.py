"""The business and its history: notes in the journal, each naming the first position that it holds for."""

from __future__ import annotations

import json

from rksv.chain.rules import check_open
from rksv.errors import InputError, StoreError
from rksv.receipt.business import Business, new_business
from rksv.receipt.sale import SALE_KINDS
from rksv.stores.contract import Note
from rksv.stores.holding import guarded
from rksv.stores.ledger import Ledger

_TOPIC = "business"


@guarded
def set_business(ledger: Ledger, name: object, address: object, vat_id: object, now: int) -> Business:
    business = new_business(name, address, vat_id)
    # The turn keeps a sale from being stored, and printed, between reading the head and writing the note.
    with ledger.turn():
        head, current = ledger.read().head, business_at(ledger)
        if business != current:
            check_open(ledger.setup.register, head)
            # Nothing can precede the start receipt, so a business that is named before any sale covers it too.
            from_start = current is None and not _has_sold(ledger, head.position)
            first = 1 if from_start else head.position + 1
            ledger.note(Note(now, _TOPIC, str(first), "set", json.dumps(business.to_dict())))
    return business


def _has_sold(ledger: Ledger, length: int) -> bool:
    return any(entry.kind in SALE_KINDS for entry in ledger.entries(range(1, length + 1)))


def business_at(ledger: Ledger, position: int | None = None) -> Business | None:
    """For the receipt at a position, or else for the next one."""
    try:
        for note in reversed(ledger.notes(_TOPIC)):
            if position is None or int(note.subject) <= position:
                stored = json.loads(note.detail)
                return new_business(stored["name"], stored["address"], stored["vat_id"])
    except (ValueError, TypeError, KeyError, InputError):
        raise StoreError(f"{ledger.store.name} is damaged: the record of the business is unreadable") from None
    return None
