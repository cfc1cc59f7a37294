"""OAuth 2 for the Cloud Signature Consortium's API: its values, and the approval by a person."""

from __future__ import annotations

import hmac
import json
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from hashlib import sha256
from urllib.parse import parse_qs, urlencode, urlsplit

from rksv._internal.text import quoted
from rksv.errors import InputError, RefusedError
from rksv.receipt.codes import b64url


@dataclass(frozen=True)
class OAuth:
    """A registered client. ``approve`` leads a person to an address and returns the one redirected to."""

    client_id: str
    client_secret: str = field(repr=False)
    #: The account at ZealiD, which asks for ZealiD's ways. With None the specification is followed.
    account_id: str | None
    redirect_uri: str
    approve: Callable[[str], str] = field(repr=False)
    #: Who is billed, if not the client.
    client_data: str | None = None


@dataclass(frozen=True)
class Token:
    value: str = field(repr=False)
    kind: str
    expires_in: int


def account_token(oauth: OAuth) -> str:
    if not oauth.account_id:
        raise InputError("an account token needs the account's id")
    claims = {
        "sub": oauth.account_id,
        "iat": int(time.time()),
        "jti": secrets.token_hex(16),
        "iss": "rksv",
        "azp": oauth.client_id,
    }
    body = ".".join(b64url(json.dumps(part).encode()) for part in ({"typ": "JWT", "alg": "HS256"}, claims))
    key = sha256(oauth.client_secret.encode()).digest()
    return f"{body}.{b64url(hmac.digest(key, body.encode(), 'sha256'))}"


def approved_code(oauth: OAuth, address: str, parameters: dict[str, object]) -> str:
    """Lead the person to the authorization server at ``address``, and return the code that it gives."""
    state = secrets.token_urlsafe(24)
    common = {"response_type": "code", "client_id": oauth.client_id, "redirect_uri": oauth.redirect_uri}
    redirect = oauth.approve(f"{address}/oauth2/authorize?{urlencode(common | parameters | {'state': state})}")
    reply = {name: values[0] for name, values in parse_qs(urlsplit(redirect).query).items()}
    if not hmac.compare_digest(reply.get("state", "").encode(), state.encode()):
        raise RefusedError("the redirect does not belong to this approval: its state differs")
    if "code" not in reply:
        raise RefusedError(f"the approval was not given: {quoted(reply.get('error', 'no code'))}")
    return reply["code"]
