"""The encrypted turnover counter (Umsatzzähler, Z 8 and Z 9) and its AES key."""

from __future__ import annotations

import base64
from hashlib import sha256

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from rksv.errors import InputError
from rksv.receipt.amounts import format_cents
from rksv.receipt.codes import b64

SIZES = range(5, 17)
STORNO_MARK = "U1RP"
TRAINING_MARK = "VFJB"


def check_size(size: object) -> int:
    if type(size) is not int or size not in SIZES:
        raise InputError("the turnover counter must have 5 to 16 bytes")
    return size


def check_total(total: int, size: int) -> int:
    limit = 1 << (8 * size - 1)
    if not -limit <= total < limit:
        raise InputError(f"the running total would be {format_cents(total)}, more than a counter of {size} bytes holds")
    return total


def parse_key(key: str | bytes) -> bytes:
    """An AES-256 key from its 32 bytes or their Base64 text."""
    if isinstance(key, bytes) and len(key) == 32:
        return key
    try:
        raw = base64.b64decode(key.strip(), validate=True)
    except (ValueError, AttributeError):
        raw = b""
    if len(raw) != 32:
        raise InputError("the AES key must be 32 bytes, written as 44 characters of Base64")
    return raw


def key_checksum(key: bytes) -> str:
    """What FinanzOnline asks for beside a key that is typed in."""
    return b64(sha256(b64(key).encode()).digest()[:3])


class CounterCipher:
    """AES-256-CTR for one block, which is the IV encrypted and XORed onto the value."""

    def __init__(self, key: bytes) -> None:
        self._encrypt_block = Cipher(algorithms.AES(key), modes.ECB()).encryptor().update

    def keystream(self, register: str, number: str) -> bytes:
        return self._encrypt_block(sha256((register + number).encode()).digest()[:16])

    def encrypt(self, register: str, number: str, total: int, size: int) -> str:
        pad = int.from_bytes(self.keystream(register, number)[:size], "big", signed=True)
        return b64((total ^ pad).to_bytes(size, "big", signed=True))

    def decrypt(self, register: str, number: str, counter: bytes) -> int:
        return unmask(counter, self.keystream(register, number)[: len(counter)])


def unmask(counter: bytes, pad: bytes) -> int:
    return int.from_bytes(counter, "big", signed=True) ^ int.from_bytes(pad, "big", signed=True)
