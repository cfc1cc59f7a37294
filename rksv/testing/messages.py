"""HTTP requests and replies as the simulators see them."""

from __future__ import annotations

from dataclasses import dataclass, field
from email.message import Message
from http import HTTPStatus
from http.client import parse_headers
from typing import BinaryIO, NamedTuple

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


def read_request(stream: BinaryIO) -> Request | None:
    line = stream.readline(2**14).decode("latin-1").split()
    if len(line) != 3:
        return None
    headers = parse_headers(stream)
    length = int(headers.get("Content-Length", 0))
    return Request(line[0], line[1], headers, stream.read(length)) if 0 <= length <= _MAX_BODY else None
