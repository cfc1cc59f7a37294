"""From a URI's scheme to its signer."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from rksv.errors import InputError
from rksv.signers.contract import Signer
from rksv.signers.uri import SignerURI

ENTRY_POINT_GROUP = "rksv.signers"
_MODULES = {
    "software": "software",
    "atrust-online": "atrust_online",
    "atrust-hsm": "atrust_hsm",
    "atrust-seal": "atrust_seal",
    "csc": "csc",
    "pkcs11": "pkcs11",
}


def _factory(scheme: str) -> Any:
    if scheme in _MODULES:
        return import_module(f"rksv.signers.{_MODULES[scheme]}").from_uri
    from importlib.metadata import entry_points

    installed = entry_points(group=ENTRY_POINT_GROUP)
    if scheme not in installed.names:
        raise InputError(f"there is no signer '{scheme}'; choose from {', '.join([*_MODULES, *installed.names])}")
    return installed[scheme].load()


def build_signer(uri: SignerURI) -> Signer:
    signer: Signer = _factory(uri.scheme)(uri)
    return signer


def open_signer(uri: str, *, secret: str | None = None) -> Signer:
    """The signer that a URI names. This sends nothing.

    Raises ``InputError`` for a bad URI and ``CredentialsError`` if its secret is missing.
    """
    return build_signer(SignerURI(uri, secret))
