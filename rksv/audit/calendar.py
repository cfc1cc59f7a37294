"""The audit of the zero receipts that outages and the ends of months call for."""

from __future__ import annotations

from datetime import datetime

from rksv.audit.findings import Current
from rksv.audit.overview import Span
from rksv.dep.parser import Parsed

_REPORTABLE_HOURS = 48


class Calendar:
    def __init__(self, here: Current) -> None:
        self._here = here
        self.outages: list[Span] = []
        self._outage: Span | None = None
        self._outage_at = (0, "")
        self._awaits_collective = self._last_chance = False
        self._unclosed: list[str] = []

    def forget(self) -> None:
        """Receipts are missing or unreadable here, and may have been the ones that were due."""
        self._awaits_collective = self._last_chance = False
        self._unclosed.clear()

    def resume(self, previous: Parsed) -> None:
        self._awaits_collective = not previous.signed

    def add(self, receipt: Parsed) -> None:
        if not receipt.kind:
            self.forget()
            return
        if self._awaits_collective or self._outage or not receipt.signed:
            self._follow_outage(receipt)
        month, unclosed = receipt.time[:7], self._unclosed
        if receipt.kind == "zero":
            unclosed.clear()
        elif month and receipt.cents:
            # An outage puts the monthly receipt off until the collective one.
            if unclosed and unclosed[0] < month and not self._awaits_collective:
                for missed in [each for each in unclosed if each < month]:
                    kind = "annual" if missed[:4] < month[:4] and missed == max(unclosed) else "monthly"
                    message = f"{missed} has sales but no {kind} receipt, as its last or as the next month's first"
                    self._here.find("monthly-missing", message, missed)
                unclosed[:] = [each for each in unclosed if each >= month]
            if receipt.kind != "training" and month not in unclosed:
                unclosed.append(month)

    def _follow_outage(self, receipt: Parsed) -> None:
        if receipt.signed and receipt.kind == "zero":
            self._awaits_collective = self._last_chance = False
        elif self._last_chance:
            message = "a signed zero receipt (Sammelbeleg) must be the first or second receipt after an outage"
            self._here.find("collective", message)
            self._awaits_collective = self._last_chance = False
        elif receipt.signed:
            self._last_chance = self._awaits_collective
        if receipt.signed:
            self.end_outage(receipt.time)
            return
        self._awaits_collective = True
        if self._outage is None:
            self._outage, self._outage_at = Span(receipt.time, "", "", 0), (self._here.position, receipt.number)
        self._outage = self._outage._replace(last=receipt.time, receipts=self._outage.receipts + 1)
        if receipt.kind == "zero" and self._here.position > 1:
            message = (
                "this zero receipt is unsigned: legal unless it is an annual one, but the ministry's verifier fails it"
            )
            self._here.find("unsigned-zero", message)

    def end_outage(self, time: str) -> None:
        outage, self._outage = self._outage, None
        if outage is None or not (outage.began and outage.last):
            return
        self.outages.append(outage._replace(ended=time))
        length = datetime.fromisoformat(time or outage.last) - datetime.fromisoformat(outage.began)
        hours = length.total_seconds() / 3600
        if hours > _REPORTABLE_HOURS:
            message = f"the outage from {outage.began} lasted {hours:.0f} hours; over 48, FinanzOnline must be told"
            self._here.findings.add("outage-long", *self._outage_at, message)
