"""A failure of the till itself, which only its owner can know of."""

from __future__ import annotations

from datetime import datetime

from rksv._internal.text import quoted
from rksv.chain.rules import check_open
from rksv.duties.journal import BEGAN, ENDED, FAILURE_TOPIC, till_failures
from rksv.duties.milestones import first_receipt_after
from rksv.errors import InputError
from rksv.finanzonline.client import OutageReason
from rksv.receipt import vienna
from rksv.receipt.model import Entry
from rksv.register.register import Register, booking_of
from rksv.stores.contract import Note
from rksv.stores.holding import guarded
from rksv.stores.ledger import Ledger


def _past(time: datetime | str | None, now: int) -> int:
    instant = now if time is None else vienna.instants(vienna.to_time(time))[0]
    if instant > now:
        raise InputError(f"the time {vienna.wall(instant)} is in the future; in Vienna it is {vienna.wall(now)}")
    return instant


def _sign_of_life(ledger: Ledger, began: int, now: int) -> Entry | None:
    """The receipt that shows the till working again. A report that covers it would fail it for good."""
    receipt = first_receipt_after(ledger, began)
    return receipt if receipt and receipt.instant <= now else None


def _check_end(ledger: Ledger, began: int, ended: int, now: int) -> None:
    if ended < began:
        raise InputError(f"the time {vienna.wall(ended)} is before the failure began, at {vienna.wall(began)}")
    receipt = _sign_of_life(ledger, began, now)
    if receipt and receipt.instant < ended:
        raise InputError(f"{_made(receipt)}, so its failure cannot have ended later than that")


def _made(receipt: Entry) -> str:
    return f"the till made the receipt {quoted(receipt.number)} at {receipt.time}"


@guarded
def till_failed(
    register: Register, since: datetime | str, *, until: datetime | str | None = None, reason: OutageReason = "fault"
) -> None:
    """Journal that the till has been unable to make receipts ``since`` then. ``sync`` reports it. Safe to repeat.

    ``until`` is the end of a failure that is already over. It is needed if the till has made a receipt since.
    """
    booking = booking_of(register)
    ledger, now = booking.ledger, booking.now()
    if reason not in ("lost", "fault", "other"):
        raise InputError("the reason must be one of lost, fault, other")
    began, ended = _past(vienna.to_time(since), now), None if until is None else _past(until, now)
    with ledger.turn():
        check_open(register.id, ledger.read().head)
        failures = till_failures(ledger)
        if any((each.began, each.reason) == (began, reason) and ended in (None, each.ended) for each in failures):
            return
        if failures and failures[-1].ended is None:
            raise InputError(f"the till is already recorded as failed since {vienna.wall(failures[-1].began)}")
        if failures and began < max(failures[-1].began + 1, failures[-1].ended or 0):
            raise InputError(f"the till's last failure lasted until {vienna.wall(failures[-1].ended or 0)}")
        start = ledger.entry_at(1)
        if began < start.instant:
            raise InputError(f"the time {vienna.wall(began)} is before the start receipt's, {start.time}")
        if ended is not None:
            _check_end(ledger, began, ended, now)
        elif receipt := _sign_of_life(ledger, began, now):
            raise InputError(
                f"{_made(receipt)}, after {vienna.wall(began)}, and a report would fail it for good. Correct the"
                " time, or if that failure is over, name its end with --until (in Python, until=)"
            )
        ledger.note(Note(now, FAILURE_TOPIC, str(began), BEGAN, reason))
        if ended is not None:
            ledger.note(Note(now, FAILURE_TOPIC, str(began), ENDED, str(ended)))


@guarded
def till_repaired(register: Register, at: datetime | str | None = None) -> None:
    """Journal that the failed till works again. ``sync`` reports it. Safe to repeat.

    Without ``at``, the failure ends with the first receipt made since it began, or else now.
    """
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
        if at is None and (receipt := _sign_of_life(ledger, began, now)):
            ended = receipt.instant
        _check_end(ledger, began, ended, now)
        ledger.note(Note(now, FAILURE_TOPIC, str(began), ENDED, str(ended)))
