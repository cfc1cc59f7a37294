"""A register's state, and what is due."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from typing import Any

from rksv.duties.duty import Due
from rksv.duties.finanzonline import is_test_register, open_reports
from rksv.duties.local import local_duties
from rksv.receipt import vienna
from rksv.receipt.amounts import to_euros
from rksv.receipt.identity import Identity
from rksv.receipt.model import Receipt
from rksv.stores.ledger import Ledger


@dataclass(frozen=True)
class Status:
    register: str
    receipts: int
    #: The turnover counter, in euros.
    total: Decimal
    last_receipt: Receipt
    signer: Identity
    standby: Identity | None
    #: The signer is a test key, so this is no legal till.
    test: bool
    outage_since: datetime | None
    closed: bool
    due: tuple[Due, ...]

    def to_dict(self) -> dict[str, Any]:
        """What ``rksv status --json`` prints."""
        last = self.last_receipt.to_dict()
        return {
            "register": self.register,
            "receipts": self.receipts,
            "total": str(self.total),
            "last_receipt": {name: last[name] for name in ("number", "kind", "time")},
            "signer": _unit(self.signer),
            "standby": self.standby and _unit(self.standby),
            "test": self.test,
            "outage_since": self.outage_since and self.outage_since.isoformat()[:19],
            "closed": self.closed,
            "due": [due.to_dict() for due in self.due],
        }


def _unit(identity: Identity) -> dict[str, str]:
    return {"provider": identity.provider, "serial": identity.serial}


def status_of(ledger: Ledger, now: int) -> Status:
    with ledger.lock:
        head, roles = ledger.read()
        units = ledger.units()
        test = is_test_register(ledger, roles)
        # A report in test mode does nothing for a real till.
        owed = [*open_reports(ledger, not test, now), *local_duties(ledger, head, ledger.notes(), now)]
        return Status(
            ledger.setup.register,
            head.position,
            to_euros(head.total),
            ledger.entry_at(head.position).receipt(ledger.setup.register),
            units[roles.signer.serial].identity,
            units[roles.standby.serial].identity if roles.standby else None,
            test,
            vienna.moment(head.outage.began) if head.outage else None,
            head.closed,
            tuple(duty.due(now) for duty in sorted(owed, key=lambda duty: duty.by)),
        )
