"""Asking a signer who it is, and timing a test signature."""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import Any

from cryptography import x509

from rksv.receipt.identity import Identity, has_rksv_oid, is_test
from rksv.signers.card_generations import CardFacts, card_facts
from rksv.signers.contract import Signer
from rksv.signers.units import CertificateChanged, Unit, identity_of


@dataclass(frozen=True)
class SignerCheck:
    identity: Identity
    #: How long the test signature took, with any login.
    milliseconds: float
    #: Only of a card in a reader.
    card: CardFacts | None = None

    def to_dict(self) -> dict[str, Any]:
        """What ``rksv signer check --json`` prints."""
        identity = self.identity
        certificate = identity.certificate and x509.load_der_x509_certificate(identity.certificate)
        return {
            "provider": identity.provider,
            "serial": identity.serial,
            "serial_decimal": str(certificate.serial_number) if certificate else None,
            "subject": certificate.subject.rfc4514_string() if certificate else None,
            "expires": certificate.not_valid_after_utc.date().isoformat() if certificate else None,
            "oid": has_rksv_oid(identity.certificate) if identity.certificate else None,
            "test": is_test(identity),
            "milliseconds": self.milliseconds,
            **(self.card.to_dict() if self.card else {}),
        }


class CheckedAnotherCertificate(CertificateChanged):
    """The test signature was good, and ``check`` tells whose it was."""

    check: SignerCheck


def time_signature(signer: Signer, identity: Identity) -> SignerCheck:
    began = time.monotonic()
    Unit(identity, lambda: signer, owned=False).prove()
    return SignerCheck(identity, round((time.monotonic() - began) * 1000, 1), card_facts(signer))


def check_signer(signer: Signer, expected_serial: str | None = None) -> SignerCheck:
    check = time_signature(signer, identity_of(signer))
    if expected_serial not in (None, check.identity.serial):
        error = CheckedAnotherCertificate(
            f"the register knows the certificate {expected_serial}; adopt the new one with `rksv signer set`"
        )
        error.check = check
        raise error
    return check
