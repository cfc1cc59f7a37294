"""A-Trust's online service and its appliance."""

from __future__ import annotations

import base64
import hashlib
import re
import secrets
import string
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any
from urllib.parse import quote

from rksv.receipt.vienna import zone
from rksv.testing.server import Clock, Reply, Request
from rksv.testing.signing import SigningSimulator, json_reply, standard, url_safe

_COMPANY_IDS = {0: r"ATU\d{8}", 1: r"\d{13}", 2: r"\d{5}/\d{4}"}


class _ATrust(SigningSimulator):
    FAULTS = (*SigningSimulator.FAULTS, "jws-payload", "jws-padding")

    def _certificate(self, name: str) -> dict[str, Any]:
        key = self._key(name)
        return {
            "Signaturzertifikat": standard(key.certificate),
            "Zertifizierungsstellen": [standard(key.issuer)],
            "Zertifikatsseriennummer": str(key.serial),
            "ZertifikatsseriennummerHex": f"{key.serial:X}",
            "alg": "ES256",
        }

    def _information(self, name: str, command: str) -> Reply:
        if command not in ("Certificate", "ZDA"):
            self._reject(404)
        return json_reply(self._certificate(name) if command == "Certificate" else {"zdaid": "AT1"})

    def _signature(self, name: str, form: str, members: dict[str, Any], encode: Callable[[bytes], str]) -> Reply:
        if form == "JWS":
            payload = self._text(members, "jws_payload") + "x" * (self._active_fault == "jws-payload")
            part = url_safe
            if self._active_fault == "jws-padding":
                part = lambda data: base64.urlsafe_b64encode(data).decode()  # noqa: E731
            signed = ".".join(map(part, (b'{"alg":"ES256"}', payload.encode())))
            return json_reply(
                {"result": f"{signed}.{part(self._sign(name, hashlib.sha256(signed.encode()).digest()))}"}
            )
        if form == "Hash":
            digest = self._decoded(members.get("hash"))
        elif form == "Plain":
            digest = hashlib.sha256(self._text(members, "to_be_signed").encode()).digest()
        elif form == "":
            digest = hashlib.sha256(self._decoded(members.get("to_be_signed"))).digest()
        else:
            self._reject(404)
        return json_reply({"signature": encode(self._sign(name, digest))})

    def _check_company(self, members: dict[str, Any]) -> None:
        kind = members.get("classification_key_type")
        if type(kind) is not int or not re.fullmatch(
            _COMPANY_IDS.get(kind, ""), self._text(members, "classification_key")
        ):
            self._reject(400, "invalid classification key")
        if "@" not in self._text(members, "email"):
            self._reject(400, "invalid email")


class ATrustOnlineSimulator(_ATrust):
    """It knows one customer and one partner, and blocks a user after five wrong passwords in a row."""

    FAULTS = (*_ATrust.FAULTS, "broken-session")
    _BASE = "/asignrkonline/v2"

    def __init__(
        self,
        *,
        user: str = "u123456789",
        password: str = "123456789",
        partner: str = "partner4711",
        partner_password: str = "partnerpwd",
        port: int = 0,
        tls: bool = False,
        clock: Clock | None = None,
    ) -> None:
        self._passwords = {user: password}
        self._partners = {partner: partner_password}
        self._failures: dict[str, int] = {}
        self._sessions: dict[str, tuple[str, str, datetime]] = {}
        self._broken_sessions: set[str] = set()
        super().__init__(port=port, tls=tls, clock=clock)
        self.uri, self.secret = self._uri("atrust-online", user), password

    def fail(self, fault: str, *, times: int | None = None, seconds: float | None = None, only: str = "") -> None:
        """With ``broken-session``, the sessions that exist now answer 500 for good, and new ones work."""
        with self._lock:
            super().fail(fault, times=times, seconds=seconds, only=only)
            if fault == "broken-session":
                self._broken_sessions.update(self._sessions)

    def expire_sessions(self) -> None:
        self._sessions.clear()

    def _answer(self, request: Request) -> Reply:
        if not request.headers.get("User-Agent"):
            self._reject(403)
        match [request.method, *self._segments(request)]:
            case ["PUT", "Session", user]:
                self._authenticate(self._passwords, user, self._members(request), "password")
                session = "".join(secrets.choice(string.ascii_lowercase) for _ in range(32))
                self._sessions[session] = (user, standard(secrets.token_bytes(32)), self._now())
                return json_reply({"sessionid": session, "sessionkey": self._sessions[session][1]})
            case ["DELETE", "Session", session]:
                if self._sessions.pop(session, None) is None:
                    self._reject(401)
                return json_reply({"result": True})
            case ["POST", "Session", session, "Sign", *form]:
                members = self._members(request)
                return self._signature(self._resume(session, members), "/".join(form), members, url_safe)
            case ["POST", user, "Sign", *form]:
                members = self._authenticate(self._passwords, user, self._members(request), "password")
                return self._signature(user, "/".join(form), members, url_safe)
            case ["POST", user, "Password"]:
                members = self._authenticate(self._passwords, user, self._members(request), "currentpassword")
                self._passwords[user] = self._text(members, "newpassword", 403)
                return json_reply({"result": True})
            case ["POST", partner, "Account"]:
                return self._create(
                    self._authenticate(self._partners, partner, self._members(request), "partner_password")
                )
            case ["GET", user, command]:
                if user not in self._passwords:
                    self._reject(401)
                return self._information(user, command)
        self._reject(404)

    def _authenticate(self, accounts: dict[str, str], user: str, members: dict[str, Any], field: str) -> dict[str, Any]:
        password = self._text(members, field, 403)
        if self._failures.get(user, 0) >= 5:
            self._reject(403, "blocked")
        if accounts.get(user) != password:
            self._failures[user] = self._failures.get(user, 0) + 1
            self._reject(401)
        self._failures[user] = 0
        return members

    def _resume(self, session: str, members: dict[str, Any]) -> str:
        given, now = self._text(members, "sessionkey", 403), self._now()
        user, key, used = self._sessions.get(session, ("", "", now))
        same_day = used.astimezone(zone()).date() == now.astimezone(zone()).date()
        if given != key or not same_day or now - used > timedelta(hours=1):
            self._reject(401)
        self._sessions[session] = (user, key, now)
        if session in self._broken_sessions:
            self._reject(500, "error loading signing key")
        return user

    def _create(self, members: dict[str, Any]) -> Reply:
        self._check_company(members)
        if members.get("product_version") not in (1, 2, 3):
            self._reject(400, "invalid product")
        user = f"u{secrets.randbelow(10**9):09d}"
        self._passwords[user] = secrets.token_hex(6)
        return json_reply({"username": user, "password": self._passwords[user], **self._certificate(user)})


class ATrustHsmSimulator(_ATrust):
    """Serves API v1 and v2. Issuing always needs ``user`` and ``password``; with ``authenticate`` all does.

    With ``old_firmware`` it issues at the path of 2017. Its TLS certificate names no address, so clients must pin it.
    """

    _BASE = "/aSignRkHsm"
    _CERTIFICATE_NAMES_ADDRESS = False

    def __init__(
        self,
        *,
        key_label: str = "testkeylabel",
        user: str = "admin",
        password: str = "test1234",
        authenticate: bool = True,
        old_firmware: bool = False,
        port: int = 0,
        tls: bool = False,
        clock: Clock | None = None,
    ) -> None:
        self._issuing_path = "/api/v1/Ausstellen" + ".ashx" * old_firmware
        self._labels = {key_label}
        self._authorization = "Basic " + standard(f"{user}:{password}".encode())
        self._always_authenticate = authenticate
        super().__init__(port=port, tls=tls, clock=clock)
        self.uri = self._uri("atrust-hsm", key_label, f"&user={quote(user)}" if authenticate else "")
        self.secret = password

    def _answer(self, request: Request) -> Reply:
        issuing = (request.method, request.path) == ("POST", self._issuing_path)
        if (issuing or self._always_authenticate) and request.headers.get("Authorization") != self._authorization:
            self._reject(401)
        if issuing:
            self._check_company(self._members(request))
            label = "".join(secrets.choice(string.ascii_uppercase) for _ in range(32))
            self._labels.add(label)
            return json_reply({"keylabel": label})
        segments = self._segments(request)
        v2 = segments[0] == "V2" and len(segments) > 2
        label, *command = segments[v2:]
        if label not in self._labels:
            self._reject(400, "keylabel not found")
        forms = {("Sign",): "Plain", ("Sign", "Hash"): "Hash", ("Sign", "JWS"): "JWS"}
        if request.method == "POST" and tuple(command) in forms:
            return self._signature(label, forms[tuple(command)], self._members(request), url_safe if v2 else standard)
        return self._information(label, "/".join(command) if request.method == "GET" else "")
