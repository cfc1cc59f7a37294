"""The commands of A-Trust's cards, and what their status words mean."""

from __future__ import annotations

from rksv.errors import CredentialsError, RefusedError, RksvError, UnavailableError
from rksv.signers.card_generations import Generation
from rksv.signers.card_readers import Deadline, Link

DONE, BLOCKED = 0x9000, 0x6983
_FILE_ENDED = (0x6282, 0x6A86, 0x6B00)
_REFUSALS = {
    0x6700: "wrong length",
    0x6883: "a chain of commands is open",
    0x6981: "wrong type of file",
    0x6984: "the file is locked",
    0x6985: "wrong kind of key or PIN",
    0x6986: "no file is selected",
    0x6A00: "no such file or PIN",
    0x6A80: "wrong data",
    0x6A81: "no such function",
    0x6A82: "no such file",
    0x6A86: "wrong parameters",
    0x6A88: "no such key or PIN",
    0x6B00: "wrong parameters",
    0x6D00: "no such instruction",
    0x6E00: "no such class",
    0x6F02: "overflow",
    0x9615: "a plain PIN is forbidden",
}
_LARGEST_OFFSET = 0x7FFF
#: A certificate ends with its issuer's signature, so this much tells it from every other.
_TAIL = 64


def error_for(word: int, step: str) -> RksvError:
    if word == BLOCKED:
        return CredentialsError("the card's PIN or key is blocked (status 6983)")
    if word in _REFUSALS:
        return RefusedError(f"the card refused to {step}: {_REFUSALS[word]} (status {word:04X})")
    # It has lost its state (6982, 6F03, 6F05), which a second attempt cures, or it is breaking down.
    return UnavailableError(f"the card failed to {step} (status {word:04X})")


def tries_in(word: int) -> int | None:
    if word == BLOCKED:
        return 0
    return word & 0xF if word >> 4 == 0x63C else None


class Commands:
    """Talks to one card during one transaction."""

    def __init__(self, link: Link, generation: Generation, deadline: Deadline) -> None:
        self.generation = generation
        self._link = link
        self._deadline = deadline

    def check_time(self) -> None:
        """Once the caller has given up, nothing more is sent, least of all a PIN."""
        if not self._deadline.left():
            raise self._deadline.missed()

    def certificate(self) -> bytes | None:
        """None if the card has none where an RKSV card keeps it."""
        try:
            self._select(self.generation.folder, self.generation.certificate_file)
            data = self._read(0, 4)
            if len(data) < 4 or not data.startswith(b"\x30\x82"):
                return None
            size = 4 + int.from_bytes(data[2:4], "big")
            data += self._read(len(data), size)
        except RefusedError:
            return None
        return data[:size] if len(data) >= size else None

    def still_holds(self, certificate: bytes) -> bool:
        """One read in place of six, which take an ACOS card over a second at its 9600 baud."""
        try:
            self._select(self.generation.folder, self.generation.certificate_file)
            return self._read(len(certificate) - _TAIL, len(certificate)).startswith(certificate[-_TAIL:])
        except RefusedError:
            return False

    def ask_pin_state(self) -> int:
        """Enters the signature folder. The answer is a status word, and asking costs no try."""
        self._select(self.generation.folder)
        return self._send(bytes([0, 0x20, 0, self.generation.pin_reference]))[1]

    def choose_key(self) -> None:
        if self.generation.is_acos:
            self._require(bytes.fromhex("002241B606 840188 800144"), "choose its key")

    def pin_command(self, pin: str) -> bytes:
        if not self.generation.is_acos:
            block = bytes.fromhex(f"2{len(pin):X}{pin}".ljust(16, "F"))
        elif len(pin) <= 8:
            block = pin.encode().ljust(8, b"\0")
        else:
            raise CredentialsError("the PIN of an ACOS card has at most 8 digits; this one was not sent")
        return bytes([0, 0x20, 0, self.generation.pin_reference, 8]) + block

    def status_of(self, command: bytes) -> int:
        return self._send(command)[1]

    def sign(self, digest: bytes) -> bytes:
        if self.generation.is_acos:
            self._require(bytes.fromhex("002A908120") + digest, "take the hash")
            signature = self._require(bytes.fromhex("002A9E9A00"), "sign")
        else:
            signature = self._require(bytes.fromhex("002A9E9A20") + digest + b"\x40", "sign")
        if len(signature) != 64:
            raise UnavailableError(f"the card's signature has {len(signature)} bytes, not 64")
        return signature

    def _select(self, *path: str) -> None:
        for name in ("3F00", *path):
            self._require(bytes.fromhex(f"00A4000C02{name}"), f"select {name}")

    def _read(self, begin: int, end: int) -> bytes:
        """It may return more than was asked for, and less if the file ends."""
        data = b""
        while (offset := begin + len(data)) < min(end, _LARGEST_OFFSET):
            part, word = self._send(b"\x00\xb0" + offset.to_bytes(2, "big") + b"\x00")
            if word == 0x6982:  # it wants a PIN for reading, which no RKSV card does
                break
            if word != DONE and word not in _FILE_ENDED:
                raise error_for(word, "read its certificate")
            if not part:
                break
            data += part
        return data

    def _require(self, command: bytes, step: str) -> bytes:
        data, word = self._send(command)
        if word != DONE:
            raise error_for(word, step)
        return data

    def _send(self, command: bytes) -> tuple[bytes, int]:
        self.check_time()
        answer = self._link.transmit(command)
        if len(answer) < 2:
            raise UnavailableError("the card was taken out or does not answer")
        return answer[:-2], int.from_bytes(answer[-2:], "big")
