"""What the remote signing services share: JSON over HTTP, and the meaning of their failures."""

from __future__ import annotations

import base64
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypedDict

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
_BAD_CREDENTIALS = ("invalid_client", "unauthorized_client", "invalid_pin", "invalid_otp")


class Connection(TypedDict):
    timeout: float
    ca: str | None
    allow_http: bool


def connection_options(uri: SignerURI) -> Connection:
    try:
        timeout = float(uri.option("timeout") or DEFAULT_TIMEOUT)
    except ValueError:
        raise InputError("the option timeout must be a number of seconds") from None
    allow_http = uri.choice("allow-http", "off", "on") == "on"
    return {"timeout": timeout, "ca": uri.option("ca"), "allow_http": allow_http}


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


class Service(Transport):
    """A signing service. Once it has refused the credentials, nothing more is sent: accounts lock."""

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

    def accepted(self, answer: Answer, *secrets: str | None) -> bytes:
        """The body of a successful answer. ``secrets`` are struck from what an error quotes."""
        if 200 <= answer.status < 300:
            return answer.body
        problem = _members(answer.body) or {}
        detail = str(problem.get("detail") or problem.get("error_description") or problem.get("error") or "")
        for secret in filter(None, secrets):
            detail = detail.replace(secret, "...")
        detail = clipped(detail)
        if answer.status in (401, 403) or (answer.status == 400 and problem.get("error") in _BAD_CREDENTIALS):
            cause = "has blocked the account" if answer.status == 403 else "refused the credentials"
            self._refusal = f"{self.name} {cause} (HTTP {answer.status}{', ' + detail if detail else ''})"
            raise SecretRefusedError(self._refusal)
        raise self.failure(answer.status, detail)

    def members(self, answer: Answer, *secrets: str | None) -> dict[str, Any]:
        members = _members(self.accepted(answer, *secrets))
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
