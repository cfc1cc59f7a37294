"""HTTP for every remote service: one deadline for a whole call, bounded answers, no redirects.

URLs may hold a session id, so neither they nor the errors of ``requests``, which quote them,
reach a log or a caller.
"""

from __future__ import annotations

import ipaddress
import logging
import os
import socket
import ssl
import threading
import time
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import requests
import urllib3

from rksv._internal.files import reason
from rksv._internal.text import printable, quoted
from rksv._internal.transport_errors import UntrustedCertificateError
from rksv.errors import InputError, RefusedError, RksvError, UnavailableError
from rksv.version import VERSION

MAX_ANSWER = 2**20
_THREAD_NAME = "rksv-http"
_HEADERS = {"User-Agent": f"rksv/{VERSION}", "Accept-Encoding": "identity"}

for _name in ("connectionpool", "connection", "response", "poolmanager", "util.retry"):
    logging.getLogger(f"urllib3.{_name}").addFilter(lambda _: threading.current_thread().name != _THREAD_NAME)


class Answer(NamedTuple):
    status: int
    body: bytes


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def segment(text: str, what: str) -> str:
    """Text as one segment of a path."""
    if text in ("", ".", "..") or not text.isprintable():
        raise InputError(f"{quoted(text)} cannot be a {what}")
    return quote(text, safe="")


class _Connections(requests.adapters.HTTPAdapter):
    """Keeps connections alive, and knows their sockets so that a call can be cut off."""

    def __init__(self) -> None:
        super().__init__(pool_connections=1, pool_maxsize=1)
        self.pid = os.getpid()
        self.opened = 0
        self._sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()
        self._pool: Any = None
        self._cut = False

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        if self._pool is None:
            pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
            owner = self

            class Tracked(pool.ConnectionCls):  # type: ignore[misc]
                def connect(self) -> None:
                    owner.opened += 1
                    super().connect()
                    owner._sockets.add(self.sock)
                    if owner._cut:
                        raise TimeoutError

            pool.ConnectionCls = Tracked
            self._pool = pool
        return self._pool

    def cut(self) -> None:
        self._cut = True
        for each in list(self._sockets):
            with suppress(OSError, TypeError):
                socket.socket.shutdown(each, socket.SHUT_RDWR)
        self.close()

    def close(self) -> None:
        if self._pool is not None:
            self._pool.close()
        super().close()


class Transport:
    """Requests to one host. Safe to share among threads, which take turns."""

    def __init__(self, url: str, service: str, timeout: float, ca: str | None = None, allow_http: bool = False) -> None:
        try:
            parts = urlsplit(url)
            host = parts.hostname or ""
            usable = host.encode("idna") and parts.port != 0 and url.isprintable()
        except ValueError:
            usable = False
        if not usable or parts.scheme not in ("http", "https") or parts.query or parts.fragment:
            raise InputError(f"the address of {service} must look like https://host/path")
        if "@" in parts.netloc:
            raise InputError(f"the address of {service} must not hold a user name or password")
        if parts.scheme == "http" and not (allow_http or is_loopback(host)):
            raise InputError(f"plain http to {quoted(host)} is unprotected; use https, or opt in to http")
        if not 0 < timeout <= 3600:
            raise InputError("the time-out must be more than 0 and at most 3600 seconds")
        if ca is not None:
            try:
                ssl.create_default_context(cafile=ca)
            except OSError as error:
                raise InputError(f"cannot read PEM certificates from {printable(ca)}: {reason(error)}") from None
        self.origin = f"{parts.scheme}://{parts.netloc}"
        self.base = quote(parts.path.rstrip("/"), safe="/%")
        self.name = f"{service} at {parts.netloc}"
        self.timeout = timeout
        self._verify = ca or os.environ.get("REQUESTS_CA_BUNDLE") or True
        self._proxies = {} if is_loopback(host) else requests.utils.get_environ_proxies(url)
        self._connections: _Connections | None = None
        self._lock = threading.RLock()
        self._limit: tuple[float, float] | None = None

    @contextmanager
    def call(self, timeout: float | None = None) -> Iterator[None]:
        """The requests inside share one deadline."""
        with self._lock:
            outer = self._limit
            seconds = timeout or self.timeout
            self._limit = outer or (time.monotonic() + seconds, seconds)
            try:
                yield
            finally:
                self._limit = outer

    def request(
        self,
        method: str,
        path: str,
        body: bytes | None = None,
        headers: Mapping[str, str] | None = None,
        *,
        repeatable: bool = True,
    ) -> Answer:
        """Send one request. One that must not arrive twice goes on a new connection and is never resent."""
        prepared = requests.PreparedRequest()
        prepared.method, prepared.url, prepared.body = method, self.origin + path, body
        prepared.headers = requests.structures.CaseInsensitiveDict(_HEADERS, **(headers or {}))
        if method != "GET":
            prepared.headers["Content-Length"] = str(len(body or b""))
        with self.call():
            if not repeatable:
                self.close()
            if self._connections is None or self._connections.pid != os.getpid():
                self._connections = _Connections()
            answer = self._within_deadline(self._connections, prepared)
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def _within_deadline(self, connections: _Connections, prepared: requests.PreparedRequest) -> Answer | BaseException:
        # Socket time-outs restart with every byte and do not cover name look-ups; a thread bounds it all.
        assert self._limit is not None
        deadline, seconds = self._limit
        late = UnavailableError(f"{self.name} did not answer within {seconds:g} s")
        outcome: list[Answer | BaseException] = []

        def work() -> None:
            try:
                outcome.append(self._exchange(connections, prepared, remaining + 1))
            except (OSError, urllib3.exceptions.HTTPError) as error:
                outcome.append(self._explain(error))
            except BaseException as error:
                outcome.append(error)

        remaining = deadline - time.monotonic()
        if remaining <= 0:
            return late
        worker = threading.Thread(target=work, name=_THREAD_NAME, daemon=True)
        worker.start()
        try:
            worker.join(remaining)
        finally:
            answer = outcome[0] if outcome else late
            if not isinstance(answer, Answer):
                connections.cut()
                self._connections = None
        return answer

    def _exchange(self, connections: _Connections, prepared: requests.PreparedRequest, wait: float) -> Answer:
        def send() -> requests.Response:
            return connections.send(prepared, True, wait, self._verify, None, self._proxies)

        opened = connections.opened
        try:
            response = send()
        except requests.ConnectionError:
            if connections.opened != opened:
                raise
            # The server had closed the kept-alive connection, which is no outage.
            response = send()
        body = bytearray()
        for part in response.raw.stream(2**16, decode_content=False):
            body += part
            if len(body) > MAX_ANSWER:
                response.close()
                raise UnavailableError(f"{self.name} sent an answer of more than {MAX_ANSWER >> 20} MiB")
        response.raw.release_conn()
        return Answer(response.status_code, bytes(body))

    def _explain(self, error: BaseException) -> RksvError:
        cause: BaseException | None = error
        problem = "broke off the connection"
        while cause is not None:
            if isinstance(cause, ssl.SSLCertVerificationError):
                return UntrustedCertificateError(
                    f"the TLS certificate of {self.name} is not trusted ({printable(cause.verify_message)});"
                    " if it has a root of its own, name that file as ca"
                )
            if isinstance(cause, OSError) and cause.strerror and not isinstance(cause, ssl.SSLError):
                problem = f"cannot be reached: {printable(cause.strerror)}"
            cause = cause.__cause__ or cause.__context__
        return UnavailableError(f"{self.name} {problem}")

    def failure(self, status: int, detail: str = "") -> RksvError:
        """The error for an HTTP status. Only overload and the server's own faults may pass with time."""
        message = f"{self.name} answered HTTP {status}" + (f" ({detail})" if detail else "")
        if status >= 500 or status in (408, 429):
            return UnavailableError(message)
        if 300 <= status < 400:
            return RefusedError(f"{message}, a redirect, which is not followed; check the address")
        return RefusedError(f"{message}; check the address and the account's name")

    def close(self) -> None:
        with self._lock:
            if self._connections is not None and self._connections.pid == os.getpid():
                self._connections.close()
            self._connections = None
