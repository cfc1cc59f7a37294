"""Listening, and ending cleanly."""

from __future__ import annotations

import ipaddress
import signal
import socket
import ssl
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import FrameType
from typing import Any, NamedTuple

import uvicorn

from rksv import InputError
from rksv._internal import files
from rksv._internal.text import printable, quoted
from rksv.serve import limits
from rksv.serve.app import build_app
from rksv.serve.service import Service

_MOST_OPEN_REGISTERS = 2000
#: Two locks, a signer's connection and a till's, and some to spare.
_FILES_FOR_A_REGISTER = 6
_CLOSING_SECONDS = 5


class Address(NamedTuple):
    family: socket.AddressFamily
    place: tuple[Any, ...]

    @property
    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.place[0]).is_loopback


def resolve(host: str, port: int) -> Address:
    try:
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise InputError(f"the host {quoted(host)} is no address of this machine") from None
    # Of a name with both kinds, more tills reach the IPv4 address.
    return min((Address(each[0], each[4]) for each in found), key=lambda each: each.family != socket.AF_INET)


def listen(address: Address) -> socket.socket:
    # Only with the protocol named does asyncio send small answers without delay.
    listener = socket.socket(address.family, socket.SOCK_STREAM, socket.IPPROTO_TCP)
    try:
        if sys.platform != "win32":  # there it would let two services share a port
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address.place)
        listener.listen(2048)
    except OSError as error:
        listener.close()
        raise InputError(
            f"cannot listen on {address.place[0]} port {address.place[1]}: {files.reason(error)}"
        ) from None
    return listener


def url_of(listener: socket.socket, tls: bool) -> str:
    host, port = listener.getsockname()[:2]
    return f"http{'s' * tls}://{f'[{host}]' if ':' in host else host}:{port}"


def tls_context(certificate: str, key: str) -> ssl.SSLContext:
    def no_password() -> str:
        raise InputError(f"the key {printable(key)} is encrypted, and a service has nobody to ask for its password")

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    names = f"{printable(certificate)} and {printable(key)}"
    try:
        context.load_cert_chain(certificate, key, no_password)
    except ssl.SSLError:
        raise InputError(f"{names} are not a certificate and its key, each in PEM") from None
    except OSError as error:
        raise InputError(f"cannot read {names}: {files.reason(error)}") from None
    return context


def room_for_registers() -> int:
    """How many may stay open. Raises this process's limit on open files, which is often only 1,024."""
    if sys.platform == "win32":
        return _MOST_OPEN_REGISTERS
    import resource

    wanted = _MOST_OPEN_REGISTERS * _FILES_FOR_A_REGISTER
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= soft < wanted:
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted if hard < 0 else min(wanted, hard), hard))
        return resource.getrlimit(resource.RLIMIT_NOFILE)[0] // _FILES_FOR_A_REGISTER
    return _MOST_OPEN_REGISTERS


class Server(uvicorn.Server):
    def __init__(self, service: Service, tls: ssl.SSLContext | None = None) -> None:
        config = uvicorn.Config(
            build_app(service),
            lifespan="off",
            ws="none",
            workers=1,
            proxy_headers=False,
            server_header=False,
            log_config=None,
            access_log=False,  # a client may put its token in the address
            timeout_keep_alive=75,
            timeout_graceful_shutdown=limits.STOP_SECONDS,
        )
        config.load()
        config.ssl = tls
        super().__init__(config)
        self._service = service

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        self.stop()

    def stop(self) -> None:
        """Asked twice, it no longer waits for what is running."""
        self._service.stop()
        self.force_exit, self.should_exit = self.should_exit, True

    @contextmanager
    def stopping_on_signals(self) -> Iterator[None]:
        """Also before and after ``run``, which sees to them in between."""
        with ExitStack() as stack:
            for each in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, each, signal.signal(each, self.handle_exit))
            yield


def close_in_time(close: Callable[[], None]) -> None:
    """Logging out of a signer that hangs must not keep the process alive."""
    closing = threading.Thread(target=close, daemon=True)
    closing.start()
    closing.join(_CLOSING_SECONDS)
