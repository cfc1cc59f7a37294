"""The rules for register ids, receipt numbers and references."""

from __future__ import annotations

from uuid import UUID

from rksv._internal.text import quoted
from rksv.errors import InputError

Reference = str | int | UUID

MAX_REGISTER_ID = 50  # FinanzOnline's limit
MAX_NUMBER = 200
MAX_REFERENCE = 200
ZERO_PREFIX = "N-"
_MAX_DIGITS = 600  # Python converts at least this many, and a foreign number may have more


def as_text(value: object, what: str) -> object:
    """An int or a UUID stands for its text."""
    if type(value) is int and abs(value) >= 10**_MAX_DIGITS:
        raise InputError(f"the {what} has over {_MAX_DIGITS} digits")
    return str(value) if type(value) is int or isinstance(value, UUID) else value


def _check_text(value: object, what: str, limit: int) -> str:
    if not isinstance(value, str):
        raise InputError(f"the {what} must be text, not {type(value).__name__}")
    if not value:
        raise InputError(f"the {what} is empty")
    if len(value) > limit:
        raise InputError(f"the {what} {quoted(value)} is longer than {limit} characters")
    if not value.isprintable():
        raise InputError(f"the {what} {quoted(value)} holds a control or invisible character")
    if value != value.strip():
        raise InputError(f"the {what} {quoted(value)} begins or ends with a space")
    return value


def _check_field(value: object, what: str, limit: int) -> str:
    text = _check_text(value, what, limit)
    if "_" in text:
        raise InputError(f"the {what} {quoted(text)} holds an underscore, which separates a receipt's fields")
    return text


def check_register_id(value: object) -> str:
    return _check_field(value, "register id", MAX_REGISTER_ID)


def check_reference(value: object) -> str:
    return _check_text(as_text(value, "reference"), "reference", MAX_REFERENCE)


def check_any_number(value: object) -> str:
    return _check_field(as_text(value, "receipt number"), "receipt number", MAX_NUMBER)


def check_number(value: object) -> str:
    """A sale's number."""
    number = check_any_number(value)
    if series_value(number, ZERO_PREFIX):
        raise InputError(f"the receipt number {quoted(number)} is in the series kept for zero receipts")
    return number


def series_value(number: str, prefix: str = "") -> int:
    """The place of a number in the series ``prefix`` + 1, 2, 3, ...; 0 if it is not in it."""
    digits = number[len(prefix) :]
    if digits.isdigit() and digits.isascii() and len(digits) <= _MAX_DIGITS and number.startswith(prefix):
        return int(digits)
    return 0
