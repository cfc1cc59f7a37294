"""What a register's journal says about its reports, units, import and failures."""

from __future__ import annotations

from collections import defaultdict
from itertools import accumulate
from typing import NamedTuple

from rksv.stores.contract import IMPORT_TOPIC, SIGNER_TOPIC, Note
from rksv.stores.ledger import Ledger

#: A report is journalled before it is sent. FinanzOnline's word or the owner's settles it.
SENT, FAILED, DONE, CONFIRMED = "sent", "failed", "done", "confirmed"
#: The subject is the instant at which the till failed; the detail is the reason, or the instant of the end.
FAILURE_TOPIC, BEGAN, ENDED = "till-failure", "began", "ended"


def report_topic(production: bool) -> str:
    return "finanzonline" if production else "finanzonline-test"


def rejection_topic(production: bool) -> str:
    """Start and annual receipts that failed. The subject is the duty's name, and the outcome their position."""
    return f"{report_topic(production)}-rejected"


class TillFailure(NamedTuple):
    began: int
    reason: str
    ended: int | None = None


def till_failures(ledger: Ledger) -> list[TillFailure]:
    failures: dict[str, TillFailure] = {}
    for note in ledger.notes(FAILURE_TOPIC):
        if note.outcome == BEGAN:
            failures.setdefault(note.subject, TillFailure(int(note.subject), note.detail))
        else:
            failures[note.subject] = failures[note.subject]._replace(ended=int(note.detail))
    return list(failures.values())


def lasting_failure(ledger: Ledger) -> TillFailure | None:
    return next((each for each in till_failures(ledger) if each.ended is None), None)


def _in_order(before: Note, note: Note) -> Note:
    """A clock that is behind must not date a note before the one that it follows."""
    return note._replace(instant=max(before.instant, note.instant))


class Journal:
    """As it stands now, for test mode or for production."""

    def __init__(self, ledger: Ledger, production: bool) -> None:
        self.production = production
        self.adoptions = list(accumulate(ledger.notes(SIGNER_TOPIC), _in_order))
        self.taken_over = next((note for note in ledger.notes(IMPORT_TOPIC) if note.outcome == "taken over"), None)
        self._rejections = ledger.notes(rejection_topic(production))
        self._histories: dict[str, list[Note]] = defaultdict(list)
        self._settled_in_line: dict[str, int] = {}
        for line, note in enumerate(ledger.notes(report_topic(production))):
            self._histories[note.subject].append(note)
            if note.outcome in (DONE, CONFIRMED):
                self._settled_in_line[note.subject] = line

    def history(self, name: str) -> list[Note]:
        return self._histories.get(name, [])

    def settled(self, name: str) -> Note | None:
        return next((note for note in reversed(self.history(name)) if note.outcome in (DONE, CONFIRMED)), None)

    def unanswered(self, name: str) -> bool:
        """A try may have got through without our hearing of it."""
        outcomes = [note.outcome for note in self.history(name)]
        return outcomes.count(SENT) > outcomes.count(FAILED)

    def end_is_settled(self, start: str, end: str) -> bool:
        """A start that FinanzOnline took only after the end was settled needs its end again."""
        started = self.settled(start)
        late = self._settled_in_line[start] if started and started.outcome == DONE else -1
        return self._settled_in_line.get(end, -1) > late

    def rejections(self, name: str) -> list[Note]:
        return [note for note in self._rejections if note.subject == name]

    def last_adopted(self, serial: str) -> int:
        return max((note.instant for note in self.adoptions if note.subject == serial), default=0)
