"""A failure of the till itself, which only its owner can know of."""

from __future__ import annotations

from datetime import datetime

from rksv.chain.rules import check_open
from rksv.duties.journal import BEGAN, ENDED, FAILURE_TOPIC, till_failures
from rksv.errors import InputError
from rksv.finanzonline.client import OutageReason
from rksv.receipt import vienna
from rksv.register.register import Register, booking_of
from rksv.stores.contract import Note
from rksv.stores.holding import guarded


def _past(time: datetime | str | None, now: int) -> int:
    instant = now if time is None else vienna.instants(vienna.to_time(time))[0]
    if instant > now:
        raise InputError(f"the time {vienna.wall(instant)} is in the future; in Vienna it is {vienna.wall(now)}")
    return instant


@guarded
def till_failed(register: Register, since: datetime | str, *, reason: OutageReason = "fault") -> None:
    """Journal that the till has been unable to make receipts ``since`` then. ``sync`` reports it. Safe to repeat."""
    booking = booking_of(register)
    ledger, now = booking.ledger, booking.now()
    if reason not in ("lost", "fault", "other"):
        raise InputError("the reason must be one of lost, fault, other")
    began = _past(vienna.to_time(since), now)
    with ledger.turn():
        check_open(register.id, ledger.read().head)
        failures = till_failures(ledger)
        if any((each.began, each.reason) == (began, reason) for each in failures):
            return
        if failures and failures[-1].ended is None:
            raise InputError(f"the till is already recorded as failed since {vienna.wall(failures[-1].began)}")
        if failures and began < max(failures[-1].began + 1, failures[-1].ended or 0):
            raise InputError(f"the till's last failure lasted until {vienna.wall(failures[-1].ended or 0)}")
        start = ledger.entry_at(1)
        if began < start.instant:
            raise InputError(f"the time {vienna.wall(began)} is before the start receipt's, {start.time}")
        ledger.note(Note(now, FAILURE_TOPIC, str(began), BEGAN, reason))


@guarded
def till_repaired(register: Register, at: datetime | str | None = None) -> None:
    """Journal that the failed till works again, from ``at`` or from now. ``sync`` reports it. Safe to repeat."""
    booking = booking_of(register)
    ledger, now = booking.ledger, booking.now()
    ended = _past(at, now)
    with ledger.turn():
        failures = till_failures(ledger)
        if failures and failures[-1].ended is not None and (at is None or failures[-1].ended == ended):
            return
        if not failures or failures[-1].ended is not None:
            raise InputError("the till is not recorded as failed")
        began = failures[-1].began
        if ended < began:
            raise InputError(f"the time {vienna.wall(ended)} is before the failure began, at {vienna.wall(began)}")
        ledger.note(Note(now, FAILURE_TOPIC, str(began), ENDED, str(ended)))
