"""``rksv verify`` and ``rksv inspect``."""

from __future__ import annotations

import sys
from contextlib import closing
from dataclasses import asdict

import click

from rksv import files
from rksv.cli.frame import INVALID, json_option, register_options, say, say_json, say_rows
from rksv.dep import verifying
from rksv.dep.report import Finding, Report
from rksv.errors import InputError
from rksv.register.ledger import Ledger
from rksv.stores import open_store, refuse_store_as_output
from rksv.text import clipped, counted, printable

_keys_option = click.option(
    "--keys", multiple=True, metavar="KEYS",
    help="A key container, a certificate or public key in PEM or DER, or an AES key in Base64. May be repeated.",
)  # fmt: skip


def finding_line(finding: Finding) -> str:
    number = f" (receipt {clipped(finding.number, 60)})" if finding.number else ""
    return f"{finding.severity} at {finding.position}{number}: {printable(finding.message)} [{finding.code}]"


@click.command()
@click.argument("exports", metavar="[DEP]...", nargs=-1)
@_keys_option
@click.option("--partial", is_flag=True, help="The export is of a period, and need not begin with the start receipt.")
@click.option("--roots", multiple=True, metavar="FILE", help="Certificates must lead to one of these. May be repeated.")
@click.option("--html", metavar="FILE", help="Also write the report as a page for a business owner or tax adviser.")
@register_options
@json_option
def verify(
    exports: tuple[str, ...],
    keys: tuple[str, ...],
    partial: bool,
    roots: tuple[str, ...],
    html: str | None,
    store: str,
    register_id: str | None,
    as_json: bool,
) -> None:
    """Audit any maker's DEP-7 export or list of QR texts.

    Several files are one chain, in the order given. With none, the store is audited.
    """
    if html:
        refuse_store_as_output(html)
        if any(files.same_file(html, each) for each in (*exports, *keys, *roots)):
            raise InputError(f"the page would replace {printable(html)}, which is being read")
    if exports:
        report = verifying.verify(exports, keys=keys, partial=partial, roots=roots)
    else:
        from rksv.register.exporting import keyring_of, verify_stored

        with closing(open_store(store)) as opened:
            ledger = Ledger(opened, register_id)
            report = verify_stored(ledger, verifying.load_keys(keys, roots, keyring_of(ledger)))
            if report.valid:
                ledger.read()
    if html:
        from rksv.render.audit_page import audit_page

        with files.write_atomically(html) as file:
            file.write(audit_page(report))
    (_report_json if as_json else _report_text)(report)
    sys.exit(0 if report.valid else INVALID)


def _report_json(report: Report) -> None:
    names = ("valid", "receipts", "register", "signatures_checked", "counters_checked", "unchecked")
    say_json({**{name: getattr(report, name) for name in names}, "findings": list(map(asdict, report.findings))})


def _report_text(report: Report) -> None:
    for finding in report.findings:
        say(finding_line(finding))
    errors = sum(finding.severity == "error" for finding in report.findings)
    say(
        f"{'Valid' if report.valid else 'NOT VALID'}: {counted(report.receipts, 'receipt')},"
        f" {counted(errors, 'error')}, {counted(len(report.findings) - errors, 'warning')}."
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
    from rksv.dep import inspection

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
