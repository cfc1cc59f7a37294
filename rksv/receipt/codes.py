"""The forms of a well-formed receipt: JWS, QR text, OCR text and the hashes over them."""

from __future__ import annotations

import base64
from binascii import a2b_base64, b2a_base64
from hashlib import sha256
from typing import NamedTuple

HEADER = "eyJhbGciOiJFUzI1NiJ9"  # {"alg":"ES256"} (Z 5)
OUTAGE_WORDS = "Sicherheitseinrichtung ausgefallen"

_TO_URL = bytes.maketrans(b"+/", b"-_")
_FROM_URL = bytes.maketrans(b"-_", b"+/")


def b64(data: bytes) -> str:
    return b2a_base64(data, newline=False).decode()


def b64url(data: bytes) -> str:
    return b2a_base64(data).translate(_TO_URL, b"=\n").decode()


def from_b64url(text: str) -> bytes:
    return a2b_base64(text.encode().translate(_FROM_URL) + b"==")


OUTAGE_SIGNATURE = b64url(OUTAGE_WORDS.encode())  # Z 6
_OUTAGE_ENDING = "." + OUTAGE_SIGNATURE


class Fields(NamedTuple):
    """A payload's fields after its leading underscore (Z 4)."""

    suite: str
    register: str
    number: str
    time: str
    amounts: list[str]
    counter: str
    serial: str
    link: str


def fields_of(payload: str) -> Fields:
    suite, register, number, time, *amounts, counter, serial, link = payload.removeprefix("_").split("_")
    return Fields(suite, register, number, time, amounts, counter, serial, link)


def signing_input(payload: str) -> str:
    return f"{HEADER}.{b64url(payload.encode())}"


def payload_of(jws: str) -> str:
    return from_b64url(jws.split(".")[1]).decode()


def is_signed(jws: str) -> bool:
    return not jws.endswith(_OUTAGE_ENDING)


def hash_prefix(data: bytes) -> str:
    return b2a_base64(sha256(data).digest()[:8], newline=False).decode()


def link(previous: str) -> str:
    """The chain value: over the previous JWS, or the register id for the start receipt (Z 4)."""
    return hash_prefix(previous.encode())


def qr_text(jws: str) -> str:
    """The machine-readable code (Z 12)."""
    _, payload, signature = jws.split(".")
    return f"{from_b64url(payload).decode()}_{b64(from_b64url(signature))}"


def ocr_text(code: str) -> str:
    """The QR text with counter, chain value and signature in Base32 (Z 14)."""
    start, counter, serial, link, signature = code.rsplit("_", 4)
    return "_".join((start, _base32(counter), serial, _base32(link), _base32(signature)))


def _base32(text: str) -> str:
    return base64.b32encode(a2b_base64(text)).decode()


def link_hash(code: str) -> str:
    return b64url(sha256(code.encode()).digest()[:8])
