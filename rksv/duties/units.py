"""Signing units that have gone out of use. Deregistering one cannot be undone, so it is left to a person."""

from __future__ import annotations

from collections.abc import Iterator

from rksv.duties.duty import Duty, week_after
from rksv.duties.journal import Journal
from rksv.duties.outages import DEREGISTER
from rksv.duties.usage import Usage
from rksv.receipt import codes, vienna
from rksv.receipt.identity import is_test
from rksv.stores.ledger import Ledger

_LONG_DEAD = 7 * 86400
_REPLACE = (
    "Repair it, or make another unit the signer with `rksv signer set` and then run"
    " `rksv finanzonline deregister-unit`."
)


def units_to_deregister(ledger: Ledger, journal: Journal, now: int, signer_worked: int) -> Iterator[Duty]:
    """``signer_worked`` is when the signer last signed anything, a test included."""
    head, roles = ledger.read()
    units = ledger.units()
    for serial in dict.fromkeys(note.subject for note in journal.adoptions):
        if journal.production and is_test(units[serial].identity):
            continue
        if serial in roles.serials() and (serial != roles.signer.serial or not (roles.standby or head.closed)):
            continue
        usage, hint = Usage(ledger, serial), DEREGISTER
        last = usage.last()
        used = max(journal.last_adopted(serial), last.instant if last else 0)
        if serial not in roles.serials():
            others = (note.instant for note in journal.adoptions if note.subject != serial and note.instant >= used)
            since, state = min(others, default=used), "was replaced"
        elif head.closed and head.outage and usage.first_from(head.outage.began + 1) is None:
            since, state = head.instant, "was dead when the till closed"
        else:
            covered = _covered_since(ledger, journal, usage, signer_worked)
            if covered is None or (head.instant if head.closed else now) < covered + _LONG_DEAD:
                continue
            since, state = covered + _LONG_DEAD, f"has left the signing to its standby since {vienna.wall(covered)}"
            hint = DEREGISTER if head.closed else _REPLACE
        if any(note.instant >= used for note in usage.retirements(journal.production)):
            continue
        if hint is _REPLACE or usage.holder() is None:
            message = f"the unit {serial} {state}: deregister it in FinanzOnline"
            yield Duty("decommission-unit", serial, week_after(since), message, serial, manual=True, hint=hint)


def _covered_since(ledger: Ledger, journal: Journal, usage: Usage, worked: int) -> int | None:
    """Since when the standby has signed while the signer has not, for any register."""
    signer, standby = ledger.read().roles
    if standby is None or standby.serial == signer.serial:
        return None
    own, anyones, cover = usage.last(own=True), usage.last(), Usage(ledger, standby.serial)
    adopted, latest = journal.last_adopted(signer.serial), cover.last(own=True)
    if latest is None or (own and own.position > latest.position):
        return None
    # Positions tell the order within a second, but an adoption has none.
    earliest = max(anyones.instant if anyones else 0, worked, adopted + (own is None or own.instant < adopted))
    first = cover.first_from(earliest, own=True)
    return first.instant if first else None


def had_failed(ledger: Ledger, journal: Journal, serial: str) -> bool:
    """Whether the register went on without the unit, unsigned or by a standby, before giving it up."""
    usage, head = Usage(ledger, serial), ledger.read().head
    last = usage.last(own=True)
    if last is None or last.position >= head.position:
        return head.outage is not None and head.outage.serial == serial
    following = ledger.entry_at(last.position + 1)
    if not codes.is_signed(following.jws):
        return following.serial == serial
    # The journal names no roles. A standby came after its signer, and either served beside it or was promoted later.
    order = [note.subject for note in journal.adoptions]
    if serial not in order or following.serial not in order or order.index(following.serial) < order.index(serial):
        return False
    adopted = next(note.instant for note in journal.adoptions if note.subject == following.serial)
    return adopted < last.instant or order.count(following.serial) > 1
