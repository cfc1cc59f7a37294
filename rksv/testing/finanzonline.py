"""FinanzOnline's session and cash-register services."""

from __future__ import annotations

import re
import secrets
from collections.abc import Iterable
from itertools import cycle
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from cryptography import x509

from rksv.testing.server import Clock, Reply, Request, Simulator, error_page
from rksv.testing.tax_office import Record, TaxOffice

_SOAP = "http://schemas.xmlsoap.org/soap/envelope/"
_NAMESPACES = {
    "session": "https://finanzonline.bmf.gv.at/fon/ws/session",
    "rkdb": "https://finanzonline.bmf.gv.at/rkdb",
}
_ITEM = {"se": "zertifikatsseriennummer ", "kasse": "kassenidentifikationsnummer ", "ggs": "art_ob ob (zusatz_ob )?"}
_ROOT_CHECK = "VERIFICATION_FROM_CASHBOX"
_PACKET = "(fastnr )?paket_nr ts_erstellung "
_RECORD = "satznr (kundeninfo )?"
#: Each element's children, as a pattern over their names.
_SEQUENCES = {
    "loginRequest": "tid benid pin herstellerid ",
    "logoutRequest": "tid benid id ",
    "rkdbRequest": "tid benid id art_uebermittlung (erzwinge_asynchron )?(status_kasse|status_see|status_ggs|rkdb) ",
    "rkdb": _PACKET + r"(belegpruefung |((?:registrierung|ausfall|wiederinbetriebnahme)_\w+ )\3*)",
    "status_see": _PACKET + "satznr " + _ITEM["se"],
    **{f"status_{kind}": _PACKET + "satznr " + _ITEM[kind] for kind in ("kasse", "ggs")},
    **{f"ausfall_{kind}": _RECORD + name + "(ausfall|ausserbetriebnahme) " for kind, name in _ITEM.items()},
    **{f"wiederinbetriebnahme_{kind}": _RECORD + name + "ende_ausfall " for kind, name in _ITEM.items()},
    "registrierung_se": _RECORD + "art_se vda_id (zertifikatsseriennummer|zertifikat) ",
    "registrierung_kasse": _RECORD + _ITEM["kasse"] + "(anmerkung )?benutzerschluessel ",
    "registrierung_ggs": _RECORD + _ITEM["ggs"] + "art_se_ggs (public_key|zertifikat) ",
    "belegpruefung": _RECORD + "beleg ",
    "ausfall": "begruendung beginn_ausfall ",
    "ausserbetriebnahme": "begruendung ",
}
_VALUES = {
    **dict.fromkeys(("paket_nr", "satznr"), r"[1-9]\d{0,8}"),
    **dict.fromkeys(
        ("ts_erstellung", "beginn_ausfall", "ende_ausfall"), r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?(Z|[-+]\d\d:\d\d)?"
    ),
    **dict.fromkeys(("id", "kundeninfo", "kassenidentifikationsnummer"), ".{1,50}"),
    "tid": "[0-9A-Za-z]{8,12}",
    "benid": ".{5,12}",
    "pin": ".{5,128}",
    "herstellerid": "[0-9A-Za-z]{10,24}",
    "art_uebermittlung": "T|P",
    "erzwinge_asynchron": "true|false|1|0",
    "fastnr": r"\d{9}",
    "art_se": "SIGNATURKARTE|EIGENES_HSM|HSM_DIENSTLEISTER",
    "art_se_ggs": "EIGENES_HSM|SW_GGS",
    "art_ob": "UID|GLN|FASTNR",
    "ob": ".{1,14}",
    "zusatz_ob": ".{1,10}",
    "vda_id": "[A-Z]{2}[1-9][0-9]?",
    "zertifikatsseriennummer": "[0-9A-Fa-f]{1,50}",
    "zertifikat": "[\n 0-9a-zA-Z+/=]+",
    "public_key": "[-\n 0-9a-zA-Z+/=]+",
    "anmerkung": ".{1,256}",
    "begruendung": "[1-9][0-9]?",
    "benutzerschluessel": "[0-9a-zA-Z+/]{43}=",
    "beleg": "(?=.{100,1000}$)(_[^_]+){13}",
}
_SENTENCES = {
    "STATE_CASHBOX": "Die Registrierkasse war zur Zeit des Belegs nicht in Betrieb.",
    "STATE_SIGDEVICE": "Die Signatureinheit war zur Zeit des Belegs nicht in Betrieb.",
    "TIMEOFRECEIPT_WITHIN_PERIOD": "Die Zeit des Belegs liegt in der Zukunft.",
    "B5": "Der Zeitpunkt liegt vor der letzten Änderung des Status.",
    "B38": "Der Beleg war mehrmals fehlerhaft und wird vorerst nicht mehr geprüft.",
}


def _sentence(code: str) -> str:
    """The wording is ours; what matters is that there is one, and where it stands."""
    return "" if code == "0" else _SENTENCES.get(code, f"Die Anfrage wurde abgelehnt ({code}).")


def _local(element: ElementTree.Element) -> str:
    return element.tag.rpartition("}")[2]


def _leaves(element: ElementTree.Element, namespace: str) -> Record:
    """Raises ``ValueError`` for what the ministry's schemas do not allow."""
    name, text = _local(element), element.text or ""
    children = "".join(f"{_local(child)} " for child in element)
    pattern, value = (_SEQUENCES[name], children) if name in _SEQUENCES else (_VALUES.get(name, "(?!)"), text)
    if element.tag != f"{{{namespace}}}{name}" or not re.fullmatch(pattern, value):
        raise ValueError(f"the element {name} is not valid here")
    found = {name: text}
    if name == "zertifikatsseriennummer":
        found["serial"] = str(int(text, 16 if element.get("hex") in ("true", "1") else 10))
    for child in element:
        found |= _leaves(child, namespace)
    return found


def _envelope(content: str, status: int = 200) -> Reply:
    text = (
        f'<?xml version="1.0" encoding="UTF-8"?><S:Envelope xmlns:S="{_SOAP}"><S:Body>{content}</S:Body></S:Envelope>'
    )
    return Reply(status, text.encode(), "text/xml; charset=utf-8")


def _soap_fault(code: str, text: str) -> Reply:
    return _envelope(
        f"<S:Fault><faultcode>S:{code}</faultcode><faultstring>{escape(text)}</faultstring></S:Fault>", 500
    )


def _tags(**children: object) -> str:
    return "".join(f"<f:{name}>{content}</f:{name}>" for name, content in children.items())


class FinanzOnlineSimulator(Simulator):
    """Keeps separate state for test mode and production, and judges a receipt by the state at its own time.

    ``certificates`` (DER) are those that it can look up by serial, as the real service does at a provider.
    """

    FAULTS = (*Simulator.FAULTS, "maintenance", "soap-fault")
    _BASE = "/fonws/ws"
    participant, user, pin, maker = "1000000001", "webuser1", "simulated-pin", "ATU00000000"

    def __init__(
        self, *, certificates: Iterable[bytes] = (), port: int = 0, tls: bool = False, clock: Clock | None = None
    ) -> None:
        directory = {each.serial_number: each for each in map(x509.load_der_x509_certificate, certificates)}
        self._offices = {"T": TaxOffice(False, directory), "P": TaxOffice(True, directory)}
        self._sessions: set[str] = set()
        self._failed_logins = 0
        self._id_lengths = cycle((24, 25))
        super().__init__(port=port, tls=tls, clock=clock)

    def expire_sessions(self) -> None:
        self._sessions.clear()

    def _answer(self, request: Request) -> Reply:
        namespace = _NAMESPACES.get(request.path.removeprefix(self._BASE + "/"))
        if request.method != "POST" or namespace is None:
            return error_page(404)
        if self._active_fault == "soap-fault":
            return _soap_fault("Server", "Internal error")
        action = request.headers.get("SOAPAction", "").strip('"')
        try:
            if b"<!" in request.body or request.headers.get_content_type() != "text/xml":
                raise ValueError("not plain text/xml")
            (message,) = ElementTree.fromstring(request.body).iterfind(f"{{{_SOAP}}}Body/*")
            if _local(message) != f"{action}Request" or (action == "rkdb") != namespace.endswith("rkdb"):
                raise ValueError("the SOAPAction does not fit")
            fields = _leaves(message, namespace)
            if action == "logout" and not re.fullmatch("[0-9A-Za-z]{10,24}", fields["id"]):
                raise ValueError("the element id is not valid here")
            content = self._rkdb(message[-1], fields) if action == "rkdb" else self._session(action, fields)
        except (ValueError, ElementTree.ParseError, RecursionError) as error:
            return _soap_fault("Client", f"Validation error: {error}")
        return _envelope(f'<f:{action}Response xmlns:f="{namespace}">{content}</f:{action}Response>')

    def _session(self, action: str, fields: Record) -> str:
        if self._active_fault == "maintenance":
            return _tags(id="", rc=-2) if action == "login" else _tags(rc=-2)
        if action == "logout":
            known = fields["id"] in self._sessions
            self._sessions.discard(fields["id"])
            return _tags(rc=0 if known else -1)
        if self._failed_logins >= 3:
            return _tags(id="", rc=-5)
        if (fields["tid"], fields["benid"], fields["pin"]) != (self.participant, self.user, self.pin):
            self._failed_logins += 1
            return _tags(id="", rc=-4, msg="Die Zugangsdaten sind ungültig.")
        self._failed_logins = 0
        session = secrets.token_hex(13)[: next(self._id_lengths)]
        self._sessions.add(session)
        return _tags(id=session, rc=0)

    def _rkdb(self, body: ElementTree.Element, fields: Record) -> str:
        office = self._offices[fields["art_uebermittlung"]]
        records = [each for each in body if len(each)] or [body]
        if self._active_fault == "maintenance" or fields["id"] not in self._sessions:
            code, more = "-2" if self._active_fault == "maintenance" else "-1", ""
        else:
            outcomes = [self._carry_out(office, each) for each in records]
            deferred = len(records) > 1 or fields.get("erzwinge_asynchron") in ("true", "1")
            code, more = ("0", "") if deferred else outcomes[0]
        result = _tags(satznr=fields["satznr"], rkdbMessage=_tags(rc=code, msg=_sentence(code))) + more
        return _tags(paket_nr=fields["paket_nr"], ts_erstellung=self._now().isoformat(), result=result)

    def _carry_out(self, office: TaxOffice, element: ElementTree.Element) -> tuple[str, str]:
        record, now = _leaves(element, _NAMESPACES["rkdb"]), self._now().replace(microsecond=0)
        action, _, kind = _local(element).partition("_")
        if action == "belegpruefung":
            code, failed = office.check(record["beleg"], now)
            if failed:  # the sentence for people is on the root, and the leaf has none
                return code, self._check(_ROOT_CHECK, "FAIL", _sentence(failed), self._check(failed, "FAIL"))
            return code, self._check(_ROOT_CHECK, "PASS") if code == "0" else ""
        if action != "status":
            return office.register(kind, record, now) if action == "registrierung" else office.change(
                action, kind, record, now
            ), ""
        item = office.item(kind, record)
        if isinstance(item, str):
            return item, ""
        registered, changed = (item.changes[at].time.isoformat(timespec="milliseconds") for at in (0, -1))
        # These three alone have no namespace.
        children = _tags(ts_registrierung=registered, status=item.status, ts_status=changed)
        return "0", _tags(abfrage_ergebnis=children.replace("f:", ""))

    def _check(self, name: str, state: str, sentence: str = "", inner: str = "") -> str:
        node = _tags(
            verificationId=name,
            version=1,
            verificationName=name,
            verificationState=state,
            **({"verificationResultDetailedMessage": sentence} if sentence else {}),
            verificationTimestamp=self._now().isoformat(),
        )
        return _tags(verificationResultList=_tags(verificationResult=node + inner))
