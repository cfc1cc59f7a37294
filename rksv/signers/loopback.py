"""Catching an OAuth redirect on this machine."""

from __future__ import annotations

import socketserver
import time
from collections.abc import Callable
from http.server import BaseHTTPRequestHandler
from urllib.parse import parse_qs, urlsplit

from rksv._internal.files import reason
from rksv.errors import InputError, RefusedError, UnavailableError


class _Listener(socketserver.TCPServer):
    allow_reuse_address = True

    def handle_error(self, request: object, client_address: object) -> None:
        """A browser that hangs up early is not worth a traceback."""


class LoopbackApproval:
    """An ``approve`` callback: calls ``show`` with the address, then waits for the browser's redirect."""

    def __init__(self, redirect_uri: str, show: Callable[[str], None], *, timeout: float = 300) -> None:
        parts = urlsplit(redirect_uri)
        port = parts.netloc.rpartition(":")[2]
        if parts.scheme != "http" or parts.hostname not in ("127.0.0.1", "localhost") or not port.isdecimal():
            raise InputError("the redirect address must look like http://127.0.0.1:PORT/path")
        self._port = int(port)
        self._show = show
        self._timeout = timeout

    def __call__(self, address: str) -> str:
        state = parse_qs(urlsplit(address).query).get("state")
        caught: list[str] = []

        class Handler(BaseHTTPRequestHandler):
            timeout = 2  # browsers open connections that they never use

            def do_GET(self) -> None:
                expected = parse_qs(urlsplit(self.path).query).get("state") == state
                if expected:
                    caught.append(self.path)
                self.send_response(200 if expected else 400)
                self.send_header("Content-Type", "text/plain")
                self.end_headers()
                self.wfile.write(b"You can close this page." if expected else b"Not the awaited approval.")

            def log_message(self, format: str, *args: object) -> None:
                """The request line holds the authorization code."""

        try:
            listener = _Listener(("127.0.0.1", self._port), Handler)
        except (OSError, OverflowError) as error:
            raise RefusedError(f"cannot await the approval on port {self._port}: {reason(error)}") from None
        with listener:
            self._show(address)
            deadline = time.monotonic() + self._timeout
            while not caught:
                listener.timeout = deadline - time.monotonic()
                if listener.timeout <= 0:
                    raise UnavailableError(f"nobody approved within {self._timeout:g} s")
                listener.handle_request()
        return caught[0]
