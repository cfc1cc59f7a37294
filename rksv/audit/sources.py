"""What an audit is given to read: files, file objects, folders and ZIP archives. Nothing is unpacked to disk."""

from __future__ import annotations

import io
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import partial
from hashlib import sha256
from typing import IO, BinaryIO, NamedTuple, cast

from rksv._internal import files
from rksv._internal.files import Path, check_path
from rksv._internal.text import printable
from rksv.audit.overview import File
from rksv.errors import InputError

Input = Path | IO[bytes]
Inputs = Input | Sequence[Input]

MAX_FILES = 10_000
MAX_UNPACKED = 8 * 2**30
#: Signatures do not compress, so an export shrinks to about a third.
MAX_RATIO = 100
_ALWAYS_ALLOWED = 16 * 2**20
_ZIP_MARKS = (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGED = (OSError, EOFError, ValueError, NotImplementedError, zipfile.BadZipFile, zlib.error)


class Source(NamedTuple):
    name: str
    #: Gives the content from its beginning, as often as needed.
    open: Callable[[], AbstractContextManager[BinaryIO]]
    #: It was found in a folder or an archive, so it may be anything.
    found: bool = False

    def head(self, size: int) -> bytes:
        with self.open() as file:
            return file.read(size)

    def small_content(self) -> bytes:
        data = self.head(files.MAX_SMALL_FILE + 1)
        if len(data) > files.MAX_SMALL_FILE:
            raise InputError(f"{self.name} is larger than {files.MAX_SMALL_FILE >> 20} MiB; is it the right file?")
        return data

    def described(self, receipts: int | None) -> File:
        digest, size = sha256(), 0
        with self.open() as file:
            while block := file.read(2**18):
                digest.update(block)
                size += len(block)
        return File(self.name, digest.hexdigest(), size, receipts)


class Contents(NamedTuple):
    sources: list[Source]
    archives: list[File]
    #: The names of what is never opened: stores, pipes and links to folders.
    passed_over: list[str]


def listed(inputs: Inputs | None) -> list[Input]:
    if inputs is None:
        return []
    is_one = hasattr(inputs, "read") or isinstance(inputs, str | bytes | dict) or not isinstance(inputs, Iterable)
    return [cast(Input, inputs)] if is_one else list(cast(Sequence[Input], inputs))


def _belongs_to_a_store(path: str) -> bool:
    """Opening and closing a store's file would drop this process's locks on it."""
    from rksv.stores.sqlite import is_database

    real = os.path.realpath(path)
    # The database first: SQLite does not protect the locks on a file beside it that it is asked about.
    owners = dict.fromkeys((re.sub(r"-(wal|shm|locks([/\\][^/\\]*)?)$", "", real), real))
    return any(os.path.isfile(each) and is_database(each) for each in owners)


def refuse_store(path: str) -> None:
    if "://" in path and not os.path.exists(path):  # not quoted: it may hold a password
        raise InputError("expected a file, not a URL; a store is audited through its register")
    if _belongs_to_a_store(path):
        raise InputError(
            f"{printable(path)} is a database, not an export or a key file. If it is an rksv store,"
            " audit it with Register.verify() or `rksv verify --store`"
        )


@contextmanager
def _reading(name: str, opener: Callable[[], AbstractContextManager[IO[bytes]]]) -> Iterator[BinaryIO]:
    try:
        with opener() as file:
            yield cast(BinaryIO, file)
    except UnicodeError:
        raise
    except _DAMAGED as error:
        raise InputError(f"cannot read {name}: {files.reason(error)}") from None


@contextmanager
def _rewound(file: IO[bytes]) -> Iterator[IO[bytes]]:
    file.seek(0)
    yield file


def _file(path: str, found: bool = False) -> Source:
    return Source(printable(path), partial(_reading, printable(path), partial(files.open_binary, path)), found)


def _copied(file: IO[bytes], name: str, stack: ExitStack) -> Source:
    """An audit reads twice, and a stream can be read only once. Its owner keeps it open."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    try:
        if isinstance(file, io.TextIOBase) or not isinstance(file.read(0), bytes):
            raise InputError(f"{name} must be opened in binary mode")
        shutil.copyfileobj(file, copy)
    except _DAMAGED as error:
        raise InputError(f"cannot read {name}: {files.reason(error)}") from None
    return Source(name, partial(_reading, name, partial(_rewound, copy)))


def source_of(given: Input, stack: ExitStack) -> Source:
    if hasattr(given, "read"):
        name = getattr(given, "name", None)
        return _copied(cast("IO[bytes]", given), printable(name) if isinstance(name, str) else "the file", stack)
    path = check_path(given)
    refuse_store(path)
    if os.path.isfile(path):
        return _file(path)
    with files.open_binary(path) as pipe:
        return _copied(pipe, printable(path), stack)


def contents(inputs: Inputs, stack: ExitStack) -> Contents:
    """Every file that is named, or is in a folder or archive that is named."""
    result, archives = Contents([], [], []), stack.enter_context(_Archives())
    for given in listed(inputs):
        is_folder = not hasattr(given, "read") and os.path.isdir(check_path(given))
        for source in _walk(check_path(given), result.passed_over) if is_folder else [source_of(given, stack)]:
            # Workbooks and the like are ZIP archives too.
            if source.head(4) in _ZIP_MARKS and (not source.found or source.name.lower().endswith(".zip")):
                result.sources.extend(_members(source, archives))
                result.archives.append(source.described(None))
            else:
                result.sources.append(source)
            if len(result.sources) > MAX_FILES:
                raise _too_many(source.name)
    return result


def _too_many(name: str) -> InputError:
    return InputError(f"{name}: there are too many files; an audit reads up to {MAX_FILES:,}")


def _walk(folder: str, passed_over: list[str]) -> Iterator[Source]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {printable(error.filename)}: {files.reason(error)}")

    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not _is_hidden(name))
        links = [name for name in folders if os.path.islink(os.path.join(parent, name))]
        for path in (os.path.join(parent, name) for name in sorted(names + links) if not _is_hidden(name)):
            if os.path.isfile(path) and not _belongs_to_a_store(path):
                yield _file(path, found=True)
            else:
                passed_over.append(printable(path))


def _is_hidden(name: str) -> bool:
    return name.startswith("._") or name in ("__MACOSX", ".DS_Store", ".git")


class _Archives(ExitStack):
    """Keeps the last archive open: opening one reads its whole index, and a folder may hold thousands."""

    _last: tuple[Source, zipfile.ZipFile] | None = None

    def opened(self, archive: Source) -> zipfile.ZipFile:
        if self._last is None or self._last[0] is not archive:
            self._last = None
            self.close()
            self._last = (archive, self.enter_context(zipfile.ZipFile(self.enter_context(archive.open()))))
        return self._last[1]

    def member(self, archive: Source, member: zipfile.ZipInfo) -> IO[bytes]:
        return self.opened(archive).open(member)


def _members(archive: Source, archives: _Archives) -> Iterator[Source]:
    with archive.open() as file:
        if not zipfile.is_zipfile(file):
            raise InputError(f"{archive.name} is a ZIP archive that is cut off or damaged at its end; copy it again")
        with zipfile.ZipFile(file) as opened:
            members, size = opened.infolist(), file.seek(0, os.SEEK_END)
    if len(members) > MAX_FILES:
        raise _too_many(archive.name)
    # zipfile never gives more than a member's declared size.
    unpacked = sum(member.file_size for member in members)
    if unpacked > min(MAX_UNPACKED, max(_ALWAYS_ALLOWED, MAX_RATIO * size)):
        raise InputError(
            f"{archive.name} is too large: it would unpack to {unpacked >> 20:,} MiB, and the limit is"
            f" {MAX_UNPACKED >> 30} GiB and {MAX_RATIO} times its own size"
        )
    for member in sorted(members, key=lambda each: each.filename):
        name = f"{archive.name}/{printable(member.filename)}"
        if member.filename.endswith("/") or any(map(_is_hidden, member.filename.split("/"))):
            continue
        if member.flag_bits & 1:
            raise InputError(f"{name} is encrypted; unpack the archive with its password first")
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # the others can fill the memory
            raise InputError(f"{name} is not compressed with Deflate; unpack the archive first")
        if name.lower().endswith(".zip"):
            raise InputError(f"{name} is an archive in an archive; unpack the outer one first")
        yield Source(name, partial(_reading, name, partial(archives.member, archive, member)), found=True)
