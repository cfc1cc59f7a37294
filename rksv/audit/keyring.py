"""The keys that an audit has, and how far each can be trusted."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from rksv._internal import files, pem
from rksv._internal.pem import UNREADABLE
from rksv._internal.text import quoted
from rksv.audit.container import Container, Key, decoded, key_of, keys_in, read_container
from rksv.errors import InputError
from rksv.receipt.identity import CLOSED_SYSTEM, Identity

_MAX_PATH = 8


class Lookup(NamedTuple):
    """The keys that may have signed under a serial."""

    keys: tuple[Key, ...] = ()
    decimal: bool = False


def _hex(serial: str) -> str:
    return serial.lower().lstrip("0")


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
        self.containers: list[Container] = []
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

    def add_file(self, data: bytes, name: str, from_export: bool = False) -> None:
        """A key container, certificates or public keys in PEM or DER, or an AES key in Base64."""
        text = (files.decode(data) or "").strip("\0 \t\r\n")
        if text.startswith("{"):
            container = read_container(data, text, name)
            self.containers.append(container)
            self._by_id |= {key_id: key._replace(from_export=from_export) for key_id, key in container.keys.items()}
            if container.aes_key:
                self._set_aes_key(container.aes_key, name)
        elif re.fullmatch(r"[A-Za-z0-9+/_-]{43}=?", text):
            self._set_aes_key(text, name)
        elif keys := keys_in(data):
            self._given += keys
        else:
            raise InputError(f"{name} is no key container, certificate, public key or AES key")

    def _set_aes_key(self, text: object, name: str) -> None:
        key = decoded(text) if isinstance(text, str) else b""
        if len(key) != 32:
            raise InputError(f"{name}: the AES key must be 32 bytes, written as 44 characters of Base64")
        if self.aes_key not in (None, key):
            raise InputError(f"{name} holds another AES key than the file before it; a register has one")
        self.aes_key = key

    def add_from_export(self, certificate: str, issuers: Iterable[str]) -> None:
        if certificate not in self._exported:
            found = pem.certificates(certificate.encode(errors="replace"))
            self._exported[certificate] = key_of(found[0], True) if found else Key(None, None, True)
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

    def why_missing(self, provider: str, serial: str) -> str:
        if unusable := self.look_up(provider, serial).keys:
            return unusable[0].flaw or "its key is unreadable or not P-256"
        return "; ".join(["no certificate or key was given for it", *self.holdings()])

    def holdings(self) -> list[str]:
        return [container.holdings() for container in self.containers[:3]]

    def why_wrong(self, provider: str, serial: str) -> str | None:
        """Only for a failed signature: in the ministry's own samples, ids are not the certificates' serials."""
        key = self._by_id.get(serial)
        if key and key.certificate and key.container_id and provider != CLOSED_SYSTEM:
            actual = key.certificate.serial_number
            if _hex(serial) not in (f"{actual:x}", str(actual)):
                return f"the certificate under that id in the key container has another serial, {actual:x}"
        return None

    def quirk(self, provider: str, serial: str, key: Key) -> str | None:
        """Why the ministry's verifier would not take this key from its container."""
        if key.container_id is None:
            return None
        if key.container_id != serial:
            return f"the key container has it under the id {quoted(key.container_id)}, and the two must be spelt alike"
        if (provider == CLOSED_SYSTEM) == bool(key.certificate):
            return f"the key container must hold a {'bare public key' if key.certificate else 'certificate'} for it"
        return key.flaw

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
