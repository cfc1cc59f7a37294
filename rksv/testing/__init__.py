"""Simulators of the outside services, on loopback, for testing a till with no account.

They really sign and verify, and share no encoding code with the clients.
"""

from rksv.testing.atrust import ATrustHsmSimulator, ATrustOnlineSimulator
from rksv.testing.card import CardSimulator
from rksv.testing.csc import CscSimulator
from rksv.testing.finanzonline import FinanzOnlineSimulator
from rksv.testing.seal import ATrustSealSimulator

__all__ = [
    "ATrustHsmSimulator",
    "ATrustOnlineSimulator",
    "ATrustSealSimulator",
    "CardSimulator",
    "CscSimulator",
    "FinanzOnlineSimulator",
]
