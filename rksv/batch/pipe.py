"""JSON Lines from a till that waits for each answer, so nothing may be read ahead."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from functools import lru_cache
from typing import BinaryIO

from rksv._internal.files import MAX_LINE
from rksv._internal.text import quoted
from rksv.batch.choices import Choices
from rksv.batch.request import Request, read_request
from rksv.errors import InputError

log = logging.getLogger("rksv")


def requests_from(stream: BinaryIO, choices: Choices) -> Iterator[tuple[int, Request | InputError]]:
    """Each line's number, with its sale or with what is wrong."""

    @lru_cache(maxsize=1024)
    def warn_once(key: str) -> None:
        log.warning("the key %s is ignored", quoted(key))

    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 1), b""), 1):
        try:
            if len(line) > MAX_LINE:
                while line and not line.endswith(b"\n"):
                    line = stream.readline(MAX_LINE)
                raise InputError(f"it is longer than {MAX_LINE >> 20} MiB")
            if text := line.removeprefix(b"\xef\xbb\xbf").strip():
                if b"{" not in text and any(mark in text for mark in (b";", b",", b"\t")) and text[:1] != b"[":
                    raise InputError("it looks like CSV, but the pipe takes JSON Lines; save CSV as a file and name it")
                yield number, read_request(text, choices, warn_once)
        except InputError as error:
            yield number, error
