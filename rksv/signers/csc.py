"""A credential at a Cloud Signature Consortium service, such as ZealiD."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from hashlib import sha256
from typing import TypeVar

from rksv._internal import files
from rksv.errors import CredentialsError, InputError, RefusedError, RksvError, UnavailableError
from rksv.receipt.identity import Identity, check_provider
from rksv.signers.contract import SecretRefusedError
from rksv.signers.csc_client import CredentialInfo, CscClient, OAuth, ServiceInfo, Token, TokenExpired
from rksv.signers.loopback import LoopbackApproval
from rksv.signers.service import REMOTE_OPTIONS, SessionRefused, connection_options
from rksv.signers.terminal import terminal
from rksv.signers.uri import SignerURI

__all__ = ["CredentialInfo", "CscClient", "CscSigner", "LoopbackApproval", "OAuth", "ServiceInfo", "Token"]

T = TypeVar("T")

DEFAULT_REDIRECT = "http://127.0.0.1:8765/callback"
_TOKEN_OPTIONS = ("token-env", "token-file")
_CLIENT_OPTIONS = ("grant", "client-id", "client-data", "client-secret-env", "client-secret-file")
_APPROVAL_OPTIONS = ("account", "redirect")
_WAIT_FOR_PERSON = 60.0
_MOST_AUTHORIZED = 1000
_LONGEST_AUTHORIZED = 3600


class CscSigner:
    """If ``client`` has OAuth, a person approves each signature. If not, ``pin`` and ``token`` do.

    ``token`` may be a function. It is called when a token is first needed, and whenever the service rejects one.
    """

    def __init__(
        self,
        client: CscClient,
        credential: str,
        *,
        provider: str,
        pin: str | None = None,
        token: str | Callable[[], str] | None = None,
    ) -> None:
        self._client = client
        self._attended = client.attended
        self._credential = credential
        self._provider = check_provider(provider)
        self._pin = pin
        self._secret_timeout = _WAIT_FOR_PERSON if client.attended else client._service.timeout  # noqa: SLF001
        self._token = None if callable(token) else token
        self._get_token = token if callable(token) else self._approved_token if client.attended else None
        #: How many signatures one authorization may cover; 0 until the service has said.
        self._allowance = 0
        self._sad, self._signatures_left, self._sad_ends = "", 0, 0.0

    def identity(self) -> Identity:
        with self._time_limit():
            info = self._with_token(partial(self._client.credentials_info, self._credential))
        if not info.enabled:
            raise RefusedError("the CSC service has disabled this credential's key")
        self._allowance = min(info.multisign, _MOST_AUTHORIZED) if info.scal == 1 else 1
        return Identity.from_certificate(self._provider, info.certificates[0], info.certificates[1:])

    def sign(self, data: bytes) -> bytes:
        digests = [sha256(data).digest()]
        with self._time_limit():
            if not self._allowance and not self._client.is_zealid:
                self.identity()
            return self._sign_attended(digests) if self._attended else self._sign_unattended(digests)

    def forget_refusal(self) -> None:
        """Send the PIN and the client's secret again, although one was refused."""
        self._client.forget_refusal()

    def close(self) -> None:
        if self._attended and self._token:
            with suppress(RksvError):
                self._client.revoke(self._token)
            self._token = None
        self._client.close()

    def _time_limit(self) -> AbstractContextManager[None]:
        """The wait for a person is no part of the time-out, so there each request has its own."""
        return nullcontext() if self._attended else self._client.one_call()

    def _sign_attended(self, digests: list[bytes]) -> bytes:
        client = self._client
        code = client.authorize_credential(self._credential, digests)
        if client.is_zealid:
            with client.one_call():
                return client.sign_hash(self._credential, client.token(code).value, digests)[0]
        return self._with_token(partial(client.sign_hash, self._credential, client.token(code).value, digests))[0]

    def _sign_unattended(self, digests: list[bytes]) -> bytes:
        if self._signatures_left and time.monotonic() < self._sad_ends:
            try:
                return self._sign_with_sad(digests)
            except SecretRefusedError:
                raise
            except (RefusedError, SessionRefused):
                pass  # the service may end an authorization early, and says so as it would of any bad request
        else:
            self._authorize(digests)
            with suppress(SessionRefused):
                return self._sign_with_sad(digests)
        self._authorize(digests)
        return self._sign_with_sad(digests)

    def _authorize(self, digests: list[bytes]) -> None:
        wanted, asked = self._allowance if self._allowance > 1 else digests, time.monotonic()
        sad = self._with_token(partial(self._client.credentials_authorize, self._credential, wanted, self._pin))
        self._sad, self._signatures_left = sad.value, self._allowance
        self._sad_ends = asked + 0.9 * min(max(sad.expires_in, 0), _LONGEST_AUTHORIZED)

    def _sign_with_sad(self, digests: list[bytes]) -> bytes:
        # An authorization that has met a failure is not used again: the fault may be its own.
        left, self._signatures_left = self._signatures_left - 1, 0
        signature = self._with_token(partial(self._client.sign_hash, self._credential, self._sad, digests))[0]
        self._signatures_left = left
        return signature

    def _with_token(self, call: Callable[[str | None], T]) -> T:
        """Make the call, and once more with a new token if the service rejects the one at hand."""
        if self._get_token:
            if self._token:
                with suppress(TokenExpired):
                    return call(self._token)
            self._token = None
            self._token = self._get_token()
        try:
            return call(self._token)
        except TokenExpired as error:
            # Tokens expire by design, and a new one ends the trouble, so the till sells on.
            raise UnavailableError(f"{error}; it is wrong or has expired, and must be replaced") from None

    def _approved_token(self) -> str:
        return self._client.token(self._client.authorize_service()).value


def _read(uri: SignerURI, name: str, what: str) -> str:
    """The secret that the option ``name``-file or ``name``-env points to."""
    path, variable = uri.option(f"{name}-file"), uri.option(f"{name}-env")
    if bool(path) == bool(variable):
        raise InputError(f"the CSC signer takes its {what} from one of the options {name}-file and {name}-env")
    value = files.read_text(path).strip() if path else os.environ.get(variable or "")
    if not value:
        raise CredentialsError(f"the CSC signer needs its {what} in {path or variable}")
    return value


def _given_token(uri: SignerURI) -> Callable[[], str]:
    """Reads the token that another program keeps fresh."""

    def read() -> str:
        try:
            return _read(uri, "token", "access token")
        except (InputError, CredentialsError) as error:  # that program may be writing it just now
            raise UnavailableError(str(error)) from None

    if uri.option("token-env"):  # a variable that is missing now will not appear later
        _read(uri, "token", "access token")
    return read


def from_uri(uri: SignerURI) -> CscSigner:
    uri.allow(*REMOTE_OPTIONS, "provider", *_TOKEN_OPTIONS, *_CLIENT_OPTIONS, *_APPROVAL_OPTIONS)
    url, provider, options = uri.required("url"), uri.required("provider"), connection_options(uri)
    client_data = uri.option("client-data")
    token = None
    if uri.choice("grant", "code", "client-credentials") == "client-credentials":
        uri.allow(*REMOTE_OPTIONS, "provider", *_CLIENT_OPTIONS)
        client_id, secret = uri.required("client-id"), _read(uri, "client-secret", "client secret")
        client = CscClient(url, **options)
        token = lambda: client.client_token(client_id, secret, client_data).value  # noqa: E731
    elif uri.option("client-secret-env") or uri.option("client-secret-file"):
        raise InputError("the options client-secret-env and client-secret-file need grant=client-credentials")
    elif uri.option("client-id"):
        person = terminal.get()
        if person is None:
            raise CredentialsError("this CSC signer needs a person's approval; pass a CscSigner with a callback")
        redirect = uri.option("redirect") or DEFAULT_REDIRECT
        approve = LoopbackApproval(redirect, person.show)
        oauth = OAuth(uri.required("client-id"), uri.secret(), uri.option("account"), redirect, approve, client_data)
        return CscSigner(CscClient(url, oauth, **options), uri.target, provider=provider)
    else:
        client = CscClient(url, **options)
        token = _given_token(uri) if any(map(uri.option, _TOKEN_OPTIONS)) else None
    return CscSigner(client, uri.target, provider=provider, pin=uri.optional_secret(), token=token)
