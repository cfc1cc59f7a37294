"""A credential at a Cloud Signature Consortium service, such as ZealiD."""

from __future__ import annotations

import os
import time
from contextlib import suppress
from hashlib import sha256

from rksv.errors import CredentialsError, RefusedError, RksvError
from rksv.receipt.identity import Identity, check_provider
from rksv.signers.csc_client import CredentialInfo, CscClient, OAuth, ServiceInfo, Token, TokenExpired
from rksv.signers.loopback import LoopbackApproval
from rksv.signers.service import REMOTE_OPTIONS, connection_options
from rksv.signers.terminal import terminal
from rksv.signers.uri import SignerURI

__all__ = ["CredentialInfo", "CscClient", "CscSigner", "LoopbackApproval", "OAuth", "ServiceInfo", "Token"]

DEFAULT_REDIRECT = "http://127.0.0.1:8765/callback"
_MOST_AUTHORIZED = 1000
_LONGEST_AUTHORIZED = 3600


class CscSigner:
    """If ``client`` has OAuth, a person approves each signature. If not, ``pin`` and ``token`` do."""

    def __init__(
        self, client: CscClient, credential: str, *, provider: str, pin: str | None = None, token: str | None = None
    ) -> None:
        self._client = client
        self._attended = client.attended
        self._credential = credential
        self._provider = check_provider(provider)
        self._pin = pin
        self._token = token
        #: How many signatures one authorization may cover; 0 until the service has said.
        self._allowance = 0
        self._sad, self._signatures_left, self._sad_ends = "", 0, 0.0

    def identity(self) -> Identity:
        try:
            info = self._client.credentials_info(self._credential, self._access())
        except TokenExpired:
            self._token = None
            info = self._client.credentials_info(self._credential, self._access())
        if not info.enabled:
            raise RefusedError("the CSC service has disabled this credential's key")
        self._allowance = min(info.multisign, _MOST_AUTHORIZED) if info.scal == 1 else 1
        return Identity.from_certificate(self._provider, info.certificates[0], info.certificates[1:])

    def sign(self, data: bytes) -> bytes:
        client, digests = self._client, [sha256(data).digest()]
        # The wait for a person is no part of the time-out.
        code = client.authorize_credential(self._credential, digests) if self._attended else None
        with client.one_call():
            if code is not None:
                return client.sign_hash(self._credential, client.token(code).value, digests)[0]
            if self._signatures_left and time.monotonic() < self._sad_ends:
                # The service may end an authorization early. Refused credentials are not sent again.
                with suppress(RefusedError):
                    return self._sign_with_sad(digests)
            self._authorize(digests)
            return self._sign_with_sad(digests)

    def _authorize(self, digests: list[bytes]) -> None:
        if not self._allowance:
            self.identity()
        wanted, asked = self._allowance if self._allowance > 1 else digests, time.monotonic()
        sad = self._client.credentials_authorize(self._credential, wanted, self._pin, self._token)
        self._sad, self._signatures_left = sad.value, self._allowance
        self._sad_ends = asked + 0.9 * min(max(sad.expires_in, 0), _LONGEST_AUTHORIZED)

    def _sign_with_sad(self, digests: list[bytes]) -> bytes:
        self._signatures_left -= 1
        return self._client.sign_hash(self._credential, self._sad, digests, self._token)[0]

    def close(self) -> None:
        if self._attended and self._token:
            with suppress(RksvError):
                self._client.revoke(self._token)
            self._token = None
        self._client.close()

    def _access(self) -> str | None:
        if self._attended and self._token is None:
            self._token = self._client.token(self._client.authorize_service()).value
        return self._token


def from_uri(uri: SignerURI) -> CscSigner:
    uri.allow(*REMOTE_OPTIONS, "provider", "client-id", "account", "redirect", "client-data", "token-env")
    url, provider = uri.required("url"), uri.required("provider")
    if client_id := uri.option("client-id"):
        person = terminal.get()
        if person is None:
            raise CredentialsError("this CSC signer needs a person's approval; pass a CscSigner with a callback")
        redirect = uri.option("redirect") or DEFAULT_REDIRECT
        approve = LoopbackApproval(redirect, person.show)
        oauth = OAuth(client_id, uri.secret(), uri.required("account"), redirect, approve, uri.option("client-data"))
        return CscSigner(CscClient(url, oauth, **connection_options(uri)), uri.target, provider=provider)
    token = None
    if (variable := uri.option("token-env")) and not (token := os.environ.get(variable)):
        raise CredentialsError(f"the CSC signer needs its access token in {variable}")
    client = CscClient(url, **connection_options(uri))
    return CscSigner(client, uri.target, provider=provider, pin=uri.optional_secret(), token=token)
