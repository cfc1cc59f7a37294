"""Reports of an outage, whether of a signing unit or of the till itself."""

from __future__ import annotations

from collections.abc import Iterator

from rksv._internal.text import printable
from rksv.duties.duty import Duty, day_of, week_after
from rksv.duties.journal import Journal, till_failures
from rksv.duties.milestones import REPORTABLE_OUTAGE, Milestones
from rksv.duties.usage import Usage
from rksv.receipt import vienna
from rksv.receipt.model import Entry, Outage
from rksv.stores.ledger import Ledger

_SHARED = (
    "If the unit did fail, report that by hand; if the till did, use `rksv finanzonline till-failed`."
    " Either way, finish with `rksv finanzonline confirm outage-start`."
)
DEREGISTER = "`rksv finanzonline deregister-unit` does it, for good. First make sure that no till elsewhere uses it."


def unit_outage_reports(ledger: Ledger, journal: Journal, outage: Outage, end: Entry | None) -> Iterator[Duty]:
    serial, name, began = outage.serial, outage.first_number, outage.began
    started = journal.settled(f"outage-start:{name}") is not None
    ended = journal.end_is_settled(f"outage-start:{name}", f"outage-end:{name}")
    imported = journal.taken_over
    if imported and end and end.position <= int(imported.subject):
        # What was overdue when the chain came here was the other till's business.
        started = started or week_after(began) < day_of(imported.instant)
        ended = ended or week_after(end.instant) < day_of(imported.instant)
    if started and ended:
        return
    usage = Usage(ledger, serial)
    if any(note.instant >= (end.instant if end else began) for note in usage.retirements(journal.production)):
        return
    back = usage.first_from(began + 1)
    last_seen = int(vienna.from_wall(outage.last_time).timestamp())
    if not started:
        # FinanzOnline may count the second of a change to the outage, and then fails an annual receipt made in it.
        instant = began + usage.closed_a_month_at(began)
        message = f"report that the unit {serial} failed at {outage.first_time}"
        start = Duty("outage-start", name, week_after(began), message, serial, instant, last_seen=last_seen)
        if back and back.register != ledger.setup.register:
            # A collective receipt shows that the other register was without the unit as well.
            shared, brief = back.kind == "collective", back.instant - began <= REPORTABLE_OUTAGE
            if shared and brief and last_seen <= back.instant:
                return
            if brief or not shared:
                message = (
                    f"this till had no signature from the unit {serial} from {outage.first_time}, but the register"
                    f" {printable(back.register)} signed with it at {vienna.wall(back.instant)}: decide what to report"
                )
                yield start._replace(message=message, manual=True, hint=_SHARED)
                return
        yield start._replace(ended=back.instant if back else None)
    if ended:
        return
    if back:
        instant = back.instant - usage.closed_a_month_at(back.instant)
        message = f"report that the unit {serial} has worked again since {vienna.wall(back.instant)}"
        yield Duty("outage-end", name, week_after(back.instant), message, serial, instant)
    elif end and serial not in ledger.read().roles.serials() and usage.holder() is None:
        # Tills of other stores may share the unit, and decommissioning cannot be undone.
        message = f"the failed unit {serial} was replaced: decommission it in FinanzOnline, or put it back in service"
        yield Duty("outage-end", name, week_after(end.instant), message, serial, manual=True, hint=DEREGISTER)


def till_outage_reports(ledger: Ledger, journal: Journal, milestones: Milestones) -> Iterator[Duty]:
    for began, reason, ended in till_failures(ledger):
        name = vienna.wall(began)
        start, end = f"till-outage-start:{name}", f"till-outage-end:{name}"
        brief = ended is not None and ended - began <= REPORTABLE_OUTAGE and reason != "lost"
        if brief and not journal.settled(start) and not journal.unanswered(start):
            continue
        first = began + (began != ended and milestones.closed_a_month_at(began))
        if not journal.settled(start):
            message = f"report that the till failed at {name}"
            yield Duty("till-outage-start", name, week_after(began), message, "", first, ended=ended, reason=reason)
        if ended is not None and not journal.end_is_settled(start, end):
            message = f"report that the till has worked again since {vienna.wall(ended)}"
            last = max(first, ended - milestones.closed_a_month_at(ended))
            yield Duty("till-outage-end", name, week_after(ended), message, instant=last)
