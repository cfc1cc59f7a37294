"""Reading rows from the pages of an SQLite file or log that SQLite itself can no longer use.

Each page is read on its own, so a broken tree or a log without its file does not matter. The layout is that of
SQLite's "Database File Format". What is found may be outdated or damaged, and must be checked.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from typing import Any, BinaryIO, NamedTuple

from rksv.stores.sqlite_files import FRAME_HEADER, LOG_HEADER, PAGE_SIZE

_FILE_HEADER = 100
_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF = 2, 10, 13
_INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
#: Shorter entries of an index cannot hold a receipt.
_SHORTEST_RECEIPT = 150
_LONGEST_ROW = 2**24


class Row(NamedTuple):
    #: None in a table without row ids, as that of the receipts is.
    rowid: int | None
    values: list[Any]


class _Place(NamedTuple):
    file: BinaryIO
    offset: int

    def read(self) -> bytes:
        self.file.seek(self.offset)
        return self.file.read(PAGE_SIZE)


def rows_in(path: str) -> Iterator[Row]:
    """Those of the file, then those of its log, older ones first. Either may be missing."""
    with ExitStack() as stack:
        pages: list[tuple[int, _Place]] = []
        with suppress(FileNotFoundError):
            main = stack.enter_context(open(path, "rb"))
            offsets = range(0, os.path.getsize(path), PAGE_SIZE)
            pages += [(number, _Place(main, offset)) for number, offset in enumerate(offsets, 1)]
        with suppress(FileNotFoundError):
            pages += _frames(stack.enter_context(open(path + "-wal", "rb")))
        newest = dict(pages)
        for number, place in pages:
            yield from _rows_of(place.read(), _FILE_HEADER if number == 1 else 0, newest)


def _frames(log: BinaryIO) -> list[tuple[int, _Place]]:
    """A log is reused from its start, so the frames with another salt than the header's are the older ones."""
    salt, frames = log.read(LOG_HEADER)[16:24], []
    for offset in range(LOG_HEADER, os.fstat(log.fileno()).st_size - PAGE_SIZE, FRAME_HEADER + PAGE_SIZE):
        log.seek(offset)
        header = log.read(FRAME_HEADER)
        frames.append((header[8:16] == salt, _number(header, 0, 4), _Place(log, offset + FRAME_HEADER)))
    return [(number, place) for _, number, place in sorted(frames, key=lambda frame: frame[0])]


def _number(data: bytes, at: int, size: int) -> int:
    return int.from_bytes(data[at : at + size], "big")


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The value and the place after it."""
    value = 0
    for place in range(at, at + 8):
        value = value << 7 | data[place] & 0x7F
        if data[place] < 0x80:
            return value, place + 1
    return value << 8 | data[at + 8], at + 9


def _rows_of(page: bytes, start: int, pages: dict[int, _Place]) -> Iterator[Row]:
    kind = page[start] if len(page) == PAGE_SIZE else None
    if kind not in (_INDEX_INTERIOR, _INDEX_LEAF, _TABLE_LEAF):
        return
    pointers = start + (12 if kind == _INDEX_INTERIOR else 8)
    for pointer in range(pointers, min(pointers + 2 * _number(page, start + 3, 2), PAGE_SIZE), 2):
        with suppress(IndexError, KeyError, ValueError):
            size, at = _varint(page, _number(page, pointer, 2) + (4 if kind == _INDEX_INTERIOR else 0))
            rowid, at = _varint(page, at) if kind == _TABLE_LEAF else (None, at)
            if size < _LONGEST_ROW and (rowid is not None or size >= _SHORTEST_RECEIPT):
                yield Row(rowid, _values(_payload(page, at, size, kind == _TABLE_LEAF, pages)))


def _payload(page: bytes, at: int, size: int, is_table: bool, pages: dict[int, _Place]) -> bytes:
    most = PAGE_SIZE - 35 if is_table else (PAGE_SIZE - 12) * 64 // 255 - 23
    if size <= most:
        return page[at : at + size]
    least = (PAGE_SIZE - 12) * 32 // 255 - 23
    fitting = least + (size - least) % (PAGE_SIZE - 4)
    local = fitting if fitting <= most else least
    parts, following = [page[at : at + local]], _number(page, at + local, 4)
    for _ in range(local, size, PAGE_SIZE - 4):
        overflow = pages[following].read()
        parts.append(overflow[4:])
        following = _number(overflow, 0, 4)
    return b"".join(parts)[:size]


def _values(record: bytes) -> list[Any]:
    """A store holds only integers, text and NULL."""
    body, at = _varint(record, 0)
    end_of_header, values = body, list[Any]()
    while at < end_of_header:
        code, at = _varint(record, at)
        size = _INTEGER_SIZES.get(code, max(code - 13, 0) // 2)
        content, body = record[body : body + size], body + size
        if code in _INTEGER_SIZES:
            values.append(int.from_bytes(content, "big", signed=True))
        elif code >= 13 and code % 2:
            values.append(content.decode())
        else:
            values.append({0: None, 8: 0, 9: 1}[code])
    if body != len(record):
        raise ValueError("the row is damaged")
    return values
