"""A-Trust's a.sign RK HSM appliance, API v1 and v2."""

from __future__ import annotations

from hashlib import sha256
from typing import Any, Literal

from rksv._internal.transport import segment
from rksv.errors import InputError
from rksv.receipt.codes import b64
from rksv.receipt.identity import Identity
from rksv.signers import atrust
from rksv.signers.atrust import CertificateInfo
from rksv.signers.contract import Standing
from rksv.signers.service import DEFAULT_TIMEOUT, REMOTE_OPTIONS, Service, Shown, check_digest, connection_options
from rksv.signers.uri import SignerURI

__all__ = ["ATrustHsmSigner", "CertificateInfo"]


class ATrustHsmSigner:
    """``key_label`` may be empty if the object is only to issue a certificate."""

    def __init__(
        self,
        key_label: str,
        *,
        url: str,
        api: Literal[1, 2] = 2,
        user: str | None = None,
        password: str | None = None,
        key_id: str | None = None,
        timeout: float = DEFAULT_TIMEOUT,
        ca: str | None = None,
        allow_http: bool = False,
    ) -> None:
        if api not in (1, 2):
            raise InputError("the appliance's api must be 1 or 2")
        if user is not None and (":" in user or not password):
            raise InputError("Basic authentication needs a user name without a colon, and a password")
        self._service = Service(url, "the A-Trust appliance", timeout, ca, allow_http)
        self._prefix = self._service.base + ("/V2" if api == 2 else "")
        self._key_label = key_label
        self._key_id = key_id
        self._password = password
        self._secret_timeout = None if user is None else self._service.timeout
        self._basic = None if user is None else b64(f"{user}:{password}".encode())
        self._headers = {"Authorization": f"Basic {self._basic}"} if self._basic else {}

    def identity(self) -> Identity:
        with self._service.call():
            info = self.certificate()
            return Standing(self.zda(), self._key_id).identity(info.certificate, info.chain)

    def sign(self, data: bytes) -> bytes:
        return self.sign_hash(sha256(data).digest())

    def sign_hash(self, digest: bytes) -> bytes:
        """``Sign/Hash``."""
        members = self._call("Sign/Hash", {"hash": b64(check_digest(digest))})
        return self._service.signature(members.get("signature"))

    def sign_plain(self, text: str) -> bytes:
        """``Sign``, which takes plain text, unlike the online service's."""
        return self._service.signature(self._call("Sign", {"to_be_signed": text}).get("signature"))

    def sign_jws(self, payload: str) -> str:
        """``Sign/JWS``: the compact JWS over ``payload``."""
        return atrust.compact_jws(self._service, self._call("Sign/JWS", {"jws_payload": payload}), payload)

    def certificate(self) -> CertificateInfo:
        return atrust.certificate_info(self._service, self._call("Certificate"))

    def zda(self) -> str:
        """The provider id, such as AT1."""
        return atrust.provider_id(self._service, self._call("ZDA"))

    def issue_certificate(self, company_id: str, email: str) -> str:
        """Have a free key certified for a VAT id, GLN or tax number; returns its label. Never resent."""
        if self._basic is None:
            raise InputError("issuing a certificate needs the appliance's user and password")
        service = self._service
        order = atrust.company_fields(company_id, email)
        with service.only_once("a certificate may have been issued: look in the appliance's inventory"):
            answer = service.send("POST", "/api/v1/Ausstellen", order, self._headers, repeatable=False)
            if answer.status == 404:  # the path of 2017
                answer = service.send("POST", "/api/v1/Ausstellen.ashx", order, self._headers, repeatable=False)
            return service.text(service.members(answer, self._password, self._basic, shown="secret"), "keylabel")

    def forget_refusal(self) -> None:
        """Send the password again, although it was refused."""
        self._service.forget_refusal()

    def close(self) -> None:
        self._service.close()

    def _call(self, command: str, payload: dict[str, str] | None = None) -> dict[str, Any]:
        path = f"{self._prefix}/{segment(self._key_label, 'key label')}/{command}"
        with self._service.call():
            answer = self._service.send("POST" if payload else "GET", path, payload, self._headers)
            shown: Shown = "secret" if self._basic else "nothing"
            return self._service.members(answer, self._password, self._basic, shown=shown)


def from_uri(uri: SignerURI) -> ATrustHsmSigner:
    uri.allow(*REMOTE_OPTIONS, "api", "user", "key-id")
    user = uri.option("user")
    return ATrustHsmSigner(
        uri.target,
        url=uri.required("url"),
        api=2 if uri.choice("api", "2", "1") == "2" else 1,
        user=user,
        password=uri.secret() if user else None,
        key_id=uri.option("key-id"),
        **connection_options(uri),
    )
