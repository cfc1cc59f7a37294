"""HTTP for every remote service: one deadline for a whole call, bounded answers, no redirects.

URLs may hold a session id, so neither they nor the errors of ``requests``, which quote them,
reach a log or a caller.
"""

from __future__ import annotations

import ipaddress
import logging
import os
import re
import ssl
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from datetime import timezone
from email.utils import parsedate_to_datetime
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import quote, urlsplit

import requests
import urllib3

from rksv._internal import witnesses
from rksv._internal.bounded import Overdue, check_timeout, within
from rksv._internal.connections import Connections
from rksv._internal.text import printable, quoted
from rksv._internal.tls import NamedCertificates
from rksv._internal.transport_errors import UntrustedCertificateError
from rksv.errors import InputError, RefusedError, RksvError, UnavailableError
from rksv.version import VERSION

MAX_ANSWER = 2**20
_UNUSABLE = "has an address that cannot be used; it must look like http://host:port, with any password percent-encoded"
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


def _proxy_name(address: str | None) -> str | None:
    """For messages, so without the user name and password."""
    if not address:
        return None
    return f"the proxy at {printable(address.rpartition('@')[2].rpartition('://')[2].rstrip('/'))}"


def _is_ambiguous(proxy: str) -> bool:
    """A bare ``/``, ``?`` or ``#`` in its password ends the host early, so a piece of that would be looked up."""
    return bool(re.search(r"[/?#\\].*@", proxy.split("://", 1)[-1]))


def _cause_of(error: BaseException) -> BaseException | None:
    """urllib3 also passes errors on as arguments."""
    wrapped = (each for each in error.args if isinstance(each, BaseException))
    return error.__cause__ or error.__context__ or next(wrapped, None)


@lru_cache(maxsize=1)
def _instant(date: str) -> float | None:
    """An HTTP date in seconds since 1970, or None if it is malformed."""
    try:
        parsed = parsedate_to_datetime(date)
    except (ValueError, OverflowError):
        return None
    if parsed.tzinfo is None and not re.fullmatch(r"\w{3} \w{3} +\d+ [\d:]{8} \d{4}", date):
        return None  # of HTTP's three forms only asctime's has no zone
    return parsed.replace(tzinfo=parsed.tzinfo or timezone.utc).timestamp()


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
        self.origin = f"{parts.scheme}://{parts.netloc}"
        self.base = quote(parts.path.rstrip("/"), safe="/%")
        self.timeout = check_timeout(timeout)
        self._host = host
        self._ca = None if ca is None else NamedCertificates(ca)
        self._proxies = {} if is_loopback(host) else requests.utils.get_environ_proxies(url)
        self._proxy_address = requests.utils.select_proxy(url, self._proxies) or ""
        self._proxy = _proxy_name(self._proxy_address)
        self.name = f"{service} at {parts.netloc}" + (f" (through {self._proxy})" if self._proxy else "")
        self._connections: Connections | None = None
        self._lock = threading.RLock()
        self._limit: tuple[float, float] | None = None

    @contextmanager
    def call(self, timeout: float | None = None) -> Iterator[None]:
        """The requests inside share one deadline. The wait for another thread's call counts towards it."""
        seconds = self.timeout if timeout is None else timeout
        limit = time.monotonic() + seconds, seconds
        if not self._lock.acquire(timeout=max(seconds, 0)):
            raise self._late(seconds)
        outer = self._limit
        try:
            self._limit = outer or limit
            yield
        finally:
            self._limit = outer
            self._lock.release()

    def remaining(self) -> float:
        """The seconds that are left of the call in progress."""
        assert self._limit is not None
        return self._limit[0] - time.monotonic()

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
        if self._proxy_address and _is_ambiguous(self._proxy_address):
            raise self._proxy_failure(_UNUSABLE)
        prepared = requests.PreparedRequest()
        prepared.method, prepared.url, prepared.body = method, self.origin + path, body
        prepared.headers = requests.structures.CaseInsensitiveDict(_HEADERS, **(headers or {}))
        if method != "GET":
            prepared.headers["Content-Length"] = str(len(body or b""))
        with self.call():
            if self._connections is None or self._connections.pid != os.getpid():
                self._connections = Connections(self._host, self._ca)
            elif not repeatable or self._connections.is_idle():
                self._connections.close()
            answer, date = self._within_deadline(self._connections, prepared)
        if answer.status == 407:
            raise self._proxy_failure("answered HTTP 407")
        if (instant := _instant(date)) is not None:
            witnesses.hear(self.name, instant)
        return answer

    def _within_deadline(self, connections: Connections, prepared: requests.PreparedRequest) -> tuple[Answer, str]:
        # Socket time-outs restart with every byte and do not cover name look-ups; a thread bounds it all.
        assert self._limit is not None
        seconds, remaining, answer = self._limit[1], self.remaining(), None
        try:
            answer = within(remaining, lambda: self._exchange(connections, prepared, remaining + 1), _THREAD_NAME)
            connections.mark_used()
            return answer
        except Overdue:
            problem: RksvError = self._late(seconds)
            if self._proxy and connections.is_connecting:
                problem = self._proxy_failure(f"opened no connection to {self._host} within {seconds:g} s")
        except (OSError, urllib3.exceptions.HTTPError) as error:
            problem = self._explain(error)
        finally:
            if answer is None:
                self._connections = None
                connections.cut()
        raise problem

    def _exchange(
        self, connections: Connections, prepared: requests.PreparedRequest, wait: float
    ) -> tuple[Answer, str]:
        """The answer, and its ``Date``."""

        def send() -> Any:
            return connections.send(prepared, True, wait, True, None, self._proxies)

        opened = connections.opened
        try:
            response = send()
        except requests.ConnectionError:
            if connections.opened != opened:
                raise
            # The server had closed the kept-alive connection, which is no outage.
            response = send()
        body = bytearray()
        for part in response.stream(2**16, decode_content=False):
            body += part
            if len(body) > MAX_ANSWER:
                response.close()
                response.release_conn()
                raise UnavailableError(f"{self.name} sent an answer of more than {MAX_ANSWER >> 20} MiB")
        response.release_conn()
        return Answer(response.status, bytes(body)), response.headers.get("Date", "")

    def _late(self, seconds: float) -> UnavailableError:
        return UnavailableError(f"{self.name} did not answer within {seconds:g} s")

    def _proxy_failure(self, problem: str) -> UnavailableError:
        advice = ": it wants a user name and password, or refuses those in its address" * problem.endswith("HTTP 407")
        return UnavailableError(f"{self._proxy or 'a proxy on the way'} {problem}{advice}")

    def _explain(self, error: BaseException) -> RksvError:
        if self._proxy and isinstance(error, ValueError):  # as the errors for a malformed address are
            return self._proxy_failure(_UNUSABLE)
        cause: BaseException | None = error
        problem, untrusted = "broke off the connection", False
        while cause is not None:
            if isinstance(cause, ssl.SSLCertVerificationError):
                problem, untrusted = printable(getattr(cause, "verify_message", None) or cause.strerror or cause), True
                break
            if isinstance(cause, OSError) and cause.strerror and not isinstance(cause, ssl.SSLError):
                problem = f"cannot be reached: {printable(cause.strerror)}"
            if self._proxy and (refusal := re.match(r"Tunnel connection failed: (\d{3})", str(cause))):
                return self._proxy_failure(f"opened no connection to {self._host} and answered HTTP {refusal[1]}")
            cause = _cause_of(cause)
        if isinstance(error, requests.exceptions.ProxyError):
            return self._proxy_failure(f"has an untrusted TLS certificate ({problem})" if untrusted else problem)
        if untrusted:
            return UntrustedCertificateError(
                f"the TLS certificate of {self.name} is not trusted ({problem}); if it is self-signed or has a"
                " root of its own, name that file as ca, and else look for a login page of the network"
            )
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
