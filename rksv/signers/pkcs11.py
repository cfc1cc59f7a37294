"""A card or a local HSM, through its PKCS#11 module."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from hashlib import sha256
from typing import Any, Literal, NamedTuple, TypeVar, cast
from urllib.parse import unquote, unquote_to_bytes

from rksv._internal.bounded import check_timeout
from rksv._internal.text import quoted
from rksv.errors import InputError, RefusedError, UnavailableError
from rksv.receipt.identity import TEST_PROVIDER, Identity, has_rksv_oid
from rksv.signers.contract import Standing
from rksv.signers.pkcs11_module import STALE, Login, forget_refusal, module_at
from rksv.signers.uri import SignerURI

__all__ = ["Pkcs11Signer"]

T = TypeVar("T")
ObjectType = Literal["cert", "private", "public"]

#: A card's first call reads its certificates, which is slow.
_DEFAULT_TIMEOUT = 10.0
_CLASSES = {"cert": "CERTIFICATE", "private": "PRIVATE_KEY", "public": "PUBLIC_KEY"}


class _Pair(NamedTuple):
    serial: str
    certificate: bytes
    key: Any
    wants_pin_each_time: bool


class Pkcs11Signer:
    """Signs with the key that belongs to the token's RKSV certificate. ``pin`` is None if the token needs none.

    Where several certificates qualify, choose by ``label``, ``object_id`` or hexadecimal ``serial``.
    ``object_type`` says whose label it is.
    """

    def __init__(
        self,
        module: str,
        pin: str | None,
        *,
        provider: str,
        token: str | None = None,
        token_serial: str | None = None,
        label: str | None = None,
        object_id: bytes | None = None,
        object_type: ObjectType | None = None,
        serial: str | None = None,
        key_id: str | None = None,
        timeout: float = _DEFAULT_TIMEOUT,
    ) -> None:
        if object_type not in (None, *_CLASSES):
            raise InputError(f"the type of a PKCS#11 object must be one of {', '.join(_CLASSES)}")
        self._timeout = check_timeout(timeout)
        self._pin = pin
        self._secret_timeout = None if pin is None else self._timeout
        self._standing = Standing(provider, key_id)
        self._token, self._token_serial = token, token_serial
        self._label, self._object_id, self._object_type = label, object_id, object_type
        self._serial = serial.lower().lstrip("0") if serial else None
        self._login: Login | None = None
        self._pair: _Pair | None = None
        self._module = module_at(module)
        with suppress(UnavailableError):  # a module that cannot start now is tried again for each signature
            self._module.run(timeout, self._module.library)

    def identity(self) -> Identity:
        return self._standing.identity(self._on_token(self._choose).certificate)

    def sign(self, data: bytes) -> bytes:
        def sign(login: Login) -> bytes:
            pair, options = self._pair or self._choose(login), {}
            if pair.wants_pin_each_time:
                self._module.spare_last_try(login)
                options["pin"] = self._pin
            signature = pair.key.sign(sha256(data).digest(), mechanism=self._module.api.Mechanism.ECDSA, **options)
            login.has_signed = True
            return bytes(signature)

        return self._on_token(sign)

    def forget_refusal(self) -> None:
        """Send the PIN again, although this signer's token has refused it."""
        if self._login:
            forget_refusal(self._login)

    def close(self) -> None:
        if login := self._login:
            with suppress(UnavailableError):
                self._module.run(self._timeout, lambda: self._module.log_out(login))

    def _on_token(self, work: Callable[[Login], T]) -> T:
        module = self._module

        def in_turn() -> T:
            held = self._login
            if held is None or held.session is None:
                held = self._log_in()
                if not held.is_reused:
                    return attempt(held)
            # The card may have been taken out and put back. But a PIN that has never worked may have cost a try.
            try:
                return attempt(held)
            except module.api.PKCS11Error as error:
                if not held.has_signed and type(error).__name__ not in STALE:
                    raise
            except _NoKey:
                module.log_out(held)
            return attempt(self._log_in())

        def attempt(login: Login) -> T:
            login.is_reused = True
            return module.in_login(login, lambda: work(login))

        try:
            return module.run(self._timeout, in_turn)
        except _NoKey as problem:
            raise RefusedError(str(problem)) from None

    def _log_in(self) -> Login:
        self._login, self._pair = Login(self._find_token(), self._pin), None
        self._login = self._module.log_in(self._login)
        return self._login

    def _find_token(self) -> Any:
        tokens = [
            token
            for token in self._module.library().get_tokens()
            if token.flags & self._module.api.TokenFlag.TOKEN_INITIALIZED
            and self._token in (None, token.label)
            and self._token_serial in (None, token.serial.decode(errors="replace").strip())
        ]
        if not tokens:
            raise UnavailableError(f"no PKCS#11 token {quoted(self._token or self._token_serial or '')} is present")
        if len(tokens) > 1:
            raise RefusedError("several PKCS#11 tokens match; name one by token or serial")
        return tokens[0]

    def _is_known_to_want_pin(self) -> bool:
        with suppress(UnavailableError, RefusedError):
            return self._module.run(self._timeout, lambda: self._module.wants_login(self._find_token()))
        return False

    def _choose(self, login: Login) -> _Pair:
        """Find the certificate, and by its id the key: an A-Trust card holds two of each."""
        api, usable = self._module.api, []
        for each in self._certificates(login):
            der = bytes(each[api.Attribute.VALUE])
            with suppress(InputError, RefusedError):
                serial = Identity.from_certificate(TEST_PROVIDER, der).serial
                keys = self._objects(login, "private", each[api.Attribute.ID])
                if len(keys) == 1 and hasattr(keys[0], "sign") and self._serial in (None, serial):
                    usable.append(_Pair(serial, der, keys[0], self._wants_pin_each_time(keys[0])))
        usable = [each for each in usable if has_rksv_oid(each.certificate)] or usable
        if not usable:
            hint = "; its keys may show only with a PIN" * (self._pin is None)
            raise _NoKey(f"the token holds no matching certificate with a P-256 key that may sign{hint}")
        if len(usable) > 1:
            serials = ", ".join(each.serial for each in usable)
            raise _NoKey(f"the token holds several certificates ({serials}); choose one as cert-serial")
        self._pair = usable[0]
        return self._pair

    def _certificates(self, login: Login) -> list[Any]:
        """Those that the label and id select. A label that no key has may be the certificate's, and the reverse."""
        order = {None: ("cert", "private"), "cert": ("cert",)}.get(self._object_type, (self._object_type, "cert"))
        for kind in order if self._label is not None else ("cert",):
            if found := self._objects(login, kind, self._object_id, self._label):
                if kind == "cert":
                    return found
                ids = {each[self._module.api.Attribute.ID] for each in found}
                return [certificate for each in sorted(ids) for certificate in self._objects(login, "cert", each)]
        return []

    def _objects(self, login: Login, kind: Any, object_id: bytes | None, label: str | None = None) -> list[Any]:
        attribute, classes = self._module.api.Attribute, self._module.api.ObjectClass
        wanted = {attribute.CLASS: classes[_CLASSES[kind]], attribute.LABEL: label, attribute.ID: object_id}
        return list(login.session.get_objects({name: value for name, value in wanted.items() if value is not None}))

    def _wants_pin_each_time(self, key: Any) -> bool:
        api = self._module.api
        # Modules from before PKCS#11 2.20 do not know the attribute, and say so in several ways.
        with suppress(api.AttributeTypeInvalid, api.AttributeSensitive, api.FunctionFailed):
            return bool(key[api.Attribute.ALWAYS_AUTHENTICATE])
        return False


class _NoKey(Exception):
    """The session shows no one key to sign with. One that has lost its login looks like this too."""


def from_uri(uri: SignerURI) -> Pkcs11Signer:
    uri.allow("module-path", "provider", "cert-serial", "key-id", "timeout")
    path = dict(part.partition("=")[::2] for part in uri.raw_target.split(";") if part)
    # RFC 7512; the last two only describe what the others select.
    for name in path.keys() - {"token", "serial", "object", "id", "type", "model", "manufacturer"}:
        raise InputError(f"pkcs11 has no attribute {quoted(name)}; it takes token, serial, object, type and id")
    text = {name: unquote(value) for name, value in path.items()}
    key_id = uri.option("key-id")

    def make(pin: str | None) -> Pkcs11Signer:
        return Pkcs11Signer(
            uri.required("module-path"),
            pin,
            provider="AT0" if key_id else uri.required("provider"),
            token=text.get("token"),
            token_serial=text.get("serial"),
            label=text.get("object"),
            object_id=unquote_to_bytes(path["id"]) if "id" in path else None,
            object_type=cast("ObjectType | None", text.get("type")),
            serial=uri.option("cert-serial"),
            key_id=key_id,
            timeout=uri.seconds("timeout", _DEFAULT_TIMEOUT),
        )

    signer = make(pin := uri.optional_secret() or None)
    return make(uri.secret()) if pin is None and signer._is_known_to_want_pin() else signer  # noqa: SLF001
