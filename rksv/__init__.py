"""Sign, store, export and verify Austrian cash-register (RKSV) receipts.

Public are the names here and in the ``__all__`` of ``rksv.qr``, ``rksv.signers`` and its modules,
``rksv.finanzonline`` and ``rksv.testing``.
"""

import logging
from importlib import import_module
from typing import TYPE_CHECKING

from rksv.errors import (
    ClockError,
    ConflictError,
    CredentialsError,
    InputError,
    InvalidExportError,
    RefusedError,
    RksvError,
    StoreError,
    UnavailableError,
)
from rksv.version import VERSION

# Type checkers and bundlers follow these imports. At run time a name is loaded when it is first used.
if TYPE_CHECKING:
    from rksv import qr
    from rksv import signers as signers
    from rksv.audit.report import Finding, Report
    from rksv.audit.verifying import verify
    from rksv.batch.signing import Batch
    from rksv.chain.state import ChainState, step
    from rksv.duties.duty import Due
    from rksv.maintenance.results import Maintenance
    from rksv.maintenance.running import maintain
    from rksv.receipt.business import Business
    from rksv.receipt.lines import Line
    from rksv.receipt.model import Receipt
    from rksv.receipt.sale import Sale
    from rksv.register.backup import backup
    from rksv.register.register import Register
    from rksv.register.restoring import restore
    from rksv.register.status import Status
    from rksv.register.totals import Totals, Turnover
else:
    _HOMES = {
        "Batch": "batch.signing",
        "Business": "receipt.business",
        "ChainState": "chain.state",
        "Due": "duties.duty",
        "Finding": "audit.report",
        "Line": "receipt.lines",
        "Maintenance": "maintenance.results",
        "Receipt": "receipt.model",
        "Register": "register.register",
        "Report": "audit.report",
        "Sale": "receipt.sale",
        "Status": "register.status",
        "Totals": "register.totals",
        "Turnover": "register.totals",
        "backup": "register.backup",
        "maintain": "maintenance.running",
        "restore": "register.restoring",
        "step": "chain.state",
        "verify": "audit.verifying",
    }

    def __getattr__(name: str) -> object:
        if name in ("finanzonline", "qr", "signers", "testing"):
            return import_module(f"rksv.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module 'rksv' has no attribute {name!r}")
        return globals().setdefault(name, getattr(import_module(f"rksv.{_HOMES[name]}"), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__version__ = VERSION
__all__ = [
    "Batch",
    "Business",
    "ChainState",
    "ClockError",
    "ConflictError",
    "CredentialsError",
    "Due",
    "Finding",
    "InputError",
    "InvalidExportError",
    "Line",
    "Maintenance",
    "Receipt",
    "RefusedError",
    "Register",
    "Report",
    "RksvError",
    "Sale",
    "Status",
    "StoreError",
    "Totals",
    "Turnover",
    "UnavailableError",
    "backup",
    "maintain",
    "qr",
    "restore",
    "step",
    "verify",
]

logging.getLogger("rksv").addHandler(logging.NullHandler())
