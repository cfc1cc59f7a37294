"""When a PIN may go to a card. A card that has run out of tries cannot be unblocked."""

from __future__ import annotations

import time

from rksv.errors import CredentialsError, RefusedError, UnavailableError
from rksv.signers.card_commands import BLOCKED, DONE, Commands, error_for, tries_in
from rksv.signers.card_readers import Deadline
from rksv.signers.contract import SecretRefusedError
from rksv.signers.health import RESTORE_TRIES, why_locked

_PAUSE_AFTER_LOST_ANSWERS = 300


class PinGuard:
    """What one signer knows of its PIN on one card."""

    def __init__(self, pin: str, serial: str) -> None:
        self._pin = pin
        self._card = f"the card {serial}"
        #: As the card last told them.
        self.tries_left: int | None = None
        #: A refusal has said that one try is left: to this signer, or to whoever told the store.
        self.was_at_last_try = self.store_says_last_try = False
        self.forget_refusal()

    def forget_refusal(self) -> None:
        self._accepted = False
        self._refusal: str | None = None
        self._refusal_is_reported = False
        # Sendings in a row that got no verdict, and the call and time of the last.
        self._unanswered = 0
        self._sent_in: Deadline | None = None
        self._sent_at = 0.0

    def raise_if_refused(self) -> None:
        """Only the first report counts as a refusal. It may come a call late, if the card was slow to answer."""
        if self._refusal is None:
            return
        if self._refusal_is_reported:
            raise CredentialsError(f"{self._refusal}; it is not sent again")
        self._refusal_is_reported = True
        error = SecretRefusedError(self._refusal)
        error.tries_left = self.tries_left
        raise error from None

    def unlock(self, commands: Commands, call: Deadline) -> None:
        """Makes the card ready to sign. After a ``CredentialsError``, call ``raise_if_refused``."""
        if self._refusal is not None:
            raise CredentialsError(self._refusal)
        command = commands.pin_command(self._pin)
        state = commands.ask_pin_state()
        tries = tries_in(state)
        if self._unanswered and not self._accepted:
            self._judge_lost_answer(tries, call)
        if tries == 0:
            raise CredentialsError(f"{self._card} is blocked: its PIN has no tries left")
        if tries == 1 or (tries is None and state != DONE and (self.was_at_last_try or self.store_says_last_try)):
            raise CredentialsError(f"{self._card} {why_locked(1, None)}")
        self.was_at_last_try = False
        commands.choose_key()
        commands.check_time()
        self.tries_left, self._sent_in, self._sent_at = tries, call, time.monotonic()
        self._unanswered += 1
        word = commands.status_of(command)
        if word == DONE:
            self._accepted, self._unanswered = True, 0
        elif word == BLOCKED or word >> 8 == 0x63:
            raise self._refused("refused the PIN", tries_in(word))
        else:
            error = error_for(word, "check the PIN")
            if isinstance(error, RefusedError):
                self._unanswered = 0
            raise error

    def _judge_lost_answer(self, tries: int | None, call: Deadline) -> None:
        """The link broke while the card had a PIN that it has never accepted, so a try may be gone."""
        if tries is not None and self.tries_left is not None:
            if tries < self.tries_left:
                raise self._refused("lost a try when the link broke, so the PIN is taken to be wrong", tries)
            self._unanswered = 0
        elif call is self._sent_in:
            raise UnavailableError(f"{self._card} did not answer the PIN, so it is not repeated at once")
        elif self._unanswered > 1 and time.monotonic() - self._sent_at < _PAUSE_AFTER_LOST_ANSWERS:
            raise UnavailableError(f"{self._card} has twice not answered the PIN, so it is held back for five minutes")

    def _refused(self, what: str, tries: int | None) -> CredentialsError:
        left = {None: "it does not tell its tries", 0: "0 tries left, it is blocked", 1: f"1 try left; {RESTORE_TRIES}"}
        self.tries_left, self.was_at_last_try = tries, tries == 1
        self._refusal = f"{self._card} {what} ({left.get(tries, f'{tries} tries left')})"
        return CredentialsError(self._refusal)
