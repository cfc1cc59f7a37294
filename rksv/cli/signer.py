"""``rksv signer``: looking after signing units."""

from __future__ import annotations

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime, timezone
from typing import TYPE_CHECKING, Any, TypeVar

import click

import rksv
from rksv._internal import files
from rksv._internal.text import printable
from rksv.cli.frame import ask_secret, json_option, register_options, say, say_json, say_rows, tell, warn
from rksv.errors import InputError

if TYPE_CHECKING:
    from rksv.signers import Signer

T = TypeVar("T")
_standby_option = click.option(
    "--standby", is_flag=True, help="The standby signer, whose secret is in RKSV_STANDBY_SECRET."
)
_company_option = click.option("--company", required=True, metavar="ID", help="VAT id, GLN or tax number.")
_email_option = click.option(
    "--email", required=True, metavar="ADDRESS", help="Where A-Trust writes before the certificate expires."
)


@click.group()
def signer() -> None:
    """Check, change and obtain signing units."""


@contextmanager
def _opened(uri: str) -> Iterator[Signer]:
    from rksv.signers.contract import close_signer

    unit = rksv.signers.open_signer(uri)
    try:
        yield unit
    finally:
        close_signer(unit)


def _of_kind(unit: Signer, kind: type[T], scheme: str) -> T:
    if not isinstance(unit, kind):
        raise InputError(f"this needs an {scheme} signer")
    return unit


@signer.command()
@click.argument("uri", required=False)
@_standby_option
@click.option(
    "--tries-restored", is_flag=True, help="A card had one try left, and another program has since taken its PIN."
)
@register_options
@json_option
def check(
    uri: str | None, standby: bool, tries_restored: bool, store: str, register_id: str | None, as_json: bool
) -> None:
    """Ask a signer who it is, and time a test signature.

    Without a URI it checks the register's own. No receipt is made. A good check ends a pause, and
    lifts the lock after two refused secrets.
    """
    from rksv.register.signers import check_uri
    from rksv.signers.check import CheckedAnotherCertificate

    if uri is not None:
        return _show_check(check_uri(uri, store, tries_restored).to_dict(), as_json)
    with rksv.Register.open(store, register_id) as register:
        try:
            _show_check(register.check_signer(standby=standby, tries_restored=tries_restored).to_dict(), as_json)
        except CheckedAnotherCertificate as error:
            _show_check(error.check.to_dict(), as_json)
            raise


def _show_check(facts: dict[str, Any], as_json: bool) -> None:
    if as_json:
        say_json(facts)
    else:
        say_rows(
            {
                "Provider": facts["provider"] + (" (a test key: no legal till)" if facts["test"] else ""),
                "Serial": facts["serial"],
                "Serial, decimal": facts["serial_decimal"],
                "Subject": facts["subject"],
                "Expires": facts["expires"],
                "RKSV OID": {True: "present", False: "missing", None: None}[facts["oid"]],
                "Card": facts.get("generation"),
                "Reader": facts.get("reader"),
                "PIN tries left": facts.get("tries_left"),
                "Test signature": f"valid, in {facts['milliseconds']} ms with any login",
            }
        )
    if facts.get("warning"):
        warn(facts["warning"])
    if facts["expires"] and facts["expires"] < datetime.now(timezone.utc).date().isoformat():
        warn("the certificate has expired; it stays usable only if it was registered before that")


@signer.command("set")
@click.argument("uri", required=False)
@_standby_option
@click.option("--remove", is_flag=True, help="With --standby: have none.")
@register_options
def set_(uri: str | None, standby: bool, remove: bool, store: str, register_id: str | None) -> None:
    """Adopt a new signer or a renewed certificate.

    Without a URI it asks the present signer for its certificate.
    """
    if remove and (uri or not standby):
        raise InputError("--remove goes with --standby and no URI")
    with rksv.Register.open(store, register_id) as register:
        if remove:
            register.set_standby(None)
            say("The register has no standby signer now.")
            return
        uri = uri or register.signer_uri(standby=standby)
        if uri is None:
            raise InputError("this register's signer has no URI; name one")
        (register.set_standby if standby else register.set_signer)(uri)
        status = register.status()
    serial = status.to_dict()["standby" if standby else "signer"]["serial"]
    say(f"The {'standby' if standby else 'signer'} is {serial} now.")
    if any((due.what, due.subject) == ("register-unit", serial) for due in status.due):
        say("A new unit must be registered: `rksv finanzonline sync`.")


@signer.command()
@click.argument("uri", required=False)
@register_options
def password(uri: str | None, store: str, register_id: str | None) -> None:
    """Change an A-Trust online password.

    The new one comes from RKSV_NEW_SECRET or a prompt. Without a URI it is the register's signer.
    """
    from rksv.register.signers import changing_secret
    from rksv.signers.atrust_online import ATrustOnlineSigner

    if uri is None:
        with rksv.Register.open(store, register_id) as register:
            uri = register.signer_uri()
    if uri is None:
        raise InputError("this needs an atrust-online signer")
    with _opened(uri) as unit:
        online = _of_kind(unit, ATrustOnlineSigner, "atrust-online")
        new = os.environ.get("RKSV_NEW_SECRET") or ask_secret("New password", twice=True)
        if not new:
            raise InputError("give the new password in RKSV_NEW_SECRET")
        with changing_secret(online, uri, store):
            online.change_password(new)
    say("The password is changed. Every till that uses this account needs the new one.")


@signer.command("create-account")
@click.argument("uri", metavar="PARTNER_URI")
@_company_option
@_email_option
@click.option("--product", type=click.Choice(["basic", "advanced", "premium"]), default="basic", show_default=True)
@click.option("-o", "--output", required=True, metavar="FILE", help="A new file for the user name and password.")
def create_account(uri: str, company: str, email: str, product: Any, output: str) -> None:
    """Buy a customer's A-Trust online account, as a partner.

    A-Trust tells the password once, so the file for it is made before the order is sent.
    """
    from rksv.signers.atrust_online import ATrustOnlineSigner

    with _opened(uri) as unit:
        partner = _of_kind(unit, ATrustOnlineSigner, "atrust-online")
        try:
            file = files.create_file(output, private=True)
        except OSError as error:
            raise InputError(f"cannot create {printable(output)}: {files.reason(error)}") from None
        try:
            account = partner.create_account(company, email, product)
        except BaseException:
            file.close()
            os.unlink(output)
            raise
        credentials = json.dumps({"user": account.user, "password": account.password})
        try:
            with file:
                file.write(credentials.encode() + b"\n")
                file.flush()
                os.fsync(file.fileno())
        except BaseException as error:
            # The only copy: the screen is a better place for it than none.
            with suppress(Exception):
                say(credentials)
            if not isinstance(error, OSError):
                raise
            raise InputError(f"cannot write {printable(output)}: {files.reason(error)}; save the line above") from None
        files.sync_directory(output)
    say(f"Created the account {printable(account.user)}. Its password is in {printable(output)}, and nowhere else.")


@signer.command()
@click.argument("uri", metavar="APPLIANCE_URI")
@_company_option
@_email_option
def issue(uri: str, company: str, email: str) -> None:
    """Have an A-Trust appliance certify a free key.

    It prints the key's label. The URI needs none: atrust-hsm:?url=https://host/aSignRkHsm&user=NAME
    """
    from rksv.signers.atrust_hsm import ATrustHsmSigner

    with _opened(uri) as unit:
        label = _of_kind(unit, ATrustHsmSigner, "atrust-hsm").issue_certificate(company, email)
        tell(f"Issued a certificate for the key label {printable(label)}.")
        say(printable(label))


COMMANDS = [signer]
