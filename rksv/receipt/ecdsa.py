"""ES256 (Z 5), and the two forms of a signature. It loads no X.509, so that an audit's workers start quickly."""

from __future__ import annotations

from hashlib import sha256

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed, decode_dss_signature, encode_dss_signature

#: Hashing with hashlib first is a little faster.
ES256_OF_DIGEST = ec.ECDSA(Prehashed(hashes.SHA256()))


def load_key(der: bytes) -> ec.EllipticCurvePublicKey:
    key = serialization.load_der_public_key(der)
    assert isinstance(key, ec.EllipticCurvePublicKey)
    return key


def verifies(key: ec.EllipticCurvePublicKey, data: bytes, signature: bytes) -> bool:
    """Whether ``signature``, 64 bytes r‖s, is the key's signature over ``data``."""
    return len(signature) == 64 and verifies_digest(key, sha256(data).digest(), der_signature(signature))


def verifies_digest(key: ec.EllipticCurvePublicKey, digest: bytes, der: bytes) -> bool:
    try:
        key.verify(der, digest, ES256_OF_DIGEST)
    except InvalidSignature:
        return False
    return True


def der_signature(raw: bytes) -> bytes:
    return encode_dss_signature(int.from_bytes(raw[:32], "big"), int.from_bytes(raw[32:], "big"))


def raw_signature(der: bytes) -> bytes:
    r, s = decode_dss_signature(der)
    return r.to_bytes(32, "big") + s.to_bytes(32, "big")
