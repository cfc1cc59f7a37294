"""What a run of ``maintain`` did, and what it left."""

from __future__ import annotations

from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

from rksv.duties.duty import Due
from rksv.errors import RksvError
from rksv.finanzonline import Outcome
from rksv.receipt.model import Receipt
from rksv.register.warnings import StatusWarning

#: A deadline that is further off, such as a card's replacement, is listed but raises no alarm yet.
_NOTICE = timedelta(60)


@dataclass
class RegisterMaintenance:
    register: str
    #: The zero receipts that were made. Print and keep an annual one.
    receipts: list[Receipt] = field(default_factory=list)
    reports: list[Outcome] = field(default_factory=list)
    files: list[str] = field(default_factory=list)
    #: As ``status`` has them after the run.
    due: tuple[Due, ...] = ()
    warnings: tuple[StatusWarning, ...] = ()
    errors: list[RksvError] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {
            "register": self.register,
            "receipts": [receipt.to_dict() for receipt in self.receipts],
            "reports": [outcome.to_dict() for outcome in self.reports],
            "files": self.files,
            "due": [due.to_dict() for due in self.due],
            "warnings": [warning.to_dict() for warning in self.warnings],
            "errors": list(map(str, self.errors)),
        }


@dataclass(frozen=True)
class Maintenance:
    """True in an ``if`` only when it is ``ok``."""

    #: In Vienna.
    day: date
    registers: tuple[RegisterMaintenance, ...]
    #: The path of the checked backup, if there is a new one.
    backup: str | None
    #: Those that belong to no one register: the backup's.
    errors: tuple[RksvError, ...]

    @property
    def ok(self) -> bool:
        """Nothing has failed, and nothing is left for a person."""
        return not self.errors and not any(
            each.errors or each.warnings or any(due.by <= self.day + _NOTICE for due in each.due)
            for each in self.registers
        )

    def __bool__(self) -> bool:
        return self.ok

    def to_dict(self) -> dict[str, Any]:
        """What ``rksv maintain --json`` prints."""
        return {
            "ok": self.ok,
            "day": str(self.day),
            "registers": [each.to_dict() for each in self.registers],
            "backup": self.backup,
            "errors": list(map(str, self.errors)),
        }
