"""A credential at a Cloud Signature Consortium service, such as ZealiD."""

from __future__ import annotations

import os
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


class CscSigner:
    """If ``client`` has OAuth, a person approves each signature. If not, ``pin`` and ``token`` do."""

    def __init__(
        self, client: CscClient, credential: str, *, provider: str, pin: str | None = None, token: str | None = None
    ) -> None:
        self._client = client
        self._attended = client._oauth is not None
        self._credential = credential
        self._provider = check_provider(provider)
        self._pin = pin
        self._token = token

    def identity(self) -> Identity:
        try:
            info = self._client.credentials_info(self._credential, self._access())
        except TokenExpired:
            self._token = None
            info = self._client.credentials_info(self._credential, self._access())
        if not info.enabled:
            raise RefusedError("the CSC service has disabled this credential's key")
        return Identity.from_certificate(self._provider, info.certificates[0], info.certificates[1:])

    def sign(self, data: bytes) -> bytes:
        client, digests = self._client, [sha256(data).digest()]
        # The wait for a person is no part of the time-out.
        code = client.authorize_credential(self._credential, digests) if self._attended else None
        with client._service.call():
            if code is not None:
                return client.sign_hash(self._credential, client.token(code).value, digests)[0]
            sad = client.credentials_authorize(self._credential, digests, self._pin, self._token)
            return client.sign_hash(self._credential, sad, digests, self._token)[0]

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


def _from_uri(uri: SignerURI) -> CscSigner:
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
    return CscSigner(client, uri.target, provider=provider, pin=uri._optional_secret(), token=token)
