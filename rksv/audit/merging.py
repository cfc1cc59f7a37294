"""Several files as one chain: in any order, overlapping, or each from the start receipt on."""

from __future__ import annotations

import pickle
import tempfile
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

from rksv._internal import files
from rksv._internal.text import counted
from rksv.audit.findings import Findings
from rksv.audit.sources import Source
from rksv.dep import reader
from rksv.dep.parser import Parsed, malformed, parse_any, parse_jws
from rksv.receipt import codes

_PAGE = 1000
_HASH = len(codes.link(""))
_SAMPLE = 3
_Receipt = str | reader.NotText
#: After a fork no receipt is found again, and each search would read the whole chain.
_MAX_VAIN_SEARCHES = 100


def _parse(item: _Receipt) -> Parsed:
    if isinstance(item, str):
        return parse_any(item) if isinstance(item, reader.AnyForm) else parse_jws(item)
    return malformed("", "not-text", f"a JSON {item.kind} stands where a receipt should")


def _items(source: Source) -> Iterator[reader.Item]:
    with source.open() as file, files.as_text(file, source.name) as text:
        yield from reader.read(text, source.name)


@dataclass(eq=False)
class Part:
    """What a first reading of a file shows."""

    source: Source
    count: int
    #: The first and last few receipts, oldest first.
    beginning: list[Parsed]
    end: list[Parsed]
    newest_first: bool
    is_list: bool
    certificates: list[reader.Certificates]
    oddities: list[reader.Oddity]

    def __post_init__(self) -> None:
        self.first = self.beginning[0] if self.count else Parsed("")
        self.first_hash = codes.link(self.first.jws)
        self.last_hash = codes.link(self.end[-1].jws) if self.count else ""
        self.register = next((each.register for each in self.beginning + self.end if each.register), "")
        self.time = next((each.time for each in self.beginning + self.end if each.time), "")

    def receipts(self) -> Iterator[Parsed]:
        found = (_parse(item) for item in _items(self.source) if isinstance(item, _Receipt))
        return _reversed(found) if self.newest_first else found


def survey(source: Source) -> Part:
    """Certificates may follow their receipts, so they are gathered first. That also refuses a broken file early."""
    count, head, tail = 0, [], deque[_Receipt](maxlen=_SAMPLE)
    certificates: dict[reader.Certificates, None] = {}
    oddities: dict[str, reader.Oddity] = {}
    for item in _items(source):
        if isinstance(item, _Receipt):
            count += 1
            tail.append(item)
            if count <= _SAMPLE:
                head.append(item)
        elif isinstance(item, reader.Certificates):
            certificates[item] = None
        else:
            oddities.setdefault(item.cause, item)
    beginning, end = list(map(_parse, head)), list(map(_parse, tail))
    newest_first = _runs_backwards(beginning) and _runs_backwards(end)
    if newest_first:
        beginning, end = end[::-1], beginning[::-1]
    is_list = any(isinstance(item, reader.AnyForm) for item in head)
    return Part(source, count, beginning, end, newest_first, is_list, list(certificates), list(oddities.values()))


def _runs_backwards(receipts: list[Parsed]) -> bool:
    pairs = list(pairwise(receipts))
    forwards = any(later.link == codes.link(earlier.jws) for earlier, later in pairs)
    backwards = any(earlier.link == codes.link(later.jws) for earlier, later in pairs)
    # The links alone would also be those of two receipts that changed places.
    return backwards and not forwards and all(earlier.time >= later.time for earlier, later in pairs)


def _reversed(receipts: Iterator[Parsed]) -> Iterator[Parsed]:
    with tempfile.TemporaryFile() as file:
        offsets = []
        while page := list(islice(receipts, _PAGE)):
            offsets.append(file.tell())
            pickle.dump(page, file)
        for offset in reversed(offsets):
            file.seek(offset)
            yield from reversed(pickle.load(file))


class Merger:
    """Gives each receipt once. Where files overlap, their copies must be the same."""

    def __init__(self, parts: list[Part], findings: Findings) -> None:
        self._findings = findings
        self._waiting = sorted(parts, key=lambda part: (part.time, -part.count, part.is_list))
        self._length = 0
        self._hashes = bytearray()
        #: The hashes of the files' first receipts, with their positions once the chain has come to them.
        self._met = {part.first_hash: 0 for part in parts if part.first.number}
        self._starts: list[int] = []
        self._names: list[str] = []
        #: A file runs newest first, or two files disagree, so that the chain's end is in doubt.
        self.in_doubt = False

    def file_at(self, position: int) -> str | None:
        return self._names[max(bisect_right(self._starts, position) - 1, 0)] if self._names else None

    def receipts(self) -> Iterator[Parsed]:
        alone = len(self._waiting) == 1
        while self._waiting:
            part = self._next()
            self._waiting.remove(part)
            receipts, position = part.receipts(), self._met.get(part.first_hash) or self._length + 1
            self._remark(part, position)
            self._compare(part, receipts, position)
            self._starts.append(self._length + 1)
            self._names.append(part.source.name)
            yield from receipts if alone else self._remembered(receipts)

    def _next(self) -> Part:
        """A file that overlaps or continues the chain, else the earliest that continues no other."""
        waiting, last = self._waiting, self._hashes[-_HASH:].decode()
        overlapping = [part for part in waiting if self._met.get(part.first_hash)]
        continuing = [part for part in waiting if part.first.link == (last or codes.link(part.register))]
        if fitting := overlapping + continuing:
            # A list may hold only some receipts, such as the annual ones, so the exports come first.
            return min(fitting, key=lambda part: part.is_list)
        ends = {part.last_hash for part in waiting}
        return next((part for part in waiting if part.first.link not in ends), waiting[0])

    def _remark(self, part: Part, position: int) -> None:
        name = part.source.name
        for oddity in part.oddities:
            self._findings.add("export-format", position, "", oddity.message, f"{name} {oddity.cause}", file=name)
        if part.newest_first:
            self.in_doubt = True
            message = (
                "the receipts run newest first, and must be in the order of the chain."
                " They were checked in reverse, so positions count from the file's end"
            )
            self._findings.add("chain", position, "", message, f"{name} reversed", file=name)

    def _compare(self, part: Part, receipts: Iterator[Parsed], position: int) -> None:
        """Takes those of the receipts that overlap the chain, from ``position`` on."""
        name, matched, misses = part.source.name, position - 1, 0
        while position <= self._length and (receipt := next(receipts, None)):
            after, last = (matched, self._length) if misses < _MAX_VAIN_SEARCHES else (position - 1, position)
            at = self._hashes.find(codes.link(receipt.jws).encode(), after * _HASH, last * _HASH)
            if at < 0:
                misses, self.in_doubt = misses + 1, True
                message = (
                    f"{name} and {self.file_at(position)} differ here, and must hold the same receipt:"
                    " one was changed or removed, or the till went on from a restored backup"
                )
                self._findings.add("chain", position, receipt.number, message, f"{name} differs", file=name)
            else:
                matched = at // _HASH + 1
                if matched > position and not part.is_list:
                    message = f"{name} lacks {counted(matched - position, 'receipt')} of {self.file_at(position)} here"
                    self._findings.add("chain", position, "", message, f"{name} {position}", file=name)
                position = matched
            position += 1

    def _remembered(self, receipts: Iterator[Parsed]) -> Iterator[Parsed]:
        for receipt in receipts:
            hashed = codes.link(receipt.jws)
            self._length += 1
            self._hashes += hashed.encode()
            if self._met.get(hashed) == 0:
                self._met[hashed] = self._length
            yield receipt
