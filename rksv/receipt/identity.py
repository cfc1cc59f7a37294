"""Who signs: the public side of a signing unit (Signaturerstellungseinheit)."""

from __future__ import annotations

import base64
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rksv._internal.pem import UNREADABLE
from rksv._internal.text import quoted
from rksv.errors import InputError, RefusedError
from rksv.receipt.codes import b64

CLOSED_SYSTEM = "AT0"
TEST_PROVIDER = "AT100"
SOFTWARE_ISSUER = "rksv software key"
SIMULATOR_ISSUER = "rksv simulator"
RKSV_OID = "1.2.40.0.10.1.11.1"  # Z 16
#: Such as a-sign-Premium-Test-Sig-02. Certificates from A-Trust's test system say AT1, as real ones do.
_ATRUST_TEST_ISSUER = re.compile(r"a[-. ]?(?:sign|trust)\b.*\btest\b", re.IGNORECASE)
KEY_ID = re.compile(r"(?:U:[A-Z0-9]{1,14}|S:[0-9]{9}|G:[0-9]{13})-[A-Za-z0-9]+")


@dataclass(frozen=True)
class Identity:
    """Make one with ``from_certificate`` or ``from_key_id``. Keys and certificates are DER."""

    provider: str
    #: As receipts spell it: hexadecimal, or a closed system's key id.
    serial: str
    public_key: bytes = field(repr=False)
    certificate: bytes | None = field(default=None, repr=False)
    chain: tuple[bytes, ...] = field(default=(), repr=False)

    @classmethod
    def from_certificate(cls, provider: str, certificate: bytes, chain: Iterable[bytes] = ()) -> Identity:
        """A unit of an open system. Raises ``RefusedError`` unless its key is P-256."""
        check_provider(provider)
        try:
            parsed = x509.load_der_x509_certificate(certificate)
            key = parsed.public_key()
        except UNREADABLE:
            raise InputError("the signer's certificate is not an X.509 certificate in DER") from None
        return cls(provider, f"{parsed.serial_number:x}", _p256_der(key), certificate, tuple(chain))

    @classmethod
    def from_key_id(cls, key_id: str, public_key: bytes) -> Identity:
        """A key of a closed system (geschlossenes Gesamtsystem), such as ``U:ATU12345678-K1``."""
        if not KEY_ID.fullmatch(key_id):
            raise InputError(
                f"the key id {quoted(key_id)} is none of U:<VAT id>-<key>, S:<9 digits>-<key> and G:<13 digits>-<key>"
            )
        try:
            key = serialization.load_der_public_key(public_key)
        except UNREADABLE:
            raise InputError("the signer's public key is not DER") from None
        return cls(CLOSED_SYSTEM, key_id, _p256_der(key))


def check_provider(provider: str) -> str:
    if not re.fullmatch(r"AT[1-9][0-9]{0,2}", provider):
        raise InputError(f"the provider {quoted(provider)} is not an id such as AT1 (AT0 needs a key id)")
    return provider


def check_identity(identity: Identity) -> Identity:
    """Refuse an identity, perhaps put together by hand, that would spoil a chain."""
    if not isinstance(identity, Identity):
        raise InputError(f"a signer's identity() must return an Identity, not {type(identity).__name__}")
    if identity.provider == CLOSED_SYSTEM:
        return Identity.from_key_id(identity.serial, identity.public_key)
    derived = Identity.from_certificate(identity.provider, identity.certificate or b"", identity.chain)
    if derived != identity:
        raise InputError("the signer's serial or key is not its certificate's; use Identity.from_certificate")
    return identity


def is_test(identity: Identity) -> bool:
    """A provider id for tests, a certificate that this library made, or one from A-Trust's test system."""
    made_here = (name.encode() in (identity.certificate or b"") for name in (SOFTWARE_ISSUER, SIMULATOR_ISSUER))
    return identity.provider in (TEST_PROVIDER, "AT9") or any(made_here) or _has_test_issuer(identity.certificate)


def _has_test_issuer(certificate: bytes | None) -> bool:
    try:
        issuer = x509.load_der_x509_certificate(certificate or b"").issuer
    except UNREADABLE:
        return False
    return any(_ATRUST_TEST_ISSUER.match(str(part.value)) for part in issuer)


def as_p256(key: object) -> ec.EllipticCurvePublicKey | None:
    if isinstance(key, ec.EllipticCurvePublicKey) and isinstance(key.curve, ec.SECP256R1):
        return key
    return None


def public_der(key: ec.EllipticCurvePublicKey) -> bytes:
    return key.public_bytes(serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


def _p256_der(key: object) -> bytes:
    p256 = as_p256(key)
    if p256 is None:
        raise RefusedError("the signer's key is not a P-256 key, the only kind that the RKSV allows")
    return public_der(p256)


def has_rksv_oid(certificate: bytes) -> bool:
    try:
        extensions = x509.load_der_x509_certificate(certificate).extensions
    except UNREADABLE:
        return False
    return any(extension.oid.dotted_string == RKSV_OID for extension in extensions)


def identity_to_json(identity: Identity) -> dict[str, Any]:
    return {
        "provider": identity.provider,
        "serial": identity.serial,
        "public_key": b64(identity.public_key),
        "certificate": b64(identity.certificate or b""),
        "chain": [b64(issuer) for issuer in identity.chain],
    }


def identity_from_json(data: dict[str, Any]) -> Identity:
    return Identity(
        data["provider"],
        data["serial"],
        base64.b64decode(data["public_key"]),
        base64.b64decode(data["certificate"]) or None,
        tuple(base64.b64decode(issuer) for issuer in data["chain"]),
    )
