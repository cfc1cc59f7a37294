"""The audit of the chain value (Z 4), and the mistakes that tills have made with it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from hashlib import sha256

from rksv._internal.text import quoted
from rksv.audit.findings import Current
from rksv.dep.parser import Parsed
from rksv.receipt import codes

_MAX_LOOSE_ENDS = 10_000
BREAK = "the chain value is not the previous receipt's hash: one is missing, changed or moved"


class Links:
    def __init__(self, here: Current) -> None:
        self._here = here
        #: The chain value that the next receipt must have.
        self.expected = ""
        self.first = self._previous = Parsed("")
        self._damaged = False
        #: The chain value that the first receipt of the current outage had, and the one that it gave.
        self._before_outage: tuple[str, ...] = ()
        #: Hashes of receipts that the next one did not continue, with the position of that break.
        self._loose_ends: dict[str, int] = {}

    def follow(self, receipt: Parsed, hashed: str, damaged: bool) -> None:
        if receipt.signed:
            self._before_outage = ()
        elif not self._before_outage:
            self._before_outage = (receipt.link, hashed)
        self._previous, self.expected, self._damaged = receipt, hashed, damaged

    def is_excused(self, receipt: Parsed) -> bool:
        """Whether an earlier finding explains why this receipt does not continue the one before."""
        return self._damaged or not receipt.link

    def name_mistake(self, receipt: Parsed, used_at: int) -> bool:
        """Whether the till hashed the wrong thing, so that nothing is missing."""
        mistake = chaining_mistake(receipt.link, self._previous)
        stalled = self._before_outage + (() if receipt.signed else (self._previous.link,))
        if not mistake and not used_at and receipt.link in stalled:
            mistake = "the chain stalls in an outage; unsigned receipts are chained like any other"
        if mistake:
            self._here.find("chain", mistake, mistake)
        return bool(mistake)

    def explain_break(self, receipt: Parsed, hashed: str, used_at: int) -> None:
        here = self._here
        if receipt.link in self._loose_ends:
            broke_at = self._loose_ends.pop(receipt.link)
            if not used_at:
                message = f"receipts are out of order: the one that belongs here is at position {here.position}"
                here.findings.reword("chain", broke_at, message)
        elif receipt.link == codes.link(receipt.register):
            here.find("start", self._late_start(receipt))
        elif hashed == self.expected:
            here.find("number", f"the receipt {quoted(receipt.number)} is in the export twice")
        elif used_at:
            here.find(
                "number",
                f"the number {quoted(receipt.number)} was used at position {used_at}, and the chain breaks here:"
                " the receipt is in the export twice, or the till went on from a restored backup",
            )
        else:
            here.find("chain", BREAK)
        if len(self._loose_ends) < _MAX_LOOSE_ENDS:
            self._loose_ends[self.expected] = here.position

    def _late_start(self, receipt: Parsed) -> str:
        if receipt.jws == self.first.jws:
            return "the same start receipt comes again: were backups joined into one file? Audit them as separate files"
        if receipt.link != self.first.link and receipt.time <= self.first.time:
            return "the start receipt stands here and must be the first: the receipts or their groups are out of order"
        return "a second start receipt: the chain begins again, and a register has only one"


def hashed_twice(text: str) -> set[str]:
    """The chain values of tills that hash a hash again, as bytes or as text."""
    digest = sha256(text.encode()).digest()
    forms = (digest, digest[:8], digest.hex().encode(), codes.b64(digest).encode(), codes.link(text).encode())
    return set(map(codes.hash_prefix, forms))


def _candidates(previous: str) -> Iterator[tuple[str, str]]:
    yield previous + "==", "chained over the previous receipt with == appended"
    yield previous + "=", "chained over the previous receipt with = appended"
    yield "", "chained over the empty string"
    signed_part, _, signature = previous.rpartition(".")
    alone = "chained over the previous receipt's signature alone, not its whole JWS"
    yield signature, alone
    yield signed_part, "chained over the previous receipt without its signature"
    for ending in ("\n", "\r\n"):
        yield previous + ending, "chained over the previous receipt with a line end appended"
    with suppress(ValueError, IndexError):
        yield codes.b64(codes.from_b64url(signature)), alone
        yield codes.qr_text(previous), "chained over the previous receipt's QR text, not its JWS"
        yield codes.payload_of(previous), "chained over the previous receipt's payload, not its whole JWS"


def chaining_mistake(link: str, previous: Parsed) -> str | None:
    """What the till hashed in place of the previous JWS, if it is a known mistake."""
    for text, mistake in _candidates(previous.jws):
        if codes.link(text) == link:
            return mistake
    if previous.spaced and codes.link(previous.spaced) == link:
        return "chained over the previous receipt with its white space, which is no part of a JWS"
    if link in hashed_twice(previous.jws):
        return "the previous receipt was hashed twice: the chain value is the hash of its hash"
    with suppress(ValueError):
        if codes.hash_prefix(codes.from_b64url(previous.jws.rpartition(".")[2])) == link:
            return "chained over the previous receipt's signature alone, not its whole JWS"
    return None
