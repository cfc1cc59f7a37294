"""An A-Trust card in a PC/SC reader."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterable
from concurrent.futures import Future, wait
from hashlib import sha256
from typing import TypeVar

from rksv._internal.text import quoted
from rksv.errors import CredentialsError, InputError, UnavailableError
from rksv.receipt.identity import Identity, has_rksv_oid
from rksv.signers.card_commands import Commands, tries_in
from rksv.signers.card_generations import CardFacts, Generation, OnCard, generation_of
from rksv.signers.card_pin import PinGuard
from rksv.signers.card_readers import Deadline, PcscReaders, Readers, finish, start
from rksv.signers.card_search import Card, Search, is_present, search
from rksv.signers.uri import SignerURI

__all__ = ["CardSigner"]

T = TypeVar("T")

_PROVIDER = "AT1"
#: Longer than a remote signer's, since it includes the wait for all others who share the card.
_DEFAULT_TIMEOUT = 10.0
#: Less than what counts as making a customer wait.
_WAIT_FOR_PROBE = 0.15


class CardSigner(OnCard):
    """Signs with the one RKSV card that is present, or with that of the hexadecimal ``serial``.

    It then stays with that card: another gets the PIN only after ``identity`` has named it.
    """

    def __init__(
        self,
        pin: str,
        *,
        serial: str | None = None,
        timeout: float = _DEFAULT_TIMEOUT,
        _readers: Readers | None = None,
    ) -> None:
        if serial is not None and not (isinstance(serial, str) and re.fullmatch(r"[0-9A-Fa-f]+", serial)):
            raise InputError(f"a card's serial is that of its certificate, in hexadecimal; {quoted(serial)} is not")
        if not isinstance(timeout, int | float) or not 0 < timeout <= 3600:
            raise InputError("a card's timeout must be above 0 and at most 3600 seconds")
        self._readers = _readers or PcscReaders()
        if not isinstance(pin, str) or not re.fullmatch(r"[0-9]{4,12}", pin):
            raise CredentialsError("a card's PIN has 4 to 12 digits and nothing else; this one was not sent")
        self._pin = pin
        self._serial = serial and f"{int(serial, 16):x}"
        self._timeout = self._secret_timeout = timeout
        self._units: set[str] = set()
        # The card that gets the PIN, and whether a register has settled it.
        self._chosen: Identity | None = None
        self._is_settled = False
        # By certificate, and shared with the signers that `expecting` makes.
        self._last_seen: dict[bytes | None, Card] = {}
        self._guards: dict[bytes, PinGuard] = {}
        self._probes: dict[bytes, Future[bool]] = {}

    def expecting(self, identity: Identity) -> CardSigner:
        """A signer for the card with this certificate and no other. A register calls this by itself."""
        if identity.certificate is None or self._serial not in (None, identity.serial):
            named = f"the card {self._serial}" if self._serial else "a card"
            raise CredentialsError(
                f"the signer is {named}, not the register's {identity.serial};"
                " adopt it with `rksv signer set` or Register.set_signer"
            )
        narrowed = copy.copy(self)
        narrowed._chosen, narrowed._is_settled = identity, True  # noqa: SLF001
        return narrowed

    def identity(self) -> Identity:
        card = self._twice(lambda deadline: self._find(deadline, may_change=not self._is_settled))
        return Identity.from_certificate(_PROVIDER, card.certificate)

    def sign(self, data: bytes) -> bytes:
        def sign(card: Card, commands: Commands, deadline: Deadline) -> bytes:
            self._guard(card).unlock(commands, deadline)
            return commands.sign(sha256(data).digest())

        self._probes.clear()
        try:
            return self._twice(lambda deadline: self._on_card(deadline, sign))
        except CredentialsError:
            # Reported here, in the caller's thread, since one that was left behind reports to nobody.
            if self._chosen and (guard := self._guards.get(self._chosen.certificate or b"")):
                guard.raise_if_refused()
            raise

    def forget_refusal(self) -> None:
        """Let it send a PIN again that was refused, unless the card has said that one try is left."""
        for guard in list(self._guards.values()):
            guard.forget_refusal()

    def _forget_tries(self) -> None:
        self._guards.clear()

    def _note_last_try(self, identity: Identity, is_last: bool) -> None:
        guard = self._guards.setdefault(identity.certificate or b"", PinGuard(self._pin, identity.serial))
        guard.store_says_last_try = is_last

    def _note_units(self, identities: Iterable[Identity]) -> None:
        self._units = {each.serial for each in identities}

    def _is_back(self, identity: Identity) -> bool:
        """A probe that takes longer goes on, and answers a later call."""
        certificate, deadline = identity.certificate or b"", Deadline(self._timeout)
        probe = self._probes.get(certificate)
        if probe is None or (probe.done() and not _has_passed(probe)):
            name = f"probe for {identity.serial}"
            probe = start(name, deadline, lambda: is_present(self._readers, deadline, certificate))
            self._probes[certificate] = probe
        wait([probe], _WAIT_FOR_PROBE)
        return _has_passed(probe)

    def _facts(self) -> CardFacts:
        def ask(card: Card, commands: Commands, _: Deadline) -> CardFacts:
            tries = tries_in(commands.ask_pin_state())
            # A card that is still unlocked does not tell, but it has at least as many as before.
            tries = self._guard(card).tries_left if tries is None else tries
            return CardFacts(card.generation.name, card.reader, tries, card.generation.warning(card.serial))

        return self._twice(lambda deadline: self._on_card(deadline, ask))

    def _generation(self, identity: Identity) -> Generation | None:
        card = self._last_seen.get(identity.certificate)
        return card.generation if card else None

    def _guard(self, card: Card) -> PinGuard:
        return self._guards.setdefault(card.certificate, PinGuard(self._pin, card.serial))

    def _twice(self, attempt: Callable[[Deadline], T]) -> T:
        deadline = Deadline(self._timeout)
        try:
            return attempt(deadline)
        except UnavailableError:
            if not deadline.left():
                raise
        return attempt(deadline)

    def _on_card(self, deadline: Deadline, work: Callable[[Card, Commands, Deadline], T]) -> T:
        card = self._last_seen.get(self._chosen.certificate) if self._chosen else None
        if card is None or not card.reader:
            card = self._find(deadline, may_change=self._chosen is None)

        def visit() -> T:
            with self._readers.link(card.reader) as link:
                commands = Commands(link, card.generation, deadline)
                # In the same transaction as the PIN, so that no other card can have come in between.
                if generation_of(link.atr) != card.generation or not commands.still_holds(card.certificate):
                    raise UnavailableError(f"the card {card.serial} has left {quoted(card.reader)}")
                return work(card, commands, deadline)

        try:
            return finish(start(card.reader, deadline, visit), deadline)
        except UnavailableError:
            self._last_seen[card.certificate] = card._replace(reader="")  # to be searched for again
            raise

    def _find(self, deadline: Deadline, may_change: bool) -> Card:
        chosen, serial = self._chosen, self._serial

        def is_wanted(card: Card) -> bool:
            if chosen and card.certificate == chosen.certificate:
                return True
            return may_change and card.serial == serial and has_rksv_oid(card.certificate)

        result = search(self._readers, deadline, is_wanted)
        if result.found is None and (serial or not may_change):
            missing = chosen.serial if chosen else serial
            raise UnavailableError(
                f"the card {missing} cannot be reached: {result.describe()}{self._advice(result, missing)}"
            )
        card = result.found or result.only_candidate()
        if may_change:
            self._chosen = Identity.from_certificate(_PROVIDER, card.certificate)
        self._last_seen[card.certificate] = card
        return card

    def _advice(self, result: Search, missing: str | None) -> str:
        serials = {card.serial for card in result.candidates} if self._is_settled else set()
        if missing in serials:
            return ". That card has the same serial but another certificate, so it is not the register's"
        return ". If a new card has replaced it, adopt that with `rksv signer set`" if serials - self._units else ""


def _has_passed(probe: Future[bool]) -> bool:
    return probe.done() and not probe.exception() and probe.result()


def from_uri(uri: SignerURI) -> CardSigner:
    uri.allow("serial", "timeout")
    if uri.target:
        # Not quoted: it may well be the PIN.
        raise InputError("nothing but options may follow card:, as in card:?serial=HEX")
    try:
        timeout = float(uri.option("timeout") or _DEFAULT_TIMEOUT)
    except ValueError:
        raise InputError("the option timeout must be a number of seconds") from None
    readers = PcscReaders()  # before anyone is asked for a PIN that could not be used
    return CardSigner(uri.secret(), serial=uri.option("serial"), timeout=timeout, _readers=readers)
