"""What the FinanzOnline simulator knows and decides, for test mode or for production."""

from __future__ import annotations

import base64
import hashlib
import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from rksv.receipt.vienna import zone

#: A record's leaves by name. A serial is there in decimal, under "serial".
Record = dict[str, str]
OPERATING, FAILED, REGISTERED = "IN_BETRIEB", "AUSFALL", "REGISTRIERT"
_LETTERS = {"UID": "U", "GLN": "G", "FASTNR": "S"}
_UNKNOWN = {"kasse": "B32", "se": "B33", "see": "B33", "ggs": "B34"}
_RECEIPT = re.compile(r"_R1-AT\d+_[^_]+_[^_]+_\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(_-?\d+,\d\d){5}(_[^_]+){4}")
_FUTURE = "TIMEOFRECEIPT_WITHIN_PERIOD"
_RESTING = timedelta(hours=24)


class Change(NamedTuple):
    time: datetime
    status: str


@dataclass
class Item:
    """A till with its AES key, or a unit with its public key."""

    key: bytes | ec.EllipticCurvePublicKey
    provider: str
    #: Its one time line, which begins with the registration. Nothing can be put before the last change.
    changes: list[Change]

    @property
    def status(self) -> str:
        return self.changes[-1].status

    def states_at(self, time: datetime) -> set[str]:
        """On which side the second of a change falls is not known, so it has the states of both."""
        before = [change.status for change in self.changes if change.time < time]
        return {*before[-1:], *(change.status for change in self.changes if change.time == time)}

    def operated_at(self, time: datetime) -> bool:
        states = self.states_at(time)
        return OPERATING in states and FAILED not in states


class Verdict(NamedTuple):
    code: str
    #: The id of the check that the receipt failed.
    failed: str | None = None


class TaxOffice:
    def __init__(self, production: bool, directory: dict[int, x509.Certificate]) -> None:
        self._production = production
        self._directory = directory
        self._items: dict[str, Item] = {}
        self._ended: set[str] = set()
        self._failures: dict[str, list[datetime]] = {}

    def item(self, kind: str, record: Record) -> Item | str:
        """The item, or the code for its absence."""
        return self._items.get(_name(kind, record)) or _UNKNOWN[kind]

    def register(self, kind: str, record: Record, now: datetime) -> str:
        key = self._till_key(record) if kind == "kasse" else self._unit_key(kind, record)
        if isinstance(key, str):
            return key
        name = _name(kind, record)
        if name in self._items:
            return {"kasse": "B1", "se": "B10"}.get(kind) or ("B28" if self._items[name].key == key else "B30")
        self._items[name] = Item(
            key, record.get("vda_id", "AT0"), [Change(now, REGISTERED if kind == "kasse" else OPERATING)]
        )
        self._ended.discard(name)
        return "0"

    def _till_key(self, record: Record) -> bytes | str:
        if not any(item.status == OPERATING and not isinstance(item.key, bytes) for item in self._items.values()):
            return "B7"
        return base64.b64decode(record["benutzerschluessel"])

    def _unit_key(self, kind: str, record: Record) -> ec.EllipticCurvePublicKey | str:
        if record.get("vda_id") == "AT9" and self._production:
            return "999"
        if kind == "se" and record["vda_id"] not in ("AT1", "AT2", "AT3", "AT9"):
            return "36"
        try:
            if "public_key" in record:
                key = serialization.load_der_public_key(base64.b64decode(record["public_key"]))
            elif "zertifikat" in record:
                certificate = x509.load_der_x509_certificate(base64.b64decode(record["zertifikat"]))
                key, record["serial"] = certificate.public_key(), str(certificate.serial_number)
            elif int(record["serial"]) in self._directory:
                key = self._directory[int(record["serial"])].public_key()
            else:
                return "4"
        except ValueError:
            return "30" if "public_key" in record else "9"
        return key if isinstance(key, ec.EllipticCurvePublicKey) else "29"

    def change(self, action: str, kind: str, record: Record, now: datetime) -> str:
        name, item = _name(kind, record), self.item(kind, record)
        if isinstance(item, str):
            return "B6" if name in self._ended and kind != "kasse" else item
        when = record.get("beginn_ausfall") or record.get("ende_ausfall")
        reasons = ("1", "5" if kind == "kasse" else "2", "99") if when else ("6", "7")
        if action == "ausfall" and record["begruendung"] not in reasons:
            return "B35"
        if when is None:
            del self._items[name]
            self._ended.add(name)
            return "0"
        time = datetime.fromisoformat(when.replace("Z", "+00:00"))
        time = time if time.tzinfo else time.replace(tzinfo=zone())
        wanted = FAILED if action == "ausfall" else OPERATING
        if item.status == REGISTERED:
            return "B9" if wanted == FAILED else "B2"
        if time > now:
            return "B21"
        if time < item.changes[-1].time:
            return "B5"
        if item.status == wanted:
            return "B13"
        item.changes.append(Change(time, wanted))
        return "0"

    def check(self, code: str, now: datetime) -> Verdict:
        """A receipt that fails twice within a day is not looked at for the next 24 hours."""
        failures = self._failures.setdefault(code, [])
        if failures and now - failures[-1] >= _RESTING:
            failures.clear()
        if len(failures) > 1:
            return Verdict("B38")
        failed = self._failed_check(code, now)
        if failed is None:
            return Verdict("0")
        if failed != _FUTURE:
            failures.append(now)
        return Verdict("B38") if len(failures) > 1 else Verdict("43", failed)

    def _failed_check(self, code: str, now: datetime) -> str | None:
        if not _RECEIPT.fullmatch(code):
            return "FORMAT"
        _, suite, register, number, time, *amounts, counter, serial, chain, signature = code.split("_")
        try:
            encrypted, raw = (base64.b64decode(each, validate=True) for each in (counter, signature))
            signed_at = datetime.fromisoformat(time).replace(tzinfo=zone())
            unit = self._items.get(f"ggs {serial}" if suite == "R1-AT0" else f"se {int(serial, 16)}")
        except ValueError:
            return "FORMAT"
        till = self._items.get(f"kasse {register}")
        if till is None or not isinstance(till.key, bytes):
            return "EXISTS_CASHBOX"
        # AT100 cannot be registered. It stands for AT9 here, so that a plain SoftwareSigner can be tried out.
        provider = suite.removeprefix("R1-").replace("AT100", "AT9")
        if unit is None or isinstance(unit.key, bytes) or unit.provider != provider:
            return "EXISTS_SIGDEV"
        if signed_at > now:
            return _FUTURE
        if not _verifies(unit.key, code.rpartition("_")[0], raw):
            return "CRYPTO_SIGNATURE"
        iv = hashlib.sha256((register + number).encode()).digest()[:16]
        total = int.from_bytes(Cipher(algorithms.AES(till.key), modes.CTR(iv)).decryptor().update(encrypted), "big")
        is_start = base64.b64decode(chain) == hashlib.sha256(register.encode()).digest()[:8]
        if is_start and total:
            return "CRYPTO_TURNOVER_COUNTER"
        if till.status == REGISTERED:
            if not is_start or set(amounts) != {"0,00"}:
                return "TYPE_OF_RECEIPT_START"
            if FAILED in unit.states_at(signed_at):
                return "STATE_SIGDEVICE"
            till.changes.append(Change(now, OPERATING))
            return None
        # Whether the real service takes a start receipt a second time is unsettled, so this one does not.
        if is_start or not till.operated_at(signed_at):
            return "STATE_CASHBOX"
        return None if unit.operated_at(signed_at) else "STATE_SIGDEVICE"


def _name(kind: str, record: Record) -> str:
    if kind == "kasse":
        return f"kasse {record['kassenidentifikationsnummer']}"
    if kind == "ggs":
        return f"ggs {_LETTERS[record['art_ob']]}:{record['ob']}-{record.get('zusatz_ob', '')}"
    return f"se {record['serial']}"


def _verifies(key: ec.EllipticCurvePublicKey, payload: str, signature: bytes) -> bool:
    parts = (base64.urlsafe_b64encode(each).rstrip(b"=") for each in (b'{"alg":"ES256"}', payload.encode()))
    der = utils.encode_dss_signature(int.from_bytes(signature[:32], "big"), int.from_bytes(signature[32:], "big"))
    try:
        key.verify(der, b".".join(parts), ec.ECDSA(hashes.SHA256()))
    except InvalidSignature:
        return False
    return len(signature) == 64
