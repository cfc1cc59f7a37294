"""JSON Lines from a till that waits for each answer, so nothing may be read ahead."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import BinaryIO

from rksv.batch import objects
from rksv.batch.notation import Notation
from rksv.batch.records import Strangers
from rksv.errors import InputError
from rksv.files import MAX_LINE
from rksv.receipt.sale import Order


def orders_from(stream: BinaryIO, ignored: Sequence[str]) -> Iterator[tuple[int, Order | InputError, Strangers]]:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_LINE + 1), b""), 1):
        strangers = Strangers()
        try:
            if len(line) > MAX_LINE:
                while line and not line.endswith(b"\n"):
                    line = stream.readline(MAX_LINE)
                raise InputError(f"it is longer than {MAX_LINE >> 20} MiB")
            if b"\0" in line:
                raise InputError("it is not UTF-8, which a pipe must be")
            if text := line.decode("utf-8-sig").strip():
                yield (
                    number,
                    objects.order_of_object(objects.parse_line(text), ignored, Notation(), strangers),
                    strangers,
                )
        except UnicodeError:
            yield number, InputError("it is not UTF-8, which a pipe must be"), strangers
        except InputError as error:
            yield number, error, strangers
