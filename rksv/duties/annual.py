"""The check of each year's annual receipt (Jahresbeleg)."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import date

from rksv._internal.text import printable
from rksv.chain.head import Head
from rksv.duties.duty import Duty, day_of
from rksv.duties.journal import Journal, lasting_failure
from rksv.duties.milestones import Milestones
from rksv.receipt import codes, vienna
from rksv.receipt.ids import ZERO_PREFIX
from rksv.receipt.model import Entry
from rksv.receipt.sale import SALE_KINDS
from rksv.stores.ledger import Ledger

#: After so many failed receipts the cause is not one that yet another would cure.
_MOST_REJECTIONS = 4


def _deadline(year: str) -> date:
    return date(int(year) + 1, 2, 15)


def _keep(entry: Entry) -> str:
    return f"Print and keep it: `rksv show {printable(entry.number)} --format html`."


def annual_checks(ledger: Ledger, journal: Journal, head: Head, milestones: Milestones, now: int) -> Iterator[Duty]:
    """A duty without an entry waits for a new zero receipt, to stand in for one that failed."""
    this_year = (head.time if head.closed else vienna.wall(now))[:4]
    imported = journal.taken_over
    for year, entry in milestones.year_ends().items():
        position, number, kind = entry.position, entry.number, entry.kind
        if journal.settled(f"check-annual:{number}"):
            continue
        is_last = (kind == "annual" or year < this_year) and not any(m[:4] == year for m in head.open_months)
        # Only a receipt that the other till made can have been the other till's business.
        inherited = imported and position <= int(imported.subject) and _deadline(year) < day_of(imported.instant)
        if is_last and not inherited:
            message = f"have the annual receipt for {year}, {printable(number)}, checked"
            duty = Duty("check-annual", number, _deadline(year), message, entry.serial, entry=entry, hint=_keep(entry))
            yield _with_stand_in(ledger, journal, head, duty, year)


def _with_stand_in(ledger: Ledger, journal: Journal, head: Head, duty: Duty, year: str) -> Duty:
    rejections = journal.rejections(duty.name)
    if not rejections:
        return duty
    failed = f"the annual receipt for {year}, {printable(duty.subject)}, failed its check"
    later = _last_signed_zero(ledger, head)
    if later and later.position > max(int(note.outcome) for note in rejections):
        message = f"{failed}; have the later zero receipt {printable(later.number)} checked in its place"
        return duty._replace(message=message, serial=later.serial, entry=later, hint=_keep(later))
    advice = "Ask the tax office what to do" if head.closed else "Remove the cause, then make one with `rksv zero`"
    return duty._replace(
        message=f"{failed}; a later signed zero receipt must stand in",
        entry=None,
        manual=head.closed or len(rejections) >= _MOST_REJECTIONS,
        hint=f"{advice}. The last answer was: {rejections[-1].detail}",
    )


def _last_signed_zero(ledger: Ledger, head: Head) -> Entry | None:
    # Zero receipts have a series of their own. Only the very last, a closing receipt, can be unsigned.
    found = ledger.find("number", [f"{ZERO_PREFIX}{head.next_zero - back}" for back in (1, 2)])
    signed = [each for each in found if each.kind not in SALE_KINDS and codes.is_signed(each.jws)]
    return max(signed, key=lambda each: each.position, default=None)


def checks_of_unmade_receipts(ledger: Ledger, journal: Journal, head: Head, now: int) -> Iterator[Duty]:
    """The deadline runs even while a shop is shut and has not made the receipt, or has closed without it."""
    this_year = (head.time if head.closed else vienna.wall(now))[:4]
    for year in dict.fromkeys(month[:4] for month in head.open_months if month[:4] < this_year):
        if not head.closed:
            message = f"make the annual receipt for {year} and have it checked, even if the shop is shut"
            hint = f"`rksv maintain` does both{' once the till is repaired' if lasting_failure(ledger) else ''}."
            yield Duty("check-annual", year, _deadline(year), message, hint=hint)
        elif not journal.settled(f"check-annual:{year}"):
            message = f"the register closed without an annual receipt for {year}, and can make none now"
            hint = f"Ask the tax office what to do, and finish with `rksv finanzonline confirm check-annual {year}`."
            yield Duty("check-annual", year, _deadline(year), message, manual=True, hint=hint)
