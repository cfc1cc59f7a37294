"""A CSC v1 service: with a person's approval, by ZealiD's manual or by the specification, and unattended."""

from __future__ import annotations

import base64
import hashlib
import hmac
import http.client
import json
import secrets
import ssl
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from rksv.testing.server import Clock, Rejection, Reply, Request
from rksv.testing.signing import SigningSimulator, json_reply, standard, url_safe

_METHODS = "info oauth2/authorize oauth2/token oauth2/revoke credentials/list credentials/info signatures/signHash"


class _Grant(NamedTuple):
    #: None if any hashes may be signed.
    digests: list[bytes] | None
    #: 0 for an access token, which signs nothing.
    signatures: int
    expires: datetime


class CscSimulator(SigningSimulator):
    """With ``attended``, ``secret`` is the OAuth client's and ``approve`` plays the person; without, it is the PIN.

    An attended one has ZealiD's ways unless ``zealid`` is false. With ``tokens`` an unattended one wants an access
    token, which lasts an hour. ``algorithm`` is the one OID that its credential lists.
    """

    _BASE = "/csc/v1"
    credential, client_id, account_id = "credential-1", "till-client", "account-1"

    def __init__(
        self,
        *,
        attended: bool = False,
        secret: str = "csc-secret",
        zealid: bool = True,
        tokens: bool = False,
        algorithm: str = "1.2.840.10045.4.3.2",
        port: int = 0,
        tls: bool = False,
        clock: Clock | None = None,
    ) -> None:
        self._attended = attended
        self._zealid = attended and zealid
        self._wants_token = attended or tokens
        self._algorithm = algorithm
        self._wrong_pins = 0
        self.client_secret = secret if attended else "csc-client-secret"
        self._multisign = 5 if attended else 100
        self._secret = self.secret = secret
        self._codes: dict[str, _Grant] = {}
        self._tokens: dict[str, _Grant] = {}
        super().__init__(port=port, tls=tls, clock=clock)
        client = f"&client-id={self.client_id}" if self._wants_token else ""
        if self._zealid:
            client += f"&account={self.account_id}"
        elif tokens and not attended:
            path = self._write("client-secret", self.client_secret.encode())
            client += f"&grant=client-credentials&client-secret-file={quote(path)}"
        self.uri = self._uri("csc", self.credential, f"&provider=AT1{client}")

    def approve(self, address: str) -> str:
        """Open this simulator's authorization address as a browser would; returns where it redirects to."""
        parts = urlsplit(address)
        connection = (
            http.client.HTTPSConnection(
                "127.0.0.1", self._port, timeout=5, context=ssl.create_default_context(cafile=self.ca)
            )
            if self.ca
            else http.client.HTTPConnection("127.0.0.1", self._port, timeout=5)
        )
        try:
            connection.request("GET", f"{parts.path}?{parts.query}")
            return connection.getresponse().getheader("Location", "")
        finally:
            connection.close()

    def issue_token(self) -> str:
        """An access token, such as a program beside the till would fetch."""
        with self._lock:
            return self._issue(self._tokens, None)

    def expire_sessions(self) -> None:
        self._tokens.clear()

    def _error(self, status: int, text: str = "") -> Reply:
        return json_reply(
            {"error": "invalid_token" if status == 401 else "invalid_request", "error_description": text}, status
        )

    def _answer(self, request: Request) -> Reply:
        call = (request.method, "/".join(self._segments(request)))
        if call == ("GET" if self._zealid else "POST", "info"):
            methods = _METHODS.split() + ["credentials/authorize"] * (not self._attended)
            auth = "oauth2code" if self._attended else "oauth2client" if self._wants_token else "external"
            about = {"name": "rksv simulator", "specs": "1.0.4.0", "authType": [auth], "methods": methods}
            return json_reply(about | ({"oauth2": self.url} if self._wants_token else {}))
        if call == ("GET", "oauth2/authorize") and self._attended:
            return self._authorize(dict(parse_qsl(request.path.partition("?")[2])))
        if request.method != "POST":
            self._reject(404)
        takes_form = call[1].startswith("oauth2/") and not self._zealid
        members = self._form(request) if takes_form else self._members(request)
        match call[1], self._attended:
            case "oauth2/token", _ if self._wants_token:
                return self._token(members)
            case "oauth2/revoke", _ if self._wants_token:
                self._bearer(request)
                self._tokens.pop(self._text(members, "token"), None)
                return Reply(204)
            case "credentials/list", _:
                self._bearer(request)
                return json_reply({"credentialIDs": [self.credential]})
            case "credentials/info", _:
                self._bearer(request)
                return self._info(members)
            case "credentials/authorize", False:
                self._bearer(request)
                return self._authorize_by_pin(members)
            case "signatures/signHash", _:
                if not self._zealid:
                    self._bearer(request)
                return self._sign_hashes(members)
        self._reject(404)

    def _form(self, request: Request) -> dict[str, Any]:
        if request.headers.get_content_type() != "application/x-www-form-urlencoded":
            self._reject(400, "the body is not a form")
        return dict(parse_qsl(request.body.decode("latin-1")))

    def _issue(self, into: dict[str, _Grant], digests: list[bytes] | None, signatures: int = 0) -> str:
        value = secrets.token_urlsafe(24)
        signatures = len(digests) if digests else signatures
        into[value] = _Grant(digests, signatures, self._now() + timedelta(seconds=300 if signatures else 3600))
        return value

    def _bearer(self, request: Request) -> None:
        grant = self._tokens.get(request.headers.get("Authorization", "").removeprefix("Bearer "))
        if self._wants_token and (grant is None or grant.signatures or grant.expires < self._now()):
            self._reject(401, "the access token is unknown or has expired")

    def _check_credential(self, members: dict[str, Any], count: Any = 1, digests: list[bytes] | None = None) -> None:
        if members.get("credentialID") != self.credential:
            self._reject(400, "invalid credentialID")
        if (
            type(count) is not int
            or not 0 < count <= self._multisign
            or (digests is not None and len(digests) != count)
        ):
            self._reject(400, "invalid numSignatures")

    def _digests(self, members: dict[str, Any]) -> list[bytes]:
        if not isinstance(members.get("hash"), list):
            self._reject(400, "hash must be a list")
        return [self._decoded(each) for each in members["hash"]]

    def _authorize(self, query: dict[str, str]) -> Reply:
        redirect = query.get("redirect_uri", "")
        if query.get("client_id") != self.client_id or not redirect.startswith("http") or not redirect.isprintable():
            self._reject(400, "invalid client_id or redirect_uri")
        result = {"error": "invalid_request"}
        try:
            if query["response_type"] == "code" and query["scope"] == "service":
                valid = not self._zealid or self._is_account_token(query["account_token"])
                result = {"code": self._issue(self._codes, None)} if valid else {"error": "access_denied"}
            elif query["response_type"] == "code" and query["scope"] == "credential":
                digests = [base64.urlsafe_b64decode(each) for each in query["hash"].split(",")]
                self._check_credential(query, int(query["numSignatures"]), digests)
                result = {"code": self._issue(self._codes, digests)}
        except (KeyError, ValueError, TypeError, Rejection):
            pass
        state = {"state": query["state"]} if "state" in query else {}
        return Reply(302, headers=f"Location: {redirect}?{urlencode(result | state)}\r\n")

    def _is_account_token(self, token: str) -> bool:
        signed, _, signature = token.rpartition(".")
        header, claims = (json.loads(base64.urlsafe_b64decode(part + "==")) for part in signed.split("."))
        expected = hmac.new(hashlib.sha256(self._secret.encode()).digest(), signed.encode(), hashlib.sha256).digest()
        return (
            signature == url_safe(expected)
            and header == {"typ": "JWT", "alg": "HS256"}
            and (claims["sub"], claims["azp"]) == (self.account_id, self.client_id)
            and all(claims[name] for name in ("iat", "jti", "iss"))
        )

    def _token(self, members: dict[str, Any]) -> Reply:
        if (members.get("client_id"), members.get("client_secret")) != (self.client_id, self.client_secret):
            return json_reply({"error": "invalid_client"}, 400)
        if not self._attended:
            if members.get("grant_type") != "client_credentials":
                return json_reply({"error": "unsupported_grant_type"}, 400)
            return json_reply({"access_token": self.issue_token(), "token_type": "Bearer", "expires_in": 3600})
        grant = self._codes.pop(self._text(members, "code"), None)
        if grant is None or members.get("grant_type") != "authorization_code":
            return json_reply({"error": "invalid_grant"}, 400)
        kind, lifetime = ("SAD", 300) if grant.digests else ("Bearer", 3600)
        return json_reply(
            {"access_token": self._issue(self._tokens, grant.digests), "token_type": kind, "expires_in": lifetime}
        )

    def _info(self, members: dict[str, Any]) -> Reply:
        self._check_credential(members)
        key = self._key(self.credential)
        count = {"none": 0, "chain": 2}.get(str(members.get("certificates")), 1)
        return json_reply(
            {
                "key": {"status": "enabled", "algo": [self._algorithm], "len": 256},
                "cert": {"status": "valid", "certificates": [standard(key.certificate), standard(key.issuer)][:count]},
                "authMode": "oauth2code" if self._attended else "explicit",
                "multisign": self._multisign,
                **({} if self._attended else {"SCAL": "1"}),
            }
        )

    def _authorize_by_pin(self, members: dict[str, Any]) -> Reply:
        digests = self._digests(members) if "hash" in members else None
        self._check_credential(members, members.get("numSignatures"), digests)
        if self._wrong_pins >= 5:
            self._reject(400, "PIN locked")
        if members.get("PIN") != self._secret:
            self._wrong_pins += 1
            return json_reply({"error": "invalid_pin"}, 400)
        self._wrong_pins = 0
        return json_reply({"SAD": self._issue(self._tokens, digests, members["numSignatures"]), "expiresIn": 300})

    def _sign_hashes(self, members: dict[str, Any]) -> Reply:
        self._check_credential(members)
        digests, sad = self._digests(members), self._text(members, "SAD")
        grant = self._tokens.pop(sad, None)
        if grant is None or grant.expires < self._now():
            self._reject(400, "the SAD is unknown, used up or has expired")
        if grant.digests not in (None, digests) or not 0 < len(digests) <= grant.signatures:
            self._reject(400, "the SAD is not for these hashes")
        if left := grant.signatures - len(digests):
            self._tokens[sad] = grant._replace(signatures=left)
        if members.get("signAlgo") != self._algorithm:
            self._reject(400, "invalid signAlgo")
        # Services differ, so one flow answers in DER and the other with r and s.
        signatures = [self._sign(self.credential, each, der=not self._attended) for each in digests]
        return json_reply({"signatures": list(map(standard, signatures))})
