"""Collecting what an audit finds."""

from __future__ import annotations

from dataclasses import dataclass, replace

from rksv.audit.report import WARNINGS, Finding

_LISTED_IN_A_RUN = 3
_LISTED_PER_CODE = 1000


@dataclass
class _Tally:
    first: Finding
    last_position: int
    count: int = 1
    #: The followers of a short run, which are listed after all if it stays short.
    followers: list[Finding] | None = None
    last_turn: int = 0


class Findings:
    """Collects findings, and sums up those that are one fault on many receipts."""

    def __init__(self) -> None:
        self._tallies: list[_Tally] = []
        self._open: dict[tuple[str, str], _Tally] = {}
        self._listed: dict[str, int] = {}

    def add(
        self,
        code: str,
        position: int,
        number: str,
        message: str,
        cause: str = "",
        turn: int = 0,
        file: str | None = None,
    ) -> None:
        """Those with one ``cause`` are summed. So is an unbroken run of others, counted in ``turn`` or position."""
        turn = turn or position
        tally = self._open.get((code, cause))
        if tally and tally.last_position == position:
            return
        finding = Finding(
            "warning" if code in WARNINGS else "error", code, position, number or None, message, file=file
        )
        too_many = self._listed.get(code, 0) >= _LISTED_PER_CODE
        if tally is None and too_many:
            tally = self._open.get((code, ""))
            cause = ""
        if tally and (cause or too_many or turn == tally.last_turn + 1):
            tally.count += 1
            tally.last_position, tally.last_turn = position, turn
            if tally.followers is not None:
                tally.followers = [*tally.followers, finding] if tally.count <= _LISTED_IN_A_RUN else None
            return
        tally = self._open[code, cause] = _Tally(finding, position, 1, None if cause else [], turn)
        self._tallies.append(tally)
        self._listed[code] = self._listed.get(code, 0) + 1

    def end_runs(self) -> None:
        """What follows is not summed up with what came before."""
        self._open.clear()
        self._listed.clear()

    def reword(self, code: str, position: int, message: str) -> None:
        """A later receipt has shown what a recent finding was."""
        for tally in self._tallies[-20:]:
            if (tally.first.code, tally.first.position) == (code, position):
                tally.first = replace(tally.first, message=message)

    def in_order(self) -> tuple[Finding, ...]:
        findings = []
        for tally in self._tallies:
            if tally.count == 1 or tally.followers:
                findings += [tally.first, *(tally.followers or ())]
            else:
                summary = (
                    f"{tally.first.message} ({tally.count:,} receipts, the last at position {tally.last_position})"
                )
                findings.append(replace(tally.first, message=summary, count=tally.count))
        return tuple(sorted(findings, key=lambda finding: (finding.position, finding.severity)))


class Current:
    """The receipt that the rules are looking at, and where they report on it."""

    def __init__(self, findings: Findings) -> None:
        self.findings = findings
        self.move_to(0, "")

    def move_to(self, position: int, number: str) -> None:
        self.position, self._number, self.faulty = position, number, False

    def find(self, code: str, message: str, cause: str = "", turn: int = 0) -> None:
        self.findings.add(code, self.position, self._number, message, cause, turn)
        self.faulty = self.faulty or code not in WARNINGS
