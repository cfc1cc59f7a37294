"""A register's state, and what is due."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from decimal import Decimal
from typing import Any

from rksv.duties.cards import card_duties
from rksv.duties.duty import Due
from rksv.duties.finanzonline import finanzonline_duties, is_test_register
from rksv.duties.local import local_duties
from rksv.duties.milestones import beginning_of
from rksv.receipt import vienna
from rksv.receipt.amounts import to_euros
from rksv.receipt.identity import Identity
from rksv.receipt.model import Receipt
from rksv.register.health import UnitHealth, unit_health
from rksv.register.warnings import StatusWarning, warnings_of
from rksv.stores.ledger import Ledger, Role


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
    warnings: tuple[StatusWarning, ...] = ()
    _health: Mapping[Role, UnitHealth] = field(default_factory=dict, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """What ``rksv status --json`` prints."""
        last = self.last_receipt.to_dict()
        return {
            "register": self.register,
            "receipts": self.receipts,
            "total": str(self.total),
            "last_receipt": {name: last[name] for name in ("number", "kind", "time")},
            "signer": _unit(self.signer, self._health.get("signer")),
            "standby": self.standby and _unit(self.standby, self._health.get("standby")),
            "test": self.test,
            "outage_since": self.outage_since and self.outage_since.isoformat()[:19],
            "closed": self.closed,
            "due": [due.to_dict() for due in self.due],
            "warnings": [warning.to_dict() for warning in self.warnings],
        }


def _unit(identity: Identity, health: UnitHealth | None) -> dict[str, Any]:
    return {
        "provider": identity.provider,
        "serial": identity.serial,
        "failing_since": vienna.wall(health.failing_since) if health and health.failing_since else None,
        "locked": bool(health and health.locked),
    }


def status_of(ledger: Ledger, now: int) -> Status:
    head, roles = ledger.read()
    units, health = ledger.units(), unit_health(ledger)
    test = is_test_register(ledger, roles)
    # A report in test mode does nothing for a real till.
    owed = finanzonline_duties(ledger, not test, now, health["signer"].last_success or 0)
    owed += [*local_duties(ledger, head, now), *card_duties(ledger, head, roles)]
    return Status(
        ledger.setup.register,
        head.position,
        to_euros(head.total),
        ledger.entry_at(head.position).receipt(ledger.setup.register),
        units[roles.signer.serial].identity,
        units[roles.standby.serial].identity if roles.standby else None,
        test,
        vienna.moment(beginning_of(head.outage)) if head.outage else None,
        head.closed,
        tuple(duty.due(now) for duty in sorted(owed, key=lambda duty: duty.by)),
        tuple(warnings_of(ledger, health, now)),
        health,
    )
