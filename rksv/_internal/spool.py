"""A list on disk, for work that passes over more items than memory should hold."""

from __future__ import annotations

import os
import pickle
import tempfile
from collections.abc import Iterator
from itertools import chain
from typing import Generic, TypeVar

T = TypeVar("T")
_PAGE = 1000


class Spool(Generic[T]):
    """Append first, then iterate as often as needed. The file is private and has no name."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._offsets: list[int] = []
        self._tail: list[T] = []

    def append(self, item: T) -> None:
        self._tail.append(item)
        if len(self._tail) == _PAGE:
            self._offsets.append(self._file.seek(0, os.SEEK_END))
            pickle.dump(self._tail, self._file, pickle.HIGHEST_PROTOCOL)
            self._tail = []

    def __len__(self) -> int:
        return len(self._offsets) * _PAGE + len(self._tail)

    def __iter__(self) -> Iterator[T]:
        return chain(chain.from_iterable(map(self._page, self._offsets)), self._tail)

    def __reversed__(self) -> Iterator[T]:
        pages = map(self._page, reversed(self._offsets))
        return chain(reversed(self._tail), chain.from_iterable(map(reversed, pages)))

    def _page(self, offset: int) -> list[T]:
        self._file.seek(offset)
        page: list[T] = pickle.load(self._file)
        return page

    def close(self) -> None:
        self._file.close()
