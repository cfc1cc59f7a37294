"""A register's signing units: verifying what they return, falling back, and sparing sales the wait."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Callable

from rksv.errors import CredentialsError, InputError, UnavailableError
from rksv.receipt import codes
from rksv.receipt.identity import (
    CLOSED_SYSTEM,
    RKSV_OID,
    Identity,
    check_identity,
    has_rksv_oid,
    is_test,
    load_key,
    verifies,
)
from rksv.signers.contract import Signer, close_signer
from rksv.signers.software import SoftwareSigner

log = logging.getLogger("rksv")

_SLOW_FAILURE = 0.2
_SALES_TO_SKIP = (0, 4, 16, 64)


class Breaker:
    """Decides which sale pays for finding out whether a failed unit is back.

    A failure that made a customer wait earns a pause of 15 to 300 seconds. One that came at
    once is cheap to repeat, so its pause is short and also ends after some sales.
    """

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self.failures = 0
        self.problem = ""
        self._since = self._pause = self._skips = 0.0

    def failed(self, problem: str, took: float) -> None:
        doubling = 2 ** min(self.failures, 5)
        if took >= _SLOW_FAILURE:
            self._pause, self._skips = min(15 * doubling, 300), float("inf")
        else:
            self._pause, self._skips = min(doubling, 15), _SALES_TO_SKIP[min(self.failures, 3)]
        self.failures += 1
        self.problem, self._since = problem, self._clock()

    def skips(self) -> bool:
        self._skips -= 1
        return self._skips >= 0 and abs(self._clock() - self._since) < self._pause


class Unit:
    """A stored identity and its signer, which is made when it is first needed."""

    def __init__(
        self, identity: Identity, make: Callable[[], Signer], owned: bool, clock: Callable[[], float] = time.time
    ) -> None:
        self.identity = identity
        self.breaker = Breaker(clock)
        self._make = make
        self._owned = owned
        self._signer: Signer | None = None
        self._key = load_key(identity.public_key)
        self._trusted = False

    def signing_input(self, body: str, link: str) -> str:
        return codes.signing_input(f"_R1-{self.identity.provider}_{body}_{self.identity.serial}_{link}")

    def sign(self, data: bytes) -> bytes:
        signer = self._signer
        if signer is None:
            signer = self._signer = self._make()
            # Only our own signer with the very key in memory is spared the check.
            self._trusted = type(signer) is SoftwareSigner and signer.identity().public_key == self.identity.public_key
        signature = signer.sign(data)
        if self._trusted:
            return signature
        if not isinstance(signature, bytes):
            raise InputError(f"a signer's sign() must return bytes, not {type(signature).__name__}")
        if verifies(self._key, data, signature):
            return signature
        current = signer.identity()
        if current.public_key != self.identity.public_key:
            raise CredentialsError(
                f"the signer now has the certificate {current.serial}, not the register's {self.identity.serial}."
                " If it was renewed or replaced, adopt it with `rksv signer set` or Register.set_signer"
            )
        raise UnavailableError("the signer's answer is no valid signature by its certificate")

    def prove(self) -> None:
        """Have it sign something that is no receipt."""
        self.sign(b"rksv test signature " + os.urandom(16).hex().encode())

    def close(self) -> None:
        if self._owned and self._signer is not None:
            close_signer(self._signer)
        self._signer = None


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


class Units:
    """The signer, then the standby if there is one."""

    def __init__(self, *units: Unit) -> None:
        self.units = units

    def signed(self, body: str, link: str, insist: bool) -> tuple[str, str]:
        """With ``insist`` a unit is asked even during its pause, as there is no outage receipt to give."""
        units = self.units
        if units[0].breaker.failures or len(units) > 1:
            ready = [unit for unit in units if not (unit.breaker.failures and unit.breaker.skips())]
            units = (*ready, *(unit for unit in units if insist and unit not in ready))
        for unit in units:
            data, began = unit.signing_input(body, link), time.monotonic()
            try:
                signature = unit.sign(data.encode())
            except UnavailableError as error:
                if not unit.breaker.failures and not (insist and len(self.units) == 1):
                    log.warning("the signer %s is down: %s", unit.identity.serial, error)
                unit.breaker.failed(str(error), time.monotonic() - began)
                continue
            unit.breaker.failures = 0
            return unit.identity.serial, f"{data}.{codes.b64url(signature)}"
        raise UnavailableError("; standby: ".join(unit.breaker.problem for unit in self.units))

    def unsigned(self, body: str, link: str) -> tuple[str, str]:
        unit = self.units[0]
        return unit.identity.serial, f"{unit.signing_input(body, link)}.{codes.OUTAGE_SIGNATURE}"
