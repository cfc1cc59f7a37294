"""The audit of files."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

from rksv._internal import files, pem
from rksv._internal.text import clipped, quoted
from rksv.audit.auditor import Auditor
from rksv.audit.container import AES_KEY, MAP
from rksv.audit.keyring import Keyring
from rksv.audit.merging import Merger, Part, survey
from rksv.audit.report import Report, amended, overview_of
from rksv.audit.rules import Clock
from rksv.audit.sources import Contents, Inputs, Source, contents, listed, source_of
from rksv.dep.parser import Parsed
from rksv.dep.reader import GROUPS, NoExport
from rksv.errors import InputError

_ENOUGH_TO_TELL = 2**16


class Audited(NamedTuple):
    report: Report
    starts_midway: bool
    #: The files leave it open which receipt is the last.
    end_in_doubt: bool


def load_keys(keys: Inputs | None, roots: Inputs | None = None, keyring: Keyring | None = None) -> Keyring:
    keyring = keyring or Keyring()
    with ExitStack() as stack:
        for source in (source_of(each, stack) for each in listed(keys)):
            keyring.add_file(source.small_content(), source.name)
        for source in (source_of(each, stack) for each in listed(roots)):
            if not (found := pem.certificates(source.small_content())):
                raise InputError(f"{source.name} holds no certificate in PEM or DER")
            keyring.roots += found
    return keyring


def _mentions(source: Source, *words: str) -> bool:
    head = source.head(_ENOUGH_TO_TELL).replace(b"\0", b"")  # so that UTF-16 reads as ASCII
    return any(word.encode() in head for word in words)


def _part(source: Source) -> Part | None:
    """None for a file in a folder or archive that is no export. A damaged export is refused: it may be the newest."""
    try:
        part = survey(source)
    except InputError as error:
        if not source.found or (not isinstance(error, NoExport) and _mentions(source, GROUPS, "_R1-", "eyJhbGci")):
            raise
        return None
    return part if not source.found or part.register or _mentions(source, GROUPS) else None


def _of_one_register(parts: list[Part], register: str | None) -> list[Part]:
    examples = {part.register: part.source.name for part in parts if part.register}
    if register in examples:
        return [part for part in parts if part.register in (register, "")]
    known = clipped(", ".join(f"{quoted(each)} in {name}" for each, name in examples.items()), 600)
    if len(examples) > 1 and any(part.source.found for part in parts):
        raise InputError(f"the files are of several registers; name one register, or its files: {known}")
    return parts


def _parts(found: Contents, keyring: Keyring, register: str | None) -> list[Part]:
    surveyed = {source: _part(source) for source in found.sources}
    parts = _of_one_register([part for part in surveyed.values() if part], register)
    if not parts:
        names = [each.name for each in found.sources] + found.passed_over
        raise InputError(
            f"there is no DEP-7 export or list of codes among the files: {clipped(', '.join(names)) or 'none'}"
        )
    others = [source for source, part in surveyed.items() if part not in parts]
    containers = [each for each in others if _is_container(each)]
    if len({each.small_content() for each in containers}) == 1 and not (keyring.aes_key or keyring.has_public_keys()):
        keyring.add_file(containers[0].small_content(), containers[0].name, from_export=True)
    in_use = {container.name for container in keyring.containers}
    found.passed_over.extend(source.name for source in others if source.name not in in_use)
    for part in parts:
        for certificates in part.certificates:
            keyring.add_from_export(certificates.certificate, certificates.issuers)
    return parts


def _is_container(source: Source) -> bool:
    return _mentions(source, AES_KEY, MAP) and (files.decode(source.head(_ENOUGH_TO_TELL)) or "").lstrip()[:1] == "{"


def audit_files(
    exports: Inputs,
    keyring: Keyring,
    clock: Clock,
    *,
    partial: bool = False,
    register: str | None = None,
    tap: Callable[[Iterator[Parsed]], Iterator[Parsed]] = iter,
) -> Audited:
    """``tap`` passes on every receipt of the chain, in order."""
    if not (exports := listed(exports)):
        raise InputError("no export was named")
    with ExitStack() as stack:
        found = contents(exports, stack)
        parts = _parts(found, keyring, register)
        auditor = Auditor(keyring, partial=partial, clock=clock)
        for container in keyring.containers:
            for flaw in container.flaws:
                message = f"the ministry's verifier cannot read {container.name}: {flaw}"
                auditor.findings.add("key-container", 1, "", message, message, file=container.name)
        merger = Merger(parts, auditor.findings)
        report = auditor.run(tap(merger.receipts()))
        described = (*found.archives, *(part.source.described(part.count) for part in parts))
    overview = overview_of(report)
    unchecked = overview.unchecked._replace(files=tuple(found.passed_over))
    findings = (replace(each, file=each.file or merger.file_at(each.position)) for each in report.findings)
    report = amended(report, findings, overview._replace(files=described, unchecked=unchecked))
    return Audited(report, auditor.starts_midway, merger.in_doubt)


def verify(
    exports: Inputs,
    *,
    keys: Inputs | None = None,
    partial: bool = False,
    roots: Inputs | None = None,
    register: str | None = None,
) -> Report:
    """Audit DEP-7 exports or lists of codes: paths, binary file objects, folders or ZIP archives.

    Several files are one chain, in any order, and may overlap. If they are of several registers,
    ``register`` chooses one. ``keys`` are key containers, certificates or public keys in PEM or DER, or
    an AES key in Base64. ``partial`` allows a period with no start receipt. With ``roots``, certificates
    must lead to one of them. Faults are findings; ``InputError`` is for a file that cannot be read at all.
    """
    return audit_files(exports, load_keys(keys, roots), time.time, partial=partial, register=register).report
