"""A-Trust's a.sign premium seal qualified. An authentication key of the customer signs each request."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Sequence
from hashlib import sha256
from typing import Any

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa
from cryptography.hazmat.primitives.serialization import pkcs12

from rksv._internal import files, pem
from rksv._internal.pem import UNREADABLE
from rksv._internal.text import printable
from rksv.errors import CredentialsError, InputError
from rksv.receipt.codes import b64
from rksv.receipt.identity import Identity, check_provider
from rksv.signers.service import DEFAULT_TIMEOUT, REMOTE_OPTIONS, Service, check_digest, connection_options
from rksv.signers.uri import SignerURI

__all__ = ["ATrustSealSigner"]

PRODUCTION_URL = "https://seal.a-trust.at/SealQualified/v1"
MAX_BATCH = 200
_HASHES = {"SHA256": hashes.SHA256(), "SHA384": hashes.SHA384(), "SHA512": hashes.SHA512()}


class ATrustSealSigner:
    """``credentials`` is a PKCS#12 file, or PEM with key and certificate (the latter may be in ``cert``).

    ``mechanism`` is one such as ``SHA384withRSA``; the default is SHA-256 with the key's own kind.
    """

    _secret_timeout = None

    def __init__(
        self,
        credentials: files.Path,
        password: str | Callable[[], str] = "",
        *,
        provider: str,
        url: str = PRODUCTION_URL,
        cert: files.Path | None = None,
        mechanism: str | None = None,
        send_certificate: bool = False,
        timeout: float = DEFAULT_TIMEOUT,
        ca: str | None = None,
        allow_http: bool = False,
    ) -> None:
        self._service = Service(url, "the A-Trust seal service", timeout, ca, allow_http)
        self._provider = check_provider(provider)
        self._key, certificate = _load(credentials, cert, password if callable(password) else password.__str__)
        family = "RSA" if isinstance(self._key, rsa.RSAPrivateKey) else "ECDSA"
        mechanisms = {f"{name}with{family}": algorithm for name, algorithm in _HASHES.items()}
        self._mechanism = mechanism or f"SHA256with{family}"
        if self._mechanism not in mechanisms:
            raise InputError(f"with this key the mechanism must be one of {', '.join(mechanisms)}")
        self._hash = mechanisms[self._mechanism]
        self._serial = str(certificate.serial_number)
        self._who = {"AuthCert": b64(pem.der(certificate))} if send_certificate else {"AuthSerial": self._serial}
        self._session = os.urandom(16).hex()

    def identity(self) -> Identity:
        return Identity.from_certificate(self._provider, self.certificate())

    def sign(self, data: bytes) -> bytes:
        return self.sign_hash(sha256(data).digest())

    def sign_hash(self, digest: bytes) -> bytes:
        """``Sign``."""
        return self._service.signature(self._post("Sign", "Hash", check_digest(digest)).get("Signature"))

    def sign_hashes(self, digests: Sequence[bytes]) -> list[bytes]:
        """``Batch/Sign``, in calls of up to 200. The signatures come in the order of ``digests``.

        A receipt's hash depends on the signature before it, so a batch holds at most one for each register.
        """
        encoded = [b64(check_digest(digest)) for digest in digests]
        signatures: list[bytes] = []
        for start in range(0, len(encoded), MAX_BATCH):
            batch = [{"Id": id_, "Hash": each} for id_, each in enumerate(encoded[start : start + MAX_BATCH])]
            members = self._post("Batch/Sign", "ListOfHashes", json.dumps(batch).encode())
            answers = self._service.items(members, "ListOfSignature")
            by_id = {str(each.get("Id")): each.get("Signature") for each in answers if isinstance(each, dict)}
            signatures += (self._service.signature(by_id.get(str(id_))) for id_ in range(len(batch)))
        return signatures

    def certificate(self) -> bytes:
        """The seal's certificate, in DER."""
        service = self._service
        answer = service.send("GET", f"{service.base}/Certificate/{self._serial}/{self._session}")
        return service.certificate(service.accepted(answer, self._session))

    def test(self) -> None:
        """``Test``: returns if the service is up."""
        self._service.accepted(self._service.send("GET", f"{self._service.base}/Test"))

    def close(self) -> None:
        self._service.close()

    def _post(self, command: str, name: str, content: bytes) -> dict[str, Any]:
        if isinstance(self._key, rsa.RSAPrivateKey):
            proof = self._key.sign(content, padding.PKCS1v15(), self._hash)
        else:
            proof = self._key.sign(content, ec.ECDSA(self._hash))
        payload = {name: b64(content), "HashSignature": b64(proof), "HashSignatureMechanism": self._mechanism}
        answer = self._service.send("POST", f"{self._service.base}/{command}/{self._session}", self._who | payload)
        return self._service.members(answer, self._session, shown="key")


def _load(
    path: files.Path, cert: files.Path | None, password: Callable[[], str]
) -> tuple[rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey, x509.Certificate]:
    data = files.read_bytes(path)
    key = pem.private_key(data, path, password)
    certificates = pem.certificates(data)
    if key is None and not certificates and data.startswith(b"\x30"):
        try:
            key, own, others = pkcs12.load_key_and_certificates(data, None)
        except UNREADABLE:
            try:
                key, own, others = pkcs12.load_key_and_certificates(data, password().encode())
            except UNREADABLE:
                raise CredentialsError(f"the password does not open {printable(path)} as PKCS#12") from None
        certificates = [own, *others] if own else others
    if not isinstance(key, rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey):
        raise InputError(f"{printable(path)} holds no RSA or EC private key in PKCS#12 or PEM")
    for certificate in pem.read_certificates(cert) if cert else certificates:
        if certificate.public_key() == key.public_key():
            return key, certificate
    raise InputError(f"the certificate for the key in {printable(path)} is missing; name its file as cert")


def from_uri(uri: SignerURI) -> ATrustSealSigner:
    uri.allow(*REMOTE_OPTIONS, "provider", "cert", "mechanism", "auth")
    return ATrustSealSigner(
        uri.target,
        uri.secret,
        provider=uri.required("provider"),
        url=uri.option("url") or PRODUCTION_URL,
        cert=uri.option("cert"),
        mechanism=uri.option("mechanism"),
        send_certificate=uri.choice("auth", "serial", "certificate") == "certificate",
        **connection_options(uri),
    )
