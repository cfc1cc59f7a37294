"""A-Trust's a.sign RK HSM online, API v2."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, Literal
from urllib.parse import quote

from rksv._internal.transport import segment
from rksv.errors import InputError, RefusedError, RksvError, UnavailableError
from rksv.receipt.codes import b64
from rksv.receipt.identity import Identity
from rksv.signers import atrust
from rksv.signers.atrust import CertificateInfo
from rksv.signers.service import (
    DEFAULT_TIMEOUT,
    REMOTE_OPTIONS,
    Service,
    SessionRefused,
    Shown,
    check_digest,
    connection_options,
)
from rksv.signers.uri import SignerURI

__all__ = ["ATrustOnlineSigner", "Account", "CertificateInfo"]

PRODUCTION_URL = "https://rksv.a-trust.at/asignrkonline/v2"
PRODUCTS = ("basic", "advanced", "premium")
_LOGOUT_TIMEOUT = 1.0


@dataclass(frozen=True)
class Account:
    """A new customer account. A-Trust tells its password once."""

    user: str
    password: str = field(repr=False)
    #: None if that part of the answer was unreadable; ``certificate()`` can fetch it later.
    certificate: CertificateInfo | None


class ATrustOnlineSigner:
    """With ``session`` it logs in when first needed and again when the session has expired."""

    def __init__(
        self,
        user: str,
        password: str,
        *,
        url: str = PRODUCTION_URL,
        session: bool = True,
        timeout: float = DEFAULT_TIMEOUT,
        ca: str | None = None,
        allow_http: bool = False,
    ) -> None:
        self._service = Service(url, "A-Trust online", timeout, ca, allow_http)
        self._user = segment(user, "user name")
        self._account = f"{self._service.base}/{self._user}"
        self._password = password
        self._secret_timeout = self._service.timeout
        self._use_session = session
        self._session: tuple[str, str] | None = None
        self._reachable = True

    def identity(self) -> Identity:
        with self._service.call():
            info = self.certificate()
            return Identity.from_certificate(self.zda(), info.certificate, info.chain)

    def sign(self, data: bytes) -> bytes:
        """Sends only the hash, so that A-Trust never sees the turnover."""
        return self.sign_hash(sha256(data).digest())

    def sign_hash(self, digest: bytes) -> bytes:
        """``Sign/Hash``."""
        return self._signature("Sign/Hash", {"hash": b64(check_digest(digest))})

    def sign_data(self, data: bytes) -> bytes:
        """``Sign``: the service sees the data."""
        return self._signature("Sign", {"to_be_signed": b64(data)})

    def sign_plain(self, text: str) -> bytes:
        """``Sign/Plain``: the service sees the text."""
        return self._signature("Sign/Plain", {"to_be_signed": text})

    def sign_jws(self, payload: str) -> str:
        """``Sign/JWS``: the compact JWS over ``payload``."""
        return atrust.compact_jws(self._service, self._sign("Sign/JWS", {"jws_payload": payload}), payload)

    def certificate(self) -> CertificateInfo:
        return atrust.certificate_info(self._service, self._call("GET", f"{self._account}/Certificate"))

    def zda(self) -> str:
        """The provider id, such as AT1."""
        return atrust.provider_id(self._service, self._call("GET", f"{self._account}/ZDA"))

    def login(self) -> None:
        service = self._service
        with service.call():
            self._session = None
            members = self._call("PUT", f"{service.base}/Session/{self._user}", {"password": self._password})
            self._session = (service.text(members, "sessionid"), service.text(members, "sessionkey"))

    def logout(self) -> None:
        with self._service.call():
            session, self._session = self._session, None
            if session:
                answer = self._service.send("DELETE", self._session_path(session))
                if answer.status not in (401, 403):  # it had ended already
                    self._service.accepted(answer, *session)

    def change_password(self, new_password: str) -> None:
        if not new_password:
            raise InputError("the new password is empty")
        with self._service.only_once("the password may have been changed: try the new one first"):
            passwords = {"currentpassword": self._password, "newpassword": new_password}
            answer = self._service.send("POST", f"{self._account}/Password", passwords, repeatable=False)
            if self._service.members(answer, *passwords.values(), shown="secret").get("result") is not True:
                raise RefusedError(f"{self._service.name} did not change the password")
            self._password = new_password

    def create_account(
        self, company_id: str, email: str, product: Literal["basic", "advanced", "premium"] = "basic"
    ) -> Account:
        """Buy a customer account; this signer's user and password must be a partner's. Never resent.

        ``company_id`` is a VAT id, a GLN or a tax number.
        """
        if product not in PRODUCTS:
            raise InputError(f"the product must be one of {', '.join(PRODUCTS)}")
        service = self._service
        order = atrust.company_fields(company_id, email)
        order.update(partner_password=self._password, product_version=PRODUCTS.index(product) + 1)
        with service.only_once("the account may have been created: ask A-Trust before ordering again"):
            answer = service.send("POST", f"{self._account}/Account", order, repeatable=False)
            members = service.members(answer, self._password, shown="secret")
            user, password = service.text(members, "username"), service.text(members, "password")
        info = None
        with suppress(RksvError):
            info = atrust.certificate_info(service, members)
        return Account(user, password, info)

    def forget_refusal(self) -> None:
        """Send the password again, although it was refused."""
        self._service.forget_refusal()

    def close(self) -> None:
        if self._reachable:
            with suppress(RksvError), self._service.call(min(_LOGOUT_TIMEOUT, self._service.timeout)):
                self.logout()
        self._service.close()

    def _call(self, method: str, path: str, payload: dict[str, str] | None = None) -> dict[str, Any]:
        shown: Shown = "secret" if payload and "password" in payload else "nothing"
        with self._service.call():
            return self._service.members(self._service.send(method, path, payload), self._password, shown=shown)

    def _session_path(self, session: tuple[str, str]) -> str:
        return f"{self._service.base}/Session/{quote(session[0], safe='')}"

    def _signature(self, command: str, fields: dict[str, str]) -> bytes:
        return self._service.signature(self._sign(command, fields).get("signature"))

    def _sign(self, command: str, fields: dict[str, str]) -> dict[str, Any]:
        if not self._use_session:
            return self._call("POST", f"{self._account}/{command}", {"password": self._password, **fields})
        with self._service.call():
            try:
                members = self._sign_in_session(command, fields)
            except UnavailableError:
                self._reachable = False
                raise
            self._reachable = True
            return members

    def _sign_in_session(self, command: str, fields: dict[str, str]) -> dict[str, Any]:
        def attempt() -> dict[str, Any]:
            if self._session is None:
                self.login()
            session = self._session
            assert session is not None
            path = f"{self._session_path(session)}/{command}"
            answer = self._service.send("POST", path, {"sessionkey": session[1], **fields})
            if answer.status >= 400 and answer.status not in (408, 429):
                self._session = None  # the fault may be this session's alone
            return self._service.members(answer, *session, shown="session")

        with suppress(SessionRefused):  # a session ends after an idle hour and at midnight
            return attempt()
        return attempt()


def from_uri(uri: SignerURI) -> ATrustOnlineSigner:
    uri.allow(*REMOTE_OPTIONS, "session")
    options = connection_options(uri)
    session = uri.choice("session", "on", "off") == "on"
    url = uri.option("url") or PRODUCTION_URL
    # A bad address is reported before anyone is asked for a password.
    Service(url, "A-Trust online", **options)
    return ATrustOnlineSigner(uri.target, uri.secret(), url=url, session=session, **options)
