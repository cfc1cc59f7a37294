"""Which TLS certificates are trusted. Verification is never switched off."""

from __future__ import annotations

import base64
import os
import re
import ssl
from contextlib import suppress
from typing import Any

import requests.certs
import truststore
from urllib3.util.ssl_match_hostname import CertificateError, match_hostname

from rksv._internal import files
from rksv._internal.text import printable
from rksv.errors import InputError, UnavailableError

#: OpenSSL's codes for a certificate that is not yet valid, or no longer.
OUT_OF_DATE = (9, 10)
_NO_CHECK_TIME = 0x200000  # X509_V_FLAG_NO_CHECK_TIME, which the ssl module does not name
_PEM = re.compile(r"-----BEGIN CERTIFICATE-----([^-]*)-----END CERTIFICATE-----")


class NamedCertificates:
    """The file that a user names as ``ca``: roots, or a server's own certificate, which is then pinned."""

    def __init__(self, path: str) -> None:
        data = files.read_bytes(path)
        self._path = path
        try:
            self._certificates = [base64.b64decode(each) for each in _PEM.findall(files.decode(data) or "")] or [data]
            self.context()
        except (OSError, ValueError):
            raise InputError(f"the ca file {printable(path)} holds no certificates in PEM or DER") from None

    def context(self, *, any_date: bool = False) -> ssl.SSLContext:
        """It checks the chain alone, so ``vouch_for`` must follow the handshake."""
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN | (_NO_CHECK_TIME if any_date else 0)
        self.add_to(context)
        return context

    def add_to(self, context: ssl.SSLContext) -> None:
        try:
            context.load_verify_locations(cadata=b"".join(self._certificates))
        except ssl.SSLError:
            context.load_verify_locations(self._path)  # OpenSSL also reads a form of its own

    def pins(self, connection: Any) -> bool:
        return connection.getpeercert(True) in self._certificates

    def vouch_for(self, connection: Any, host: str) -> None:
        """A pinned certificate may name any host or none. Every other must name this one."""
        if not self.pins(connection):
            with suppress(CertificateError):
                return match_hostname(connection.getpeercert(), host.strip("[]").rstrip("."))
            raise ssl.SSLCertVerificationError(ssl.SSL_ERROR_SSL, "it is not made out to this address")


def default_context() -> ssl.SSLContext:
    """Trusts ``REQUESTS_CA_BUNDLE`` if that is set, and else the system's roots and certifi's."""
    named = os.environ.get("REQUESTS_CA_BUNDLE")
    bundle = named or requests.certs.where()  # type: ignore[attr-defined]
    context = (ssl.SSLContext if named else truststore.SSLContext)(ssl.PROTOCOL_TLS_CLIENT)
    context.hostname_checks_common_name = False
    try:
        context.load_verify_locations(*((None, bundle) if os.path.isdir(bundle) else (bundle,)))
    except OSError as error:
        cause = "it holds no PEM certificates" if isinstance(error, ssl.SSLError) else files.reason(error)
        # Without certifi's file, as in a bundled program, the system's roots still serve.
        if named:
            raise UnavailableError(
                f"cannot read the CA bundle that REQUESTS_CA_BUNDLE names, {printable(bundle)}: {cause}"
            ) from None
    return context
