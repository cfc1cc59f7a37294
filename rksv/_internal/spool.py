"""A list on disk, for work that passes over more items than memory should hold."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Iterator
from typing import Generic, TypeVar

T = TypeVar("T")
_PAGE = 1000


class Spool(Generic[T]):
    """Append first, then iterate as often as needed. The file is private and has no name."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._pages = 0
        self._tail: list[T] = []

    def append(self, item: T) -> None:
        self._tail.append(item)
        if len(self._tail) == _PAGE:
            pickle.dump(self._tail, self._file, pickle.HIGHEST_PROTOCOL)
            self._pages += 1
            self._tail = []

    def __len__(self) -> int:
        return self._pages * _PAGE + len(self._tail)

    def __iter__(self) -> Iterator[T]:
        offset = 0
        for _ in range(self._pages):
            self._file.seek(offset)
            page = pickle.load(self._file)
            offset = self._file.tell()
            yield from page
        yield from self._tail

    def close(self) -> None:
        self._file.close()
