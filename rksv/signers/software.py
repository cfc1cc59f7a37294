"""A key in a file: for tests, and for closed systems."""

from __future__ import annotations

from collections.abc import Callable
from datetime import datetime, timezone
from hashlib import sha256

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rksv._internal import files, pem
from rksv._internal.text import printable
from rksv.errors import InputError
from rksv.receipt.ecdsa import ES256_OF_DIGEST, raw_signature
from rksv.receipt.identity import SOFTWARE_ISSUER, TEST_PROVIDER, Identity, as_p256, public_der
from rksv.signers.contract import Standing
from rksv.signers.uri import SignerURI


class SoftwareSigner:
    """Signs with a P-256 key in memory; with no ``key`` it makes a new one.

    ``certificates`` are DER, the key's own among its issuers. Without them the key gets a
    self-signed certificate whose serial follows from the key.
    """

    _secret_timeout = None

    def __init__(
        self,
        key: ec.EllipticCurvePrivateKey | None = None,
        *,
        certificates: tuple[bytes, ...] = (),
        provider: str = TEST_PROVIDER,
        key_id: str | None = None,
    ) -> None:
        self._key = key or new_key()
        if as_p256(self._key.public_key()) is None:
            raise InputError("the key is not a P-256 key, the only kind that the RKSV allows")
        public = public_der(self._key.public_key())
        own = [each for each in certificates if public in each]
        if certificates and not own:
            raise InputError("none of the certificates belongs to the key")
        self._identity = Standing(provider, key_id).identity(
            own[0] if own else _self_signed(self._key), [each for each in certificates if each not in own]
        )

    def identity(self) -> Identity:
        return self._identity

    def sign(self, data: bytes) -> bytes:
        return raw_signature(self._key.sign(sha256(data).digest(), ES256_OF_DIGEST))

    def save(self, path: files.Path) -> None:
        """Write key and certificates as PEM for ``software:PATH``, readable by the owner only."""
        try:
            with files.create_file(path, private=True) as file:
                file.write(key_file(self._key, self._identity))
        except OSError as error:
            raise InputError(f"cannot write {printable(path)}: {files.reason(error)}") from None


def key_file(key: ec.EllipticCurvePrivateKey, identity: Identity) -> bytes:
    encoding = serialization.Encoding.PEM
    certificates = filter(None, (identity.certificate, *identity.chain))
    private = key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return private + b"".join(x509.load_der_x509_certificate(each).public_bytes(encoding) for each in certificates)


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def _self_signed(key: ec.EllipticCurvePrivateKey) -> bytes:
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, SOFTWARE_ISSUER)])
    serial = int.from_bytes(sha256(public_der(key.public_key())).digest()[:8], "big") >> 1 | 1 << 62
    begin, end = (datetime(year, 1, 1, tzinfo=timezone.utc) for year in (2015, 2100))
    builder = x509.CertificateBuilder(name, name, key.public_key(), serial, begin, end)
    return pem.der(builder.sign(key, hashes.SHA256()))


def read_key(data: bytes, name: str, password: Callable[[], str] = str) -> ec.EllipticCurvePrivateKey:
    key = pem.private_key(data, name, password)
    if key is None:
        raise InputError(f"{printable(name)} holds no private key in PEM or DER")
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise InputError(f"the key in {printable(name)} is not a P-256 key, the only kind that the RKSV allows")
    return key


def from_uri(uri: SignerURI) -> SoftwareSigner:
    uri.allow("cert", "provider", "key-id")
    data = files.read_bytes(uri.target)
    certificate_file = uri.option("cert")
    certificates = pem.read_certificates(certificate_file) if certificate_file else pem.certificates(data)
    return SoftwareSigner(
        read_key(data, uri.target, uri.secret),
        certificates=tuple(map(pem.der, certificates)),
        provider=uri.option("provider") or TEST_PROVIDER,
        key_id=uri.option("key-id"),
    )
