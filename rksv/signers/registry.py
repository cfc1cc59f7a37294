"""From a URI's scheme to its signer."""

from __future__ import annotations

from typing import Any

from rksv.errors import InputError
from rksv.signers.contract import Signer
from rksv.signers.uri import SignerURI

ENTRY_POINT_GROUP = "rksv.signers"
_SCHEMES = ("software", "atrust-online", "atrust-hsm", "atrust-seal", "csc", "card", "pkcs11")


def _factory(scheme: str) -> Any:
    # Each back end loads when it is used, by an import statement so that bundlers such as PyInstaller find it.
    match scheme:
        case "software":
            from rksv.signers import software

            return software.from_uri
        case "atrust-online":
            from rksv.signers import atrust_online

            return atrust_online.from_uri
        case "atrust-hsm":
            from rksv.signers import atrust_hsm

            return atrust_hsm.from_uri
        case "atrust-seal":
            from rksv.signers import atrust_seal

            return atrust_seal.from_uri
        case "csc":
            from rksv.signers import csc

            return csc.from_uri
        case "card":
            from rksv.signers import card

            return card.from_uri
        case "pkcs11":
            from rksv.signers import pkcs11

            return pkcs11.from_uri
    from importlib.metadata import entry_points

    installed = entry_points(group=ENTRY_POINT_GROUP)
    if scheme not in installed.names:
        raise InputError(f"there is no signer '{scheme}'; choose from {', '.join([*_SCHEMES, *installed.names])}")
    return installed[scheme].load()


def build_signer(uri: SignerURI) -> Signer:
    signer: Signer = _factory(uri.scheme)(uri)
    return signer


def open_signer(uri: str, *, secret: str | None = None) -> Signer:
    """The signer that a URI names. This sends nothing.

    Raises ``InputError`` for a bad URI and ``CredentialsError`` if its secret is missing.
    """
    return build_signer(SignerURI(uri, secret))
