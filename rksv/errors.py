"""The errors, divided by what the caller should do about them."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import rksv  # for the public names of two attributes' types; every layer may import this module


class RksvError(Exception):
    """The root of every error that this library raises on purpose."""

    #: When ``sign_many`` fails part-way: the receipts that it had stored by then.
    receipts: tuple[rksv.Receipt, ...] = ()


class InputError(RksvError):
    """Fix the input. Nothing was signed for it."""


class ConflictError(InputError):
    """The number or reference already belongs to a receipt with other content."""


class ClockError(InputError):
    """The machine's clock is far off."""


class InvalidExportError(InputError):
    """An export cannot be taken over because it has errors; ``report`` lists them."""

    report: rksv.Report


class UnavailableError(RksvError):
    """Try later: a signer or service is down. Only this error can lead to an outage receipt."""


class RefusedError(RksvError):
    """A signer or service turned the request down, and waiting will not change that."""


class CredentialsError(RefusedError):
    """Fix the password, PIN or certificate. Refused credentials are not sent again."""


class StoreError(RksvError):
    """Fix the store. Retry a sale with its reference: that never signs it twice."""


def missing_extra(extra: str, purpose: str) -> InputError:
    return InputError(f"{purpose} needs the '{extra}' extra: in a clone of rksv, run pip install \".[{extra}]\"")
