"""Finding a card by its certificate, in whichever reader it is. Nothing here knows a PIN."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, as_completed, wait
from concurrent.futures import TimeoutError as Overdue
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from cryptography import x509

from rksv._internal.pem import UNREADABLE
from rksv._internal.text import quoted
from rksv.errors import InputError, RefusedError, UnavailableError
from rksv.receipt.identity import has_rksv_oid
from rksv.signers.card_commands import Commands
from rksv.signers.card_generations import Generation, generation_of
from rksv.signers.card_readers import Deadline, Readers, finish, start


class Card(NamedTuple):
    reader: str
    generation: Generation
    certificate: bytes
    serial: str

    def __str__(self) -> str:
        return f"{self.serial} ({self.generation.name}) in {quoted(self.reader)}"


@dataclass
class Search:
    """What the readers hold. It is complete only if the wanted card was not found."""

    found: Card | None = None
    #: The other cards with an RKSV certificate.
    candidates: list[Card] = field(default_factory=list)
    #: The readers that hold some other card.
    foreign: list[str] = field(default_factory=list)
    #: Why a card that might be an RKSV card could not be read.
    failures: list[str] = field(default_factory=list)
    has_readers: bool = True

    def describe(self) -> str:
        parts = [f"there is the card {card}" for card in sorted(self.candidates, key=str)]
        parts += [f"the card in {quoted(each)} is no activated RKSV card of A-Trust" for each in sorted(self.foreign)]
        nothing = "no reader holds a card" if self.has_readers else "no card reader is connected"
        return "; ".join([*sorted(self.failures), *parts]) or nothing

    def only_candidate(self) -> Card:
        if len(self.candidates) == 1 and not self.failures:
            return self.candidates[0]
        if len(self.candidates) > 1:
            choices = ", ".join(f"card:?serial={card}" for card in sorted(self.candidates, key=str))
            raise InputError(
                "; ".join([f"there are several cards; choose one as the signer: {choices}", *self.failures])
            )
        if self.candidates:
            # The card that cannot be read may be the one that is meant.
            raise UnavailableError(f"{self.describe()}; to use that one, name card:?serial={self.candidates[0].serial}")
        raise (RefusedError if self.foreign and not self.failures else UnavailableError)(self.describe())


def search(readers: Readers, deadline: Deadline, wanted: Callable[[Card], bool]) -> Search:
    """Reads all cards at once, so that one that hangs does not hide the others."""
    atrs = finish(start("", deadline, readers.cards), deadline)
    result, pending = Search(has_readers=bool(atrs)), {}
    for reader, atr in atrs.items():
        if atr and generation_of(atr):
            pending[start(reader, deadline, partial(_read, readers, reader, deadline))] = reader
        elif atr is not None:
            result.foreign.append(reader)
    while pending:
        for future in wait(pending, deadline.left(), FIRST_COMPLETED).done or list(pending):
            reader = pending.pop(future)
            try:
                card = finish(future, deadline)
            except UnavailableError as error:
                result.failures.append(f"in {quoted(reader)}, {error}")
                continue
            if card and wanted(card):
                return Search(card)
            if card and has_rksv_oid(card.certificate):
                result.candidates.append(card)
            else:
                result.foreign.append(reader)
    return result


def is_present(readers: Readers, deadline: Deadline, certificate: bytes) -> bool:
    """Much quicker than a search, as it reads only the end of each certificate."""

    def holds_it(reader: str) -> bool:
        with readers.link(reader) as link:
            generation = generation_of(link.atr)
            return generation is not None and Commands(link, generation, deadline).still_holds(certificate)

    atrs = finish(start("", deadline, readers.cards), deadline)
    pending = [
        start(each, deadline, partial(holds_it, each)) for each, atr in atrs.items() if atr and generation_of(atr)
    ]
    with suppress(Overdue):
        return any(not each.exception() and each.result() for each in as_completed(pending, deadline.left()))
    return False


def _read(readers: Readers, reader: str, deadline: Deadline) -> Card | None:
    with readers.link(reader) as link:
        generation = generation_of(link.atr)
        certificate = Commands(link, generation, deadline).certificate() if generation else None
    if generation is None or certificate is None:
        return None
    try:
        return Card(reader, generation, certificate, f"{x509.load_der_x509_certificate(certificate).serial_number:x}")
    except UNREADABLE:
        return None
