"""An A-Trust card in software, for a reader in memory or for vpcd, the virtual reader of a real pcscd."""

from __future__ import annotations

import re
import socket
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import ClassVar

from rksv._internal.text import quoted
from rksv.errors import InputError, UnavailableError
from rksv.signers.card import CardSigner
from rksv.signers.card_readers import Link
from rksv.testing.card_chip import MODELS, Chip, status
from rksv.testing.pki import SigningKey

_POWER_OFF, _POWER_ON, _RESET, _GET_ATR = b"\0", b"\1", b"\2", b"\4"


class CardSimulator:
    """Cards of one ``name`` and generation have the same key. ``commands`` holds the latest thousand."""

    GENERATIONS: ClassVar[tuple[str, ...]] = tuple(MODELS)
    FAULTS: ClassVar[tuple[str, ...]] = (
        *("hang", "pulled", "lost-answer", "reset", "broken"),
        *("short-signature", "long-signature", "wrong-key"),
    )

    def __init__(
        self,
        generation: str = "ACOS-ID 4.1",
        *,
        pin: str = "123456",
        name: str = "card",
        tries: int = 10,
        tells_tries: bool = True,
    ) -> None:
        if generation not in MODELS:
            raise InputError(f"the generation {quoted(generation)} is none of {', '.join(MODELS)}")
        if not re.fullmatch("[0-9]{4,8}" if generation == "ACOS" else "[0-9]{4,12}", pin) or not 0 < tries < 16:
            raise InputError("a card has a PIN of 4 to 12 digits (ACOS: 8), and 1 to 15 tries")
        self.uri, self.secret = "card:", pin
        self.commands: deque[bytes] = deque(maxlen=1000)
        #: How many PINs it was sent, right or wrong.
        self.pins_received = 0
        self._chip = Chip(generation, pin, tries, tells_tries, lambda digest: self._key.sign(digest))
        self._name = f"{name} {generation}"
        self._renewals = -1
        self.renew()
        self._changed = threading.Condition()
        self._fault: str | None = None
        self._fault_only, self._fault_times = b"", 0.0
        self._is_inserted = True
        self._connection: socket.socket | None = None

    @property
    def serial(self) -> str:
        return f"{self._key.serial:x}"

    @property
    def tries_left(self) -> int:
        return self._chip.tries_left

    def signer(self, pin: str | None = None, *, timeout: float = 10) -> CardSigner:
        """The real card signer, with this card in a reader in memory. It needs neither pyscard nor PC/SC."""
        return CardSigner(self.secret if pin is None else pin, timeout=timeout, _readers=_MemoryReader(self))

    def renew(self, *, p256: bool = True) -> None:
        """Give it a new key, certificate and serial."""
        self._renewals += 1
        self._key = SigningKey(f"{self._renewals} {self._name}", p256)
        self._chip.certificate = self._key.certificate

    def insert(self, vpcd: int | socket.socket | None = None) -> None:
        """Put it back into the reader in memory, or into vpcd: that is a port of 127.0.0.1, or a socket to it."""
        self.remove()
        connection = socket.create_connection(("127.0.0.1", vpcd)) if isinstance(vpcd, int) else vpcd
        with self._changed:
            self._chip.reset()
            self._is_inserted, self._connection = True, connection
        if connection is not None:
            threading.Thread(target=self._serve, args=(connection,), name="rksv card simulator", daemon=True).start()

    def remove(self) -> None:
        with self._changed:
            connection, self._connection, self._is_inserted = self._connection, None, False
            self._changed.notify_all()
        if connection is not None:
            with suppress(OSError):
                connection.shutdown(socket.SHUT_RDWR)

    def fail(self, fault: str, *, times: int | None = None, only: str = "") -> None:
        """Switch on one of ``FAULTS``, or a status word such as ``"6A88"``, for commands that begin with ``only``."""
        if fault not in self.FAULTS and not re.fullmatch("[69][0-9A-F]{3}", fault):
            raise InputError(f"the fault {quoted(fault)} is no status word, and none of {', '.join(self.FAULTS)}")
        if not re.fullmatch("(?:[0-9A-Fa-f]{2})*", only):
            raise InputError("only is the beginning of a command, in hexadecimal")
        with self._changed:
            self._fault, self._fault_times = fault, float("inf") if times is None else times
            self._fault_only = bytes.fromhex(only or ("002A9E9A" if fault.endswith(("signature", "key")) else ""))
            self._changed.notify_all()

    def recover(self) -> None:
        with self._changed:
            self._fault = None
            self._changed.notify_all()

    def close(self) -> None:
        self.remove()

    def __enter__(self) -> CardSimulator:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _answer(self, command: bytes) -> bytes:
        """Empty if there is none."""
        with self._changed:
            if not self._is_inserted:
                return b""
            self.commands.append(command)
            self.pins_received += command[1:2] == b"\x20" and len(command) > 5
            fault = self._fault if self._fault_times > 0 and command.startswith(self._fault_only) else None
            self._fault_times -= fault is not None
            if fault == "hang":
                connection = self._connection
                self._changed.wait()
                if not self._is_inserted or connection is not self._connection:
                    return b""
            elif fault == "pulled":
                self.remove()
                return b""
            elif fault == "reset":
                self._chip.lock()
            elif fault == "broken":
                return status(0x6581)
            elif fault and fault not in self.FAULTS:
                return bytes.fromhex(fault)
            return _spoiled(self._chip.answer(command), fault)

    def _serve(self, connection: socket.socket) -> None:
        with suppress(OSError), connection:
            while message := _receive(connection, int.from_bytes(_receive(connection, 2), "big")):
                if message in (_POWER_OFF, _POWER_ON, _RESET):
                    with self._changed:
                        self._chip.reset(warm=message == _RESET)
                    continue
                # vpcd takes an empty answer for a card that has left, so a lost one arrives as a stray byte.
                answer = self._chip.atr if message == _GET_ATR else self._answer(message) or b"\0"
                connection.sendall(len(answer).to_bytes(2, "big") + answer)


def _spoiled(answer: bytes, fault: str | None) -> bytes:
    if fault == "lost-answer":
        return b""
    if fault == "short-signature":
        return answer[1:]
    if fault == "long-signature":
        return answer + status(0x9000)
    if fault == "wrong-key":
        return SigningKey("a stranger").sign(bytes(32)) + status(0x9000)
    return answer


def _receive(connection: socket.socket, size: int) -> bytes:
    data = b""
    while len(data) < size:
        # vpcd writes length and message apart, so a delayed acknowledgement would cost each command 40 ms.
        if hasattr(socket, "TCP_QUICKACK") and connection.family == socket.AF_INET:
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
        if not (part := connection.recv(size - len(data))):
            return b""
        data += part
    return data


class _MemoryReader:
    def __init__(self, card: CardSimulator) -> None:
        self._card = card
        # Signers take turns by a reader's name, so each card needs its own.
        self._name = f"Simulated reader {id(card):x}"

    def cards(self) -> dict[str, bytes | None]:
        return {self._name: self._card._chip.atr if self._card._is_inserted else None}  # noqa: SLF001

    @contextmanager
    def link(self, reader: str) -> Iterator[Link]:
        atr = self.cards()[reader]
        if atr is None:
            raise UnavailableError("the card was taken out")
        yield Link(atr, self._card._answer)  # noqa: SLF001
