"""Which units share one secret, and so one count of its refusals."""

from __future__ import annotations

import socket
from functools import lru_cache
from urllib.parse import urlsplit

from rksv.errors import InputError
from rksv.signers.uri import SignerURI


@lru_cache(maxsize=1024)
def account_of(uri: str | None) -> str | None:
    """A name for the account or token that a URI logs in to; None if the URI does not tell."""
    try:
        return None if uri is None else _account(SignerURI(uri))
    except (InputError, ValueError):
        return None


def _account(uri: SignerURI) -> str | None:
    host = urlsplit(uri.option("url") or "").netloc.lower().removesuffix(":443")
    if uri.scheme == "atrust-online":
        return f"{uri.scheme} {host.removeprefix('rksv.a-trust.at')} {uri.target}"
    if uri.scheme == "atrust-hsm" and uri.option("user"):
        return f"{uri.scheme} {host} {uri.option('user')}"
    if uri.scheme == "csc":
        return f"{uri.scheme} {host} {uri.target}"
    if uri.scheme == "pkcs11":
        token = sorted(part for part in uri.target.split(";") if part.startswith(("token=", "serial=")))
        # Every card of a make has the same label, so it names a token only on this machine.
        return f"{uri.scheme} {socket.gethostname()} {';'.join(token)}" if token else None
    return None
