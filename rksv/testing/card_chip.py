"""What the chip of an A-Trust card answers. It shares no table with the signer."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple


class Model(NamedTuple):
    atr: str
    folder: str = "DF01"
    certificate_file: str = "C000"
    pin_reference: int = 0x8A
    atr_after_reset: str | None = None


MODELS = {
    "ACOS": Model("3BBF11008131FE45455041" + "00" * 12 + "F1", "DF70", "C002", 0x81),
    "CardOS 5.3": Model("3BDF18008131FE588031905241016405C903AC73B7B1D444", pin_reference=0x81),
    "ACOS-ID 2.1": Model(
        "3BDF96FF910131FE4680319052410264050200AC73D622C017",
        atr_after_reset="3BDF18FF910131FE4680319052410264050200AC73D622C099",
    ),
    "ACOS-ID 3": Model("3BDF97008131FE4680319052410364050201AC73D622C0F8"),
    "ACOS-ID 4.1": Model("3BDF97008131FE4680319052410464050401AC73D622C0F9"),
}


def status(word: int) -> bytes:
    return word.to_bytes(2, "big")


class Chip:
    """Where the sources leave a choice it is strict: each signature needs the PIN, and the steps their order."""

    def __init__(
        self, generation: str, pin: str, tries: int, tells_tries: bool, sign: Callable[[bytes], bytes]
    ) -> None:
        self.pin = pin
        self.tries_left = self._tries = tries
        self.certificate: bytes | None = None
        self._model = MODELS[generation]
        self._is_acos = generation == "ACOS"
        self._tells_tries = tells_tries
        self._sign = sign
        self.reset()

    def reset(self, warm: bool = False) -> None:
        self.atr = bytes.fromhex((warm and self._model.atr_after_reset) or self._model.atr)
        self._enter("3F00")

    def _enter(self, folder: str) -> None:
        self._folder = folder
        self._file: bytes | None = None
        self.lock()

    def lock(self) -> None:
        self._is_verified = self._has_key = False
        self._digest: bytes | None = None

    def answer(self, command: bytes) -> bytes:
        if len(command) < 4:
            return status(0x6700)
        if command[0]:
            return status(0x6E00)
        handlers = {0xA4: self._select, 0xB0: self._read, 0x20: self._verify, 0x22: self._set_key, 0x2A: self._perform}
        if command[1] not in handlers:
            return status(0x6D00)
        return handlers[command[1]](int.from_bytes(command[2:4], "big"), command[4:])

    def _select(self, parameters: int, body: bytes) -> bytes:
        if parameters != 0x000C:
            return status(0x6B00)
        if len(body) != 3 or body[0] != 2:
            return status(0x6700)
        name = body[1:].hex().upper()
        if name == "3F00" or (self._folder, name) == ("3F00", self._model.folder):
            self._enter(name)
        elif (self._folder, name) == (self._model.folder, self._model.certificate_file) and self.certificate:
            self._file = self.certificate + bytes(37)  # the file may be longer than what it holds
        else:
            return status(0x6A82)
        return status(0x9000)

    def _read(self, offset: int, body: bytes) -> bytes:
        if len(body) != 1:
            return status(0x6700)
        if self._file is None:
            return status(0x6986)
        if offset >= len(self._file):
            return status(0x6A86)
        size = body[0] or 256
        part = self._file[offset : offset + size]
        return part + status(0x9000 if len(part) == size else 0x6282)

    def _verify(self, reference: int, body: bytes) -> bytes:
        if (self._folder, reference) != (self._model.folder, self._model.pin_reference):
            return status(0x6A00)
        if (len(body), body[:1]) != (9, b"\x08") and (body or not self._tells_tries):
            return status(0x6700)
        if not self.tries_left:
            return status(0x6983)
        if body:
            self._is_verified = body[1:] == self._pin_block()
            self.tries_left = self._tries if self._is_verified else self.tries_left - 1
        return status(0x9000 if self._is_verified else 0x63C0 + self.tries_left)

    def _pin_block(self) -> bytes:
        if self._is_acos:
            return self.pin.encode() + bytes(8 - len(self.pin))
        nibbles = [2, len(self.pin), *map(int, self.pin), *[15] * (14 - len(self.pin))]
        return bytes(16 * high + low for high, low in zip(nibbles[::2], nibbles[1::2], strict=True))

    def _set_key(self, parameters: int, body: bytes) -> bytes:
        if not self._is_acos:
            return status(0x6D00)
        if (self._folder, parameters, body.hex()) != (self._model.folder, 0x41B6, "06840188800144"):
            return status(0x6A88)
        self._has_key = True
        return status(0x9000)

    def _perform(self, parameters: int, body: bytes) -> bytes:
        if self._is_acos and not self._has_key:
            return status(0x6F05)
        if self._is_acos and parameters == 0x9081:
            if len(body) != 33 or body[0] != 32:
                return status(0x6700)
            self._digest = body[1:]
            return status(0x9000)
        if parameters != 0x9E9A:
            return status(0x6B00)
        if (len(body), body[:1]) != ((1, b"\0") if self._is_acos else (34, b"\x20")):
            return status(0x6700)
        if not self._is_verified:
            return status(0x6982)
        digest = self._digest if self._is_acos else body[1:33]
        if digest is None:
            return status(0x6F03)
        self._is_verified, self._digest = False, None
        return self._sign(digest) + status(0x9000)
