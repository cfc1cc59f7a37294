"""What the remote signing services share: JSON over HTTP, and the meaning of their failures."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Literal, TypedDict

from rksv._internal import pem
from rksv._internal.text import clipped
from rksv._internal.transport import Answer, Transport
from rksv.errors import CredentialsError, InputError, RksvError, UnavailableError
from rksv.signers.contract import SecretRefusedError
from rksv.signers.uri import SignerURI

DEFAULT_TIMEOUT = 5.0
#: Making a key and a certificate takes far longer than signing.
ISSUING_TIMEOUT = 60.0
REMOTE_OPTIONS = ("url", "timeout", "ca", "allow-http")
_JSON = {"Content-Type": "application/json"}
_BAD_SECRET = ("invalid_client", "unauthorized_client", "invalid_pin", "invalid_otp")
#: What a request showed to get in, which decides what a 401 or 403 to it means. A key's proof locks no account.
Shown = Literal["nothing", "secret", "session", "key"]


class Connection(TypedDict):
    timeout: float
    ca: str | None
    allow_http: bool


class SessionRefused(UnavailableError):
    """A session or authorization was turned down. That says nothing about the password, and a new one may work."""


def connection_options(uri: SignerURI) -> Connection:
    allow_http = uri.choice("allow-http", "off", "on") == "on"
    return {"timeout": uri.seconds("timeout", DEFAULT_TIMEOUT), "ca": uri.option("ca"), "allow_http": allow_http}


def check_digest(digest: bytes) -> bytes:
    if not isinstance(digest, bytes) or len(digest) != 32:
        raise InputError("the hash must be the 32 bytes of a SHA-256 digest")
    return digest


def _members(body: bytes) -> dict[str, Any] | None:
    try:
        members = json.loads(body)
    except (ValueError, RecursionError):
        return None
    return members if isinstance(members, dict) else None


def error_code(answer: Answer) -> object:
    """The ``error`` of OAuth and CSC, if the answer has one."""
    return (_members(answer.body) or {}).get("error")


class Service(Transport):
    """A signing service. Once it has refused the secret, nothing more is sent: accounts lock."""

    _refusal: str | None = None

    def send(
        self,
        method: str,
        path: str,
        payload: Mapping[str, object] | None = None,
        headers: Mapping[str, str] | None = None,
        *,
        repeatable: bool = True,
    ) -> Answer:
        self.check_not_refused()
        if payload is None:
            return self.request(method, path, None, headers, repeatable=repeatable)
        body = json.dumps(payload).encode()
        return self.request(method, path, body, {**_JSON, **(headers or {})}, repeatable=repeatable)

    def check_not_refused(self) -> None:
        if self._refusal:
            raise CredentialsError(self._refusal)

    def forget_refusal(self) -> None:
        self._refusal = None

    def accepted(self, answer: Answer, *secrets: str | None, shown: Shown = "nothing") -> bytes:
        """The body of a successful answer. ``secrets`` are struck from what an error quotes."""
        if 200 <= answer.status < 300:
            return answer.body
        problem = _members(answer.body) or {}
        detail = str(problem.get("detail") or problem.get("error_description") or problem.get("error") or "")
        for secret in filter(None, secrets):
            detail = detail.replace(secret, "...")
        detail = clipped(detail)
        status = f"(HTTP {answer.status}{', ' + detail if detail else ''})"
        denied = answer.status in (401, 403)
        # CSC reports a locked PIN as an invalid request that says so.
        about_secret = problem.get("error") in _BAD_SECRET or re.search(r"\bPIN\b", detail)
        if denied or (answer.status == 400 and about_secret and shown == "secret"):
            cause = (
                "has blocked the account, or a firewall is in the way"
                if answer.status == 403
                else "refused the credentials"
            )
            if shown == "secret":
                self._refusal = f"{self.name} {cause} {status}"
                raise SecretRefusedError(self._refusal)
            if shown == "key":
                raise CredentialsError(f"{self.name} {cause} {status}")
            if shown == "session":
                raise SessionRefused(f"{self.name} turned down the session that it had granted {status}")
            if answer.status == 403:  # a firewall answers so too
                raise UnavailableError(f"{self.name} turned down a request that held no secret {status}")
            raise CredentialsError(f"{self.name} does not know the account, or wants credentials {status}")
        if answer.status == 400 and problem.get("error") in _BAD_SECRET:
            raise CredentialsError(f"{self.name} wants a PIN or other credentials {status}")
        raise self.failure(answer.status, detail)

    def members(self, answer: Answer, *secrets: str | None, shown: Shown = "nothing") -> dict[str, Any]:
        members = _members(self.accepted(answer, *secrets, shown=shown))
        if members is None:
            raise self.garbled("JSON object")
        return members

    def garbled(self, expected: str) -> RksvError:
        return UnavailableError(f"the answer of {self.name} holds no valid {expected}")

    def text(self, members: object, name: str) -> str:
        value = members.get(name) if isinstance(members, dict) else None
        if not isinstance(value, str) or not value or not value.isprintable():
            raise self.garbled(name)
        return value

    def items(self, members: object, name: str) -> list[Any]:
        value = members.get(name) if isinstance(members, dict) else None
        if not isinstance(value, list):
            raise self.garbled(name)
        return value

    def binary(self, value: object, name: str) -> bytes:
        """Either alphabet of Base64, padded or not: the services differ from their manuals here."""
        try:
            text = "".join(value.split()).rstrip("=") if isinstance(value, str) else "?"
            text = text.replace("-", "+").replace("_", "/")
            return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
        except ValueError:
            raise self.garbled(name) from None

    def signature(self, value: object) -> bytes:
        signature = self.binary(value, "signature")
        if len(signature) != 64:
            raise UnavailableError(f"{self.name} sent a signature of {len(signature)} bytes, not 64")
        return signature

    def certificate(self, der: bytes) -> bytes:
        found = pem.certificates(der)
        if not found:
            raise self.garbled("certificate")
        return pem.der(found[0])

    @contextmanager
    def only_once(self, warning: str) -> Iterator[None]:
        """For a call that changes something: if the answer is lost, say that it may have happened."""
        try:
            with self.call(max(self.timeout, ISSUING_TIMEOUT)):
                yield
        except UnavailableError as error:
            raise UnavailableError(f"{error}; {warning}") from None
