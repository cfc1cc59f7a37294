"""Files in a folder or archive that cannot be read as exports. One of them may have been the newest."""

from __future__ import annotations

import os
import re

from rksv._internal import files
from rksv.audit.container import AES_KEY, MAP
from rksv.audit.sources import Source
from rksv.dep.parser import parse_jws
from rksv.dep.reader import GROUPS, RECEIPTS, NoExport
from rksv.errors import InputError
from rksv.receipt import codes

SIGNS_OF_AN_EXPORT = (GROUPS, "_R1-", "eyJhbGci")
_ENOUGH_TO_TELL = 2**16
_SUFFIXES = (".json", ".dep", ".zip", ".gz")
#: gzip, bzip2, xz, Zstandard, 7-Zip, RAR and tar.
_PACKED = re.compile(rb"\x1f\x8b\x08|BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar", re.DOTALL)
_JWS = re.compile(rf"{codes.HEADER}\.X1I[\w-]+\.[\w-]+", re.ASCII)


def _text(data: bytes) -> str:
    return data.replace(b"\0", b"").decode(errors="replace")  # so that UTF-16 reads as ASCII


def mentions(source: Source, *words: str) -> bool:
    head = _text(source.head(_ENOUGH_TO_TELL))
    return any(word in head for word in words)


def is_container(source: Source) -> bool:
    return mentions(source, AES_KEY, MAP) and (files.decode(source.head(_ENOUGH_TO_TELL)) or "").lstrip()[:1] == "{"


def suffix_of(source: Source) -> str:
    return os.path.splitext(source.name)[1].lower()


def refuse_if_damaged(source: Source, error: InputError, export_suffixes: set[str]) -> None:
    """``error`` is why it could not be read."""
    head = source.head(_ENOUGH_TO_TELL)
    text, suffix = _text(head).lstrip("\ufeff\ufffd \t\r\n"), suffix_of(source)
    if _PACKED.match(head):
        raise InputError(f"{source.name} is packed and may hold an export; unpack it, or name the files without it")
    broke_off = not isinstance(error, NoExport)
    if (
        (broke_off and any(word in text for word in SIGNS_OF_AN_EXPORT))
        or (_JWS.search(text) and (RECEIPTS in text or head.startswith(bytes(4))))
        or (suffix in _SUFFIXES and not text.startswith(("{", "[")))
        or (suffix in _SUFFIXES and broke_off and len(text) < 2 * len(GROUPS))
        or (suffix in export_suffixes - {""} and not text)
    ):
        raise InputError(f"{error}. It may be a damaged export: replace it, or name the files without it") from None


def latest_time(source: Source, register: str) -> str:
    """Of the register's receipts near either end of a file in any form, such as a table or a log."""
    if not mentions(source, *SIGNS_OF_AN_EXPORT):
        return ""
    with source.open() as file:
        head, tail = file.read(_ENOUGH_TO_TELL), b""
        while block := file.read(_ENOUGH_TO_TELL):
            tail = tail[-_ENOUGH_TO_TELL:] + block
    text = _text(head + tail)
    times = re.findall(rf"_R1-AT\d+_{re.escape(register)}_[^_]+_(\d{{4}}-\d\d-\d\dT\d\d:\d\d:\d\d)_", text)
    times += [each.time for each in map(parse_jws, _JWS.findall(text)) if each.register == register]
    return str(max(times, default=""))
