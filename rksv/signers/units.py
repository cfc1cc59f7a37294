"""A register's signing units: verifying what they return, falling back, and sparing sales the wait."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from rksv._internal.text import clipped
from rksv.errors import CredentialsError, InputError, RefusedError, RksvError, UnavailableError
from rksv.receipt import codes
from rksv.receipt.ecdsa import load_key, verifies
from rksv.receipt.identity import CLOSED_SYSTEM, RKSV_OID, Identity, check_identity, has_rksv_oid, is_test
from rksv.signers.card_generations import OnCard
from rksv.signers.contract import (
    SecretRefusedError,
    Signer,
    UntrustedCertificateError,
    close_signer,
    expecting,
    forget_refusal,
    secret_timeout,
)
from rksv.signers.health import HEALTHY, MAX_REFUSALS, REFUSED, Failure, Health, QuickFailures, locked_error
from rksv.signers.software import SoftwareSigner

log = logging.getLogger("rksv")


class CertificateChanged(CredentialsError):
    """The signer works, but is not the one that the register knows."""


class SignerSetupError(InputError):
    """What is wrong is how the signer is set up, and not the sale."""


class Unit:
    """A stored identity and its signer, which is made when it is first needed."""

    def __init__(
        self, identity: Identity, make: Callable[[], Signer], owned: bool, clock: Callable[[], float] = time.time
    ) -> None:
        self.identity = identity
        self.clock = clock
        self.quick_failures = QuickFailures()
        #: The last failure in this process, and the last problem that it has warned of.
        self.failure: Failure | None = None
        self.warned = ""
        #: Around each signature while the unit is being adopted, when no register's turn looks after its secret.
        self.guard: Callable[[], AbstractContextManager[None]] = nullcontext
        self._make = make
        self._owned = owned
        self._signer: Signer | None = None
        self._key = load_key(identity.public_key)
        self._trusted = self._has_signed = self._was_refused = False
        self._checks = self._secret_changes = 0
        #: The signer's secret has been accepted, and nothing has cast doubt on it since.
        self.is_proven = False

    def follow(self, health: Health) -> None:
        """Act on what other processes have found out."""
        if health.failing_since is None and self.failure:
            self.quick_failures.forget()
            self.failure = None
        # A refused signer stays silent. After a good check ours is made anew, and a caller's may try again.
        if self._was_refused and health.checks != self._checks:
            if self._signer is not None:
                forget_refusal(self._signer)
            if isinstance(self._signer, OnCard):
                self._signer._forget_tries()  # noqa: SLF001
            self.close()
        # A signature in an old session would prove nothing: only a login resets the provider's count.
        elif not self._was_refused and health.refusals and self._has_signed:
            self.close()
        self.is_proven = self.is_proven and health.secret_changes == self._secret_changes
        self._checks, self._secret_changes = health.checks, health.secret_changes

    def is_back(self) -> bool:
        """Only a card can tell without a signature."""
        try:
            signer = self.signer()
        except RksvError:
            return False
        return isinstance(signer, OnCard) and signer._is_back(self.identity)  # noqa: SLF001

    def signer(self) -> Signer:
        if self._signer is None:
            signer = self._make()
            # Only our own signer with the very key in memory is spared the check.
            self._trusted = type(signer) is SoftwareSigner and signer.identity().public_key == self.identity.public_key
            self._has_signed = self._was_refused = self.is_proven = False
            self._signer = signer
        return self._signer

    def signing_input(self, body: str, link: str) -> str:
        return codes.signing_input(f"_R1-{self.identity.provider}_{body}_{self.identity.serial}_{link}")

    def sign(self, data: bytes) -> bytes:
        signer = expecting(self.signer(), self.identity)
        try:
            with self.guard():
                signature = signer.sign(data)
        except CredentialsError:
            self._was_refused, self.is_proven = True, False
            raise
        self._has_signed = self.is_proven = True
        if self._trusted:
            return signature
        if not isinstance(signature, bytes):
            raise InputError(f"a signer's sign() must return bytes, not {type(signature).__name__}")
        if verifies(self._key, data, signature):
            return signature
        current = signer.identity()
        if current.public_key != self.identity.public_key:
            raise CertificateChanged(
                f"the signer now has the certificate {current.serial}, not the register's {self.identity.serial}."
                " If it was renewed or replaced, adopt it with `rksv signer set` or Register.set_signer"
            )
        raise UnavailableError("the signer's answer is no valid signature by its certificate")

    def prove(self) -> None:
        """Have it sign something that is no receipt."""
        self.sign(b"rksv test signature " + os.urandom(16).hex().encode())

    def close(self) -> None:
        signer, self._signer = self._signer, None
        if self._owned and signer is not None:
            close_signer(signer)


def failure_of(error: RksvError, signer: Signer | None, seconds: float = 0) -> Failure:
    """Our own signers say whether they have sent the secret. Of another maker's it must be assumed."""
    if isinstance(error, SecretRefusedError):
        # The last try is left for a person.
        refusals = MAX_REFUSALS if error.tries_left in (0, 1) else 1
        return Failure(clipped(error, 500), False, refusals, seconds, error.tries_left)
    is_foreign = signer is not None and not type(signer).__module__.startswith("rksv.")
    if is_foreign and isinstance(error, CredentialsError) and not isinstance(error, CertificateChanged):
        # Its words might quote the secret, and the problem is stored.
        return Failure(REFUSED, False, 1, seconds)
    return Failure(clipped(error, 500), isinstance(error, UnavailableError), 0, seconds)


def require_signer(signer: Signer) -> Signer:
    if not all(callable(getattr(signer, name, None)) for name in ("identity", "sign")):
        raise InputError(f"a signer is a URI or has identity() and sign(); {type(signer).__name__} does not")
    return signer


def identity_of(signer: Signer) -> Identity:
    """Ask a signer that is about to be adopted who it is."""
    identity = check_identity(require_signer(signer).identity())
    if identity.certificate and not is_test(identity) and not has_rksv_oid(identity.certificate):
        log.warning("the certificate %s lacks the OID %s; FinanzOnline will refuse it", identity.serial, RKSV_OID)
    return identity


def check_successor(new: Identity, known: list[Identity]) -> None:
    """Refuse a signer whose receipts could not stand in one chain with those of the ``known`` ones."""
    for old in known:
        if (old.provider == CLOSED_SYSTEM) != (new.provider == CLOSED_SYSTEM):
            raise InputError("a register cannot change between an open system and a closed one (AT0)")
        if old.serial == new.serial and (old.public_key, old.provider) != (new.public_key, new.provider):
            raise InputError(f"this register knows the serial {new.serial} with another key or provider")


class HealthRecord:
    """Where units' health is kept. This one keeps none, for a chain that has no store."""

    def of(self, unit: Unit) -> Health:
        return HEALTHY

    def wait_to_send(self, unit: Unit, timeout: float) -> str | None:
        """Until no other register is sending an unproven secret. Returns the outage that one has met meanwhile."""
        return None

    def failed(self, unit: Unit, failure: Failure) -> None: ...

    def signed(self, unit: Unit) -> None: ...

    def save(self) -> None: ...


class Units:
    """The signer, then the standby if there is one."""

    def __init__(self, *units: Unit, record: HealthRecord | None = None) -> None:
        self.units = units
        self._record = record or HealthRecord()
        #: Those that are asked during their pause because they have passed a probe.
        self._probed: set[Unit] = set()
        #: All were ready for the last signature, which ended no failure. Health is read once for a turn.
        self._are_ready = False

    def signed(self, body: str, link: str, insist: bool) -> tuple[str, str]:
        """With ``insist`` a unit is asked even during its pause, as there is no outage receipt to give."""
        errors: dict[Unit, RksvError] = {}
        in_order = self.units if self._are_ready else self._in_order(insist, errors)
        self._are_ready = False
        for unit in in_order:
            data = unit.signing_input(body, link)
            answer = self._ask(unit, data.encode())
            if isinstance(answer, bytes):
                self._are_ready = not (errors or self._probed or unit.failure)
                errors.pop(unit, None)
                self._warn(errors)
                return unit.identity.serial, f"{data}.{codes.b64url(answer)}"
            errors[unit] = answer
        # The signer's trouble decides. Whatever ails a standby, a register with one does no worse than without.
        if not isinstance(errors[self.units[0]], UnavailableError):
            refusal = errors.pop(self.units[0])
            self._warn(errors)
            if isinstance(refusal, SecretRefusedError | CertificateChanged):
                raise CredentialsError(str(refusal)) from refusal  # callers see public types only
            raise SignerSetupError(str(refusal)) if isinstance(refusal, InputError) else refusal
        if not insist:
            self._warn(errors)
        raise UnavailableError("; standby: ".join(str(errors[unit]) for unit in self.units))

    def _in_order(self, insist: bool, errors: dict[Unit, RksvError]) -> list[Unit]:
        """Those to ask. Why the others are not asked goes into ``errors``."""
        ready, last = [], []
        for unit in self.units:
            health = self._record.of(unit)
            unit.follow(health)
            if health.locked:
                errors[unit] = locked_error(health, unit is not self.units[0])
            elif (failure := _reason_to_rest(unit, health)) is None:
                ready.append(unit)
            elif health.can_probe and unit.is_back():
                self._probed.add(unit)
                ready.append(unit)
            else:
                errors[unit] = (UnavailableError if failure.is_outage else RefusedError)(failure.problem)
                # No outage receipt is given on the strength of an old refusal.
                if insist or not failure.is_outage:
                    last.append(unit)
        return ready + last

    def _ask(self, unit: Unit, data: bytes) -> bytes | RksvError:
        signer = began = None
        try:
            signer = unit.signer()
            began = time.monotonic()
            if not unit.is_proven and (reason := self._reason_to_hold_back(unit, signer)):
                return reason
            if isinstance(signer, OnCard):
                signer._note_units(each.identity for each in self.units)  # noqa: SLF001
            began = time.monotonic()
            signature = unit.sign(data)
        except (UnavailableError, RefusedError, InputError) as raised:
            took = 0 if began is None else time.monotonic() - began
            # A foreign TLS certificate in the middle of trade is most likely a captive portal.
            error = UnavailableError(str(raised)) if isinstance(raised, UntrustedCertificateError) else raised
            is_card = isinstance(signer, OnCard)
            can_probe = is_card and isinstance(error, UnavailableError) and unit not in self._probed
            unit.failure = failure_of(error, signer, took)._replace(can_probe=can_probe)
            # Asking a reader burdens no service, so a card that fails quickly is asked for every sale.
            if not (unit.failure.is_slow or is_card):
                unit.quick_failures.add(unit.clock())
            self._record.failed(unit, unit.failure)
            return error
        unit.warned = ""
        self._record.signed(unit)
        return signature

    def _reason_to_hold_back(self, unit: Unit, signer: Signer) -> RksvError | None:
        timeout = secret_timeout(signer)
        if timeout is None:
            return None
        outage = self._record.wait_to_send(unit, timeout)
        health = self._record.of(unit)
        if health.locked:
            return locked_error(health, unit is not self.units[0])
        return None if outage is None else UnavailableError(outage)

    def _warn(self, errors: dict[Unit, RksvError]) -> None:
        for unit, error in errors.items():
            if unit.warned != str(error):
                unit.warned = str(error)
                role = "signer" if unit is self.units[0] else "standby"
                state = "is down" if isinstance(error, UnavailableError) else "cannot sign"
                log.warning("the %s %s %s: %s", role, unit.identity.serial, state, error)

    def unsigned(self, body: str, link: str) -> tuple[str, str]:
        unit = self.units[0]
        return unit.identity.serial, f"{unit.signing_input(body, link)}.{codes.OUTAGE_SIGNATURE}"

    def save_health(self) -> None:
        """Call it before the turn ends, and after the last signature: it may lock rows that other registers share."""
        self._record.save()


def _reason_to_rest(unit: Unit, health: Health) -> Failure | Health | None:
    if health.failing_since is None:
        return None
    now = unit.clock()
    if health.rests(now):
        return health
    return unit.failure if unit.quick_failures.skips(now) else None
