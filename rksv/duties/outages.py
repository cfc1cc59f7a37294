"""Reports of an outage, whether of a signing unit or of the till itself.

FinanzOnline may count the second of a change to the outage, and then fails a receipt made in it. So an outage is
reported to end a second early, and to begin a second late if a receipt shares its first.
"""

from __future__ import annotations

from collections.abc import Iterator

from rksv._internal.text import printable
from rksv.duties.duty import Duty, day_of, week_after
from rksv.duties.journal import CONFIRMED, Journal, till_failures
from rksv.duties.milestones import REPORTABLE_OUTAGE, first_receipt_after
from rksv.duties.usage import Signature, Usage
from rksv.receipt import vienna
from rksv.receipt.model import Entry, Outage
from rksv.stores.ledger import Ledger

_SHARED = (
    "If the unit did fail, report that by hand; if the till did, use `rksv finanzonline till-failed`."
    " Either way, finish with `rksv finanzonline confirm outage-start`."
)
DEREGISTER = "`rksv finanzonline deregister-unit` does it, for good. First make sure that no till elsewhere uses it."


def unit_outage_reports(
    ledger: Ledger, journal: Journal, outage: Outage, end: Entry | None, now: int
) -> Iterator[Duty]:
    serial, name, began = outage.serial, outage.first_number, outage.began
    report = journal.settled(f"outage-start:{name}")
    started, ended = report is not None, journal.end_is_settled(f"outage-start:{name}", f"outage-end:{name}")
    imported = journal.taken_over
    if imported and end and end.position <= int(imported.subject):
        # What was overdue when the chain came here was the other till's business.
        started = started or week_after(began) < day_of(imported.instant)
        ended = ended or week_after(end.instant) < day_of(imported.instant)
        if started and ended:
            return
    usage, head = Usage(ledger, serial), ledger.read().head
    back = usage.first_from(began + 1)
    other = back if back and back.register != ledger.setup.register else None
    if started and ended and other is None:
        return
    if any(note.instant >= (end.instant if end else began) for note in usage.retirements(journal.production)):
        return
    last_seen = int(vienna.from_wall(outage.last_time).timestamp())
    decided = False
    if other:
        # A collective receipt shows that the other register was without the unit as well.
        shared, brief = other.kind == "collective", other.instant - began <= REPORTABLE_OUTAGE
        if not started and (brief or not shared):
            if not (shared and last_seen <= other.instant):
                yield _undecided(name, began, serial, f"from {outage.first_time}, but", other)
            return
        decided = (brief or not shared) and report is not None and report.outcome == CONFIRMED
    first = began + usage.signed_at(began)
    if not started:
        message = f"report that the unit {serial} failed at {outage.first_time}"
        start = Duty("outage-start", name, week_after(began), message, serial, first, last_seen=last_seen)
        yield start._replace(ended=back.instant if back else None)
    if other and not decided and last_seen > other.instant:
        # The unit's outage is over, but this till's has gone on.
        rest, until = vienna.wall(other.instant), end.instant if end else head.instant if head.closed else now
        if until - other.instant > REPORTABLE_OUTAGE and not journal.settled(f"outage-start:{rest}"):
            yield _undecided(rest, other.instant, serial, f"as late as {outage.last_time}, though", other)
    if ended:
        return
    if back:
        message = f"report that the unit {serial} has worked again since {vienna.wall(back.instant)}"
        yield Duty("outage-end", name, week_after(back.instant), message, serial, max(first, back.instant - 1))
    elif end and serial not in ledger.read().roles.serials() and usage.holder() is None:
        # Tills of other stores may share the unit, and decommissioning cannot be undone.
        message = f"the failed unit {serial} was replaced: decommission it in FinanzOnline, or put it back in service"
        yield Duty("outage-end", name, week_after(end.instant), message, serial, manual=True, hint=DEREGISTER)


def _undecided(subject: str, since: int, serial: str, when: str, other: Signature) -> Duty:
    message = (
        f"this till had no signature from the unit {serial} {when} the register {printable(other.register)}"
        f" signed with it at {vienna.wall(other.instant)}: decide what to report"
    )
    return Duty("outage-start", subject, week_after(since), message, serial, manual=True, hint=_SHARED)


def till_outage_reports(ledger: Ledger, journal: Journal) -> Iterator[Duty]:
    for began, reason, ended in till_failures(ledger):
        name = vienna.wall(began)
        start, end = f"till-outage-start:{name}", f"till-outage-end:{name}"
        brief = ended is not None and ended - began <= REPORTABLE_OUTAGE and reason != "lost"
        if brief and not journal.settled(start) and not journal.unanswered(start):
            continue
        if journal.settled(start) and (ended is None or journal.end_is_settled(start, end)):
            continue
        receipt = first_receipt_after(ledger, began - 1)
        first = began + (began != ended and receipt is not None and receipt.instant == began)
        if not journal.settled(start):
            message = f"report that the till failed at {name}"
            yield Duty("till-outage-start", name, week_after(began), message, "", first, ended=ended, reason=reason)
        if ended is not None and not journal.end_is_settled(start, end):
            message = f"report that the till has worked again since {vienna.wall(ended)}"
            yield Duty("till-outage-end", name, week_after(ended), message, instant=max(first, ended - 1))
