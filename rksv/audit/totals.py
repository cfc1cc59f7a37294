"""The audit of the turnover counter (Z 8, Z 9), and the mistakes that tills have made with it."""

from __future__ import annotations

from rksv.audit.findings import Current
from rksv.dep.parser import Parsed
from rksv.receipt.amounts import FIELDS, format_cents
from rksv.receipt.counter import CounterCipher, unmask

_ZERO_FIELD = FIELDS.index("zero")
#: A wrong key decrypts to noise, which is almost never within ten million euros of the truth.
NOISE = 10**9
_WRONG_KEY = "the counter decrypts to noise: the AES key is wrong, or the IV is not made of register id and number"


class Totals:
    """Follows the running total. After a mismatch it accepts either the true sum or the till's."""

    def __init__(self, here: Current, aes_key: bytes | None) -> None:
        self._here = here
        self._cipher = CounterCipher(aes_key) if aes_key else None
        self.compared = 0
        self._matched = False
        self.restart(None)

    def restart(self, total: int | None) -> None:
        """With None, the next counter is taken as it is."""
        self._total = total
        self._drift = self._zero = self._training = self._storno = 0

    def read(self, receipt: Parsed) -> int | None:
        if self._cipher and receipt.counter:
            return self._cipher.decrypt(receipt.register, receipt.number, receipt.counter)
        return None

    def check(self, receipt: Parsed) -> int | None:
        """Returns the receipt's own counter, if it can be read."""
        cents = receipt.cents
        if self._cipher is None or cents is None or not (receipt.kind and receipt.register and receipt.number):
            self.restart(None)
            return None
        amount = sum(cents)
        if receipt.kind == "training":
            self._training += amount
            return None
        self._zero += cents[_ZERO_FIELD]
        if self._total is not None:
            self._total += amount
        if receipt.counter is None:
            self._storno += amount
            return None
        pad = self._cipher.keystream(receipt.register, receipt.number)
        value, total = unmask(receipt.counter, pad[: len(receipt.counter)]), self._total
        self.compared += total is not None
        if value == total:
            self._matched = self._matched or total != 0
            self._drift = 0
            if not -(2**63) <= value < 2**63:
                self._here.find(
                    "amount-format", "the total is beyond 64 bits, which the ministry's verifier fails", "huge"
                )
        elif total is None or (self._drift and value == total + self._drift):
            self.restart(value)
        elif self._mismatch(value, total, self._name(value, total, receipt.counter, pad)) == _WRONG_KEY:
            return None
        return value

    def _mismatch(self, value: int, total: int, mistake: str | None) -> str:
        message = f"the counter is {format_cents(value)}, but the amounts add up to {format_cents(total)}"
        if mistake:
            message = f"{message}: {mistake}"
        else:
            self._drift = value - total
            if not self._matched and abs(value - total) > NOISE:
                message = mistake = _WRONG_KEY
        self._here.find("counter", message, mistake or "", self.compared)
        return message

    def _name(self, value: int, total: int, counter: bytes, pad: bytes) -> str | None:
        size = len(counter)
        if value == total + self._training:
            return "training amounts are counted, and must not be"
        if value == total - self._storno:
            return "storno amounts are not counted, and must be"
        if value == total - self._zero:
            return "the 0 % field is left out, and must be counted"
        if total < 0 and value in (-total, -total - (1 << 8 * size - 1)):
            return "the counter is unsigned; a negative total needs two's complement"
        if value and abs(value * 100 - total) < 100:
            return "the counter is in euros, and must be in cents"
        for width in (8, 16):
            if size < width and (
                value == total >> 8 * (width - size) or unmask(counter, pad[width - size : width]) == total
            ):
                return f"its {size} bytes are cut from the wrong end of {width}"
        if int.from_bytes(value.to_bytes(size, "big", signed=True), "little", signed=True) == total:
            return "the counter is little-endian, and must be big-endian"
        return None
