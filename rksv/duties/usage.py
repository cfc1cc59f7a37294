"""How all the registers of a store use one signing unit. No query here walks a chain."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

from rksv.duties.journal import CONFIRMED, DONE, report_topic
from rksv.receipt.codes import OUTAGE_SIGNATURE
from rksv.stores.contract import Note
from rksv.stores.ledger import Ledger

#: Word for word the condition of the index ``rksv_signed``, or the databases would not use that.
_SIGNED = f"substr(jws, length(jws) - {len(OUTAGE_SIGNATURE) - 1}) <> '{OUTAGE_SIGNATURE}'"


class Signature(NamedTuple):
    instant: int
    position: int
    kind: str
    register: str


class Usage:
    def __init__(self, ledger: Ledger, serial: str) -> None:
        self._store, self._own, self._serial = ledger.store, ledger.setup.register, serial

    @cached_property
    def _slots(self) -> dict[str, int]:
        """Of the registers that have ever had the unit."""
        sql = "SELECT id, r.slot FROM rksv_registers r JOIN rksv_units u ON u.slot = r.slot WHERE serial = ?"
        return dict(self._store.execute(f"{sql} ORDER BY r.slot", (self._serial,)))

    def _signatures(self, rest: str, *parameters: int, own: bool = False) -> list[Signature]:
        sql = f"SELECT instant, position, kind FROM rksv_receipts WHERE slot = ? AND serial = ? AND {_SIGNED} {rest}"
        return [
            Signature(instant, position, kind, register)
            for register, slot in self._slots.items()
            if register == self._own or not own
            for instant, position, kind in self._store.execute(sql, (slot, self._serial, *parameters))
        ]

    def first_from(self, instant: int, *, own: bool = False) -> Signature | None:
        """Within one second, this register's comes first."""
        found = self._signatures("AND instant >= ? ORDER BY instant, position LIMIT 1", instant, own=own)
        return min(found, key=lambda each: (each.instant, each.register != self._own), default=None)

    def last(self, *, own: bool = False) -> Signature | None:
        return max(self._signatures("ORDER BY instant DESC, position DESC LIMIT 1", own=own), default=None)

    def signed_at(self, instant: int) -> bool:
        first = self.first_from(instant)
        return first is not None and first.instant == instant

    def holder(self) -> str | None:
        """An open register that has the unit as its signer or standby."""
        for register in self._slots:
            head, roles = Ledger(self._store, register).read()
            if not head.closed and self._serial in roles.serials():
                return register
        return None

    def retirements(self, production: bool) -> list[Note]:
        """When a register deregistered the unit, or was told that nothing more is to be done about it."""
        return [
            note
            for slot in self._slots.values()
            for note in self._store.notes(slot, report_topic(production))
            if note.subject == f"decommission-unit:{self._serial}" and note.outcome in (DONE, CONFIRMED)
        ]
