"""Logging in, and sending one request in a session."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element

from rksv._internal import files
from rksv._internal.text import clipped
from rksv.errors import CredentialsError, InputError, RefusedError, UnavailableError
from rksv.finanzonline import return_codes, soap
from rksv.finanzonline.answers import Answer, own_words, read_result

if TYPE_CHECKING:
    from rksv._internal.transport import Transport

_SESSION = "https://finanzonline.bmf.gv.at/fon/ws/session"
_RKDB = "https://finanzonline.bmf.gv.at/rkdb"
_CREDENTIALS = (
    ("participant id (Teilnehmer-Identifikation)", "[0-9A-Za-z]{8,12}", "8 to 12 letters or digits"),
    ("user id (Benutzer-Identifikation)", "[0-9A-Za-z]{5,12}", "5 to 12 letters or digits"),
    ("PIN", ".{5,128}", "5 to 128 characters"),
    ("software maker's VAT id", "[0-9A-Za-z]{10,24}", "10 to 24 letters or digits"),
)


class Session:
    def __init__(self, transport: Transport, participant: str, user: str, pin: str, maker: str) -> None:
        for value, (what, pattern, form) in zip((participant, user, pin, maker), _CREDENTIALS, strict=True):
            if not isinstance(value, str) or not re.fullmatch(pattern, value):
                raise InputError(f"FinanzOnline's {what} must be {form}")
        self.transport = transport
        self._who = (("tid", participant), ("benid", user))
        self._pin, self._maker = pin, maker
        self._id: str | None = None
        self._refusal: str | None = None

    def login(self) -> None:
        if self._refusal:
            raise CredentialsError(self._refusal)
        self._id = None
        reply, _ = self._post(
            "session", "login", _SESSION, (*self._who, ("pin", self._pin), ("herstellerid", self._maker))
        )
        code, session_id = clipped(reply.findtext("rc", "").strip(), 12), reply.findtext("id", "").strip()
        if code == "0" and re.fullmatch("[!-~]{10,50}", session_id):
            self._id = session_id
            return
        if code in ("0", ""):
            raise self._garbled()
        try_again = code in return_codes.TRY_AGAIN
        message = f"FinanzOnline login: {return_codes.explain(code, return_codes.SESSION, try_again)}"
        message += own_words([reply.findtext("msg", "")])
        if try_again:
            raise UnavailableError(message)
        self._refusal = message  # users are locked after a few failed logins
        raise CredentialsError(message)

    def logout(self) -> None:
        session_id, self._id = self._id, None
        # Real ids have up to 25 characters, but the schema of the logout takes 24. A longer one is left to expire.
        if session_id and re.fullmatch("[0-9A-Za-z]{10,24}", session_id):
            self._post("session", "logout", _SESSION, (*self._who, ("id", session_id)))

    def send(self, fields: soap.Fields, secret: str = "") -> Answer:
        """Logs in if need be, and once more if the session has expired."""
        answer = self._send(fields, secret)
        if answer.code == "-1":
            self._id = None
            answer = self._send(fields, secret)
        return answer

    def _send(self, fields: soap.Fields, secret: str) -> Answer:
        if self._id is None:
            self.login()
        reply, xml = self._post("rkdb", "rkdb", _RKDB, (*self._who, ("id", self._id), *fields), secret)
        results = reply.findall("result")
        answer = read_result(results[0], xml) if len(results) == 1 else None
        if answer is None:
            raise self._garbled()
        return answer

    def _post(
        self, path: str, action: str, namespace: str, fields: soap.Fields, secret: str = ""
    ) -> tuple[Element, str]:
        def hidden(text: str) -> str:
            for each in filter(None, (self._pin, self._id, secret)):
                text = text.replace(each, "...")
            return text

        transport = self.transport
        headers = {"Content-Type": "text/xml; charset=utf-8", "SOAPAction": f'"{action}"'}
        request = soap.envelope(f"{action}Request", namespace, fields)
        status, body = transport.request("POST", f"{transport.base}/{path}", request, headers, repeatable=False)
        reply = soap.content(body)
        if reply is not None and reply.tag == "Fault":
            detail = clipped(hidden(" ".join(" ".join(reply.itertext()).split())))
            ours = reply.findtext("faultcode", "").strip().endswith("Client")
            raise (RefusedError if ours else UnavailableError)(f"{transport.name} sent a SOAP fault: {detail}")
        if status != 200:
            raise transport.failure(status)
        if reply is None or reply.tag != f"{action}Response":
            raise self._garbled()
        for sentence in (*reply.iter("msg"), *reply.iter("verificationResultDetailedMessage")):
            sentence.text = hidden(sentence.text or "")
        return reply, hidden(files.decode(body) or "")

    def _garbled(self) -> UnavailableError:
        return UnavailableError(f"{self.transport.name} sent something other than the expected answer; try again later")
