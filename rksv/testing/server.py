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
from datetime import datetime, timedelta, timezone
from email.utils import formatdate
from http.client import HTTPException
from typing import ClassVar, TypeVar
from urllib.parse import parse_qs

from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from rksv._internal.text import quoted
from rksv.errors import InputError
from rksv.receipt.vienna import zone
from rksv.testing import pki
from rksv.testing.messages import Rejection, Reply, Request, error_page, read_request

__all__ = ["Clock", "Rejection", "Reply", "Request", "Simulator", "error_page"]

S = TypeVar("S", bound="Simulator")
Clock = Callable[[], datetime]
_STATUSES = ("400", "401", "403", "404", "407", "429", "500", "503")
_CONTROL = "/_fault/"
#: These faults cut off ``/_fault/none`` too, so over HTTP they end by themselves.
_UNREACHABLE = ("refuse", "foreign-certificate")


class Simulator:
    """Runs from when it is made until ``close``. ``requests`` holds the latest thousand."""

    FAULTS: ClassVar[tuple[str, ...]] = (
        *("refuse", "hang", "drip", "reset", "lost-answer", "html", "endless", "redirect", "close"),
        *("forget", "foreign-certificate"),
        *_STATUSES,
    )
    _BASE = ""
    _CERTIFICATE_NAMES_ADDRESS = True

    def __init__(self, *, port: int = 0, tls: bool = False, clock: Clock | None = None) -> None:
        self.requests: deque[Request] = deque(maxlen=1000)
        #: How many have been accepted.
        self.connections = 0
        #: With ``tls``: the file of its self-signed certificate.
        self.ca: str | None = None
        #: Added to this machine's time in the ``Date`` of each answer. ``clock`` does not move that.
        self.date_offset = timedelta()
        self._clock = clock or (lambda: datetime.now(timezone.utc))
        self._lock = threading.RLock()
        self._fault: tuple[str, str] | None = None
        self._fault_times = self._fault_until = float("inf")
        self._active_fault: str | None = None
        self._clients: set[socket.socket] = set()
        self._forgotten: set[socket.socket] = set()
        self._closed = threading.Event()
        self._port = port
        self._tls = self._foreign_tls = None
        self._listen(True)
        self._folder = tempfile.TemporaryDirectory(prefix="rksv-simulator-")
        if tls:
            self._tls, self.ca = self._tls_context("ca", self._CERTIFICATE_NAMES_ADDRESS)
            self._foreign_tls = self._tls_context("foreign", True)[0]
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self._port}{self._BASE}"

    def fail(self, fault: str, *, times: int | None = None, seconds: float | None = None, only: str = "") -> None:
        """Switch on one of ``FAULTS``, for requests whose path or body holds ``only``.

        ``refuse`` turns connections away, so it knows neither ``times`` nor ``only``. ``forget`` silences
        the connections that are open now, and ``foreign-certificate`` counts connections as ``times``.
        """
        if fault not in self.FAULTS:
            raise InputError(f"the fault {quoted(fault)} is none of {', '.join(self.FAULTS)}")
        if fault == "foreign-certificate" and not self._tls:
            raise InputError("the fault foreign-certificate needs a simulator with TLS")
        with self._lock:
            self.recover()
            self._fault = (fault, only)
            self._fault_times = float("inf") if times is None else times
            self._fault_until = time.monotonic() + (float("inf") if seconds is None else seconds)
            if fault == "forget":
                self._fault, self._forgotten = None, set(self._clients)
            elif fault == "foreign-certificate":
                self.drop_connections()
            elif fault == "refuse":
                self._listen(False)
                self.drop_connections()
                if seconds is not None:
                    timer = threading.Timer(seconds, self._end_refusal, (self._fault,))
                    timer.daemon = True
                    timer.start()

    def recover(self) -> None:
        with self._lock:
            fault, self._fault, self._forgotten = self._fault, None, set()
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
        now = self._clock()
        return now if now.tzinfo else now.replace(tzinfo=zone())

    def _dated(self, reply: Reply) -> Reply:
        date = formatdate(time.time() + self.date_offset.total_seconds(), usegmt=True)
        return reply._replace(headers=f"Date: {date}\r\n{reply.headers}")

    def _write(self, name: str, content: bytes) -> str:
        path = os.path.join(self._folder.name, name)
        with open(path, "wb") as file:
            file.write(content)
        return path

    def _tls_context(self, name: str, names_address: bool) -> tuple[ssl.SSLContext, str]:
        """A context with a new self-signed certificate, and that certificate's file."""
        key, certificate = pki.tls_identity(names_address)
        path = self._write(f"{name}.pem", certificate.public_bytes(Encoding.PEM))
        private = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(path, self._write(f"{name}.key", private))
        return context, path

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
            with self._lock:
                foreign = self._fault and self._fault[0] == "foreign-certificate" and self._use_fault()
            tls = self._foreign_tls if foreign else self._tls
            client = tls.wrap_socket(client, server_side=True) if tls else client
            self._clients.add(client)
            with client.makefile("rb") as stream:
                while (request := read_request(stream)) and self._respond(client, request):
                    pass
        except (OSError, ValueError, HTTPException):
            pass
        finally:
            self._clients.discard(client)
            client.close()

    def _use_fault(self) -> bool:
        self._fault_times -= 1
        return self._fault_times >= 0 and time.monotonic() <= self._fault_until

    def _take_fault(self, request: Request) -> str | None:
        if self._fault is None or self._fault[0] == "foreign-certificate":
            return None
        fault, only = self._fault
        return fault if (only in request.path or only.encode() in request.body) and self._use_fault() else None

    def _respond(self, client: socket.socket, request: Request) -> bool:
        """False if the connection is to be closed."""
        if request.path.startswith(_CONTROL):
            return self._control(client, request)
        if client in self._forgotten:
            client.recv(1)
            return False
        with self._lock:
            self.requests.append(request)
            fault = self._active_fault = self._take_fault(request)
            reply = self._dated(self._reply(request, fault))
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
        usable = usable and (name != "foreign-certificate" or self._tls is not None)
        usable = usable and all(options.get(key, "1").isdecimal() for key in ("times", "seconds"))
        times, seconds = (int(options[key]) if usable and key in options else None for key in ("times", "seconds"))
        reply = Reply(200 if usable else 400, f"none {' '.join(self.FAULTS)}\n".encode() * (not usable), "text/plain")
        with self._lock:
            client.sendall(self._dated(reply).head() + reply.body)
            if usable and name == "none":
                self.recover()
            elif usable:
                seconds = 30 if seconds is None and name in _UNREACHABLE else seconds
                self.fail(name, times=times, seconds=seconds, only=options.get("only", ""))
        return False
