"""Opening a file of sales as text, and noticing the encodings of old Macs and DOS."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from rksv._internal import files
from rksv._internal.text import printable
from rksv.errors import InputError

_NAMES = {"mac-roman": "Mac Roman", "cp850": "CP850 (DOS)"}
#: Bytes within a word. 0x9a tells nothing: it is an ö in Mac Roman, but the š of many names in Windows-1252.
_WITHIN_WORDS = re.compile(rb"(?<=[A-Za-z])[\x80-\x99\x9b-\xff]+(?=[a-z])")


@contextmanager
def open_text(path: files.Path, encoding: str | None) -> Iterator[TextIO]:
    if encoding is None:
        with files.open_text(path) as file:
            yield file
        return
    with files.open_binary(path) as binary:
        if not binary.seekable():
            raise InputError(f"{printable(path)} is a pipe; it is read twice, so save it as a file first")
        try:
            yield io.TextIOWrapper(binary, encoding, newline="")
        except UnicodeError:
            raise InputError(f"{printable(path)} is not text in {printable(encoding)}") from None


def legacy_error(path: files.Path) -> InputError | None:
    """What to say of a file whose umlauts are those of a legacy encoding."""
    with files.open_binary(path) as binary:
        data = binary.read(2**20) if binary.seekable() else b""
    letters = b" ".join(_WITHIN_WORDS.findall(data))

    def umlauts(encoding: str) -> int:
        text = letters.decode(encoding, "replace")
        return len(re.findall("[äöüß]" if encoding in _NAMES else r"[^\W\x00-\xbf\u0100-\uffff]|[ß’]", text))

    best = max(("utf-8", "cp1252", *_NAMES), key=umlauts)
    if (
        best not in _NAMES
        or b"\0" in data
        or data.startswith(b"PK\3\4")
        or "\ufffd" not in letters.decode(errors="replace")
    ):
        return None
    return InputError(
        f"{printable(path)} seems to be in the legacy encoding {_NAMES[best]}, so its umlauts cannot be read;"
        f" pass --encoding {best}, or save it as UTF-8"
    )
