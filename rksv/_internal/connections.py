"""The kept-alive connection to one host, direct or through a proxy."""

from __future__ import annotations

import os
import socket
import ssl
import time
import weakref
from contextlib import suppress
from typing import Any

import requests

from rksv._internal import tls

#: Routers forget a quiet connection without a word, and the next request on it would hang.
MAX_IDLE = 20.0


class Connections(requests.adapters.HTTPAdapter):
    """Knows its sockets, so that a call can be cut off."""

    def __init__(self, host: str, ca: tls.NamedCertificates | None) -> None:
        super().__init__(pool_connections=1, pool_maxsize=1)
        self.pid = os.getpid()
        self.opened = 0
        self.is_connecting = False
        self._host, self._ca = host, ca
        self._context: ssl.SSLContext | None = None
        self._sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()
        self._pool: Any = None
        self._cut = False
        self.mark_used()

    def mark_used(self) -> None:
        self._used = time.monotonic(), time.time()

    def is_idle(self) -> bool:
        # The monotonic clock stands still while the machine sleeps.
        return max(time.monotonic() - self._used[0], abs(time.time() - self._used[1])) >= MAX_IDLE

    def build_connection_pool_key_attributes(self, request: Any, verify: Any, cert: Any = None) -> Any:
        address, options = super().build_connection_pool_key_attributes(request, True, None)
        if address["scheme"] != "https":
            return address, options
        self._context = self._context or (self._ca.context() if self._ca else tls.default_context())
        return address, {**options, "ssl_context": self._context, "assert_hostname": False if self._ca else None}

    def cert_verify(self, conn: Any, url: Any, verify: Any, cert: Any) -> None:
        """The context has its roots already."""

    def build_response(self, req: Any, resp: Any) -> Any:
        """urllib3's own, since cookies and encodings are not wanted."""
        return resp

    def proxy_manager_for(self, proxy: str, **options: Any) -> Any:
        if proxy.lower().startswith("https:"):
            options["proxy_ssl_context"] = context = tls.default_context()
            if self._ca:
                self._ca.add_to(context)
        return super().proxy_manager_for(proxy, **options)

    def get_connection_with_tls_context(self, *args: Any, **kwargs: Any) -> Any:
        if self._pool is None:
            pool: Any = super().get_connection_with_tls_context(*args, **kwargs)
            owner = self

            class Tracked(pool.ConnectionCls):  # type: ignore[misc]
                def connect(self) -> None:
                    owner.opened += 1
                    owner.is_connecting = True
                    try:
                        owner._connect(self, super().connect)
                    except BaseException:
                        # Not `close`: urllib3 would forget that it has reached the proxy, and blame that.
                        if self.sock:
                            self.sock.close()
                        raise
                    owner.is_connecting = False

            pool.ConnectionCls = Tracked
            self._pool = pool
        return self._pool

    def _connect(self, connection: Any, connect: Any) -> None:
        ca = self._ca if self._context else None
        try:
            connect()
        except ssl.SSLCertVerificationError as error:
            if ca is None or getattr(error, "verify_code", None) not in tls.OUT_OF_DATE:
                raise
            # A pin names one certificate, whatever its dates.
            try:
                connection.ssl_context = ca.context(any_date=True)
                connect()
            finally:
                connection.ssl_context = self._context
            if not ca.pins(connection.sock):
                raise
        if ca:
            ca.vouch_for(connection.sock, self._host)
        self._sockets.add(connection.sock)
        if self._cut:
            raise TimeoutError

    def cut(self) -> None:
        self._cut = True
        for each in list(self._sockets):
            with suppress(OSError, TypeError):
                socket.socket.shutdown(each, socket.SHUT_RDWR)
        self.close()

    def close(self) -> None:
        """The next request opens a new connection."""
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()
        super().close()
