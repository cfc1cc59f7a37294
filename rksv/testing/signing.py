"""What the simulators of signing services share."""

from __future__ import annotations

import base64
import json
from typing import Any, NoReturn
from urllib.parse import quote, unquote

from rksv.testing.pki import SigningKey
from rksv.testing.server import Clock, Rejection, Reply, Request, Simulator


def standard(data: bytes) -> str:
    return base64.b64encode(data).decode()


def url_safe(data: bytes) -> str:
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


def json_reply(members: dict[str, Any], status: int = 200, content_type: str = "application/json") -> Reply:
    return Reply(status, json.dumps(members).replace("/", "\\/").encode(), f"{content_type}; charset=utf-8")


class SigningSimulator(Simulator):
    """``uri`` and ``secret`` are what a register needs in order to sign with it."""

    FAULTS = (*Simulator.FAULTS, "short-signature", "long-signature", "wrong-key")
    uri: str
    secret: str | None = None

    def __init__(self, *, port: int = 0, tls: bool = False, clock: Clock | None = None) -> None:
        self._keys: dict[str, SigningKey] = {}
        self._renewals = 0
        self._p256 = True
        super().__init__(port=port, tls=tls, clock=clock)

    def renew(self, *, p256: bool = True) -> None:
        """Give every account a new key, certificate and serial."""
        with self._lock:
            self._renewals += 1
            self._p256 = p256
            self._keys.clear()

    def _key(self, name: str) -> SigningKey:
        if name not in self._keys:
            self._keys[name] = SigningKey(f"{self._renewals} {name}{self._BASE}", self._p256)
        return self._keys[name]

    def _sign(self, name: str, digest: bytes, der: bool = False) -> bytes:
        if len(digest) != 32:
            self._reject(400, "not a SHA-256 hash")
        fault = self._active_fault
        key = self._key("a stranger" if fault == "wrong-key" else name)
        if fault == "short-signature":
            return key.sign(digest)[:63]
        if fault == "long-signature":
            return key.sign(digest) + b"\x90\x00"
        return key.sign_der(digest) if der else key.sign(digest)

    def _uri(self, scheme: str, target: str, options: str = "") -> str:
        ca = f"&ca={quote(self.ca)}" if self.ca else ""
        return f"{scheme}:{quote(target)}?url={self.url}{options}{ca}"

    def _reject(self, status: int, text: str = "") -> NoReturn:
        raise Rejection(self._error(status, text))

    def _segments(self, request: Request) -> list[str]:
        path = request.path.partition("?")[0]
        if not path.startswith(self._BASE + "/"):
            self._reject(404)
        return [unquote(each) for each in path[len(self._BASE) + 1 :].split("/")]

    def _members(self, request: Request) -> dict[str, Any]:
        try:
            members = json.loads(request.body or b"{}")
        except (ValueError, RecursionError):
            members = None
        if request.headers.get_content_type() != "application/json" or not isinstance(members, dict):
            self._reject(400, "the body is not JSON")
        return members

    def _text(self, members: dict[str, Any], name: str, status: int = 400) -> str:
        value = members.get(name)
        if not isinstance(value, str) or not value:
            self._reject(status, f"{name} is missing")
        return value

    def _decoded(self, value: object) -> bytes:
        """Requests must use standard Base64, padded."""
        try:
            return base64.b64decode(value if isinstance(value, str) else "?", validate=True)
        except ValueError:
            self._reject(400, "invalid Base64")
