"""A register's state, and what is due."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal

from rksv.receipt import vienna
from rksv.receipt.amounts import to_euros
from rksv.receipt.identity import Identity
from rksv.receipt.model import Receipt
from rksv.register import duties
from rksv.register.ledger import Ledger


@dataclass(frozen=True)
class Due:
    """Something to do. ``what`` is a stable code, and ``subject`` tells those of one kind apart."""

    what: str
    subject: str
    by: date
    overdue: bool
    message: str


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


def due_of(duty: duties.Duty, now: int) -> Due:
    return Due(duty.what, duty.subject, duty.by, duty.by < vienna.moment(now).date(), duty.message)


def status_of(ledger: Ledger, now: int) -> Status:
    with ledger.lock:
        head, roles = ledger.read()
        units = ledger.units()
        test = duties.is_test_register(ledger, roles)
        # A report in test mode does nothing for a real till.
        owed = [*duties.open_reports(ledger, not test, now), *duties.local_duties(ledger, head, ledger.notes(), now)]
        return Status(
            ledger.setup.register,
            head.position,
            to_euros(head.total),
            Receipt(ledger.setup.register, ledger.entry_at(head.position)),
            units[roles.signer.serial].identity,
            units[roles.standby.serial].identity if roles.standby else None,
            test,
            vienna.moment(head.outage.began) if head.outage else None,
            head.closed,
            tuple(due_of(duty, now) for duty in sorted(owed, key=lambda duty: duty.by)),
        )
