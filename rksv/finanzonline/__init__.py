"""FinanzOnline's cash-register web service. The client has met only a simulator, not the live service."""

from rksv.finanzonline.answers import Answer, Check, FinanzOnlineError
from rksv.finanzonline.client import FinanzOnline
from rksv.finanzonline.reporting import Outcome, confirm, enrol, log, pending, sync
from rksv.finanzonline.sheet import sheet

__all__ = [
    "Answer",
    "Check",
    "FinanzOnline",
    "FinanzOnlineError",
    "Outcome",
    "confirm",
    "enrol",
    "log",
    "pending",
    "sheet",
    "sync",
]
