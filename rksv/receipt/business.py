"""Who issues the receipts."""

from __future__ import annotations

import re
from dataclasses import asdict, dataclass

from rksv._internal.text import quoted
from rksv.errors import InputError

MAX_NAME = 200
MAX_ADDRESS = 400
_VAT_ID = re.compile(r"ATU[0-9]{8}|(?!AT)[A-Z]{2}(?=.*[0-9])[0-9A-Z+*]{2,14}")


@dataclass(frozen=True)
class Business:
    """The business (Unternehmer) that a receipt names. ``Register.set_business`` makes one."""

    name: str
    #: It may have several lines.
    address: str | None = None
    vat_id: str | None = None

    def to_dict(self) -> dict[str, str | None]:
        """What ``rksv business --json`` prints."""
        return asdict(self)


def new_business(name: object, address: object, vat_id: object) -> Business:
    checked = _words(name, "business's name", MAX_NAME)
    if checked is None:
        raise InputError("the business needs a name")
    return Business(checked, _words(address, "address", MAX_ADDRESS), _vat_id(vat_id))


def _words(value: object, what: str, limit: int) -> str | None:
    if value is None:
        return None
    if not isinstance(value, str):
        raise InputError(f"the {what} must be a str, not {type(value).__name__}")
    if len(words := value.strip()) > limit:
        raise InputError(f"the {what} {quoted(words)} is longer than {limit} characters")
    if re.search("[\ud800-\udfff]", words):
        raise InputError(f"the {what} {quoted(words)} is no valid Unicode")
    return words if any(char.isprintable() and not char.isspace() for char in words) else None


def _vat_id(value: object) -> str | None:
    if (words := _words(value, "VAT id", MAX_NAME)) is None:
        return None
    compact = re.sub(r"[\s.-]", "", words).upper()
    if not _VAT_ID.fullmatch(compact):
        raise InputError(f"{quoted(words)} is no VAT id (UID); an Austrian one is ATU and 8 digits")
    return compact
