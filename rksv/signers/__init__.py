"""Signers. The classes for remote services live in their own modules and are loaded when used."""

from rksv.receipt.identity import Identity
from rksv.signers.contract import Signer
from rksv.signers.registry import open_signer
from rksv.signers.software import SoftwareSigner
from rksv.signers.uri import SignerURI

__all__ = ["Identity", "Signer", "SignerURI", "SoftwareSigner", "open_signer"]
