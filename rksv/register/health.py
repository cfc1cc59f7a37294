"""Units' health in the store, so that all processes and all registers with one unit behave as one."""

from __future__ import annotations

import json
import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, fields, replace
from hashlib import sha256
from typing import NamedTuple

from rksv._internal.files import Path
from rksv.errors import InputError, StoreError
from rksv.receipt import codes
from rksv.receipt.identity import Identity
from rksv.register.secret_queue import Known, OthersFailure, Place
from rksv.signers.accounts import account_of
from rksv.signers.health import HEALTHY, REFUSED, Failure, Health, locked_error
from rksv.signers.units import HealthRecord, Unit
from rksv.stores import open_store
from rksv.stores.contract import Store
from rksv.stores.ledger import Ledger, Role

log = logging.getLogger("rksv")
_TOPIC = "health"
_RECENT_RECEIPTS = 100
Change = Callable[[Health], Health]


class Keys(NamedTuple):
    """Where a unit's health is kept. Of its account's only what concerns the secret counts."""

    unit: str | None
    account: str | None


def keys_of(identity: Identity | None, uri: str | None) -> Keys:
    account = account_of(uri)
    # Two closed systems may use one key id, so the serial alone is not enough.
    unit = f"unit {identity.serial} {sha256(identity.public_key).hexdigest()[:16]}" if identity else None
    return Keys(unit, account and f"account {account}")


def _parsed(text: str | None) -> Health:
    """What cannot be read counts as healthy: no sale may fail for it, and the next change replaces it."""
    if text is None:
        return HEALTHY
    try:
        stored = json.loads(text)
        return Health(**{field.name: stored[field.name] for field in fields(Health) if field.name in stored})
    except (ValueError, TypeError):
        return HEALTHY


def read(store: Store, keys: Sequence[Keys]) -> dict[str | None, Health]:
    stored = store.values(_TOPIC, [key for each in keys for key in each if key])
    return {key: _parsed(stored.get(key or "")) for each in keys for key in each}


def combined(known: Mapping[str | None, Health], keys: Keys) -> Health:
    own, account = known[keys.unit], known[keys.account]
    if account is HEALTHY:
        return own
    return replace(
        own,
        refusals=max(own.refusals, account.refusals),
        tries_left=own.tries_left if own.refusals else account.tries_left,
        checks=own.checks + account.checks,
        secret_changes=account.secret_changes,
    )


def write(store: Store, changes: Mapping[str, Sequence[Change]]) -> None:
    for key in sorted(changes):  # in one order everywhere, or two registers could deadlock
        while True:
            text = store.value(_TOPIC, key)
            health = before = _parsed(text)
            for change in changes[key]:
                health = change(health)
            if health == before or store.swap(_TOPIC, key, text, json.dumps(asdict(health))):
                break


def counting(failure: Failure, now: float) -> Change:
    """An account keeps its refusals, and the outages that tell those who wait for it to give up."""
    if failure.refusals:
        return lambda account: replace(
            account, refusals=account.refusals + failure.refusals, tries_left=failure.tries_left
        )
    return lambda account: account.failed(failure, now) if failure.is_slow and failure.is_outage else account


def _forget_refusals(account: Health) -> Health:
    return replace(account, refusals=0, tries_left=None)


def count_accepted(health: Health) -> Health:
    return replace(health, accepted=health.accepted + 1)


def _last_signed(ledger: Ledger, serial: str) -> int | None:
    """A healthy sale writes no health, so the newest receipts must tell."""
    length = ledger.length()
    recent = ledger.entries(range(max(length - _RECENT_RECEIPTS, 0) + 1, length + 1))
    return max((each.instant for each in recent if each.serial == serial and codes.is_signed(each.jws)), default=None)


def _latest(*instants: float | None) -> float | None:
    return max((each for each in instants if each is not None), default=None)


class StoredHealth(HealthRecord):
    """For one turn of a register: one read when a unit is first needed, and writes only for what has changed."""

    def __init__(self, ledger: Ledger, keys: Mapping[Unit, Keys]) -> None:
        self._ledger = ledger
        self._keys = keys
        self._known: dict[str | None, Health] = {}
        self._changes: dict[str, list[Change]] = {}
        self._places: dict[Unit, Place] = {}

    def of(self, unit: Unit) -> Health:
        if not self._known:
            self._reread()
        return combined(self._known, self._keys[unit])

    def _reread(self) -> Known:
        self._known = read(self._ledger.store, list(self._keys.values()))
        for key, changes in self._changes.items():
            for change in changes:
                self._known[key] = change(self._known[key])
        return self._known

    def wait_to_send(self, unit: Unit, timeout: float) -> str | None:
        place = self._places.setdefault(unit, Place(self._ledger.store, self._keys[unit]))
        try:
            place.wait(timeout, self._known, self._reread)
        except OthersFailure as outage:
            return str(outage)
        return None

    def failed(self, unit: Unit, failure: Failure) -> None:
        keys, now = self._keys[unit], unit.clock()
        if self._known[keys.unit].failing_since is None:
            signed = _last_signed(self._ledger, unit.identity.serial)
            self._change(keys.unit, lambda health: replace(health, last_success=_latest(health.last_success, signed)))
        self._change(keys.unit, lambda health: health.failed(failure, now))
        self._change(keys.account, counting(failure, now))

    def signed(self, unit: Unit) -> None:
        keys = self._keys[unit]
        if self._known[keys.unit].failing_since is not None:
            now = unit.clock()
            self._change(keys.unit, lambda health: health.recovered(now))
        if self._known[keys.account].refusals:
            self._change(keys.account, _forget_refusals)
        if (place := self._places.pop(unit, None)) and place.is_watched():
            for key in keys:
                self._change(key, count_accepted)

    def _change(self, key: str | None, change: Change) -> None:
        if key and (health := change(self._known[key])) != self._known[key]:
            self._known[key] = health
            self._changes.setdefault(key, []).append(change)

    def save(self) -> None:
        changes, self._changes = self._changes, {}
        write(self._ledger.store, changes)


@contextmanager
def store_if_any(place: Ledger | Path) -> Iterator[Store | None]:
    if isinstance(place, Ledger):
        yield place.store
        return
    try:
        store = open_store(place)
    except (StoreError, InputError):
        yield None
        return
    with closing(store):
        yield store


def by_key(keys: Keys, of_unit: Change, of_account: Change) -> dict[str, list[Change]]:
    return {key: [change] for key, change in zip(keys, (of_unit, of_account), strict=True) if key}


@contextmanager
def warning_if_lost() -> Iterator[None]:
    try:
        yield
    except StoreError as error:
        log.warning("other processes will not learn how the signer answered: %s", error)


def _note(place: Ledger | Path, keys: Keys, of_unit: Change, of_account: Change) -> None:
    with warning_if_lost(), store_if_any(place) as store:
        if store:
            write(store, by_key(keys, of_unit, of_account))


def note_new_secret(place: Path, keys: Keys) -> None:
    """Running tills still have the old one."""
    _note(place, keys, lambda own: own, lambda account: replace(account, secret_changes=account.secret_changes + 1))


def note_good_check(place: Ledger | Path, keys: Keys, now: float) -> None:
    """A new signer has logged in and signed. That ends a pause and lifts a lock."""

    def checked(health: Health) -> Health:
        return health if health is HEALTHY else health.checked(now)

    _note(place, keys, checked, checked)


def refuse_if_locked(place: Ledger | Path, keys: Keys) -> None:
    if any(keys):
        with store_if_any(place) as store:
            if store and (health := combined(read(store, [keys]), keys)).locked:
                raise locked_error(health)


@dataclass(frozen=True)
class UnitHealth:
    """What the store knows of a unit. Times are seconds since 1970."""

    serial: str
    #: When the present failure began and when it was last met; None while the unit works, as far as anyone knows.
    failing_since: int | None
    last_failure: int | None
    problem: str | None
    #: Secrets refused in a row. While it is ``locked``, only a check sends one.
    refusals: int
    locked: bool
    #: None if it has neither failed nor signed one of the last hundred receipts.
    last_success: int | None
    #: Begin and end of the last ten failures that went on for a day or more and are over.
    long_failures: tuple[tuple[int, int], ...]
    #: As the last refusal has told them.
    tries_left: int | None = None


def unit_health(ledger: Ledger) -> dict[Role, UnitHealth]:
    """Of the signer, and of the standby if there is one. It writes nothing and asks no signer."""
    assigned, units = ledger.read().roles.filled(), ledger.units()
    keys = {role: keys_of(units[serial].identity, uri) for role, (serial, uri) in assigned.items()}
    known = read(ledger.store, list(keys.values()))
    return {role: _shown(ledger, assigned[role].serial, combined(known, keys[role])) for role in assigned}


def _shown(ledger: Ledger, serial: str, health: Health) -> UnitHealth:
    since, success = health.failing_since, _latest(health.last_success, _last_signed(ledger, serial))
    return UnitHealth(
        serial,
        None if since is None else int(since),
        None if since is None else int(health.last_failure),
        health.problem or (REFUSED if health.refusals else None),
        health.refusals,
        health.locked,
        None if success is None else int(success),
        tuple((int(began), int(ended)) for began, ended in health.long_failures),
        health.tries_left,
    )
