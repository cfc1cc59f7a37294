"""Signer URIs. A URI says where a key is; the secret comes from elsewhere."""

from __future__ import annotations

import os
import re
from urllib.parse import quote, unquote

from rksv._internal import files
from rksv._internal.text import quoted
from rksv.errors import CredentialsError, InputError
from rksv.signers.terminal import terminal

SECRET_ENV = "RKSV_SIGNER_SECRET"
STANDBY_SECRET_ENV = "RKSV_STANDBY_SECRET"

_SECRET_INSIDE = re.compile(
    r"[?&;:](password|passwd|pwd|pass|pin|pin-value|secret|client[-_]secret)=|://[^/&]*@", re.IGNORECASE
)
_PATH_OPTIONS = ("ca", "cert", "key", "secret-file", "token-file", "client-secret-file")
_PATH_SCHEMES = ("software", "atrust-seal")


def _escape(text: str) -> str:
    return re.sub(r"[%?&]", lambda match: quote(match.group()), text)


class SignerURI:
    """``scheme:target?name=value&...``, as a signer's factory receives it."""

    def __init__(self, uri: str, secret: str | None = None, secret_env: str = SECRET_ENV) -> None:
        if not isinstance(uri, str) or not isinstance(secret, str | None):
            raise InputError("a signer's URI and its secret must be text")
        if _SECRET_INSIDE.search(unquote(uri)):
            raise InputError(
                f"a signer URI must not hold a secret; use {SECRET_ENV}, secret-env=NAME or secret-file=PATH"
            )
        match = re.fullmatch(r"([a-z][a-z0-9+.-]+):([^?]*)(?:\?(.*))?", uri)
        if not match or not uri.isprintable():
            raise InputError("a signer URI looks like software:key.pem or atrust-online:USER")
        self.scheme: str = match[1]
        self.raw_target = match[2]
        self.target = unquote(match[2])
        self._options: dict[str, str] = {}
        for pair in filter(None, (match[3] or "").split("&")):
            name, _, value = pair.partition("=")
            if not value or name in self._options:
                raise InputError("each option of a signer URI must be given once, as name=value")
            self._options[name] = unquote(value)
        self._secret = secret
        self._secret_env = secret_env

    def allow(self, *names: str) -> None:
        """Refuse every other option, so that a misspelt one is not ignored."""
        known = sorted({*names, "secret-env", "secret-file"})
        for name in self._options:
            if name not in known:
                raise InputError(f"{self.scheme} has no option {quoted(name)}; it takes {', '.join(known)}")

    def option(self, name: str) -> str | None:
        return self._options.get(name)

    def required(self, name: str) -> str:
        if name not in self._options:
            raise InputError(f"{self.scheme} needs the option {name}=")
        return self._options[name]

    def choice(self, name: str, *choices: str) -> str:
        """One of ``choices``; the first is the default."""
        value = self._options.get(name, choices[0])
        if value not in choices:
            raise InputError(f"the option {name} of {self.scheme} must be one of {', '.join(choices)}")
        return value

    def seconds(self, name: str, default: float) -> float:
        try:
            return float(self._options.get(name, default))
        except ValueError:
            raise InputError(f"the option {name} must be a number of seconds") from None

    def optional_secret(self) -> str | None:
        if self._secret is not None:
            return self._secret
        if path := self.option("secret-file"):
            try:
                return files.read_text(path).strip("\r\n") or None
            except InputError as error:
                raise CredentialsError(str(error)) from None
        return os.environ.get(self.option("secret-env") or self._secret_env) or None

    def secret(self) -> str:
        """The password or PIN. Raises ``CredentialsError`` if there is none."""
        secret = self.optional_secret()
        if not secret and (person := terminal.get()):
            secret = self._secret = person.ask(f"Password or PIN for {self.scheme}:{self.target}")
        if not secret:
            source = self.option("secret-file") or self.option("secret-env") or self._secret_env
            raise CredentialsError(f"the {self.scheme} signer needs its password or PIN in {source}")
        return secret

    def absolute(self) -> str:
        """The URI with absolute paths, so that it works from any folder."""
        target = _escape(os.path.abspath(self.target)) if self.scheme in _PATH_SCHEMES else self.raw_target
        options = []
        for name, value in self._options.items():
            is_path = name in _PATH_OPTIONS or (name == "module-path" and os.path.dirname(value))
            options.append(f"{name}={_escape(os.path.abspath(value) if is_path else value)}")
        return f"{self.scheme}:{target}" + ("?" + "&".join(options) if options else "")

    def __repr__(self) -> str:
        return f"<SignerURI {self.scheme}:{self.target}>"
