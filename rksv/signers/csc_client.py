"""The calls of the Cloud Signature Consortium's API v1, by its specification or as ZealiD offers them."""

from __future__ import annotations

import base64
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import urlencode

from rksv._internal.transport import Answer
from rksv.errors import InputError, RefusedError, UnavailableError
from rksv.receipt.codes import b64
from rksv.receipt.ecdsa import raw_signature
from rksv.signers import csc_oauth
from rksv.signers.csc_oauth import OAuth as OAuth
from rksv.signers.csc_oauth import Token as Token
from rksv.signers.service import DEFAULT_TIMEOUT, Connection, Service, Shown, check_digest, error_code

#: ECDSA with SHA-256, as DER and plain; then the OIDs that leave the hash to ``hashAlgo``.
_ALGORITHMS = ("1.2.840.10045.4.3.2", "0.4.0.127.0.7.1.1.4.1.3", "1.2.840.10045.2.1", "1.2.840.10045.4.3")
_SHA256 = "2.16.840.1.101.3.4.2.1"
_BAD_TOKEN = ("invalid_token", "expired_token")
_FORM = {"Content-Type": "application/x-www-form-urlencoded"}


@dataclass(frozen=True)
class ServiceInfo:
    name: str
    specs: str
    auth_types: tuple[str, ...]
    methods: tuple[str, ...]


@dataclass(frozen=True)
class CredentialInfo:
    enabled: bool
    #: DER, the credential's own first.
    certificates: tuple[bytes, ...] = field(repr=False)
    auth_mode: str
    multisign: int
    #: 1 if signatures may be authorized by their number alone; 2 if only by their hashes.
    scal: int


class TokenExpired(RefusedError):
    """The access token is no longer good; the caller may get another."""


class CscClient:
    """One method for each call. ``token`` is the service's access token, where it wants one."""

    def __init__(
        self,
        url: str,
        oauth: OAuth | None = None,
        *,
        timeout: float = DEFAULT_TIMEOUT,
        ca: str | None = None,
        allow_http: bool = False,
    ) -> None:
        self._options: Connection = {"timeout": timeout, "ca": ca, "allow_http": allow_http}
        self._service = Service(url, "the CSC service", **self._options)
        self._oauth = oauth
        self.is_zealid = bool(oauth and oauth.account_id)
        self._known_authority = self._service if self.is_zealid else None
        self._algorithms: dict[str, list[Any]] = {}
        self.attended = oauth is not None
        #: A block whose requests share one time-out.
        self.one_call = self._service.call

    def info(self) -> ServiceInfo:
        service, members = self._service, self._info()
        auth_types, methods = (tuple(map(str, service.items(members, name))) for name in ("authType", "methods"))
        return ServiceInfo(service.text(members, "name"), service.text(members, "specs"), auth_types, methods)

    def account_token(self) -> str:
        """The JWT that lets this client ask for a service authorization."""
        return csc_oauth.account_token(self._client())

    def authorize_service(self) -> str:
        """Have a person approve the login; returns the code for ``token``."""
        account = {"account_token": self.account_token()} if self.is_zealid else {}
        return self._authorize({"scope": "service", **account})

    def authorize_credential(self, credential: str, digests: Sequence[bytes]) -> str:
        """Have a person approve these hashes; returns the code for ``token``."""
        hashes = ",".join(base64.urlsafe_b64encode(check_digest(each)).decode() for each in digests)
        return self._authorize(
            {"scope": "credential", "credentialID": credential, "numSignatures": len(digests), "hash": hashes}
        )

    def token(self, code: str) -> Token:
        oauth = self._client()
        grant = {"grant_type": "authorization_code", "code": code, "redirect_uri": oauth.redirect_uri}
        return self._token(grant, oauth.client_id, oauth.client_secret, oauth.client_data)

    def client_token(self, client_id: str, client_secret: str, client_data: str | None = None) -> Token:
        """An access token for the client itself, with nobody present."""
        return self._token({"grant_type": "client_credentials"}, client_id, client_secret, client_data)

    def credentials_list(self, token: str | None = None) -> list[str]:
        return list(map(str, self._service.items(self._post("credentials/list", {}, token), "credentialIDs")))

    def credentials_info(self, credential: str, token: str | None = None) -> CredentialInfo:
        service = self._service
        members = self._post("credentials/info", {"credentialID": credential, "certificates": "chain"}, token)
        encoded = service.items(members.get("cert"), "certificates")
        if not encoded:
            raise service.garbled("certificate")
        status = service.text(members.get("key"), "status")
        if isinstance(listed := members["key"].get("algo"), list):
            self._algorithms[credential] = listed
        multisign = members.get("multisign")
        return CredentialInfo(
            status == "enabled",
            tuple(service.certificate(service.binary(each, "certificate")) for each in encoded),
            str(members.get("authMode", "")),
            max(multisign, 1) if isinstance(multisign, int) else 1,
            1 if str(members.get("SCAL")) == "1" else 2,
        )

    def credentials_authorize(
        self, credential: str, digests: Sequence[bytes] | int, pin: str | None = None, token: str | None = None
    ) -> Token:
        """Authorize these hashes, or at SCAL 1 this many, with nobody present; returns the SAD for ``sign_hash``."""
        payload: dict[str, object] = {"credentialID": credential, "numSignatures": digests}
        if not isinstance(digests, int):
            payload |= {"numSignatures": len(digests), "hash": _encoded(digests)}
        if pin:
            payload["PIN"] = pin
        with self.one_call():
            answer = self._send("credentials/authorize", payload, token)
            if answer.status == 401 and token:
                # The answer does not say which was refused. This raises if it was the token.
                self.credentials_info(credential, token)
            members = self._service.members(answer, token, pin, shown="secret" if pin else "nothing")
        return Token(self._service.text(members, "SAD"), "SAD", _lifetime(members.get("expiresIn")))

    def sign_hash(self, credential: str, sad: str, digests: Sequence[bytes], token: str | None = None) -> list[bytes]:
        """One signature of 64 bytes for each hash."""
        listed = self._algorithms.get(credential) or _ALGORITHMS
        algorithm = next((each for each in _ALGORITHMS if each in listed), None)
        if algorithm is None:
            raise RefusedError("the credential lists no algorithm that signs with ECDSA and SHA-256")
        payload = {
            "credentialID": credential,
            "SAD": sad,
            "hash": _encoded(digests),
            "hashAlgo": _SHA256,
            "signAlgo": algorithm,
        }
        values = self._service.items(self._post("signatures/signHash", payload, token, sad), "signatures")
        if len(values) != len(digests):
            raise self._service.garbled("list of signatures")
        return [self._signature(value) for value in values]

    def revoke(self, token: str) -> None:
        answer = self._ask_authority("revoke", {"token": token}, _bearer(token))
        if answer.status != 401:  # it had expired already
            self._authority().accepted(answer, token)

    def forget_refusal(self) -> None:
        """Send the PIN and the client's secret again, although one was refused."""
        for service in filter(None, (self._service, self._known_authority)):
            service.forget_refusal()

    def close(self) -> None:
        for service in filter(None, (self._service, self._known_authority)):
            service.close()

    def _client(self) -> OAuth:
        if self._oauth is None:
            raise InputError("this call needs an OAuth client")
        return self._oauth

    def _info(self) -> dict[str, Any]:
        service = self._service
        path = f"{service.base}/info"
        return service.members(service.send("GET", path) if self.is_zealid else service.send("POST", path, {}))

    def _authority(self) -> Service:
        """The OAuth server. By the specification ``info`` names it, and it may be another host."""
        if self._known_authority is None:
            service, named = self._service, self._info().get("oauth2")
            if not isinstance(named, str) or named.rstrip("/") in ("", service.origin + service.base):
                self._known_authority = service
            else:
                try:
                    self._known_authority = Service(named, "the CSC service's OAuth server", **self._options)
                except InputError as error:
                    raise UnavailableError(f"{service.name} names an OAuth server that is unusable: {error}") from None
        return self._known_authority

    def _ask_authority(self, command: str, fields: dict[str, str], headers: dict[str, str]) -> Answer:
        with self.one_call():
            authority = self._authority()
            path = f"{authority.base}/oauth2/{command}"
            if self.is_zealid:
                return authority.send("POST", path, fields, headers)
            authority.check_not_refused()
            with authority.call(round(self._service.remaining(), 2)):
                return authority.request("POST", path, urlencode(fields).encode(), _FORM | headers)

    def _token(self, grant: dict[str, str], client_id: str, secret: str, client_data: str | None) -> Token:
        fields = grant | {"client_id": client_id, "client_secret": secret}
        with self.one_call():
            answer = self._ask_authority("token", fields | ({"clientData": client_data} if client_data else {}), {})
            members = self._authority().members(answer, grant.get("code"), secret, shown="secret")
        value = self._authority().text(members, "access_token")
        return Token(value, str(members.get("token_type", "")), _lifetime(members.get("expires_in")))

    def _authorize(self, parameters: dict[str, object]) -> str:
        oauth, authority = self._client(), self._authority()
        authority.check_not_refused()
        return csc_oauth.approved_code(oauth, authority.origin + authority.base, parameters)

    def _send(self, path: str, payload: dict[str, Any], token: str | None) -> Answer:
        service = self._service
        answer = service.send("POST", f"{service.base}/{path}", payload, _bearer(token))
        if token and answer.status in (400, 401, 403):
            bare = answer.status == 401 and "PIN" not in payload
            if bare or error_code(answer) in _BAD_TOKEN:
                raise TokenExpired(f"{service.name} does not accept the access token")
        return answer

    def _post(self, path: str, payload: dict[str, Any], token: str | None, sad: str | None = None) -> dict[str, Any]:
        shown: Shown = "session" if sad else "nothing"
        return self._service.members(self._send(path, payload, token), token, sad, shown=shown)

    def _signature(self, value: object) -> bytes:
        signature = self._service.binary(value, "signature")
        if len(signature) != 64:
            try:
                return raw_signature(signature)
            except (ValueError, OverflowError):
                raise self._service.garbled("ECDSA P-256 signature") from None
        return signature


def _lifetime(seconds: object) -> int:
    return seconds if isinstance(seconds, int) else 3600


def _encoded(digests: Sequence[bytes]) -> list[str]:
    return [b64(check_digest(each)) for each in digests]


def _bearer(token: str | None) -> dict[str, str]:
    if token and not (token.isascii() and token.isprintable()):
        raise InputError("the access token holds characters that no token has")
    return {"Authorization": f"Bearer {token}"} if token else {}
