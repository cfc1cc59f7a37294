"""FinanzOnline's cash-register web service. The client has met only a simulator, not the live service."""

from rksv.finanzonline.answers import Answer, Check, FinanzOnlineError
from rksv.finanzonline.client import FinanzOnline
from rksv.finanzonline.reporting import Outcome, confirm, deregister_unit, enrol, log, pending, sync
from rksv.finanzonline.sheet import sheet
from rksv.finanzonline.till_failure import till_failed, till_repaired

__all__ = [
    "Answer",
    "Check",
    "FinanzOnline",
    "FinanzOnlineError",
    "Outcome",
    "confirm",
    "deregister_unit",
    "enrol",
    "log",
    "pending",
    "sheet",
    "sync",
    "till_failed",
    "till_repaired",
]
