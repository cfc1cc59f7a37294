"""The keys that an audit has, and how far each can be trusted."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from rksv._internal import files, pem
from rksv._internal.files import Path
from rksv._internal.pem import UNREADABLE
from rksv._internal.text import printable
from rksv.errors import InputError
from rksv.receipt import counter
from rksv.receipt.identity import CLOSED_SYSTEM, Identity, as_p256, public_der

_MAX_PATH = 8


class Key(NamedTuple):
    #: DER; None if the entry is unreadable or not P-256.
    public: bytes | None
    certificate: x509.Certificate | None = None
    from_export: bool = False


class Lookup(NamedTuple):
    """The keys that may have signed under a serial."""

    keys: tuple[Key, ...] = ()
    decimal: bool = False


def _hex(serial: str) -> str:
    return serial.lower().lstrip("0")


def _usable(key: object) -> bytes | None:
    p256 = as_p256(key)
    return public_der(p256) if p256 else None


def _key_of(certificate: x509.Certificate, from_export: bool = False) -> Key:
    with suppress(*UNREADABLE):
        return Key(_usable(certificate.public_key()), certificate, from_export)
    return Key(None, certificate, from_export)


def _keys_in(data: bytes) -> list[Key]:
    return [*map(_key_of, pem.certificates(data)), *(Key(_usable(key)) for key in pem.public_keys(data))]


def _issued_by(certificate: x509.Certificate, issuer: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(issuer)
    except (InvalidSignature, *UNREADABLE):
        return False
    return True


def _is_authority(certificate: x509.Certificate) -> bool:
    try:
        return certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca
    except (x509.ExtensionNotFound, *UNREADABLE):
        return False


class Keyring:
    def __init__(self) -> None:
        self.aes_key: bytes | None = None
        self.roots: list[x509.Certificate] = []
        self._by_id: dict[str, Key] = {}
        self._given: list[Key] = []
        self._exported: dict[str, Key] = {}
        self._issuers: dict[str, list[x509.Certificate]] = {}
        #: For a serial with several candidates: the one whose signature held.
        self.proven: dict[str, bytes] = {}

    def add_identity(self, identity: Identity) -> None:
        certificates = pem.certificates(identity.certificate) if identity.certificate else [None]
        self._by_id[identity.serial] = Key(identity.public_key, certificates[0])
        self._issuers[identity.serial] = [each for der in identity.chain for each in pem.certificates(der)]

    def add_file(self, path: Path) -> None:
        """A key container, certificates or public keys in PEM or DER, or an AES key in Base64."""
        data, name = files.read_bytes(path), printable(path)
        text = (files.decode(data) or "").strip()
        if text.startswith("{"):
            self._add_container(text, name)
        elif re.fullmatch(r"[A-Za-z0-9+/]{43}=", text):
            self._set_aes_key(text, name)
        elif keys := _keys_in(data):
            self._given += keys
        else:
            raise InputError(f"{name} is no key container, certificate, public key or AES key")

    def _set_aes_key(self, text: str, name: str) -> None:
        try:
            key = counter.parse_key(text)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        if self.aes_key not in (None, key):
            raise InputError(f"{name} holds another AES key than the file before it; a register has one")
        self.aes_key = key

    def _add_container(self, text: str, name: str) -> None:
        try:
            container = json.loads(text)
        except json.JSONDecodeError as error:
            raise InputError(f"{name} is not valid JSON at line {error.lineno}, column {error.colno}") from None
        except (ValueError, RecursionError):
            raise InputError(f"{name} is not a key container") from None
        members = {key.lower(): value for key, value in container.items()}
        entries = members.get("certificateorpublickeymap") or {}
        if not isinstance(entries, dict) or not members.keys() & {"base64aeskey", "certificateorpublickeymap"}:
            raise InputError(f'{name} is no key container: it needs "base64AESKey" or "certificateOrPublicKeyMap"')
        if members.get("base64aeskey"):
            self._set_aes_key(members["base64aeskey"], name)
        for key_id, entry in entries.items():
            value = entry.get("signatureCertificateOrPublicKey") if isinstance(entry, dict) else None
            found = _keys_in(value.encode(errors="replace")) if isinstance(value, str) else []
            self._by_id[key_id] = found[0] if found else Key(None)

    def add_from_export(self, certificate: str, issuers: Iterable[str]) -> None:
        if certificate not in self._exported:
            found = pem.certificates(certificate.encode(errors="replace"))
            self._exported[certificate] = _key_of(found[0], True) if found else Key(None, None, True)
            if found:
                chain = [each for text in issuers for each in pem.certificates(text.encode(errors="replace"))]
                self._issuers.setdefault(f"{found[0].serial_number:x}", chain)

    def has_public_keys(self) -> bool:
        return bool(self._by_id or self._given)

    def look_up(self, provider: str, serial: str) -> Lookup:
        """Keys that the user gave come before those that the export brings."""
        nameless = tuple(key for key in self._given if key.certificate is None or provider == CLOSED_SYSTEM)
        if provider == CLOSED_SYSTEM:
            return Lookup((self._by_id[serial],) if serial in self._by_id else nameless)
        as_hex = _hex(serial)
        as_decimal = f"{int(serial):x}" if serial.isdigit() and len(serial) < 100 else None
        if key := self._by_id.get(serial):
            actual = key.certificate and f"{key.certificate.serial_number:x}"
            return Lookup((key,), actual is not None and actual == as_decimal != as_hex)
        for certified in ([*self._by_id.values(), *self._given], list(self._exported.values())):
            for wanted in filter(None, (as_hex, as_decimal)):
                keys = [key for name, key in self._by_id.items() if _hex(name) == wanted] or [
                    key for key in certified if key.certificate and f"{key.certificate.serial_number:x}" == wanted
                ]
                if keys:
                    return Lookup(tuple(keys), wanted != as_hex)
            if nameless:
                return Lookup(nameless)
        return Lookup()

    def identity(self, provider: str, serial: str) -> Identity | None:
        """For keeping a foreign unit beside its receipts."""
        for key in self.look_up(provider, serial).keys:
            if key.public and key.public == self.proven.get(serial, key.public):
                if key.certificate is None or provider == CLOSED_SYSTEM:
                    return Identity(provider, serial, key.public)
                chain = self._issuers.get(f"{key.certificate.serial_number:x}", [])
                return Identity(provider, serial, key.public, pem.der(key.certificate), tuple(map(pem.der, chain)))
        return None

    def leads_to_a_root(self, certificate: x509.Certificate) -> bool:
        """By signatures alone: a certificate that expired after it was registered stays usable."""
        known = [each for chain in self._issuers.values() for each in chain]
        known += [key.certificate for key in self._given if key.certificate]
        authorities = {each for each in known if _is_authority(each)}
        level = {certificate}
        for _ in range(_MAX_PATH):
            if any(each == root or _issued_by(each, root) for each in level for root in self.roots):
                return True
            level = {issuer for issuer in authorities if any(_issued_by(each, issuer) for each in level)}
            authorities -= level
        return False
