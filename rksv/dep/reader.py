"""Reading other makers' exports and lists of codes, as a stream."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple, TextIO

from rksv._internal import files, jsonstream
from rksv._internal.jsonstream import Events, members, skip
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


class Oddity(NamedTuple):
    """A departure from the format that leaves the receipts readable."""

    cause: str
    message: str


class GroupEnd(NamedTuple):
    """It follows a group that holds receipts."""

    receipts: int
    first: str | NotText


class NoExport(InputError):
    """The file is something else, and not a damaged export."""


Item = str | NotText | Certificates | Oddity | GroupEnd
_STOPS = "the ministry's verifier stops at that"


def read(file: TextIO, name: str) -> Iterator[Item]:
    """Receipts in their order, and each group's certificates where that group ends."""
    first = file.read(4096).lstrip()[:4]
    file.seek(0)
    if first.startswith(("{", "[")):
        if file.encoding == "cp1252":
            yield Oddity("encoding", f"the file is in Windows-1252 and not UTF-8; {_STOPS}")
        events = jsonstream.events(file, name, padded=True)
        yield from _document(events, name)
        for _ in events:  # so that anything after the end is noticed
            pass
    elif re.match(r'"?(_R|ey)', first):
        yield from _lines(file, name)
    else:
        raise NoExport(f"{name} is {'neither a DEP-7 export nor a list of codes' if first else 'empty'}")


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
        yield from (AnyForm(each.strip()) if isinstance(each, str) else each for each in _strings(events))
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
            if opening == "null":
                yield Oddity("null", f"group {number} is null; {_STOPS}")
            elif opening == "start_map":
                yield from _group(events, name, f"group {number}")
            else:
                raise InputError(f"{name}: group {number} is not an object")
    if not found:
        raise NoExport(f'{name} is no DEP-7 export: it has no "{GROUPS}"{hint}')


def _group(events: Events, name: str, group: str) -> Iterator[Item]:
    certificate, issuers, listed, others, receipts = "", list[str](), "", False, 0
    for member, event, value in members(events):
        if member == RECEIPTS:
            if listed or event not in ("start_array", "null"):
                raise InputError(f'{name}: {group} must have "{RECEIPTS}" once, and as a list')
            listed = event
            strings = _strings(events) if event == "start_array" else iter(())
            if (first := next(strings, None)) is not None:
                receipts = 1
                yield first
                for receipt in strings:
                    receipts += 1
                    yield receipt
                yield GroupEnd(receipts, first)
        elif member == CERTIFICATE and event == "string":
            certificate = value
        elif member == ISSUERS and event == "start_array":
            for issuer in _strings(events):
                if isinstance(issuer, NotText) and issuer.kind in ("array", "object"):
                    yield Oddity("issuer", f'{group} has an {issuer.kind} among its "{ISSUERS}"; {_STOPS}')
                elif isinstance(issuer, str) and len(issuers) < _MAX_ISSUERS:
                    issuers.append(issuer)
        else:
            if member == ISSUERS and event != "null":
                issuers += [value] if event == "string" else []
                given = "as text" if event == "string" else "in another form"
                yield Oddity("issuers", f'{group} gives its issuers, "{ISSUERS}", {given} and not as a list; {_STOPS}')
            elif member == CERTIFICATE and event in ("start_array", "start_map"):
                yield Oddity("certificate", f'{group} does not give its "{CERTIFICATE}" as text; {_STOPS}')
            others = others or event == "start_array"
            skip(events, event)
    if others and not listed:  # receipts under a misspelt name must not pass for an empty group
        raise InputError(f'{name}: {group} has no "{RECEIPTS}"')
    if listed != "start_array":
        yield Oddity("null", f'{group} is empty: its "{RECEIPTS}" is null or missing; {_STOPS}')
    elif not receipts:
        yield Oddity("empty", f"{group} is empty: it holds no receipts")
    if certificate.strip():
        yield Certificates(certificate, tuple(issuers))
