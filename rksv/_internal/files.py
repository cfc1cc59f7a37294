"""Reading users' files in whatever encoding they were saved, and writing files whole or not at all."""

from __future__ import annotations

import codecs
import io
import os
import re
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import IO, BinaryIO, TextIO

from rksv._internal.text import printable
from rksv.errors import InputError

Path = str | os.PathLike[str]

MAX_SMALL_FILE = 16 * 2**20
MAX_LINE = 2**20
_HELD_SECONDS = 10
#: Windows' codes for "access denied", "sharing violation" and "lock violation".
_HELD_BY_ANOTHER = (5, 32, 33)

_SURELY_UTF8 = re.compile(rb"\xc3[\x80-\xbf]|\xe2[\x80-\x88][\x80-\xbf]")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class UnreadableFile(InputError):
    """A file is missing, or may not be opened."""


def check_path(path: object) -> str:
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str):
        raise InputError(f"expected a file's path, not {type(name).__name__}")
    if re.search("[\0\ud800-\udc7f\udd00-\udfff]", name):  # the other surrogates stand for undecodable bytes
        raise InputError("the path holds a NUL or a broken character")
    return name


def _encoding(file: BinaryIO) -> str:
    head = file.read(4096)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    unpadded = head.rstrip(b"\0")
    if unpadded.count(0) * 3 > len(unpadded):
        return "utf-16-le" if unpadded[1::2].count(0) > unpadded[::2].count(0) else "utf-16-be"
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while head:
            decoder.decode(head)
            head = file.read(2**18)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        # UTF-8 with a stray byte must fail as UTF-8: read as Windows-1252, its umlauts would turn to garbage.
        file.seek(0)
        blocks = iter(lambda: file.read(2**18), b"")
        return "utf-8" if any(map(_SURELY_UTF8.search, blocks)) else "cp1252"
    return "utf-8"


@contextmanager
def open_binary(path: Path) -> Iterator[BinaryIO]:
    try:
        file = open(check_path(path), "rb")  # noqa: SIM115
    except (OSError, ValueError) as error:
        raise UnreadableFile(f"cannot read {printable(path)}: {reason(error)}") from None
    with file:
        yield file


@contextmanager
def open_text(path: Path) -> Iterator[TextIO]:
    """Open UTF-8 or UTF-16, with or without a mark, or Windows-1252. Line ends are kept."""
    with open_binary(path) as file, as_text(file, path) as text:
        yield text


@contextmanager
def as_text(file: BinaryIO, path: Path) -> Iterator[TextIO]:
    """As ``open_text``, for a file that is open and stays so. ``path`` names it in errors."""
    if not file.seekable():
        raise InputError(f"{printable(path)} is a pipe; it is read twice, so save it as a file first")
    encoding = _encoding(file)
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, newline="")
    try:
        yield text
    except UnicodeError:
        text.seek(0)
        text.reconfigure(errors="replace")
        line = 1
        while (part := text.readline(MAX_LINE)) and "\ufffd" not in part:
            line += part.endswith(("\n", "\r"))
        raise _not_text(path, f" at line {line}") from None
    finally:
        if not file.closed:
            text.detach()


def lines(file: TextIO, name: str) -> Iterator[str]:
    for number, line in enumerate(iter(partial(file.readline, MAX_LINE + 1), ""), 1):
        if len(line) > MAX_LINE:
            raise InputError(f"{name}: line {number} is longer than {MAX_LINE >> 20} MiB")
        yield line


def read_bytes(path: Path) -> bytes:
    """The content of a file that is small by nature, such as a key."""
    with open_binary(path) as file:
        data = file.read(MAX_SMALL_FILE + 1)
    if len(data) > MAX_SMALL_FILE:
        raise InputError(f"{printable(path)} is larger than {MAX_SMALL_FILE >> 20} MiB; is it the right file?")
    return data


def decode(data: bytes) -> str | None:
    """The bytes as text, by the rules of ``open_text``; None if they are not text."""
    try:
        return data.decode(_encoding(io.BytesIO(data)))
    except UnicodeError:
        return None


def read_text(path: Path) -> str:
    text = decode(read_bytes(path))
    if text is None:
        raise _not_text(path)
    return text


def _not_text(path: Path, place: str = "") -> InputError:
    return InputError(f"{printable(path)} is damaged{place}, or is not text in one of UTF-8, UTF-16 and Windows-1252")


def reason(error: Exception) -> str:
    return printable(getattr(error, "strerror", None) or error)


def same_file(one: Path, other: Path) -> bool:
    """Also for files that are yet to be written."""
    with suppress(OSError):
        return os.path.samefile(one, other)
    first, second = (os.path.normcase(os.path.realpath(each)) for each in (one, other))
    if first == second or first.lower() != second.lower():
        return first == second
    return same_file(os.path.dirname(first), os.path.dirname(second)) and _ignores_case(first)


def _ignores_case(path: str) -> bool:
    """As most disks under macOS do, and a USB stick anywhere."""
    probe = draft_beside(path)
    try:
        create_file(probe, private=True).close()
    except OSError:
        return False
    try:
        return os.path.exists(os.path.join(os.path.dirname(probe), os.path.basename(probe).upper()))
    finally:
        os.unlink(probe)


def make_directory(path: Path) -> None:
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {printable(path)}: {reason(error)}") from None


def sync_directory(path: Path) -> None:
    """Flush the directory entry of a new file. Windows cannot, and does not need to."""
    with suppress(OSError):
        descriptor = os.open(os.path.dirname(os.path.abspath(path)), os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def create_file(path: Path, *, private: bool) -> IO[bytes]:
    """Open a file that must not exist yet."""
    return open(check_path(path), "xb", opener=lambda name, flags: os.open(name, flags, 0o600 if private else 0o666))


def draft_beside(path: Path) -> str:
    return os.path.join(os.path.dirname(os.fspath(path)), f".rksv-{os.urandom(8).hex()}.tmp")


def replace(draft: Path, path: Path) -> None:
    """Windows cannot move a file that another program holds, as virus scanners do for a moment."""
    deadline = time.monotonic() + _HELD_SECONDS
    while True:
        try:
            return os.replace(draft, path)
        except PermissionError as error:
            if getattr(error, "winerror", None) not in _HELD_BY_ANOTHER:
                raise
            if time.monotonic() > deadline:
                raise PermissionError(error.errno, "another program holds it open, or it is read-only") from None
        time.sleep(0.05)


@contextmanager
def write_atomically(path: Path, *, private: bool = False, flush: bool = True) -> Iterator[IO[bytes]]:
    """Write beside ``path`` and move into place only if the block ends well."""
    if os.path.exists(check_path(path)) and not os.path.isfile(path):
        raise InputError(f"cannot write {printable(path)}: it is not a regular file")
    draft = draft_beside(path)
    try:
        with create_file(draft, private=private) as file:
            yield file
            if flush:
                file.flush()
                os.fsync(file.fileno())
        replace(draft, path)
    except BaseException as error:
        with suppress(OSError):
            os.unlink(draft)
        if isinstance(error, OSError):
            raise InputError(f"cannot write {printable(path)}: {reason(error)}") from None
        raise
    if flush:
        sync_directory(path)
