"""``rksv verify``, ``inspect`` and ``import``."""

from __future__ import annotations

import sys
from dataclasses import asdict

import click

import rksv
from rksv._internal import files
from rksv._internal.text import clipped, counted, printable
from rksv.cli.frame import (
    INVALID,
    TEST_KEY,
    json_option,
    register_options,
    save,
    say,
    say_json,
    say_rows,
    signer_option,
    store_option,
    tell,
    warn,
)
from rksv.errors import InputError, InvalidExportError

_keys_option = click.option(
    "--keys", multiple=True, metavar="KEYS",
    help="A key container, a certificate or public key in PEM or DER, or an AES key in Base64. May be repeated.",
)  # fmt: skip


language_option = click.option(
    "--language", type=click.Choice(["de", "en"]), default="de", show_default=True, help="The page's language."
)


def finding_line(finding: rksv.Finding, with_file: bool = False) -> str:
    number = f" (receipt {clipped(finding.number, 60)})" if finding.number else ""
    place = f"{finding.position}{number}{f' in {finding.file}' if with_file and finding.file else ''}"
    severity = "accepted fault" if finding.accepted else finding.severity
    return f"{severity} at {place}: {printable(finding.message)} [{finding.code}]"


def _finding_lines(report: rksv.Report) -> list[str]:
    from rksv.audit.report import overview_of

    overview = overview_of(report)
    with_file = len(overview.files) + len(overview.unchecked.files) > 1
    return [finding_line(finding, with_file) for finding in report.findings]


@click.command()
@click.argument("exports", metavar="[DEP]...", nargs=-1)
@_keys_option
@click.option("--partial", is_flag=True, help="The export is of a period, and need not begin with the start receipt.")
@click.option("--roots", multiple=True, metavar="FILE", help="Certificates must lead to one of these. May be repeated.")
@click.option("--html", metavar="FILE", help="Also write the report as a page for a business owner or tax adviser.")
@language_option
@register_options
@json_option
def verify(
    exports: tuple[str, ...],
    keys: tuple[str, ...],
    partial: bool,
    roots: tuple[str, ...],
    html: str | None,
    language: str,
    store: str,
    register_id: str | None,
    as_json: bool,
) -> None:
    """Audit any maker's DEP-7 export or list of QR texts.

    Several files, a folder or a ZIP archive are one chain, in any order. With none, the store is audited.
    """
    if html and any(files.same_file(html, each) for each in (*exports, *keys, *roots)):
        raise InputError(f"the page would replace {printable(html)}, which is being read")
    if exports:
        report = rksv.verify(exports, keys=keys, partial=partial, roots=roots, register=register_id)
    else:
        from rksv.register.auditing import verify_store

        report = verify_store(store, register_id, keys, roots)
    if html:
        from rksv.render.audit_page import audit_page

        save(html, audit_page(report, language))
    say_json(report.to_dict()) if as_json else _report_text(report)
    sys.exit(0 if report.valid else INVALID)


def _report_text(report: rksv.Report) -> None:
    for line in _finding_lines(report):
        say(line)
    accepted = sum(finding.accepted for finding in report.findings)
    old = f" {counted(accepted, 'accepted fault')}," if accepted else ""
    errors = sum(finding.severity == "error" for finding in report.findings)
    say(
        f"{'Valid' if report.valid else 'NOT VALID'}: {counted(report.receipts, 'receipt')},"
        f" {counted(errors, 'error')},{old} {counted(len(report.findings) - errors - accepted, 'warning')}."
        f" Checked {counted(report.signatures_checked, 'signature')} and {counted(report.counters_checked, 'counter')}."
    )
    for item in report.unchecked:
        say(f"Not checked: {item}.")


@click.command()
@click.argument("code", metavar="CODE_OR_FILE")
@_keys_option
@json_option
def inspect(code: str, keys: tuple[str, ...], as_json: bool) -> None:
    """Explain one QR text, OCR text, JWS or photo.

    With --keys it checks the signature and decrypts the counter. The status is 1 if anything is wrong.
    """
    from rksv.audit import inspection, verifying

    facts = inspection.inspect(inspection.text_of(code), verifying.load_keys(keys) if keys else None)
    findings = facts.pop("findings")
    if as_json:
        say_json({**facts, "findings": list(map(asdict, findings))})
    else:
        rows = {name: value for name, value in facts.items() if name not in ("valid", "amounts", "signed")}
        say_rows({name.capitalize(): value for name, value in (rows | (facts["amounts"] or {})).items()})
        for finding in findings:
            say(f"{finding.severity}: {printable(finding.message)} [{finding.code}]")
    sys.exit(0 if facts["valid"] else INVALID)


@click.command("import")
@click.argument("exports", metavar="DEP...", nargs=-1, required=True)
@click.option(
    "--keys",
    multiple=True,
    required=True,
    metavar="KEYS",
    help="The key container, or certificates and the AES key. May be repeated.",
)
@click.option("--accept-findings", is_flag=True, help="Continue a chain that has old faults, and record them.")
@signer_option
@store_option
def import_(
    exports: tuple[str, ...], keys: tuple[str, ...], accept_findings: bool, signer: str | None, store: str
) -> None:
    """Continue a chain that another till made.

    The export is verified and stored byte for byte. If the store has the register already, it
    catches up with the export, and --signer is not needed.
    """
    try:
        with rksv.Register.take_over(
            store, exports, keys=keys, signer=signer, accept_findings=accept_findings
        ) as register:
            state = register.status()
    except InvalidExportError as refusal:
        for line in _finding_lines(refusal.report):
            tell(line)
        raise
    say(
        f"{printable(state.register)} has {counted(state.receipts, 'receipt')} in the store.\n"
        "No other till may sign for it now."
    )
    if state.test:
        warn(TEST_KEY)


COMMANDS = [verify, inspect, import_]
