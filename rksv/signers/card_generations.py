"""The generations of A-Trust's card: how each is recognised, where it keeps things, and when it must go."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date
from typing import Any

from rksv.receipt.identity import Identity

#: The ministry names a month and no day, so this is the safe reading.
REPLACE_BY = date(2027, 5, 1)


@dataclass(frozen=True)
class Generation:
    name: str
    folder: str = "DF01"
    certificate_file: str = "C000"
    pin_reference: int = 0x8A
    #: ACOS takes its PIN as text, and signs in three commands.
    is_acos: bool = False
    #: Why it must be replaced, if it must.
    end_of_life: str | None = None

    def warning(self, serial: str) -> str | None:
        return self.end_of_life and f"replace the {self.name} card {serial} by May 2027: {self.end_of_life}"


_ACOS = Generation("ACOS", "DF70", "C002", 0x81, is_acos=True)
_CARDOS = Generation(
    "CardOS 5.3", pin_reference=0x81, end_of_life="the finance ministry expects it to lose its certification by then"
)
_ACOS_ID_2 = Generation("ACOS-ID 2.1", end_of_life="it lost its certification on 7 June 2025")
_ACOS_ID_3 = Generation("ACOS-ID 3", end_of_life="A-Trust counts it among the cards that lose their certification")
_ACOS_ID_4 = Generation("ACOS-ID 4.1")
_ACOS_ID_TEST = Generation("ACOS-ID (test)")
_ACOS_ID_OTHER = Generation("ACOS-ID (unknown version)")

_BY_BEGINNING = {
    "3BBF11008131FE45455041": _ACOS,
    "3BBF11008131FE454D4341": _ACOS,
    "3BBF13008131FE45455041": _ACOS,
    "3BDF18008131FE58803190": _CARDOS,
    "3BDF18008131FE588031B05202046405C903AC73B7B1D422": _CARDOS,
}
# An ACOS-ID's first bytes vary, even between two resets of one card. Its version follows their end.
_ACOS_ID_MARK = bytes.fromhex("31FE46")
_BY_VERSION = {
    "8031905241026405C9": _ACOS_ID_TEST,
    "803190524102": _ACOS_ID_2,
    "803190524103": _ACOS_ID_3,
    "80319052410464050401": _ACOS_ID_4,
    "8031905241": _ACOS_ID_OTHER,
}
BY_NAME = {each.name: each for each in (*_BY_BEGINNING.values(), *_BY_VERSION.values())}


def generation_of(atr: bytes) -> Generation | None:
    """Which commands a card understands. Health and bank cards answer a reset with the same bytes."""
    for table, part in ((_BY_BEGINNING, atr), (_BY_VERSION, atr.partition(_ACOS_ID_MARK)[2])):
        for beginning, generation in table.items():
            if part.startswith(bytes.fromhex(beginning)):
                return generation
    return None


@dataclass(frozen=True)
class CardFacts:
    """What a check tells of a card."""

    generation: str
    reader: str
    #: None if the card does not tell.
    tries_left: int | None
    #: Set if the card must be replaced.
    warning: str | None

    def to_dict(self) -> dict[str, Any]:
        return {
            "generation": self.generation,
            "reader": self.reader,
            "tries_left": self.tries_left,
            "replace_by": str(REPLACE_BY) if self.warning else None,
            "warning": self.warning,
        }


class OnCard:
    """A signer whose key is on a card. It stands here so that asking for these facts loads no more than this."""

    def _facts(self) -> CardFacts:
        raise NotImplementedError

    def _generation(self, identity: Identity) -> Generation | None:
        raise NotImplementedError

    def _is_back(self, identity: Identity) -> bool:
        """Whether that card answers. It sends no PIN, and takes too short a time to make a customer wait."""
        raise NotImplementedError

    def _note_last_try(self, identity: Identity, is_last: bool) -> None:
        """What the store knows. It counts only while the card does not tell."""
        raise NotImplementedError

    def _forget_tries(self) -> None:
        """Someone vouches that the tries are restored."""
        raise NotImplementedError

    def _note_units(self, identities: Iterable[Identity]) -> None:
        """A register's own cards, which are no replacements for one another."""
        raise NotImplementedError


def card_facts(signer: object) -> CardFacts | None:
    """Asks the card, and sends no PIN. None for any other kind of signer."""
    return signer._facts() if isinstance(signer, OnCard) else None  # noqa: SLF001


def generation_in_use(signer: object, identity: Identity) -> str | None:
    """The generation of the card that has shown this identity. It sends nothing."""
    generation = signer._generation(identity) if isinstance(signer, OnCard) else None  # noqa: SLF001
    return generation.name if generation else None
