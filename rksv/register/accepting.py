"""The record of the faults that a chain had when it was taken over."""

from __future__ import annotations

import json
from collections.abc import Iterable
from dataclasses import replace
from hashlib import sha256
from typing import NamedTuple

from rksv.audit.report import Finding
from rksv.errors import StoreError
from rksv.stores.contract import Note
from rksv.stores.ledger import Ledger

TOPIC = "accepted"
#: An import looks for neither, so it cannot have accepted them.
_NEVER_ACCEPTED = ("issuer", "lines")


class Acceptance(NamedTuple):
    """It covers the receipts up to ``position``, as they were when their hash was ``digest``."""

    position: int
    digest: str
    #: Code and position of each error.
    faults: frozenset[tuple[str, int]]

    def applied(self, findings: Iterable[Finding], ledger: Ledger) -> list[Finding]:
        """While the receipts are unchanged, every fault in them is an old one."""
        intact = _digest(ledger, self.position) == self.digest
        result = [
            replace(each, severity="warning", accepted=True) if self._covers(each, intact) else each
            for each in findings
        ]
        if not intact and not any(each.severity == "error" and each.position <= self.position for each in result):
            message = "a receipt up to here was changed after its faults had been accepted"
            result.append(Finding("error", "chain", self.position, None, message))
        return sorted(result, key=lambda finding: finding.position)

    def _covers(self, finding: Finding, intact: bool) -> bool:
        is_old = finding.severity == "error" and finding.position <= self.position
        return (
            is_old
            and finding.code not in _NEVER_ACCEPTED
            and (intact or (finding.code, finding.position) in self.faults)
        )


def _digest(ledger: Ledger, position: int) -> str:
    digest = sha256()
    for entry in ledger.entries(range(1, position + 1)):
        digest.update(sha256(entry.jws.encode()).digest())
    return digest.hexdigest()


def record(ledger: Ledger, position: int, errors: list[Finding], now: int) -> None:
    """Belongs into the transaction that stores the receipts."""
    earlier = latest(ledger)
    if errors and (earlier is None or earlier.position < position):
        found = [{name: getattr(each, name) for name in ("code", "position", "count", "message")} for each in errors]
        detail = json.dumps({"sha256": _digest(ledger, position), "findings": found})
        ledger.note(Note(now, TOPIC, str(position), "accepted", detail))


def latest(ledger: Ledger) -> Acceptance | None:
    """Each import audits the whole chain, so the last record includes the earlier ones."""
    notes = ledger.notes(TOPIC)
    if not notes:
        return None
    try:
        detail = json.loads(notes[-1].detail)
        faults = frozenset((each["code"], each["position"]) for each in detail["findings"])
        return Acceptance(int(notes[-1].subject), detail["sha256"], faults)
    except (ValueError, KeyError, TypeError):
        raise StoreError(f"{ledger.store.name} is damaged: the record of accepted findings is unreadable") from None
