"""From what a caller or the store says about a signer to a working unit."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from rksv._internal.files import Path, UnreadableFile
from rksv.errors import CredentialsError, InputError, StoreError, UnavailableError
from rksv.receipt.identity import Identity
from rksv.register import health
from rksv.register.secret_calls import sending_secret
from rksv.signers.check import SignerCheck, check_signer, time_signature
from rksv.signers.contract import Signer, close_signer, expecting, forget_refusal
from rksv.signers.registry import build_signer, open_signer
from rksv.signers.software import SoftwareSigner, key_file, new_key, read_key
from rksv.signers.units import Unit, Units, identity_of, require_signer
from rksv.signers.uri import SECRET_ENV, STANDBY_SECRET_ENV, SignerURI
from rksv.stores.contract import UnitRow
from rksv.stores.holding import guarded
from rksv.stores.ledger import Assignment, Ledger, Role, Roles


@dataclass(frozen=True)
class SignerArguments:
    """What a caller passed for one role."""

    role: Role
    signer: Signer | str | None = field(default=None, repr=False)
    secret: str | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.signer, str):
            self.parse(self.signer)
        elif self.signer is not None:
            require_signer(self.signer)

    def parse(self, uri: str) -> SignerURI:
        return SignerURI(uri, self.secret, SECRET_ENV if self.role == "signer" else STANDBY_SECRET_ENV)

    @property
    def is_object(self) -> bool:
        """Then it is the caller who closes it."""
        return not isinstance(self.signer, str | None)


class NewUnit(NamedTuple):
    """A unit that a register is about to adopt."""

    arguments: SignerArguments
    unit: Unit
    row: UnitRow
    assignment: Assignment


@contextmanager
def open_new_unit(
    arguments: SignerArguments, clock: Callable[[], float], store: Ledger | Path | None = None
) -> Iterator[NewUnit]:
    """With no signer it makes a test key. The signer is closed if the block fails.

    A refused secret is counted in ``store``: the ledger of the register that changes its signer, or the place
    for a new register. The latter is sent no secret while its unit or account is locked.
    """
    uri = test_key = None
    signer: Signer
    if isinstance(arguments.signer, str):
        parsed = arguments.parse(arguments.signer)
        signer, uri = build_signer(parsed), parsed.absolute()
    elif arguments.signer is None:
        # FinanzOnline's test mode registers a key under this provider, and takes no AT100.
        signer = SoftwareSigner(key := new_key(), provider="AT9")
        test_key = key_file(key, signer.identity()).decode()
    else:
        signer = arguments.signer
        if isinstance(store, Ledger):
            forget_refusal(signer)
    is_change = isinstance(store, Ledger)

    def guard(identity: Identity | None) -> AbstractContextManager[None]:
        if store is None:
            return nullcontext()
        return sending_secret(store, signer, identity, uri, clock, despite_lock=is_change)

    try:
        # An appliance wants its password even to say who it is, and a card is known only once it has said so.
        with guard(None):
            identity = identity_of(signer)
        if store is not None and not (is_change or test_key):
            health.refuse_if_locked(store, health.keys_of(identity, None))
        unit = Unit(identity, lambda: signer, not arguments.is_object, clock)
        unit.guard = lambda: guard(identity)
        yield NewUnit(arguments, unit, UnitRow(identity, test_key), Assignment(identity.serial, uri))
    except BaseException:
        if not arguments.is_object:
            close_signer(signer)
        raise


@guarded
def check_uri(uri: str, store: Path, tries_restored: bool = False) -> SignerCheck:
    """Check a signer by itself. If there is a store, the outcome counts for its registers with that unit or account."""
    signer = open_signer(uri)
    guard = partial(
        sending_secret, store, signer, uri=uri, clock=time.time, despite_lock=True, tries_restored=tries_restored
    )
    try:
        with guard(None):
            identity = identity_of(signer)
        with guard(identity):
            check = time_signature(signer, identity)
    finally:
        close_signer(signer)
    health.note_good_check(store, health.keys_of(check.identity, uri), time.time())
    return check


@contextmanager
def changing_secret(signer: Signer, uri: str, store: Path) -> Iterator[None]:
    """For the call that changes an account's password."""
    with sending_secret(store, signer, None, uri, time.time):
        yield
    health.note_new_secret(store, health.keys_of(None, uri))


class _InUse(NamedTuple):
    assignment: Assignment
    unit: Unit
    keys: health.Keys


class RegisterSigners:
    """Keeps a register's units in step with the store, where another process may change them."""

    def __init__(self, ledger: Ledger, clock: Callable[[], float], *arguments: SignerArguments) -> None:
        self._ledger = ledger
        self._clock = clock
        self._arguments = {
            each.role: each for each in (SignerArguments("signer"), SignerArguments("standby"), *arguments)
        }
        self._in_use: dict[Role, _InUse] = {}
        #: Signers that were adopted as objects. Each counts only while the store names it.
        self._adopted: dict[tuple[Role, Assignment], SignerArguments] = {}

    def units(self, roles: Roles) -> Units:
        wanted = roles.filled()
        for role in [role for role, held in self._in_use.items() if held.assignment != wanted.get(role)]:
            self._in_use.pop(role).unit.close()
        for role in wanted.keys() - self._in_use.keys():
            self._use(role, wanted[role], self._unit(role, wanted[role]))
        keys = {self._in_use[role].unit: self._in_use[role].keys for role in wanted}
        return Units(*keys, record=health.StoredHealth(self._ledger, keys))

    def _use(self, role: Role, assignment: Assignment, unit: Unit) -> None:
        self._in_use[role] = _InUse(assignment, unit, health.keys_of(unit.identity, assignment.uri))

    def install(self, new: NewUnit) -> None:
        role = new.arguments.role
        if role in self._in_use:
            self._in_use[role].unit.close()
        new.unit.guard = nullcontext
        self._use(role, new.assignment, new.unit)
        self._arguments[role] = SignerArguments(role, None, new.arguments.secret)
        if new.arguments.is_object:
            self._adopted[role, new.assignment] = new.arguments
        health.note_good_check(self._ledger, self._in_use[role].keys, self._clock())

    def assignment(self, role: Role) -> Assignment:
        assignment = self._ledger.read().roles.filled().get(role)
        if assignment is None:
            raise InputError("this register has no standby signer")
        return assignment

    @guarded
    def check(self, role: Role, tries_restored: bool) -> SignerCheck:
        assignment = self.assignment(role)
        identity = self._row(assignment).identity
        keys = health.keys_of(identity, assignment.uri)
        signer = self._make(role, assignment)
        forget_refusal(signer)
        try:
            with sending_secret(
                self._ledger,
                signer,
                identity,
                assignment.uri,
                self._clock,
                despite_lock=True,
                tries_restored=tries_restored,
            ):
                check = check_signer(expecting(signer, identity), assignment.serial)
        finally:
            if not self._given(role, assignment).is_object:
                close_signer(signer)
        health.note_good_check(self._ledger, keys, self._clock())
        return check

    def _given(self, role: Role, assignment: Assignment) -> SignerArguments:
        return self._adopted.get((role, assignment), self._arguments[role])

    def _make(self, role: Role, assignment: Assignment) -> Signer:
        arguments = self._given(role, assignment)
        source = assignment.uri if arguments.signer is None else arguments.signer
        if isinstance(source, str):
            return build_signer(arguments.parse(source))
        if source is not None:
            return source
        identity, test_key = self._row(assignment)
        if test_key is None:
            raise CredentialsError(f"this register's {role} was given as an object; open it with {role}=...")
        return SoftwareSigner(read_key(test_key.encode(), "the store's test key"), provider=identity.provider)

    def _row(self, assignment: Assignment) -> UnitRow:
        row = self._ledger.units().get(assignment.serial)
        if row is None:
            raise StoreError(f"{self._ledger.store.name} is damaged: the signer's identity is missing")
        return row

    def _unit(self, role: Role, assignment: Assignment) -> Unit:
        owned = not self._given(role, assignment).is_object
        return Unit(self._row(assignment).identity, lambda: self._make_for_sale(role, assignment), owned, self._clock)

    def _make_for_sale(self, role: Role, assignment: Assignment) -> Signer:
        try:
            return self._make(role, assignment)
        except UnreadableFile as error:
            arguments = self._given(role, assignment)
            if isinstance(arguments.signer, str) and arguments.parse(arguments.signer).absolute() != assignment.uri:
                raise  # the caller's own path, which may be mistyped
            # The file was there when the unit was adopted, so it is like a card that has been pulled out.
            raise UnavailableError(str(error)) from None

    def close(self) -> None:
        while self._in_use:
            self._in_use.pop(next(iter(self._in_use))).unit.close()
