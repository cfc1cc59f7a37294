"""The audit of files."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from rksv._internal import pem
from rksv._internal.text import clipped, quoted
from rksv.audit import leftovers
from rksv.audit.auditor import Auditor
from rksv.audit.keyring import Keyring
from rksv.audit.links import BREAK
from rksv.audit.merging import Merger
from rksv.audit.parts import Part, Shelf
from rksv.audit.report import Finding, Report, amended, overview_of
from rksv.audit.rules import Clock
from rksv.audit.sources import Contents, Inputs, Source, contents, listed, source_of
from rksv.audit.units import signature_holds
from rksv.dep.parser import Parsed
from rksv.dep.reader import GROUPS
from rksv.errors import InputError


class Audited(NamedTuple):
    report: Report
    starts_midway: bool
    #: The files hold different receipts in one place, and both may be real.
    forks: bool
    #: The files whose receipts or groups are in the wrong order.
    disordered: list[str]
    #: The pairs of files of which the second does not continue the first.
    gaps: list[str]
    #: The files that were not read, and hold a receipt later than the chain's last.
    later: list[str]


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


def _surveyed(sources: list[Source], shelf: Shelf) -> list[Part]:
    """Without those files in a folder or archive that are no exports."""
    likely = (each for each in sources if not each.found or leftovers.mentions(each, *leftovers.SIGNS_OF_AN_EXPORT))
    several = len(list(islice(likely, 2))) > 1
    parts, unread = [], []
    for source in sources:
        try:
            part = Part(source, shelf, to_merge=several)
        except InputError as error:
            if not source.found:
                raise
            unread.append((source, error.with_traceback(None)))
        else:
            if not source.found or part.register or leftovers.mentions(source, GROUPS):
                parts.append(part)
    suffixes = {leftovers.suffix_of(part.source) for part in parts}
    for source, reason in unread:
        leftovers.refuse_if_damaged(source, reason, suffixes)
    return parts


def _of_one_register(parts: list[Part], register: str | None) -> list[Part]:
    examples = {part.register: part.source.name for part in parts if part.register}
    if register in examples:
        return [part for part in parts if part.register in (register, "")]
    known = clipped(", ".join(f"{quoted(each)} in {name}" for each, name in examples.items()), 600)
    if len(examples) > 1 and any(part.source.found for part in parts):
        if register:
            raise InputError(f"no file is of the register {quoted(register)}; there are {known}")
        raise InputError(f"the files are of several registers; name one register, or its files: {known}")
    return parts


def _parts(found: Contents, shelf: Shelf, keyring: Keyring, register: str | None) -> tuple[list[Part], list[Source]]:
    """The files of the chain, and the others."""
    parts = _of_one_register(_surveyed(found.sources, shelf), register)
    if not parts:
        names = clipped(", ".join([each.name for each in found.sources] + found.passed_over))
        where = f" among the files: {names}" if names else ": there are no files in the folder or archive"
        raise InputError(f"there is no DEP-7 export or list of codes{where}")
    read = {part.source for part in parts}
    others = [source for source in found.sources if source not in read]
    containers = list(filter(leftovers.is_container, others))
    if len({each.small_content() for each in containers}) == 1 and not (keyring.aes_key or keyring.has_public_keys()):
        keyring.add_file(containers[0].small_content(), containers[0].name, from_export=True)
    in_use = {container.name for container in keyring.containers}
    found.passed_over.extend(source.name for source in others if source.name not in in_use)
    for part in parts:
        for certificates in part.certificates:
            keyring.add_from_export(certificates.certificate, certificates.issuers)
    return parts, others


def _later_receipts(others: list[Source], report: Report) -> Iterator[Finding]:
    for source in others if report.register else ():
        if (time := leftovers.latest_time(source, report.register or "")) > overview_of(report).last_time:
            message = f"{source.name} holds a later receipt, of {time}, but is no export and was not read"
            yield Finding("warning", "export-format", report.receipts, None, message, file=source.name)


def _placed(finding: Finding, merger: Merger, gaps: dict[int, str]) -> Finding:
    if finding.message == BREAK and finding.position in gaps:
        finding = replace(finding, message=f"{BREAK}. Is a file missing between {gaps[finding.position]}?")
    return replace(finding, file=finding.file or merger.file_at(finding.position))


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
        parts, others = _parts(found, Shelf(stack), keyring, register)
        auditor = Auditor(keyring, partial=partial, clock=clock)
        for container in keyring.containers:
            for flaw in container.flaws:
                message = f"the ministry's verifier cannot read {container.name}: {flaw}"
                auditor.findings.add("key-container", 1, "", message, message, file=container.name)
        merger = Merger(parts, lambda receipt: signature_holds(receipt, keyring))
        merger.report_to(auditor.findings)
        report = auditor.run(tap(merger.receipts()))
        described = (*found.archives, *(part.source.described(part.count) for part in parts))
        later = list(_later_receipts(others, report))
    overview, gaps = overview_of(report), merger.gaps()
    unchecked = overview.unchecked._replace(files=tuple(found.passed_over))
    findings = (_placed(each, merger, gaps) for each in (*report.findings, *later))
    report = amended(report, findings, overview._replace(files=described, unchecked=unchecked))
    disordered = [part.source.name for part in parts if part.disorder]
    unread = [each.file for each in later if each.file]
    return Audited(report, auditor.starts_midway, merger.forks, disordered, list(gaps.values()), unread)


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
