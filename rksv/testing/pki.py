"""The simulators' keys. They follow from their names, so they outlast a restart and are no secret."""

from __future__ import annotations

import hashlib
import ipaddress
from collections.abc import Iterable
from datetime import datetime

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, rsa, utils
from cryptography.hazmat.primitives.serialization import Encoding

from rksv.receipt.identity import SIMULATOR_ISSUER

_CASH_REGISTER_OWNER = x509.ObjectIdentifier("1.2.40.0.10.1.11.1")
_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551  # of P-256
_ECDSA_WITH_SHA256 = bytes.fromhex("300A06082A8648CE3D040302")


def _number(name: str) -> int:
    return int.from_bytes(hashlib.sha256(name.encode()).digest()[:31], "big")


def key_for(name: str, curve: ec.EllipticCurve | None = None) -> ec.EllipticCurvePrivateKey:
    return ec.derive_private_key(_number(f"key of {name}"), curve or ec.SECP256R1())


def _name(common: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, common[:32].encode("ascii", "replace").decode())])


def certify(
    name: str,
    public: ec.EllipticCurvePublicKey | rsa.RSAPublicKey,
    extensions: Iterable[x509.ExtensionType] = (),
    own_key: ec.EllipticCurvePrivateKey | None = None,
) -> x509.Certificate:
    """Issued by the simulators' authority, or self-signed with ``own_key``."""
    serial = _number(f"serial of {name}") % 2**30 + 2**30
    issuer = _name(name if own_key else SIMULATOR_ISSUER)
    builder = x509.CertificateBuilder(issuer, _name(name), public, serial, datetime(2016, 1, 1), datetime(2099, 1, 1))
    for extension in extensions:
        builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
    key = own_key or key_for(SIMULATOR_ISSUER)
    return _signed_repeatably(builder.sign(key, hashes.SHA256()).tbs_certificate_bytes, key)


def _signed_repeatably(content: bytes, key: ec.EllipticCurvePrivateKey) -> x509.Certificate:
    """A card is known by its whole certificate, and cryptography before 45 signs each anew by chance."""
    digest, secret = hashlib.sha256(content).digest(), key.private_numbers().private_value
    nonce = _number(f"nonce of {secret} for {digest.hex()}")
    r = ec.derive_private_key(nonce, ec.SECP256R1()).public_key().public_numbers().x % _ORDER
    s = pow(nonce, -1, _ORDER) * (int.from_bytes(digest, "big") + r * secret) % _ORDER
    signature = b"\0" + utils.encode_dss_signature(r, s)
    body = content + _ECDSA_WITH_SHA256 + bytes([3, len(signature)]) + signature
    size = len(body).to_bytes(2, "big").lstrip(b"\0")
    return x509.load_der_x509_certificate(bytes([0x30, 0x80 + len(size)]) + size + body)


AUTHORITY = certify(SIMULATOR_ISSUER, key_for(SIMULATOR_ISSUER).public_key(), [x509.BasicConstraints(True, None)])


def tls_identity(names_address: bool = True) -> tuple[ec.EllipticCurvePrivateKey, x509.Certificate]:
    key = ec.generate_private_key(ec.SECP256R1())
    if not names_address:
        return key, certify("appliance", key.public_key(), [], key)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    return key, certify("127.0.0.1", key.public_key(), [names], key)


class SigningKey:
    def __init__(self, name: str, p256: bool = True) -> None:
        self._key = key_for(name, None if p256 else ec.SECP384R1())
        owner = x509.UnrecognizedExtension(_CASH_REGISTER_OWNER, b"\x0c\x0bATU00000000")
        certificate = certify(name, self._key.public_key(), [owner])
        self.serial = certificate.serial_number
        self.certificate = certificate.public_bytes(Encoding.DER)
        self.issuer = AUTHORITY.public_bytes(Encoding.DER)

    def sign_der(self, digest: bytes) -> bytes:
        return self._key.sign(digest, ec.ECDSA(utils.Prehashed(hashes.SHA256())))

    def sign(self, digest: bytes) -> bytes:
        size = self._key.curve.key_size // 8
        return b"".join(half.to_bytes(size, "big") for half in utils.decode_dss_signature(self.sign_der(digest)))
