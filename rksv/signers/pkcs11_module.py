"""A PKCS#11 module as the whole process shares it: one call at a time, and one login for each token."""

from __future__ import annotations

import hmac
import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rksv._internal.bounded import Overdue, within
from rksv._internal.text import clipped, printable
from rksv.errors import CredentialsError, InputError, RefusedError, RksvError, UnavailableError, missing_extra
from rksv.signers.contract import SecretRefusedError

T = TypeVar("T")

_PIN_FAULTS = ("PinIncorrect", "PinInvalid", "PinLenRange", "PinLocked", "PinExpired", "UserPinNotInitialized")
#: The session is gone, so the call never reached the card.
STALE = (
    "KeyHandleInvalid",
    "ObjectHandleInvalid",
    "SessionClosed",
    "SessionHandleInvalid",
    "SlotIDInvalid",
    "TokenNotPresent",
    "UserNotLoggedIn",
)
_OUTAGES = (
    *STALE,
    "DeviceError",
    "DeviceMemory",
    "DeviceRemoved",
    "FunctionCancelled",  # A-Trust's module says so of any failure of the card
    "FunctionFailed",
    "GeneralError",
    "HostMemory",
    "NoSuchToken",
    "SessionCount",
    "TokenNotRecognised",
)
_SALT = os.urandom(16)
_WANTS_PIN = "the PKCS#11 token wants a PIN, and the signer was given none"
# A card locks after three wrong PINs, so a refused one is remembered across all signers of the process.
_refused_pins: set[bytes] = set()
# A refusal may come after its call's time-out. The next call then reports it, so that it is still counted.
_unreported: dict[bytes, SecretRefusedError] = {}
_modules: dict[str, Module] = {}


class _Refused(Exception):
    def __init__(self, attempt: bytes) -> None:
        self.attempt = attempt


@dataclass(eq=False)
class Login:
    """A session with a token. A module may check the PIN only when it signs."""

    token: Any
    pin: str | None = field(repr=False)
    session: Any = None
    #: Whether an earlier call has used it, so that it may have gone stale.
    is_reused: bool = False
    has_signed: bool = False

    @property
    def attempt(self) -> bytes:
        return hmac.digest(_SALT, self.token.serial + b"\0" + (self.pin or "").encode(), "sha256")


def forget_refusal(login: Login) -> None:
    _refused_pins.discard(login.attempt)
    _unreported.pop(login.attempt, None)


def module_at(path: str) -> Module:
    return _modules.setdefault(os.path.realpath(path), Module(path))


class Module:
    """All but ``run`` is for the work that ``run`` is given."""

    def __init__(self, path: str) -> None:
        try:
            import pkcs11
        except ImportError:
            raise missing_extra("pkcs11", "A PKCS#11 signer") from None
        self.api: Any = pkcs11
        self._path = path
        self._library: Any = None
        self._lock = threading.Lock()
        self._due = math.inf
        self._logins: dict[int, Login] = {}

    def run(self, seconds: float, work: Callable[[], T]) -> T:
        """A module's call cannot be cut off, so one that is overdue keeps the module until it ends."""
        due = time.monotonic() + seconds

        def in_turn() -> T:
            if not self._lock.acquire(timeout=seconds):
                raise Overdue
            try:
                self._due = due
                return work()
            finally:
                self._due = math.inf
                self._lock.release()

        if time.monotonic() > self._due:
            raise UnavailableError("the PKCS#11 module still hangs in an earlier call; it may be showing a dialog")
        problem: RksvError
        try:
            return within(seconds, in_turn, "rksv-pkcs11")
        except Overdue:
            problem = UnavailableError(
                f"the PKCS#11 module did not answer within {seconds:g} s; it may be showing a dialog"
            )
        except _Refused as refused:
            first = _unreported.pop(refused.attempt, None)
            problem = first or CredentialsError("the token has refused this PIN; it is not tried again")
        except self.api.PKCS11Error as error:
            if (fault := type(error).__name__) in _OUTAGES:
                problem = UnavailableError(f"the PKCS#11 token is missing or failing ({fault})")
            else:
                problem = RefusedError(f"the PKCS#11 token refused to sign ({fault})")
        raise problem

    def library(self) -> Any:
        if self._library is None:
            try:
                self._library = self.api.lib(self._path)
            except (RuntimeError, OSError) as error:
                if type(error).__name__ in _OUTAGES:
                    raise
                cause = clipped(error) or type(error).__name__
                raise InputError(f"cannot load the PKCS#11 module {printable(self._path)}: {cause}") from None
        return self._library

    def wants_login(self, token: Any) -> bool:
        return bool(token.flags & self.api.TokenFlag.LOGIN_REQUIRED)

    def log_in(self, login: Login) -> Login:
        """Opens ``login``, or returns one like it that is open.

        A login belongs to the process, so one with another PIN is ended: its verdict would not be this PIN's.
        """
        token, pin = login.token, login.pin
        held = self._logins.get(token.slot.slot_id)
        if held and held.attempt == login.attempt:
            return held
        if login.attempt in _refused_pins:
            raise _Refused(login.attempt)
        if pin is None and self.wants_login(token):
            raise CredentialsError(_WANTS_PIN)
        self.spare_last_try(login)
        if held:
            self.log_out(held)
        login.session = self.in_login(login, lambda: self._open(token, pin))
        self._logins[token.slot.slot_id] = login
        return login

    def log_out(self, login: Login) -> None:
        session, login.session = login.session, None
        if session is not None:
            del self._logins[login.token.slot.slot_id]
            with suppress(self.api.PKCS11Error):
                session.close()

    def in_login(self, login: Login, work: Callable[[], T]) -> T:
        """A fault ends the login, and a refusal of the PIN is the same whichever call meets it."""
        try:
            return work()
        except self.api.PKCS11Error as error:
            fault = type(error).__name__
            if fault in _PIN_FAULTS:
                refusal = _unreported[login.attempt] = SecretRefusedError(f"the token refused the PIN ({fault})")
                _refused_pins.add(login.attempt)
                with suppress(self.api.PKCS11Error):
                    refusal.tries_left = 0 if fault == "PinLocked" else self._tries_left(login)
            self.log_out(login)
            if fault in _PIN_FAULTS:
                raise _Refused(login.attempt) from None
            if fault == "UserNotLoggedIn" and login.pin is None:
                raise CredentialsError(_WANTS_PIN) from None
            raise

    def spare_last_try(self, login: Login) -> None:
        if login.pin is not None and self._tries_left(login) is not None:
            raise CredentialsError("the token's PIN is locked or has one try left; enter it in the maker's tool")

    def _tries_left(self, login: Login) -> int | None:
        """A token tells only of its last try and of a lock, and some of neither."""
        flags, known = login.token.slot.get_token().flags, self.api.TokenFlag
        return 0 if flags & known.USER_PIN_LOCKED else 1 if flags & known.USER_PIN_FINAL_TRY else None

    def _open(self, token: Any, pin: str | None) -> Any:
        # A module that asks for no login still gets a PIN that was given, or it might open a dialog for it.
        try:
            return token.open(user_pin=pin)
        except self.api.UserAlreadyLoggedIn:
            pass
        except (self.api.FunctionNotSupported, self.api.UserPinNotInitialized):
            if self.wants_login(token):
                raise
        return token.open()
