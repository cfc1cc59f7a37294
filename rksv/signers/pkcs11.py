"""A card or a local HSM, through its PKCS#11 module."""

from __future__ import annotations

import hmac
import os
import threading
from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from typing import Any, TypeVar
from urllib.parse import unquote, unquote_to_bytes

from rksv._internal.text import clipped, printable, quoted
from rksv.errors import CredentialsError, InputError, RefusedError, UnavailableError, missing_extra
from rksv.receipt.identity import TEST_PROVIDER, Identity, has_rksv_oid
from rksv.signers.contract import SecretRefusedError, Standing
from rksv.signers.uri import SignerURI

__all__ = ["Pkcs11Signer"]

T = TypeVar("T")

_PIN_FAULTS = ("PinIncorrect", "PinInvalid", "PinLenRange", "PinLocked", "PinExpired", "UserPinNotInitialized")
_DEVICE_FAULTS = (
    "DeviceError",
    "DeviceMemory",
    "DeviceRemoved",
    "FunctionFailed",
    "GeneralError",
    "KeyHandleInvalid",
    "NoSuchToken",
    "ObjectHandleInvalid",
    "SessionClosed",
    "SessionHandleInvalid",
    "SlotIDInvalid",
    "TokenNotPresent",
    "TokenNotRecognised",
    "UserNotLoggedIn",
)
# A card locks after three wrong PINs, so a refused one is remembered across all signers of the process.
_refused_pins: set[bytes] = set()
_SALT = os.urandom(16)
# A module's login belongs to the whole process, not to one session.
_module_locks: dict[str, threading.Lock] = {}


class Pkcs11Signer:
    """Signs with the key that belongs to the token's RKSV certificate.

    Where several certificates qualify, choose by ``label``, ``object_id`` or hexadecimal ``serial``.
    """

    def __init__(
        self,
        module: str,
        pin: str,
        *,
        provider: str,
        token: str | None = None,
        token_serial: str | None = None,
        label: str | None = None,
        object_id: bytes | None = None,
        serial: str | None = None,
        key_id: str | None = None,
    ) -> None:
        try:
            import pkcs11
        except ImportError:
            raise missing_extra("pkcs11", "A PKCS#11 signer") from None
        self._api: Any = pkcs11
        try:
            self._library = self._api.lib(module)
        except (RuntimeError, OSError) as error:
            raise InputError(f"cannot load the PKCS#11 module {printable(module)}: {clipped(error)}") from None
        self._lock = _module_locks.setdefault(os.path.realpath(module), threading.Lock())
        self._pin = pin
        self._standing = Standing(provider, key_id)
        self._token, self._token_serial = token, token_serial
        self._label, self._object_id = label, object_id
        self._serial = serial.lower().lstrip("0") if serial else None
        self._session: Any = None
        self._key: Any = None

    def identity(self) -> Identity:
        return self._standing.identity(self._on_token(self._choose))

    def sign(self, data: bytes) -> bytes:
        def sign() -> bytes:
            if self._key is None:
                self._choose()
            return bytes(self._key.sign(sha256(data).digest(), mechanism=self._api.Mechanism.ECDSA))

        return self._on_token(sign)

    def close(self) -> None:
        with self._lock:
            self._disconnect()

    def _disconnect(self) -> None:
        session, self._session, self._key = self._session, None, None
        if session is not None:
            with suppress(self._api.PKCS11Error):
                session.close()

    def _on_token(self, work: Callable[[], T]) -> T:
        with self._lock:
            if self._session is not None:
                # The card may have been taken out and put back, or another signer may have logged out.
                with suppress(self._api.PKCS11Error, RefusedError):
                    return work()
                self._disconnect()
            try:
                self._session = self._log_in()
                return work()
            except self._api.PKCS11Error as error:
                fault = type(error).__name__
                self._disconnect()
            if fault in _DEVICE_FAULTS:
                raise UnavailableError(f"the PKCS#11 token is missing or failing ({fault})")
            raise RefusedError(f"the PKCS#11 token refused to sign ({fault})")

    def _log_in(self) -> Any:
        flags = self._api.TokenFlag
        tokens = [
            token
            for token in self._library.get_tokens()
            if token.flags & flags.TOKEN_INITIALIZED
            and self._token in (None, token.label)
            and self._token_serial in (None, token.serial.decode(errors="replace").strip())
        ]
        if not tokens:
            raise UnavailableError(f"no PKCS#11 token {quoted(self._token or self._token_serial or '')} is present")
        if len(tokens) > 1:
            raise RefusedError("several PKCS#11 tokens match; name one by token or serial")
        token = tokens[0]
        attempt = hmac.digest(_SALT, token.serial + b"\0" + self._pin.encode(), "sha256")
        if attempt in _refused_pins:
            raise CredentialsError("the token has refused this PIN; it is not tried again")
        if token.flags & (flags.USER_PIN_FINAL_TRY | flags.USER_PIN_LOCKED):
            raise CredentialsError("the token's PIN is locked or has one try left; enter it in the maker's tool")
        try:
            return token.open(user_pin=self._pin)
        except self._api.UserAlreadyLoggedIn:
            return token.open()
        except self._api.PKCS11Error as error:
            if type(error).__name__ not in _PIN_FAULTS:
                raise
            _refused_pins.add(attempt)
            raise SecretRefusedError(f"the token refused the PIN ({type(error).__name__})") from None

    def _choose(self) -> bytes:
        """Find the certificate, and by its id the key: an A-Trust card holds two of each."""
        attribute, classes = self._api.Attribute, self._api.ObjectClass
        wanted = {attribute.CLASS: classes.CERTIFICATE, attribute.LABEL: self._label, attribute.ID: self._object_id}
        usable = []
        for each in list(self._session.get_objects({k: v for k, v in wanted.items() if v is not None})):
            der = bytes(each[attribute.VALUE])
            with suppress(InputError, RefusedError):
                serial = Identity.from_certificate(TEST_PROVIDER, der).serial
                search = {attribute.CLASS: classes.PRIVATE_KEY, attribute.ID: each[attribute.ID]}
                keys = list(self._session.get_objects(search))
                if len(keys) == 1 and self._serial in (None, serial):
                    usable.append((serial, der, keys[0]))
        usable = [each for each in usable if has_rksv_oid(each[1])] or usable
        if not usable:
            raise RefusedError("the token holds no matching certificate with a P-256 key")
        if len(usable) > 1:
            serials = ", ".join(each[0] for each in usable)
            raise RefusedError(f"the token holds several certificates ({serials}); choose one as cert-serial")
        _, certificate, self._key = usable[0]
        return certificate


def from_uri(uri: SignerURI) -> Pkcs11Signer:
    uri.allow("module-path", "provider", "cert-serial", "key-id")
    path = dict(part.partition("=")[::2] for part in uri.raw_target.split(";") if part)
    # RFC 7512; the last three only describe what the others select.
    for name in path.keys() - {"token", "serial", "object", "id", "type", "model", "manufacturer"}:
        raise InputError(f"pkcs11 has no attribute {quoted(name)}; it takes token, serial, object and id")
    text = {name: unquote(value) for name, value in path.items()}
    key_id = uri.option("key-id")
    return Pkcs11Signer(
        uri.required("module-path"),
        provider="AT0" if key_id else uri.required("provider"),
        pin=uri.secret(),
        token=text.get("token"),
        token_serial=text.get("serial"),
        label=text.get("object"),
        object_id=unquote_to_bytes(path["id"]) if "id" in path else None,
        serial=uri.option("cert-serial"),
        key_id=key_id,
    )
