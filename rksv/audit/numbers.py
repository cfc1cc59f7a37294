"""The audit of receipt numbers: each is used once."""

from __future__ import annotations

from bisect import bisect_right
from collections import defaultdict
from hashlib import blake2s

from rksv._internal.text import quoted
from rksv.audit.findings import Current
from rksv.dep.parser import Parsed

_DIGEST, _POSITION = 12, 4
_BUCKETS = 2**14
#: What the ministry's verifier trims off an id: the space and all that comes before it.
SPACES = bytes(range(0x21)).decode()


class FirstUses:
    """Where each text was first seen, in 16 bytes a text. A dict would take seven times as much."""

    def __init__(self) -> None:
        self._buckets: defaultdict[int, bytearray] = defaultdict(bytearray)

    def look_up(self, text: str, or_keep: int = 0) -> int:
        """0 for a new text, which is then kept with the position ``or_keep``, if one is given."""
        digest, bucket = blake2s(text.encode()).digest()[:_DIGEST], self._buckets[hash(text) % _BUCKETS]
        at = bucket.find(digest)
        if at >= 0:
            return int.from_bytes(bucket[at + _DIGEST : at + _DIGEST + _POSITION], "big")
        if or_keep:
            bucket += digest + or_keep.to_bytes(_POSITION, "big")
        return 0


class Numbers:
    def __init__(self, here: Current) -> None:
        self._here = here
        self._used = FirstUses()
        #: Numbers that had white space around them, without it.
        self._trimmed: FirstUses | None = None
        self._year_starts: list[int] = []
        self._year = ""

    def use(self, receipt: Parsed) -> int:
        """Where the number was used before; 0 if it is new."""
        number, position = receipt.number, self._here.position
        if receipt.time[:4] > self._year:
            self._year = receipt.time[:4]
            self._year_starts.append(position)
        used_at, bare = self._used.look_up(number, position), number.strip(SPACES)
        if not used_at and (self._trimmed or number != bare):
            self._check_spaces(number, bare)
        return used_at

    def _check_spaces(self, number: str, bare: str) -> None:
        self._trimmed = self._trimmed or FirstUses()
        if bare == number:
            similar = self._trimmed.look_up(bare)
        else:
            similar = self._trimmed.look_up(bare, self._here.position) or self._used.look_up(bare)
        if not bare:
            self._here.find("id-format", "the receipt number is blank, which the ministry's verifier fails", "blank")
        elif similar:
            message = (
                f"the number {quoted(number)} differs only by a space from that at position {similar};"
                " the ministry's verifier takes them for the same"
            )
            self._here.find("id-format", message)

    def repeated(self, receipt: Parsed, used_at: int) -> None:
        earlier_year = bisect_right(self._year_starts, used_at) < len(self._year_starts)
        hint = "numbers must not restart each year" if earlier_year else "was a backup restored?"
        message = f"the number {quoted(receipt.number)} was used at position {used_at}; {hint}"
        self._here.find("number", message, hint if earlier_year else "")
