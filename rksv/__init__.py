"""Sign, store, export and verify Austrian cash-register (RKSV) receipts.

Public are the names here and in the ``__all__`` of ``rksv.qr``, ``rksv.signers`` and its modules,
``rksv.finanzonline`` and ``rksv.testing``.
"""

import logging

from rksv import qr
from rksv.dep.report import Finding, Report
from rksv.dep.verifying import verify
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
from rksv.receipt.model import Receipt
from rksv.receipt.sale import Sale
from rksv.register.backup import backup
from rksv.register.register import Register
from rksv.register.state import ChainState, step
from rksv.register.status import Due, Status
from rksv.version import VERSION

__version__ = VERSION
__all__ = [
    "ChainState",
    "ClockError",
    "ConflictError",
    "CredentialsError",
    "Due",
    "Finding",
    "InputError",
    "InvalidExportError",
    "Receipt",
    "RefusedError",
    "Register",
    "Report",
    "RksvError",
    "Sale",
    "Status",
    "StoreError",
    "UnavailableError",
    "backup",
    "qr",
    "step",
    "verify",
]

logging.getLogger("rksv").addHandler(logging.NullHandler())
