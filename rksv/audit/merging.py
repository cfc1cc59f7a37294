"""Several files as one chain: in any order, overlapping, or each from the start receipt on."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

from rksv._internal.text import counted
from rksv.audit.findings import Findings
from rksv.audit.links import chaining_mistake
from rksv.audit.parts import HASH, Part
from rksv.dep.parser import Parsed
from rksv.receipt import codes

#: Each difference costs a search through the chain, and after a fork every receipt is one.
_MAX_DIFFERENCES = 2000
_STRIDE = 256
#: A receipt's origin is its file's number times this, plus its index in that file.
_FILE = 2**32
_CHANGED = "one was changed or removed, or the till went on from a restored backup"


@dataclass
class _Remark:
    index: int
    file: str
    message: str
    cause: str
    number: str = ""
    code: str = "chain"


class _Copy(NamedTuple):
    """The next receipt of one side, where two files differ."""

    receipt: Parsed
    hash: bytes
    file: str
    #: Whether its signature holds; None if that cannot be told.
    holds: bool | None
    continues: bool
    #: How many receipts further on the other side has it; 0 if it does not.
    ahead: int

    @property
    def broken(self) -> bool:
        return self.holds is False or not self.receipt.number


def _hash_at(hashes: bytes | bytearray, index: int) -> bytes:
    return bytes(hashes[index * HASH : (index + 1) * HASH])


def _distance(hashed: bytes, hashes: bytes | bytearray, index: int) -> int:
    return max(hashes.find(hashed, index * HASH) // HASH - index, 0)


class Merger:
    """Lays the files out as one chain, by their hashes. Where copies differ, the one that is vouched for is taken."""

    def __init__(self, parts: list[Part], holds: Callable[[Parsed], bool | None]) -> None:
        self._parts = sorted(parts, key=lambda part: (part.time, -part.count, part.is_list, part.source.name))
        self._numbers = {part: number for number, part in enumerate(self._parts)}
        self._holds = holds
        self._hashes, self._origins = bytearray(), array("Q")
        self._unmet = {mark for part in parts for mark in part.marks}
        self._remarks: list[_Remark] = []
        #: Hashes of receipts that were left out although they may be real.
        self._left_out: set[bytes] = set()
        self._gave_up = False
        if len(parts) == 1:
            self._remark_on(parts[0], 0)
            self._runs = [(parts[0], 0, parts[0].count)]
        else:
            self._lay_out()
            self._runs = list(self._find_runs())
        self.length = sum(stop - start for _, start, stop in self._runs)

    @property
    def forks(self) -> bool:
        return self._gave_up or any(hashed not in self._hashes for hashed in self._left_out)

    def receipts(self) -> Iterator[Parsed]:
        return chain.from_iterable(part.receipts(start, stop) for part, start, stop in self._runs)

    def file_at(self, position: int) -> str:
        part = self._origin(min(position, len(self._origins)) - 1)[0] if self._origins else self._parts[0]
        return part.source.name

    def gaps(self) -> dict[int, str]:
        """The positions at which a file does not continue the one before, each with the names of the two."""
        gaps, position = {}, 1
        for (earlier, start, stop), (later, resumed, _) in pairwise(self._runs):
            position += stop - start
            link = later.first.link
            is_seam = stop == earlier.count and not resumed
            if is_seam and link != earlier.last_hash and not chaining_mistake(link, earlier.last):
                gaps[position] = f"{earlier.source.name} and {later.source.name}"
        return gaps

    def report_to(self, findings: Findings) -> None:
        for each in self._remarks:
            position = max(min(each.index + 1, self.length), 1)
            findings.add(each.code, position, each.number, each.message, f"{each.file} {each.cause}", file=each.file)

    def _origin(self, index: int) -> tuple[Part, int]:
        number, within = divmod(self._origins[index], _FILE)
        return self._parts[number], within

    def _at(self, index: int) -> Parsed:
        part, within = self._origin(index)
        return part.at(within)

    def _find_runs(self) -> Iterator[tuple[Part, int, int]]:
        cuts = [index for index, (one, other) in enumerate(pairwise(self._origins), 1) if other != one + 1]
        for start, stop in pairwise([0, *cuts, len(self._origins)] if self._origins else ()):
            part, within = self._origin(start)
            yield part, within, within + stop - start

    def _lay_out(self) -> None:
        waiting = [part for part in self._parts if part.count]
        while waiting:
            part = self._next(waiting)
            waiting.remove(part)
            start = self._start_of(part)
            self._merge(part, start)
            self._remark_on(part, start)
        for part in self._parts:
            if not part.count:
                self._remark_on(part, len(self._origins))

    def _next(self, waiting: list[Part]) -> Part:
        """A file that overlaps or continues the chain, else the earliest that continues no other."""
        last = self._hashes[-HASH:].decode()
        overlapping = [part for part in waiting if not self._unmet.issuperset(part.marks)]
        continuing = [part for part in waiting if part.first.link == (last or codes.link(part.register))]
        if fitting := overlapping + continuing:
            # A list may hold only some receipts, such as the annual ones, so the exports come first.
            return min(fitting, key=lambda part: part.is_list)
        ends = {part.last_hash for part in waiting}
        return next((part for part in waiting if part.first.link not in ends), waiting[0])

    def _start_of(self, part: Part) -> int:
        """Its first receipt may be the very one that was changed or removed."""
        for within, mark in sorted((within, mark) for mark, within in part.marks.items() if mark not in self._unmet):
            if (found := self._hashes.find(mark) // HASH) >= 0:
                before = self._hashes.find(part.first.link.encode(), 0, found * HASH) if part.first.link else -1
                return before // HASH + 1 if within and before >= 0 else max(found - within, 0)
        return len(self._origins)

    def _remark_on(self, part: Part, start: int) -> None:
        name = part.source.name
        for before, oddity in part.oddities.values():
            self._remarks.append(_Remark(start + before, name, oddity.message, oddity.cause, code="export-format"))
        if part.disorder:
            message = (
                f"{part.disorder}, and must be in the order of the chain."
                " They were checked in that order, and positions count along it"
            )
            self._remarks.append(_Remark(start, name, message, "disorder"))

    def _splice(self, index: int, removed: int, part: Part, hashes: bytes, taken: range) -> None:
        new, base = hashes[taken.start * HASH : taken.stop * HASH], self._numbers[part] * _FILE
        if index < len(self._origins):
            for remark in self._remarks:
                remark.index += (len(taken) - removed) * (remark.index >= index + removed)
        self._hashes[index * HASH : (index + removed) * HASH] = new
        self._origins[index : index + removed] = array("Q", range(base + taken.start, base + taken.stop))
        for at in range(0, len(new), _STRIDE * HASH):
            self._unmet.difference_update(new[at : at + _STRIDE * HASH].replace(b"=", b"= ").split())

    def _merge(self, part: Part, index: int) -> None:
        hashes, within, differences = part.hashes(), 0, 0
        while index < len(self._origins) and within < part.count:
            for size in (_STRIDE, 1):
                stretch = hashes[within * HASH : (within + size) * HASH]
                if self._hashes.startswith(stretch, index * HASH):
                    index, within = index + len(stretch) // HASH, within + len(stretch) // HASH
                    break
            else:
                if part.is_list and (ahead := _distance(_hash_at(hashes, within), self._hashes, index)):
                    index += ahead
                elif (differences := differences + 1) <= _MAX_DIFFERENCES:
                    index, within = self._settle(part, hashes, index, within)
                else:
                    self._gave_up, name = True, part.source.name
                    message = f"{name} differs from the others in too many places, and was not read from here on"
                    self._remarks.append(_Remark(index, name, message, "too many"))
                    return
        self._splice(index, 0, part, hashes, range(within, part.count))

    def _copy(self, receipt: Parsed, hashed: bytes, file: str, index: int, ahead: int) -> _Copy:
        expected = _hash_at(self._hashes, index - 1).decode() if index else codes.link(receipt.register)
        return _Copy(receipt, hashed, file, self._holds(receipt), receipt.link == expected, ahead)

    def _settle(self, part: Part, hashes: bytes, index: int, within: int) -> tuple[int, int]:
        """The chain at ``index`` differs from the file at ``within``. Returns where the two go on."""
        one, other = _hash_at(self._hashes, index), _hash_at(hashes, within)
        ours = self._copy(self._at(index), one, self.file_at(index + 1), index, _distance(one, hashes, within))
        theirs = self._copy(part.at(within), other, part.source.name, index, _distance(other, self._hashes, index))
        if _is_stray(theirs, ours):
            self._leave_out(theirs, ours, index)
            return index, within + 1
        if _is_stray(ours, theirs):
            self._splice(index, 1, part, hashes, range(0))
            self._leave_out(ours, theirs, index)
            return index, within
        if _are_rivals(ours, theirs):
            following = [self._at(index + 1)] if index + 1 < len(self._origins) else []
            following += [part.at(within + 1)] if within + 1 < part.count else []
            links = {each.link.encode() for each in following}
            kept, lost = sorted((ours, theirs), key=lambda x: (x.broken, not x.continues, x.hash not in links))
            if kept is theirs:
                self._splice(index, 1, part, hashes, range(within, within + 1))
            self._leave_out(lost, kept, index)
            return index + 1, within + 1
        if _comes_first(theirs, ours):
            count = ours.ahead or _unbroken(part.at, hashes, within)
            # Between two files, neither of them lacks it.
            is_lacking = index and self._origins[index] % _FILE and not self._origin(index)[0].is_list
            self._splice(index, 0, part, hashes, range(within, within + count))
            if is_lacking:
                self._lacks(ours, theirs, index, count)
            return index + count, within + count
        count = theirs.ahead or _unbroken(self._at, self._hashes, index)
        if within and not part.is_list:
            self._lacks(theirs, ours, index, count)
        return index + count, within

    def _lacks(self, lacking: _Copy, other: _Copy, index: int, count: int) -> None:
        message = f"{lacking.file} lacks {counted(count, 'receipt')} of {other.file} here"
        self._remarks.append(_Remark(index, lacking.file, message, f"lacks {index}"))

    def _leave_out(self, lost: _Copy, kept: _Copy, index: int) -> None:
        if lost.ahead:  # it was moved, and is reported where it is missed
            return
        if not lost.broken:
            self._left_out.add(lost.hash)
        why = f"the one in {lost.file} is not as it was signed" if lost.broken and kept.holds else _CHANGED
        message = f"{lost.file} and {kept.file} differ here, and must hold the same receipt: {why}"
        self._remarks.append(_Remark(index, lost.file, message, "differs", lost.receipt.number))


def _is_stray(copy: _Copy, other: _Copy) -> bool:
    """The chain is whole without it."""
    return bool(other.ahead) and other.continues and (copy.broken or not copy.continues)


def _are_rivals(one: _Copy, other: _Copy) -> bool:
    """Two versions of one receipt."""
    same_place = one.receipt.link == other.receipt.link or one.receipt.number == other.receipt.number
    return not (one.ahead or other.ahead) and (same_place or one.broken or other.broken)


def _comes_first(copy: _Copy, other: _Copy) -> bool:
    if copy.ahead or other.ahead:
        return not copy.ahead
    return (not copy.continues, copy.receipt.time) < (not other.continues, other.receipt.time)


def _unbroken(at: Callable[[int], Parsed], hashes: bytes | bytearray, start: int) -> int:
    """How many receipts from ``start`` on continue each other."""
    stop = start + 1
    while stop * HASH < len(hashes) and at(stop).link.encode() == _hash_at(hashes, stop - 1):
        stop += 1
    return stop - start
