"""The calls of the Cloud Signature Consortium's API v1, with OAuth 2 as ZealiD offers it."""

from __future__ import annotations

import base64
import hmac
import json
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any
from urllib.parse import parse_qs, urlencode, urlsplit

from rksv._internal.text import quoted
from rksv.errors import InputError, RefusedError
from rksv.receipt.codes import b64, b64url
from rksv.receipt.identity import raw_signature
from rksv.signers.service import DEFAULT_TIMEOUT, Service, check_digest

_ECDSA_WITH_SHA256 = "1.2.840.10045.4.3.2"
_SHA256 = "2.16.840.1.101.3.4.2.1"


@dataclass(frozen=True)
class OAuth:
    """A registered client. ``approve`` leads a person to an address and returns the one redirected to."""

    client_id: str
    client_secret: str = field(repr=False)
    account_id: str
    redirect_uri: str
    approve: Callable[[str], str] = field(repr=False)
    #: Who is billed, if not the client.
    client_data: str | None = None


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    kind: str
    expires_in: int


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
    """The access token is no longer good; a new approval gives another."""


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
        self._service = Service(url, "the CSC service", timeout, ca, allow_http)
        self._oauth = oauth
        self.attended = oauth is not None
        #: A block whose requests share one time-out.
        self.one_call = self._service.call

    def info(self) -> ServiceInfo:
        service = self._service
        path = f"{service.base}/info"
        # ZealiD documents GET, the standard POST.
        members = service.members(service.send("GET", path) if self._oauth else service.send("POST", path, {}))
        auth_types, methods = (tuple(map(str, service.items(members, name))) for name in ("authType", "methods"))
        return ServiceInfo(service.text(members, "name"), service.text(members, "specs"), auth_types, methods)

    def account_token(self) -> str:
        """The JWT that lets this client ask for a service authorization."""
        oauth = self._client()
        claims = {
            "sub": oauth.account_id,
            "iat": int(time.time()),
            "jti": secrets.token_hex(16),
            "iss": "rksv",
            "azp": oauth.client_id,
        }
        body = ".".join(b64url(json.dumps(part).encode()) for part in ({"typ": "JWT", "alg": "HS256"}, claims))
        key = sha256(oauth.client_secret.encode()).digest()
        return f"{body}.{b64url(hmac.digest(key, body.encode(), 'sha256'))}"

    def authorize_service(self) -> str:
        """Have a person approve the login; returns the code for ``token``."""
        return self._authorize({"scope": "service", "account_token": self.account_token()})

    def authorize_credential(self, credential: str, digests: Sequence[bytes]) -> str:
        """Have a person approve these hashes; returns the code for ``token``."""
        hashes = ",".join(base64.urlsafe_b64encode(check_digest(each)).decode() for each in digests)
        return self._authorize(
            {"scope": "credential", "credentialID": credential, "numSignatures": len(digests), "hash": hashes}
        )

    def token(self, code: str) -> Token:
        oauth, service = self._client(), self._service
        payload = {
            "grant_type": "authorization_code",
            "code": code,
            "client_id": oauth.client_id,
            "client_secret": oauth.client_secret,
            "redirect_uri": oauth.redirect_uri,
        }
        if oauth.client_data:
            payload["clientData"] = oauth.client_data
        answer = service.send("POST", f"{service.base}/oauth2/token", payload)
        members = service.members(answer, code, oauth.client_secret)
        return Token(
            service.text(members, "access_token"),
            str(members.get("token_type", "")),
            _lifetime(members.get("expires_in")),
        )

    def credentials_list(self, token: str | None = None) -> list[str]:
        return list(map(str, self._service.items(self._post("credentials/list", {}, token), "credentialIDs")))

    def credentials_info(self, credential: str, token: str | None = None) -> CredentialInfo:
        service = self._service
        members = self._post("credentials/info", {"credentialID": credential, "certificates": "chain"}, token)
        encoded = service.items(members.get("cert"), "certificates")
        if not encoded:
            raise service.garbled("certificate")
        multisign = members.get("multisign")
        return CredentialInfo(
            service.text(members.get("key"), "status") == "enabled",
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
        members = self._post("credentials/authorize", payload, token, pin)
        return Token(self._service.text(members, "SAD"), "SAD", _lifetime(members.get("expiresIn")))

    def sign_hash(self, credential: str, sad: str, digests: Sequence[bytes], token: str | None = None) -> list[bytes]:
        """One signature of 64 bytes for each hash."""
        payload = {
            "credentialID": credential,
            "SAD": sad,
            "hash": _encoded(digests),
            "hashAlgo": _SHA256,
            "signAlgo": _ECDSA_WITH_SHA256,
        }
        values = self._service.items(self._post("signatures/signHash", payload, token, sad), "signatures")
        if len(values) != len(digests):
            raise self._service.garbled("list of signatures")
        return [self._signature(value) for value in values]

    def revoke(self, token: str) -> None:
        service = self._service
        answer = service.send("POST", f"{service.base}/oauth2/revoke", {"token": token}, _bearer(token))
        if answer.status != 401:  # it had expired already
            service.accepted(answer, token)

    def close(self) -> None:
        self._service.close()

    def _client(self) -> OAuth:
        if self._oauth is None:
            raise InputError("this call needs an OAuth client")
        return self._oauth

    def _authorize(self, parameters: dict[str, object]) -> str:
        oauth, service = self._client(), self._service
        service.check_not_refused()
        state = secrets.token_urlsafe(24)
        common = {"response_type": "code", "client_id": oauth.client_id, "redirect_uri": oauth.redirect_uri}
        query = urlencode(common | parameters | {"state": state})
        redirect = oauth.approve(f"{service.origin}{service.base}/oauth2/authorize?{query}")
        reply = {name: values[0] for name, values in parse_qs(urlsplit(redirect).query).items()}
        if not hmac.compare_digest(reply.get("state", "").encode(), state.encode()):
            raise RefusedError("the redirect does not belong to this approval: its state differs")
        if "code" not in reply:
            raise RefusedError(f"the approval was not given: {quoted(reply.get('error', 'no code'))}")
        return reply["code"]

    def _post(self, path: str, payload: dict[str, Any], token: str | None, secret: str | None = None) -> dict[str, Any]:
        service = self._service
        answer = service.send("POST", f"{service.base}/{path}", payload, _bearer(token))
        if answer.status == 401 and self._oauth and token:
            raise TokenExpired(f"{service.name} no longer accepts the access token")
        return service.members(answer, token, secret)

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
