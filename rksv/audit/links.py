"""The mistakes that tills have made with the chain value (Z 4)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

from rksv.receipt import codes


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


def name_mistake(link: str, previous: str) -> str | None:
    """What the till hashed in place of the previous JWS, if it is a known mistake."""
    for text, mistake in _candidates(previous):
        if codes.link(text) == link:
            return mistake
    with suppress(ValueError):
        if codes.hash_prefix(codes.from_b64url(previous.rpartition(".")[2])) == link:
            return "chained over the previous receipt's signature alone, not its whole JWS"
    return None
