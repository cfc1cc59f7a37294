"""JSON Lines from a till that waits for each answer, so nothing may be read ahead."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from typing import BinaryIO

from rksv._internal.files import MAX_LINE
from rksv._internal.text import quoted
from rksv.batch import objects
from rksv.batch.notation import Notation
from rksv.batch.records import Strangers
from rksv.errors import InputError
from rksv.receipt.sale import Sale, sale_of

log = logging.getLogger("rksv")


def sales_from(stream: BinaryIO, ignored: Sequence[str]) -> Iterator[tuple[int, Sale | InputError]]:
    """Each line's number, with its sale or with what is wrong."""
    warned = set[str]()
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 1), b""), 1):
        try:
            if len(line) > MAX_LINE:
                while line and not line.endswith(b"\n"):
                    line = stream.readline(MAX_LINE)
                raise InputError(f"it is longer than {MAX_LINE >> 20} MiB")
            if b"\0" in line:
                raise UnicodeError
            if text := line.decode("utf-8-sig").strip():
                yield number, _sale(text, ignored, warned)
        except UnicodeError:
            yield number, InputError("it is not UTF-8, which a pipe must be")
        except InputError as error:
            yield number, error


def _sale(text: str, ignored: Sequence[str], warned: set[str]) -> Sale:
    strangers = Strangers()
    order = objects.order_of_object(objects.parse_line(text), ignored, Notation(), strangers)
    if problems := strangers.problems():
        raise InputError("; ".join(problems))
    for name in set(strangers.of_text()) - warned:
        warned.add(name)
        log.warning("the key %s is ignored", quoted(name))
    return sale_of(order)
