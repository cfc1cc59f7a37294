"""One run over a store's registers. Each step goes on after the failure of another."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial

from rksv._internal import files
from rksv._internal.files import Path
from rksv._internal.text import clipped
from rksv.duties.duty import day_of
from rksv.duties.finanzonline import is_test_register, open_reports
from rksv.duties.journal import lasting_failure
from rksv.errors import InputError, RefusedError, RksvError, StoreError, UnavailableError
from rksv.finanzonline import FinanzOnline, reporting
from rksv.finanzonline.client import Device
from rksv.maintenance import archive
from rksv.maintenance.results import Maintenance, RegisterMaintenance
from rksv.register.clock import Clock
from rksv.register.health import unit_health
from rksv.register.register import Register, booking_of
from rksv.stores import open_store
from rksv.stores.ledger import Ledger

log = logging.getLogger("rksv")
#: After so many registers in a row have waited for FinanzOnline in vain, the others are spared the wait.
_MOST_SILENCES = 3


def maintain(
    store: Path,
    registers: Sequence[str] | None = None,
    *,
    folder: Path | None = None,
    client: FinanzOnline | Callable[[str], FinanzOnline | None] | None = None,
    device: Device | None = None,
    opener: Callable[[str], AbstractContextManager[Register]] | None = None,
    clock: Clock | None = None,
) -> Maintenance:
    """Do all that is due and needs no person, for the ``registers`` with these ids or for all. Run it daily.

    It makes the zero receipts that are due, reports through ``client``, and writes exports and a backup to
    ``folder``. ``client`` may be a function of a register's id. ``opener`` opens a register by its id, for
    signers that the store cannot reach by itself. Raises only for bad arguments or a store that will not open:
    every other failure is in the result.
    """
    if folder is not None and not files.check_path(folder):
        raise InputError("the folder has an empty name")
    if not (client is None or isinstance(client, FinanzOnline) or callable(client)):
        raise InputError(f"the client must be a FinanzOnline or a function, not {type(client).__name__}")
    ids = _chosen(store, registers)
    run = _Run(folder, client, device, opener or partial(Register.open, store, clock=clock))
    results = tuple(map(run.register, ids))
    backup, errors = None, list[RksvError]()
    if folder is not None:
        with _noting(errors):
            backup = archive.save_backup(store, folder)
    return Maintenance(day_of(run.now or int(time.time())), results, backup, tuple(errors))


def _chosen(store: Path, registers: Sequence[str] | None) -> list[str]:
    with closing(open_store(store)) as opened:
        known = opened.register_ids()
        chosen = known if registers is None else [registers] if isinstance(registers, str) else list(registers)
        for unknown in set(chosen) - set(known):
            Ledger(opened, unknown)  # raises, and names those that there are
    return list(dict.fromkeys(chosen))


@contextmanager
def _noting(errors: list[RksvError]) -> Iterator[None]:
    try:
        yield
    except RksvError as error:
        errors.append(error)
    except OSError as error:
        errors.append(StoreError(f"reading or writing a file failed: {files.reason(error)}"))
    except Exception as error:  # a fault in one register's signer must not cost the others their deadlines
        log.debug("maintenance failed", exc_info=True)
        errors.append(RksvError(f"an unexpected {type(error).__name__}: {clipped(error)}"))
        errors[-1].__cause__ = error


@dataclass
class _Run:
    folder: Path | None
    client: FinanzOnline | Callable[[str], FinanzOnline | None] | None
    device: Device | None
    opener: Callable[[str], AbstractContextManager[Register]]
    now: int = 0
    silences: Counter[FinanzOnline] = field(default_factory=Counter)

    def register(self, id: str) -> RegisterMaintenance:
        result = RegisterMaintenance(id)
        with _noting(result.errors), self.opener(id) as register:
            self.now = booking_of(register).now()
            for step in (_make_receipts, self._report, self._export):
                with _noting(result.errors):
                    step(register, result)
            status = register.status()
            result.due, result.warnings = status.due, status.warnings
        return result

    def _report(self, register: Register, result: RegisterMaintenance) -> None:
        client = self.client(register.id) if callable(self.client) else self.client
        ledger = booking_of(register).ledger
        if client is None or (client.production and is_test_register(ledger, ledger.read().roles)):
            return
        if not open_reports(ledger, client.production, self.now):
            return
        if self.silences[client] >= _MOST_SILENCES:
            raise UnavailableError("nothing was sent, as FinanzOnline did not answer for the registers before")
        result.reports = reporting.sync(register, client, device=self.device)
        with _noting(result.errors):
            if _make_stand_in(register, client, result):
                again = reporting.sync(register, client, device=self.device)
                result.reports = [each for each in result.reports if each.done] + again
        failures = dict.fromkeys(each.error for each in result.reports if each.error and not each.due.manual)
        result.errors += failures
        self.silences[client] = self.silences[client] + 1 if any(map(reporting.stops_all, failures)) else 0

    def _export(self, register: Register, result: RegisterMaintenance) -> None:
        if self.folder is not None:
            result.files = archive.save_quarter(booking_of(register).ledger, self.folder, self.now)


def _make_receipts(register: Register, result: RegisterMaintenance) -> None:
    booking = booking_of(register)
    # A till that is reported as failed makes no receipts: FinanzOnline would fail them.
    if booking.ledger.read().head.closed or lasting_failure(booking.ledger):
        return
    for role, unit in unit_health(booking.ledger).items():
        # No sale may come to show that it is back. A refused secret is never sent again unasked.
        if unit.failing_since is not None and not unit.refusals:
            with suppress(RksvError):
                register.check_signer(standby=role == "standby")
    result.receipts += booking.book_due()


def _check_in_operation(statuses: dict[str, str | None]) -> None:
    """One of them is enough."""
    if "IN_BETRIEB" not in statuses.values():
        words = {None: "unknown or deregistered", "AUSFALL": "reported as failed"}
        found = " and ".join(f"{name} is {words.get(each, 'not in operation')}" for name, each in statuses.items())
        raise RefusedError(f"no zero receipt was made to stand in for the annual one: at FinanzOnline, {found}")


def _make_stand_in(register: Register, client: FinanzOnline, result: RegisterMaintenance) -> bool:
    """A zero receipt for an annual one that failed: one a day at most, and only while it can pass."""
    booking = booking_of(register)
    ledger, now = booking.ledger, booking.now()
    owed = open_reports(ledger, client.production, now)
    if not any(duty.what == "check-annual" and duty.entry is None and not duty.manual for duty in owed):
        return False
    if lasting_failure(ledger):
        return False
    _check_in_operation({"the till": client.till_status(register.id).status})
    serials = ledger.read().roles.serials()
    _check_in_operation({f"the unit {serial}": client.unit_status(serial).status for serial in serials})
    receipt = register.zero(reference=f"rksv-stand-in-{day_of(now)}")
    if not receipt.replayed:
        result.receipts += [*receipt.preceded_by, receipt]
    return not receipt.replayed
