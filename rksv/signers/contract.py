"""What a signer must do."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol, cast

from rksv._internal.transport_errors import UntrustedCertificateError as UntrustedCertificateError
from rksv.errors import CredentialsError
from rksv.receipt.identity import TEST_PROVIDER, Identity

_UNKNOWN_TIMEOUT = 10.0


class SecretRefusedError(CredentialsError):
    """This very call sent the password or PIN, and it was refused: the account is one try nearer to locking.

    A secret that is missing, or that is held back after an earlier refusal, is a plain ``CredentialsError``.
    """

    #: Where the unit has said so.
    tries_left: int | None = None


class Signer(Protocol):
    """A signing unit. It may also have a ``close()``.

    Raise ``UnavailableError`` only for a failure that passes with time, since that error alone
    leads to an unsigned receipt. Raise ``CredentialsError`` for a refused password or PIN.
    """

    def identity(self) -> Identity:
        """Who the unit is now. Ask it each time, so that a renewed certificate is noticed."""
        ...

    def sign(self, data: bytes) -> bytes:
        """The ECDSA P-256 signature with SHA-256 over ``data``, as 64 bytes r‖s."""
        ...


@dataclass(frozen=True)
class Standing:
    """How a key appears on receipts: under a provider's certificate, or by a closed system's key id."""

    provider: str
    key_id: str | None = None

    def identity(self, certificate: bytes, chain: Iterable[bytes] = ()) -> Identity:
        if self.key_id is None:
            return Identity.from_certificate(self.provider, certificate, chain)
        return Identity.from_key_id(self.key_id, Identity.from_certificate(TEST_PROVIDER, certificate).public_key)


def expecting(signer: Signer, identity: Identity) -> Signer:
    """A signer that can reach several units, as ``card:`` can, is narrowed to the one that a register knows."""
    narrow = getattr(type(signer), "expecting", None)
    return signer if narrow is None else cast(Signer, narrow(signer, identity))


def forget_refusal(signer: Signer) -> None:
    """Let a signer send its secret again, because an operator has asked for that."""
    getattr(signer, "forget_refusal", lambda: None)()


def secret_timeout(signer: Signer) -> float | None:
    """How long a call with its secret may take. None if it has no secret that wrong tries could lock."""
    return getattr(signer, "_secret_timeout", _UNKNOWN_TIMEOUT)


def close_signer(signer: Signer) -> None:
    getattr(signer, "close", lambda: None)()
