"""The cards that must be replaced. It goes by the journal, so no card need be present."""

from __future__ import annotations

from collections.abc import Iterator

from rksv.chain.head import Head
from rksv.duties.duty import Duty
from rksv.signers.card_generations import BY_NAME, REPLACE_BY
from rksv.stores.ledger import Ledger, Roles

#: Notes whose subject is a serial, and whose detail is that card's generation.
CARD_TOPIC = "card"


def card_duties(ledger: Ledger, head: Head, roles: Roles) -> Iterator[Duty]:
    in_use = set() if head.closed else {each.serial for each in roles.filled().values()}
    names = {note.subject: note.detail for note in ledger.notes(CARD_TOPIC) if note.subject in in_use}
    for serial, name in names.items():
        if name in BY_NAME and (warning := BY_NAME[name].warning(serial)):
            yield Duty("card-replacement", serial, REPLACE_BY, warning, serial=serial, manual=True)
