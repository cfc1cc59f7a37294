"""One method for each thing that FinanzOnline can be told or asked."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import datetime, timezone
from typing import Literal

from rksv._internal.text import quoted
from rksv.errors import InputError, RksvError, UnavailableError
from rksv.finanzonline import return_codes
from rksv.finanzonline.answers import Answer, error_for
from rksv.finanzonline.session import Session
from rksv.finanzonline.soap import Fields
from rksv.receipt import counter, vienna
from rksv.receipt.codes import b64
from rksv.receipt.identity import CLOSED_SYSTEM, KEY_ID, TEST_PROVIDER, Identity, is_test

URL = "https://finanzonline.bmf.gv.at/fonws/ws"
Device = Literal["card", "own-hsm", "provider-hsm", "software"]
OutageReason = Literal["lost", "fault", "other"]
EndReason = Literal["planned", "irreparable"]

_OPEN_DEVICES = {"card": "SIGNATURKARTE", "own-hsm": "EIGENES_HSM", "provider-hsm": "HSM_DIENSTLEISTER"}
_CLOSED_DEVICES = {"own-hsm": "EIGENES_HSM", "software": "SW_GGS"}
_UNIT_REASONS = {"lost": "1", "fault": "2", "other": "99"}
_REGISTER_REASONS = {"lost": "1", "fault": "5", "other": "99"}
_END_REASONS = {"planned": "6", "irreparable": "7"}
_COMPANY_IDS = {"U": "UID", "G": "GLN", "S": "FASTNR"}


class FinanzOnline:
    """A web-service user's access. It works in test mode unless ``production`` is true.

    ``maker`` is the VAT id of the till software's maker. ``tax_number`` is for a tax adviser who
    reports for a client. A unit is named by its serial in hexadecimal, or by a closed system's key id.
    A return code other than 0 raises ``FinanzOnlineError``; after any other ``UnavailableError`` the
    request may or may not have been carried out, and a status query tells which.
    """

    def __init__(
        self,
        participant: str,
        user: str,
        pin: str,
        *,
        maker: str,
        production: bool = False,
        tax_number: str | None = None,
        url: str = URL,
        timeout: float = 30,
        ca: str | None = None,
    ) -> None:
        if type(production) is not bool:
            raise InputError("production must be True or False")
        if tax_number is not None and not re.fullmatch("[0-9]{9}", tax_number):
            raise InputError("the tax number must be 9 digits")
        from rksv._internal.transport import Transport  # requests is slow to load, and maintain may not need it

        self._session = Session(Transport(url, "FinanzOnline", timeout, ca), participant, user, pin, maker)
        self._production = production
        self._tax_number = tax_number
        self._packets = 0

    @property
    def production(self) -> bool:
        return self._production

    def login(self) -> None:
        """Other calls do this when they need to. A refused login is not repeated."""
        self._session.login()

    def logout(self) -> None:
        self._session.logout()

    def register_unit(self, identity: Identity, device: Device) -> Answer:
        if self._production and is_test(identity):
            raise InputError(f"the unit {identity.serial} is a test key, and is never sent to production")
        suffix, name = _unit(identity.serial)
        if identity.provider == CLOSED_SYSTEM:
            kind = ("art_se_ggs", _choice(_CLOSED_DEVICES, device, "a closed system's device"))
            return self._record(f"registrierung_{suffix}", (*name, kind, ("public_key", b64(identity.public_key))))
        provider = "AT9" if identity.provider == TEST_PROVIDER else identity.provider
        if not re.fullmatch("AT[1-9][0-9]?", provider):
            raise InputError(f"FinanzOnline takes no provider id {quoted(provider)}")
        # FinanzOnline cannot look a test certificate up at any provider, so it is sent whole.
        known_by = (("zertifikat", b64(identity.certificate or b"")),) if is_test(identity) else name
        kind = ("art_se", _choice(_OPEN_DEVICES, device, "an open system's device"))
        return self._record("registrierung_se", (kind, ("vda_id", provider), *known_by))

    def report_unit_outage(self, unit: str, began: datetime, reason: OutageReason = "fault") -> Answer:
        return self._outage(*_unit(unit), began, _choice(_UNIT_REASONS, reason, "the reason"))

    def recommission_unit(self, unit: str, ended: datetime) -> Answer:
        return self._recommission(*_unit(unit), ended)

    def decommission_unit(self, unit: str, reason: EndReason = "planned") -> Answer:
        """Cannot be undone."""
        return self._decommission(*_unit(unit), reason)

    def unit_status(self, unit: str) -> Answer:
        suffix, name = _unit(unit)
        return self._query("status_see" if suffix == "se" else "status_ggs", name)

    def register_till(self, register: str, aes_key: str) -> Answer:
        key = b64(counter.parse_key(aes_key))
        return self._record("registrierung_kasse", (*_till(register), ("benutzerschluessel", key)), key)

    def report_till_outage(self, register: str, began: datetime, reason: OutageReason = "fault") -> Answer:
        return self._outage("kasse", _till(register), began, _choice(_REGISTER_REASONS, reason, "the reason"))

    def recommission_till(self, register: str, ended: datetime) -> Answer:
        return self._recommission("kasse", _till(register), ended)

    def decommission_till(self, register: str, reason: EndReason = "planned") -> Answer:
        """Cannot be undone."""
        return self._decommission("kasse", _till(register), reason)

    def till_status(self, register: str) -> Answer:
        return self._query("status_kasse", _till(register))

    def check_receipt(self, code: str) -> Answer:
        """``code`` is the QR text. The tree of results is in ``checks``, also on the error's ``answer``."""
        if not (100 <= len(code) <= 1000 and re.fullmatch("(_[^_]+){13}", code)):
            raise InputError("FinanzOnline checks a receipt's QR text: 13 fields, 100 to 1000 characters")
        if self._production and code.startswith((f"_R1-{TEST_PROVIDER}_", "_R1-AT9_")):
            raise InputError("this receipt was signed with a test key, and is never sent to production")
        answer = self._record("belegpruefung", (("beleg", code),))
        if not answer.checks:  # the acknowledgement of a deferred packet has code 0 too
            raise UnavailableError("FinanzOnline's answer holds no result of the check; try again later")
        return answer

    def close(self) -> None:
        with suppress(RksvError), self._session.transport.call(5):
            self.logout()
        self._session.transport.close()

    def __enter__(self) -> FinanzOnline:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _outage(self, suffix: str, name: Fields, began: datetime, reason: str) -> Answer:
        details = (("begruendung", reason), ("beginn_ausfall", _timestamp(began)))
        return self._record(f"ausfall_{suffix}", (*name, ("ausfall", details)))

    def _recommission(self, suffix: str, name: Fields, ended: datetime) -> Answer:
        return self._record(f"wiederinbetriebnahme_{suffix}", (*name, ("ende_ausfall", _timestamp(ended))))

    def _decommission(self, suffix: str, name: Fields, reason: str) -> Answer:
        details = (("begruendung", _choice(_END_REASONS, reason, "the reason")),)
        return self._record(f"ausfall_{suffix}", (*name, ("ausserbetriebnahme", details)))

    def _send(self, name: str, fields: Fields, secret: str = "") -> Answer:
        self._packets += 1
        now = _timestamp(datetime.now(timezone.utc))
        packet = (("fastnr", self._tax_number), ("paket_nr", self._packets), ("ts_erstellung", now), *fields)
        return self._session.send((("art_uebermittlung", "P" if self._production else "T"), (name, packet)), secret)

    def _record(self, name: str, fields: Fields, secret: str = "") -> Answer:
        # One record for each call: several are processed later, and answered with 0 whatever becomes of them.
        answer = self._send("rkdb", ((name, (("satznr", 1), *fields)),), secret)
        if answer.code != "0":
            raise error_for(answer)
        return answer

    def _query(self, name: str, fields: Fields) -> Answer:
        answer = self._send(name, (("satznr", 1), *fields))
        if answer.code != "0" and answer.code not in return_codes.UNKNOWN_ITEM:
            raise error_for(answer)
        if answer.code == "0" and answer.status is None:
            raise UnavailableError("FinanzOnline's answer holds no status; try again later")
        return answer


def _choice(choices: dict[str, str], given: str, what: str) -> str:
    if given not in choices:
        raise InputError(f"{what} must be one of {', '.join(choices)}")
    return choices[given]


def _timestamp(time: datetime) -> str:
    return vienna.moment(vienna.instants(vienna.to_time(time))[0]).isoformat()


def _till(register: str) -> Fields:
    if not 0 < len(register) <= 50:
        raise InputError("FinanzOnline takes register ids of 1 to 50 characters")
    return (("kassenidentifikationsnummer", register),)


def _unit(unit: str) -> tuple[str, Fields]:
    """The ending of its records' names, and the fields that name it."""
    if re.fullmatch("[0-9A-Fa-f]{1,50}", unit):
        return "se", (("zertifikatsseriennummer", unit),)
    company, _, key = unit[2:].partition("-")
    if not KEY_ID.fullmatch(unit) or len(key) > 10:
        raise InputError(
            f"{quoted(unit)} is neither a serial in hexadecimal nor a key id with up to 10 characters after its dash"
        )
    return "ggs", (("art_ob", _COMPANY_IDS[unit[0]]), ("ob", company), ("zusatz_ob", key))
