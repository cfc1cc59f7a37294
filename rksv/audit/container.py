"""The key container, ``cryptographicMaterialContainer.json``, and what people get wrong in it."""

from __future__ import annotations

import json
import re
from contextlib import suppress
from itertools import islice, starmap
from typing import NamedTuple

from cryptography import x509

from rksv._internal import jsonstream, pem
from rksv._internal.text import quoted
from rksv.errors import InputError
from rksv.receipt.identity import as_p256, public_der

AES_KEY, MAP, VALUE = "base64AESKey", "certificateOrPublicKeyMap", "signatureCertificateOrPublicKey"
_TYPE, _TYPES = "signatureDeviceType", ("CERTIFICATE", "PUBLIC_KEY", None)
_LISTED_IDS = 10


class Key(NamedTuple):
    #: DER; None if the entry is unreadable or not P-256.
    public: bytes | None
    certificate: x509.Certificate | None = None
    from_export: bool = False
    container_id: str | None = None
    #: What is wrong with its entry in a container.
    flaw: str | None = None


class Container(NamedTuple):
    name: str
    aes_key: object
    keys: dict[str, Key]
    #: The names of entries that stand beside the map.
    outside: list[str]
    #: Why the ministry's verifier cannot read the file.
    flaws: list[str]

    def holdings(self) -> str:
        ids = list(map(quoted, self.keys))
        more = f" and {len(ids) - _LISTED_IDS} more" if len(ids) > _LISTED_IDS else ""
        held = f"only the id{'s' * (len(ids) > 1)} {', '.join(ids[:_LISTED_IDS])}{more}" if ids else "no ids"
        stray = f', and the entry {quoted(self.outside[0])} stands outside "{MAP}"' if self.outside else ""
        return f"{self.name} holds {held}{stray}"

    def __repr__(self) -> str:
        return f"<Container {self.name}>"


def _usable(key: object) -> bytes | None:
    p256 = as_p256(key)
    return public_der(p256) if p256 else None


def key_of(certificate: x509.Certificate, from_export: bool = False) -> Key:
    with suppress(*pem.UNREADABLE):
        return Key(_usable(certificate.public_key()), certificate, from_export)
    return Key(None, certificate, from_export)


def keys_in(data: bytes) -> list[Key]:
    return [*map(key_of, pem.certificates(data)), *(Key(_usable(key)) for key in pem.public_keys(data))]


def decoded(value: str) -> bytes:
    """Base64 as the ministry's verifier reads it: up to its padding, and through any foreign character."""
    return pem.any_base64(re.sub(r"[^A-Za-z0-9+/_-]", "", value.partition("=")[0])) or b""


def read_container(data: bytes, text: str, name: str) -> Container:
    flaws = []
    if not text.isascii() and text.encode("cp1252", "ignore") in data:
        flaws.append("it is in Windows-1252 and not UTF-8")
    try:
        content = json.loads(text, strict=False)
    except json.JSONDecodeError as error:
        raise InputError(f"{name} is not valid JSON: {jsonstream.describe(error)}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{name} is not a key container") from None
    try:
        json.loads(text, parse_constant=lambda word: flaws.append(f"JSON has no {word}"))
    except json.JSONDecodeError as error:
        flaws.append(jsonstream.describe(error))
    spelt = {member.lower(): member for member in content}
    aes_key, entries = (content.get(spelt.get(member.lower())) for member in (AES_KEY, MAP))
    outside = [key for key, each in content.items() if key == VALUE or (isinstance(each, dict) and VALUE in each)]
    if not isinstance(entries or {}, dict):
        raise InputError(f'{name} is no key container: "{MAP}" must be an object that has an entry under each id')
    if not spelt.keys() & {AES_KEY.lower(), MAP.lower()}:
        raise InputError(f'{name} is no key container: it needs "{AES_KEY}", or "{MAP}" with the entries inside it')
    flaws += [
        f'{quoted(spelt[each.lower()])} must be spelt "{each}"'
        for each in (AES_KEY, MAP)
        if spelt.get(each.lower(), each) != each
    ]
    flaws += islice(filter(None, starmap(_flaw_of, (entries or {}).items())), _LISTED_IDS)
    keys = {key_id: _entry(entry, name)._replace(container_id=key_id) for key_id, entry in (entries or {}).items()}
    return Container(name, aes_key, keys, outside, flaws)


def _flaw_of(key_id: str, entry: object) -> str | None:
    """The ministry's verifier reads every entry, also one that no receipt needs."""
    if not isinstance(entry, dict):
        return None if entry is None else f"the entry {quoted(key_id)} is no object"
    if entry.get(_TYPE) not in _TYPES:
        return f'the "{_TYPE}" of the entry {quoted(key_id)} must be CERTIFICATE or PUBLIC_KEY'
    nested = [member for member in ("id", VALUE) if isinstance(entry.get(member), list | dict)]
    return f'the "{nested[0]}" of the entry {quoted(key_id)} is no text' if nested else None


def _entry(entry: object, name: str) -> Key:
    value = entry.get(VALUE) if isinstance(entry, dict) else None
    if not entry or (isinstance(entry, dict) and VALUE in entry and not str(value or "").strip()):
        return Key(None, flaw=f"its entry in {name} is empty")
    if not isinstance(value, str):
        return Key(None, flaw=f'its entry in {name} is no object with a text under "{VALUE}"')
    found = keys_in(value.encode(errors="replace")) or keys_in(decoded(value))
    if not found:  # not quoted: it may be a secret in the wrong place
        return Key(None, flaw=f"its entry in {name} is unreadable: it is no certificate or public key in Base64")
    # Java reads a certificate, but no public key, from PEM that is in Base64 once more.
    is_pem = "-----BEGIN" in value or (not found[0].certificate and b"-----BEGIN" in decoded(value))
    if found[0].public and is_pem:
        return found[0]._replace(flaw=f"its entry in {name} must be Base64 alone, without the BEGIN and END lines")
    return found[0]
