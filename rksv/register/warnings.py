"""What is amiss with a register, though no deadline runs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass

from rksv._internal.text import printable
from rksv.duties.journal import lasting_failure
from rksv.duties.milestones import not_before
from rksv.receipt import vienna
from rksv.receipt.model import Entry
from rksv.register.health import UnitHealth
from rksv.signers.health import why_locked
from rksv.stores.ledger import Ledger, Role

#: The clocks of two machines on one store may differ by this much without being wrong.
_CLOCK_SLACK = 60


@dataclass(frozen=True)
class StatusWarning:
    """``what`` is a stable code, and ``subject`` tells those of one kind apart."""

    what: str
    subject: str
    message: str

    def to_dict(self) -> dict[str, str]:
        return asdict(self)


def warnings_of(ledger: Ledger, health: Mapping[Role, UnitHealth], now: int) -> Iterator[StatusWarning]:
    head = ledger.read().head
    last = ledger.entry_at(head.position)
    if not_before(last.instant, last.time) > now + _CLOCK_SLACK:
        yield StatusWarning(
            "future-receipt",
            last.number,
            f"the last receipt, {printable(last.number)} of {last.time}, lies in the future: the clock says"
            f" {vienna.wall(now)}. Either the clock is behind now, or it was ahead then",
        )
    if head.closed:
        return
    yield from _till_failure(ledger, last)
    for role, unit in health.items():
        if role == "signer" or unit.serial != health["signer"].serial:
            yield from _unit_trouble(role, unit, covered="standby" in health and head.outage is None)


def _till_failure(ledger: Ledger, last: Entry) -> Iterator[StatusWarning]:
    if failure := lasting_failure(ledger):
        since = vienna.wall(failure.began)
        sold = f", yet it made a receipt at {last.time}" if last.instant > failure.began else ""
        message = f"the till is recorded as failed since {since}{sold}; end that with `rksv finanzonline till-repaired`"
        yield StatusWarning("till-failed", since, message)


def _unit_trouble(role: Role, unit: UnitHealth, covered: bool) -> Iterator[StatusWarning]:
    check = f"`rksv signer check{' --standby' * (role == 'standby')}`"
    if unit.locked:
        why = why_locked(unit.tries_left, unit.problem, role == "standby")
        message = f"the {role} {unit.serial} is locked: it {printable(why)}"
        yield StatusWarning("unit-locked", unit.serial, message)
    elif unit.failing_since is not None:
        behind = " behind its standby" if covered and role == "signer" else ""
        yield StatusWarning(
            "unit-failing",
            unit.serial,
            f"the {role} {unit.serial} has been failing{behind} since {vienna.wall(unit.failing_since)}:"
            f" {printable(unit.problem)}. {check} tries it again",
        )
