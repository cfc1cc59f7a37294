"""From what a caller or the store says about a signer to a working unit."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from rksv.errors import CredentialsError, StoreError
from rksv.register.ledger import Assignment, Ledger, Roles
from rksv.register.units import Unit, Units, identity_of
from rksv.signers.contract import Signer, close_signer
from rksv.signers.registry import build_signer
from rksv.signers.software import SoftwareSigner, read_key
from rksv.signers.uri import SECRET_ENV, STANDBY_SECRET_ENV, SignerURI
from rksv.stores.contract import UnitRow

SECRET_ENVS = (SECRET_ENV, STANDBY_SECRET_ENV)
SIGNER, STANDBY = 0, 1


class Given(NamedTuple):
    """A caller's arguments for one role."""

    signer: Signer | str | None = None
    secret: str | None = None

    def __repr__(self) -> str:
        return "<Given>"


class Newcomer(NamedTuple):
    unit: Unit
    row: UnitRow
    assignment: Assignment


@contextmanager
def introduce(given: Given, role: int, clock: Callable[[], float]) -> Iterator[Newcomer]:
    """Meet a signer that a register is to adopt; with none, make a test key. Closed if the block fails."""
    uri = test_key = None
    signer: Signer
    if isinstance(given.signer, str):
        parsed = SignerURI(given.signer, given.secret, SECRET_ENVS[role])
        signer, uri = build_signer(parsed), parsed._stored()
    elif given.signer is None:
        software = SoftwareSigner()
        signer, test_key = software, software._pem().decode()
    else:
        signer = given.signer
    owned = signer is not given.signer
    try:
        identity = identity_of(signer)
        unit = Unit(identity, lambda: signer, owned, clock)
        yield Newcomer(unit, UnitRow(identity, test_key), Assignment(identity.serial, uri))
    except BaseException:
        if owned:
            close_signer(signer)
        raise


class SignerSource:
    """Keeps a register's units in step with the store, where another process may change them."""

    def __init__(self, ledger: Ledger, given: tuple[Given, Given], clock: Callable[[], float]) -> None:
        self._ledger = ledger
        self._given = list(given)
        self._clock = clock
        self._held: dict[int, tuple[Assignment, Unit]] = {}
        self._roles: Roles | None = None
        for role, each in enumerate(given):
            if isinstance(each.signer, str):
                SignerURI(each.signer, None, SECRET_ENVS[role])

    def units(self, roles: Roles) -> Units:
        if roles is not self._roles:
            for role, assignment in enumerate(roles):
                if role in self._held and self._held[role][0] != assignment:
                    self._held.pop(role)[1].close()
                if assignment and role not in self._held:
                    self._held[role] = (assignment, self._unit(role, assignment))
            self._units = Units(*(self._held[role][1] for role in sorted(self._held)))
            self._roles = roles
        return self._units

    def install(self, role: int, given: Given, newcomer: Newcomer) -> None:
        if role in self._held:
            self._held[role][1].close()
        self._held[role] = (newcomer.assignment, newcomer.unit)
        self._given[role] = Given(None, given.secret)
        self._roles = None

    def make(self, role: int, assignment: Assignment) -> Signer:
        given, row = self._given[role], self._row(assignment)
        source = assignment.uri if given.signer is None else given.signer
        if isinstance(source, str):
            return build_signer(SignerURI(source, given.secret, SECRET_ENVS[role]))
        if source is not None:
            return source
        if row.test_key is None:
            name = ("signer", "standby")[role]
            raise CredentialsError(f"this register's {name} was given as an object; open it with {name}=...")
        return SoftwareSigner(read_key(row.test_key.encode(), "the store's test key"))

    def _row(self, assignment: Assignment) -> UnitRow:
        row = self._ledger.units().get(assignment.serial)
        if row is None:
            raise StoreError(f"{self._ledger.store.name} is damaged: the signer's identity is missing")
        return row

    def _unit(self, role: int, assignment: Assignment) -> Unit:
        owned = self._given[role].signer is None or isinstance(self._given[role].signer, str)
        return Unit(self._row(assignment).identity, lambda: self.make(role, assignment), owned, self._clock)

    def close(self) -> None:
        self._roles = None
        while self._held:
            self._held.popitem()[1][1].close()
