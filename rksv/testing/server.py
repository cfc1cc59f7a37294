"""An HTTP server on loopback that can fail in the ways that real ones do."""

from __future__ import annotations

import os
import socket
import ssl
import struct
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timezone
from email.message import Message
from http import HTTPStatus
from http.client import HTTPException, parse_headers
from typing import BinaryIO, ClassVar, NamedTuple, TypeVar
from urllib.parse import parse_qs

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from rksv._internal.text import quoted
from rksv.errors import InputError
from rksv.testing import pki

S = TypeVar("S", bound="Simulator")
Clock = Callable[[], datetime]
_STATUSES = ("400", "401", "403", "404", "429", "500", "503")
_CONTROL = "/_fault/"
_MAX_BODY = 2**22


@dataclass(frozen=True)
class Request:
    method: str
    path: str
    headers: Message = field(repr=False)
    body: bytes = field(repr=False)


class Reply(NamedTuple):
    status: int
    body: bytes = b""
    content_type: str = "text/html"
    headers: str = ""

    def head(self, length: int | None = None) -> bytes:
        return (
            f"HTTP/1.1 {self.status} {HTTPStatus(self.status).phrase}\r\nContent-Type: {self.content_type}\r\n"
            f"Content-Length: {len(self.body) if length is None else length}\r\n{self.headers}\r\n"
        ).encode()


class Rejection(Exception):
    def __init__(self, reply: Reply) -> None:
        self.reply = reply


def error_page(status: int, text: str = "") -> Reply:
    return Reply(status, f"<html><body><h1>{status} {HTTPStatus(status).phrase}</h1>{text}</body></html>".encode())


class Simulator:
    """Runs from when it is made until ``close``. ``requests`` holds the latest thousand."""

    FAULTS: ClassVar[tuple[str, ...]] = (
        *("refuse", "hang", "drip", "reset", "lost-answer", "html", "endless", "redirect", "close"),
        *_STATUSES,
    )
    _BASE = ""

    def __init__(self, *, port: int = 0, tls: bool = False, clock: Clock | None = None) -> None:
        self.requests: deque[Request] = deque(maxlen=1000)
        #: How many have been accepted.
        self.connections = 0
        #: With ``tls``: the file of its self-signed certificate.
        self.ca: str | None = None
        self._clock = clock or (lambda: datetime.now(timezone.utc))
        self._lock = threading.RLock()
        self._fault: tuple[str, str] | None = None
        self._fault_times = self._fault_until = float("inf")
        self._active_fault: str | None = None
        self._clients: set[socket.socket] = set()
        self._closed = threading.Event()
        self._port = port
        self._listen(True)
        self._folder = tempfile.TemporaryDirectory(prefix="rksv-simulator-")
        self._tls = self._tls_context() if tls else None
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self._port}{self._BASE}"

    def fail(self, fault: str, *, times: int | None = None, seconds: float | None = None, only: str = "") -> None:
        """Switch on one of ``FAULTS``, for requests whose path or body holds ``only``.

        ``refuse`` turns connections away, so it knows neither ``times`` nor ``only``.
        """
        if fault not in self.FAULTS:
            raise InputError(f"the fault {quoted(fault)} is none of {', '.join(self.FAULTS)}")
        with self._lock:
            self.recover()
            self._fault = (fault, only)
            self._fault_times = float("inf") if times is None else times
            self._fault_until = time.monotonic() + (float("inf") if seconds is None else seconds)
            if fault == "refuse":
                self._listen(False)
                self.drop_connections()
                if seconds is not None:
                    timer = threading.Timer(seconds, self._end_refusal, (self._fault,))
                    timer.daemon = True
                    timer.start()

    def recover(self) -> None:
        with self._lock:
            fault, self._fault = self._fault, None
            if fault and fault[0] == "refuse" and not self._closed.is_set():
                self._listen(True)

    def drop_connections(self) -> None:
        """Close the kept-alive connections, as servers do after a while."""
        for client in list(self._clients):
            with suppress(OSError):
                socket.socket.shutdown(client, socket.SHUT_RDWR)

    def close(self) -> None:
        with self._lock:
            self._closed.set()
            self._stop_listening()
            self.drop_connections()
            self._folder.cleanup()

    def __enter__(self: S) -> S:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _answer(self, request: Request) -> Reply:
        raise NotImplementedError

    def _error(self, status: int, text: str = "") -> Reply:
        return error_page(status, text)

    def _now(self) -> datetime:
        return self._clock()

    def _write(self, name: str, content: bytes) -> str:
        path = os.path.join(self._folder.name, name)
        with open(path, "wb") as file:
            file.write(content)
        return path

    def _tls_context(self) -> ssl.SSLContext:
        key, certificate = pki.tls_identity()
        self.ca = self._write("ca.pem", certificate.public_bytes(Encoding.PEM))
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(
            self.ca, self._write("tls.pem", key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
        )
        return context

    def _end_refusal(self, fault: tuple[str, str]) -> None:
        with self._lock:
            if self._fault is fault:
                self.recover()

    def _stop_listening(self) -> None:
        with suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

    def _listen(self, accepting: bool) -> None:
        """While it refuses, the port stays bound so that nobody else takes it."""
        if hasattr(self, "_socket"):
            self._stop_listening()
        self._socket = socket.socket()
        if sys.platform != "win32":
            self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            self._socket.bind(("127.0.0.1", self._port))
        except (OSError, OverflowError) as error:
            self._socket.close()
            raise InputError(f"cannot listen on port {self._port}: {error}") from None
        self._port = self._socket.getsockname()[1]
        if accepting:
            self._socket.listen(64)
            threading.Thread(target=self._accept, args=(self._socket,), daemon=True).start()

    def _accept(self, listener: socket.socket) -> None:
        with suppress(OSError):
            while True:
                client = listener.accept()[0]
                self.connections += 1
                threading.Thread(target=self._serve, args=(client,), daemon=True).start()

    def _serve(self, client: socket.socket) -> None:
        try:
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            client = self._tls.wrap_socket(client, server_side=True) if self._tls else client
            self._clients.add(client)
            with client.makefile("rb") as stream:
                while (request := _read(stream)) and self._respond(client, request):
                    pass
        except (OSError, ValueError, HTTPException):
            pass
        finally:
            self._clients.discard(client)
            client.close()

    def _take_fault(self, request: Request) -> str | None:
        if self._fault is None or self._fault_times <= 0 or time.monotonic() > self._fault_until:
            return None
        fault, only = self._fault
        if only not in request.path and only.encode() not in request.body:
            return None
        self._fault_times -= 1
        return fault

    def _respond(self, client: socket.socket, request: Request) -> bool:
        """False if the connection is to be closed."""
        if request.path.startswith(_CONTROL):
            return self._control(client, request)
        with self._lock:
            self.requests.append(request)
            fault = self._active_fault = self._take_fault(request)
            reply = self._reply(request, fault)
        if fault == "hang":
            client.recv(1)  # until the client gives up
        elif fault == "drip":
            for byte in reply.head() + reply.body:
                client.sendall(bytes([byte]))
                if self._closed.wait(0.1):
                    break
        elif fault == "endless":
            client.sendall(reply.head(2**40))
            while not self._closed.is_set():
                client.sendall(b" " * 2**16)
        elif fault in ("reset", "lost-answer", "refuse"):
            if fault == "reset":
                client.sendall(reply.head() + reply.body[: len(reply.body) // 2])
            client.setsockopt(
                socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
            )
        else:
            client.sendall(reply.head() + reply.body)
            return fault != "close"
        return False

    def _reply(self, request: Request, fault: str | None) -> Reply:
        if fault in _STATUSES:
            return self._error(int(fault))._replace(headers="Retry-After: 1\r\n" if fault == "429" else "")
        if fault == "redirect":
            return error_page(307)._replace(headers=f"Location: {self.url}/moved\r\n")
        if fault in ("html", "hang", "endless", "refuse"):
            return error_page(200, "We will be back shortly.")
        try:
            return self._answer(request)
        except Rejection as rejection:
            return rejection.reply

    def _control(self, client: socket.socket, request: Request) -> bool:
        """``POST /_fault/NAME?times=&seconds=&only=``, for tests in other languages."""
        name, _, query = request.path.removeprefix(_CONTROL).partition("?")
        options = {key: values[0] for key, values in parse_qs(query).items()}
        usable = request.method == "POST" and name in (*self.FAULTS, "none")
        usable = usable and all(options.get(key, "1").isdecimal() for key in ("times", "seconds"))
        times, seconds = (int(options[key]) if usable and key in options else None for key in ("times", "seconds"))
        reply = Reply(200 if usable else 400, f"none {' '.join(self.FAULTS)}\n".encode() * (not usable), "text/plain")
        with self._lock:
            client.sendall(reply.head() + reply.body)
            if usable and name == "none":
                self.recover()
            elif usable:
                # Nobody could ask a refusing server to stop.
                seconds = 30 if seconds is None and name == "refuse" else seconds
                self.fail(name, times=times, seconds=seconds, only=options.get("only", ""))
        return False


def _read(stream: BinaryIO) -> Request | None:
    line = stream.readline(2**14).decode("latin-1").split()
    if len(line) != 3:
        return None
    headers = parse_headers(stream)
    length = int(headers.get("Content-Length", 0))
    return Request(line[0], line[1], headers, stream.read(length)) if 0 <= length <= _MAX_BODY else None
