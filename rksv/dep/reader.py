"""Reading other makers' exports and lists of codes, as a stream."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple, TextIO

from rksv._internal import files, jsonstream
from rksv._internal.files import Path
from rksv._internal.jsonstream import Events, members, skip
from rksv._internal.text import printable
from rksv.errors import InputError

GROUPS, RECEIPTS = "Belege-Gruppe", "Belege-kompakt"
CERTIFICATE, ISSUERS = "Signaturzertifikat", "Zertifizierungsstellen"
_MAX_ISSUERS = 20


class Certificates(NamedTuple):
    """A group's own account of its signer, in Base64."""

    certificate: str
    issuers: tuple[str, ...]


class NotText(NamedTuple):
    """Something else where a receipt should be."""

    kind: str


class AnyForm(str):
    """From a plain list, where a receipt may be QR text, OCR text or a JWS."""

    __slots__ = ()


Item = str | NotText | Certificates


def read(path: Path) -> Iterator[Item]:
    """Receipts in their order, and each group's certificates where that group ends."""
    name = printable(path)
    with files.open_text(path) as file:
        first = file.read(4096).lstrip()[:3]
        file.seek(0)
        if first.startswith(("{", "[")):
            events = jsonstream.events(file, name)
            yield from _document(events, name)
            for _ in events:  # so that anything after the end is noticed
                pass
        elif re.match(r'"?(_R|ey)', first):
            yield from _lines(file, name)
        else:
            raise InputError(f"{name} is {'neither a DEP-7 export nor a list of codes' if first else 'empty'}")


def _lines(file: TextIO, name: str) -> Iterator[Item]:
    for line in files.lines(file, name):
        if text := line.strip().strip('"'):
            yield AnyForm(text)


def _strings(events: Events) -> Iterator[str | NotText]:
    for event, value in events:
        if event == "string":
            yield value
        elif event == "end_array":
            return
        else:
            skip(events, event)
            yield NotText(event.removeprefix("start_").replace("map", "object"))


def _document(events: Events, name: str) -> Iterator[Item]:
    if next(events)[0] == "start_array":
        yield from (AnyForm(each) if isinstance(each, str) else each for each in _strings(events))
        return
    found = False
    hint = ""
    for member, event, _ in members(events):
        if member != GROUPS:
            hint = "; it looks like a key container" if member == "base64AESKey" else hint
            skip(events, event)
            continue
        if found or event != "start_array":
            raise InputError(f'{name} must have "{GROUPS}" once, and as a list')
        found = True
        for number, (opening, _) in enumerate(events, 1):
            if opening == "end_array":
                break
            if opening != "start_map":
                raise InputError(f"{name}: group {number} is not an object")
            yield from _group(events, f"{name}: group {number}")
    if not found:
        raise InputError(f'{name} is no DEP-7 export: it has no "{GROUPS}"{hint}')


def _group(events: Events, place: str) -> Iterator[Item]:
    certificate, issuers, lists, others = "", list[str](), 0, False
    for member, event, value in members(events):
        if member == RECEIPTS:
            lists += 1
            if lists > 1 or event not in ("start_array", "null"):
                raise InputError(f'{place} must have "{RECEIPTS}" once, and as a list')
            if event == "start_array":
                yield from _strings(events)
        elif member == CERTIFICATE and event == "string":
            certificate = value
        elif member == ISSUERS and event == "start_array":
            for issuer in _strings(events):
                if isinstance(issuer, str) and len(issuers) < _MAX_ISSUERS:
                    issuers.append(issuer)
        else:
            others = others or event == "start_array"
            skip(events, event)
    if others and not lists:  # receipts under a misspelt name must not pass for an empty group
        raise InputError(f'{place} has no "{RECEIPTS}"')
    if certificate.strip():
        yield Certificates(certificate, tuple(issuers))
