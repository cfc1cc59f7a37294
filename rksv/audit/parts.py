"""One file of a chain: what a first reading shows, and its receipts in the order of the chain."""

from __future__ import annotations

import os
import pickle
import tempfile
from array import array
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cached_property, lru_cache
from itertools import chain, islice, pairwise
from typing import IO, Any, NamedTuple

from rksv._internal import files
from rksv.audit.sources import Source
from rksv.dep import reader
from rksv.dep.parser import Parsed, malformed, parse_any, parse_jws
from rksv.receipt import codes

#: The length of a chain value. Each ends in its only "=", so a search in joined ones cannot match askew.
HASH = len(codes.link(""))
_PAGE = 1000
_SAMPLE = 3
_MAX_SORTED_GROUPS = 1000
_Receipt = str | reader.NotText


def _parse(item: _Receipt) -> Parsed:
    if isinstance(item, str):
        return parse_any(item) if isinstance(item, reader.AnyForm) else parse_jws(item)
    return malformed("", "not-text", f"a JSON {item.kind} stands where a receipt should")


def _hash(item: _Receipt) -> bytes:
    is_bare_jws = isinstance(item, str) and item[:3] == "eyJ" and " " not in item and item.isprintable()
    return codes.link(str(item) if is_bare_jws else _parse(item).jws).encode()


class Shelf:
    """A temporary file for what would fill the memory. It is made only when it is needed."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self.get = lru_cache(maxsize=8)(self._load)

    @cached_property
    def _file(self) -> IO[bytes]:
        return self._stack.enter_context(tempfile.TemporaryFile())

    def put(self, value: object) -> int:
        offset = self._file.seek(0, os.SEEK_END)
        pickle.dump(value, self._file)
        return offset

    def _load(self, offset: int) -> Any:
        self._file.seek(offset)
        return pickle.load(self._file)


class _Group(NamedTuple):
    indexes: range
    first: _Receipt
    last: _Receipt


class Part:
    """Certificates may follow their receipts, so they are gathered first. That also refuses a broken file early."""

    def __init__(self, source: Source, shelf: Shelf, *, to_merge: bool) -> None:
        self.source, self._shelf = source, shelf
        self.certificates: dict[reader.Certificates, None] = {}
        #: By cause, each with the count of the receipts before it.
        self.oddities: dict[str, tuple[int, reader.Oddity]] = {}
        #: What is wrong with the order of the file, if that is known.
        self.disorder = ""
        self._pages: list[int] = []
        head, tail, groups = self._survey(to_merge)
        self.is_list = any(isinstance(item, reader.AnyForm) for item in head)
        #: The first and last few receipts, oldest first.
        self.beginning, self.end = list(map(_parse, head)), list(map(_parse, tail))
        self._order = self._true_order(groups)
        if self.disorder:
            self.beginning = list(self.receipts(0, len(head)))
            self.end = list(self.receipts(self.count - len(tail), self.count))
        self.first, self.last = (self.beginning[0], self.end[-1]) if self.count else (Parsed(""), Parsed(""))
        self.last_hash = codes.link(self.last.jws) if self.count else ""
        self.register = next((each.register for each in self.beginning + self.end if each.register), "")
        self.time = next((each.time for each in self.beginning + self.end if each.time), "")
        indexed = (*enumerate(self.beginning), *enumerate(self.end, self.count - len(self.end)))
        #: The hashes by which an overlap is noticed, with their indexes.
        self.marks = {codes.link(each.jws).encode(): index for index, each in indexed[::-1] if each.number}

    def _items(self) -> Iterator[reader.Item]:
        with self.source.open() as file, files.as_text(file, self.source.name) as text:
            yield from reader.read(text, self.source.name)

    def _in_file_order(self) -> Iterator[_Receipt]:
        return (item for item in self._items() if isinstance(item, _Receipt))

    def _survey(self, to_merge: bool) -> tuple[list[_Receipt], deque[_Receipt], list[_Group]]:
        count, head, tail = 0, [], deque[_Receipt](maxlen=_SAMPLE)
        groups, hashes = list[_Group](), bytearray()
        for item in self._items():
            if isinstance(item, _Receipt):
                count += 1
                tail.append(item)
                if count <= _SAMPLE:
                    head.append(item)
                if to_merge:
                    hashes += _hash(item)
            elif isinstance(item, reader.Certificates):
                self.certificates[item] = None
            elif isinstance(item, reader.Oddity):
                self.oddities.setdefault(item.cause, (count, item))
            elif len(groups) < _MAX_SORTED_GROUPS:
                groups.append(_Group(range(count - item.receipts, count), item.first, tail[-1]))
        self.count = count
        self._hashes_at = self._shelf.put(bytes(hashes)) if to_merge else None
        return head, tail, groups

    def _true_order(self, groups: list[_Group]) -> Sequence[int]:
        if _runs_backwards(self.beginning) and _runs_backwards(self.end):
            self.disorder = "the receipts run newest first"
            return range(self.count)[::-1]
        chained = _chained(groups) if len(groups) > 1 and groups[-1].indexes.stop == self.count else groups
        if chained == groups:
            return range(self.count)
        self.disorder = "the groups run newest first" if chained == groups[::-1] else "the groups are out of order"
        return array("I", chain.from_iterable(group.indexes for group in chained))

    def hashes(self) -> bytes:
        if self._hashes_at is None or self.disorder:
            return b"".join(map(_hash, self._slice(0, self.count)))
        return bytes(self._shelf.get(self._hashes_at))

    def _item(self, index: int) -> _Receipt:
        if not self._pages:
            items = self._in_file_order()
            while page := list(islice(items, _PAGE)):
                self._pages.append(self._shelf.put(page))
        number, offset = divmod(self._order[index], _PAGE)
        item: _Receipt = self._shelf.get(self._pages[number])[offset]
        return item

    def _slice(self, start: int, stop: int) -> Iterator[_Receipt]:
        if self._pages or self.disorder:
            return map(self._item, range(start, stop))
        return islice(self._in_file_order(), start, None if stop == self.count else stop)

    def at(self, index: int) -> Parsed:
        """The first call copies the file to the shelf."""
        return _parse(self._item(index))

    def receipts(self, start: int, stop: int) -> Iterator[Parsed]:
        return map(_parse, self._slice(start, stop))


def _runs_backwards(receipts: list[Parsed]) -> bool:
    pairs = list(pairwise(receipts))
    forwards = any(later.link == codes.link(earlier.jws) for earlier, later in pairs)
    backwards = any(earlier.link == codes.link(later.jws) for earlier, later in pairs)
    # The links alone would also be those of two receipts that changed places.
    return backwards and not forwards and all(earlier.time >= later.time for earlier, later in pairs)


def _chained(groups: list[_Group]) -> list[_Group]:
    """The groups in the order in which each continues the one before, or as they are if there is none."""
    by_link = {_parse(group.first).link.encode(): group for group in groups}
    ends = {_hash(group.last) for group in groups}
    result = [group for link, group in by_link.items() if link not in ends][:1]
    while result and (following := by_link.pop(_hash(result[-1].last), None)):
        result.append(following)
    return result if len(result) == len(groups) else groups
