"""Running a file again: the references of sales that have no key, and what the store says about them.

Such a reference is ``file:FINGERPRINT:RUN:COUNT``. The fingerprint is of the whole file's sales. For a sale with
a time it is of those up to that sale, and so stays the same when the file grows.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from hashlib import sha256
from itertools import islice, zip_longest
from typing import NamedTuple, TypeVar

from rksv._internal.text import counted, quoted
from rksv.batch import journal
from rksv.batch.grouping import FileSale
from rksv.batch.reading import SalesFile
from rksv.batch.sales import without_zeros
from rksv.receipt import vienna
from rksv.receipt.sale import SALE_KINDS, Order
from rksv.stores.contract import PAGE, Key
from rksv.stores.ledger import Ledger

T = TypeVar("T")
_AGAIN = "pass --again if all its sales are new"
_SKIP_OR_AGAIN = f"leave out those that are the same with --skip-row, or {_AGAIN}"


def _pages(items: Iterable[T]) -> Iterator[list[T]]:
    rest = iter(items)
    return iter(lambda: list(islice(rest, PAGE)), [])


def _meaning(sale: FileSale) -> bytes:
    """What a row means and not how it is spelled, so that saving the file in another way does not sign it again."""
    _, kind, cents, number, reference, time, lines, words, _ = sale
    return f"{kind}\0{cents}\0{number or ''}\0{reference or ''}\0{time or ''}{lines or ''}{words}\n".encode()


def _fingerprints(sales: Iterable[FileSale]) -> Iterator[tuple[int, FileSale, str]]:
    """Each sale with its count, and the fingerprint of a file that ends with it."""
    digest = sha256()
    for count, sale in enumerate(sales, 1):
        digest.update(_meaning(sale))
        yield count, sale, digest.hexdigest()[:20]


def _short_hash(sale: FileSale) -> str:
    return sha256(_meaning(sale)).hexdigest()[:8]


def _reference(fingerprint: str, run: int, count: int) -> str:
    return f"file:{fingerprint}:{run}:{count}"


class _Beginning(NamedTuple):
    """The first sales of this file, which were a whole file once."""

    sales: int
    last_place: int
    fingerprint: str
    #: The count of its first sale without a key.
    first: int


class History:
    """What is doubtful goes to the file's findings."""

    def __init__(self, file: SalesFile, ledger: Ledger, again: bool) -> None:
        self._file, self._ledger = file, ledger
        self._fingerprint, self._run, self._has_times = "", 1, False
        #: The sales that version 0.1.0 has signed, and in which run.
        self._released: tuple[_Beginning, int] | None = None
        self._to_note: journal.Signed | None = None
        #: Sales without a key were signed by an earlier run.
        self.resumed = False
        grown = self._find_run(again) if file.sales.with_key < len(file.sales) else None
        if not again and not (file.released and self._find_released(file.released)):
            if grown:
                self._refuse_as_grown(grown)
            elif file.released:
                self._doubt_overlap_with_released()
        if self._has_times and not again:
            self._doubt_last_moment()
        if file.sales.with_number:
            self._doubt_leading_zeros("number")
        if file.sales.with_reference:
            self._doubt_leading_zeros("reference")

    def orders(self) -> Iterator[Order]:
        sales, prefix = self._file.sales, _reference(self._fingerprint, self._run, 0)[:-1]
        own = _fingerprints(sales) if self._has_times else ((count, sale, "") for count, sale in enumerate(sales, 1))
        released = iter(self._file.released or ())
        for count, (_, kind, cents, number, reference, time, lines, _, _), so_far in own:
            if self._released and count <= self._released[0].sales:
                old = next(released)
                reference = old.reference or (
                    None if number else _reference(self._released[0].fingerprint, self._released[1], count)
                )
            elif not (number or reference):
                reference = _reference(so_far, self._run, count) if time else f"{prefix}{count}"
            yield Order(kind, cents, number, reference, time, lines)

    def remember(self, now: int) -> None:
        """Call this before the file is signed."""
        if self._to_note:
            self._ledger.note(self._to_note.note(now))
            self._to_note = None

    def _is_stored(self, reference: str) -> bool:
        return bool(self._ledger.find("reference", [reference]))

    def _last_run(self, fingerprint: str, count: int) -> int:
        run = 0
        while self._is_stored(_reference(fingerprint, run + 1, count)):
            run += 1
        return run

    def _longest_beginning(
        self, sales: Iterable[FileSale], by_time: bool
    ) -> tuple[_Beginning | None, _Beginning | None]:
        """The longest that was begun as a file of its own, and the whole. ``by_time`` takes a time for a key."""
        found, first, last = None, 0, None
        for page in _pages(_fingerprints(sales)):
            if not first:
                keyless = (
                    count for count, sale, _ in page if not (sale.number or sale.reference or (by_time and sale.time))
                )
                first = next(keyless, 0)
            if first:
                suffix = f":1:{first}"
                stored = self._ledger.find("reference", [f"file:{each}{suffix}" for _, _, each in page])
                known = {str(entry.reference).split(":")[1] for entry in stored}
                for count, sale, fingerprint in page if known else ():
                    if fingerprint in known:
                        found = _Beginning(count, sale.last_place or sale.place, fingerprint, first)
                count, sale, fingerprint = page[-1]
                last = _Beginning(count, sale.place, fingerprint, first)
        return found, last

    def _find_run(self, again: bool) -> _Beginning | None:
        """Each ``again`` is a new run; without it, the latest is resumed. Returns what the file may have grown from."""
        sales = self._file.sales
        begun, whole = self._longest_beginning(sales, by_time=True)
        self._has_times = sales.with_time > 0
        if whole:
            self._fingerprint, first = whole.fingerprint, whole.first
            runs = self._last_run(self._fingerprint, first)
        else:
            first, fingerprint = next(
                (at, each) for at, sale, each in _fingerprints(sales) if not (sale.number or sale.reference)
            )
            runs = self._last_run(fingerprint, first)
        self._run, self.resumed = runs + 1 if again else max(runs, 1), runs > 0 and not again
        if whole:
            self._compare_with_notes(_reference(self._fingerprint, self._run, first), may_doubt=not (again or begun))
        return None if runs else begun

    def _compare_with_notes(self, reference: str, may_doubt: bool) -> None:
        file, earlier, doubt = self._file, journal.signed_files(self._ledger), None
        sales = tuple(map(_short_hash, file.sales)) if len(file.sales) <= journal.MAX_SALES else ()
        this = journal.Signed(reference, file.findings.titles(), journal.content_of(file.path), sales)
        if self.resumed:
            # A date in a title may be all that tells two days apart, or only say when the file was saved.
            titles = [each.titles for each in earlier if each.reference == reference]
            if this.titles and titles and titles[-1] not in ("", this.titles):
                doubt = f"a file with the same sales but another title or remark was signed before; {_AGAIN}"
        elif may_doubt:
            if any(each.content == this.content and self._is_stored(each.reference) for each in earlier):
                doubt = "it was signed before with other flags; leave out those sales with --skip-row, and pass --again"
            elif (
                earlier
                and self._is_stored(earlier[-1].reference)
                and earlier[-1].is_within(map(_short_hash, file.sales))
            ):
                doubt = f"it holds every sale of a file that was signed last; {_SKIP_OR_AGAIN}"
        self._to_note = None if self.resumed else this
        if doubt:
            file.findings.refuse(0, doubt)

    def _refuse_as_grown(self, begun: _Beginning) -> None:
        rows = f"{next(iter(self._file.sales)).place}-{begun.last_place}"
        self._file.findings.refuse(
            0,
            f"its first {counted(begun.sales, 'sale')} made up a file that was signed before, and no stored key or"
            f" time shows whether it has grown; pass --skip-row {rows} if those are the same, or {_AGAIN[5:]}",
        )

    def _doubt_overlap_with_released(self) -> None:
        """Version 0.1.0 kept no order's id, so only the amounts can show that its last file is in this one."""
        ledger, sales = self._ledger, self._file.sales
        if self.resumed or sales.with_number == len(sales) or sales.with_time:
            return
        end = ledger.length()
        last = [each for each in ledger.entries(range(max(end - PAGE, 1), end + 1)) if each.kind in SALE_KINDS]
        runs = [each for each in last if not each.numbered_by and (each.reference or "").startswith("file:")]
        if not runs or any(ledger.sharing_a_key(page) for page in _pages(self.orders())):
            return
        run = str(runs[-1].reference).rpartition(":")[0] + ":"
        old = [each.cents for each in runs if str(each.reference).startswith(run)]
        first = [sale.cents for sale in islice(sales, len(old))]
        continues = runs[-1] == last[-1] and any(old[-count:] == first[:count] for count in range(1, len(old) + 1))
        if continues or journal.Signed("", "", "", tuple(map(str, old))).is_within(str(sale.cents) for sale in sales):
            cause = "it has amounts of the last file that version 0.1.0 signed, which kept no order's id or text"
            self._file.findings.refuse(0, f"{cause}; {_SKIP_OR_AGAIN}")

    def _find_released(self, released: Iterable[FileSale]) -> bool:
        """Whether version 0.1.0 signed this file or its beginning. It knew no text, and no order's id."""
        begun, whole = self._longest_beginning(released, by_time=False)
        if begun is None or whole is None:
            return False
        if not any(sale.place <= begun.last_place for sale in self._file.sales):
            return True  # the user has left those rows out
        own = next(islice(self.orders(), begun.first - 1, None), None)
        if (
            own
            and own.reference
            and (found := self._ledger.find("reference", [own.reference]))
            and found[0].numbered_by
        ):
            return True  # it has been signed since, with ``again``
        pairs = islice(zip_longest(released, self._file.sales), None if begun.sales == whole.sales else begun.sales)
        if not all(old and new and old[:4] == new[:4] and old.time == new.time for old, new in pairs):
            cause = "version 0.1.0 signed this file or its beginning, and read it in another way"
            self._file.findings.refuse(0, f"{cause}; check those receipts, and {_AGAIN}")
        elif begun.sales < whole.sales and self._file.sales.with_time < len(self._file.sales):
            if not self.resumed:
                self._refuse_as_grown(begun)
        else:
            self._released, self.resumed = (begun, self._last_run(begun.fingerprint, begun.first)), True
        return True

    def _doubt_last_moment(self) -> None:
        """Earlier times are refused anyway. A sale at the very time of the last receipt may be one of that time."""
        ledger = self._ledger
        head = ledger.read().head
        last = ledger.entries(range(max(head.position - PAGE, 1), head.position + 1))
        unclaimed = {each.reference or each.number: each for each in last if each.time == head.time and any(each.cents)}
        new: list[FileSale] = []
        for sale, order in zip(self._file.sales, self.orders(), strict=True) if unclaimed else ():
            if not sale.time or head.time not in map(vienna.wall, vienna.instants(sale.time)):
                continue
            is_claimed = unclaimed.pop(order.reference or order.number or "", None) or sale.number or sale.reference
            if not is_claimed and len(new) < PAGE and not self._is_stored(order.reference or ""):
                new.append(sale)
        left = Counter((each.kind, each.cents) for each in unclaimed.values())
        for sale in new:
            if left[sale.kind, sale.cents]:
                cause = "a stored receipt has the same time and amounts, so it may have been signed from another file"
                self._file.findings.doubt(sale.place, cause, "it has", "it is new")

    def _doubt_leading_zeros(self, column: Key) -> None:
        """A spreadsheet drops them, and the same sales would be signed once more."""
        widths = self._ledger.store.padded_widths(self._ledger.slot, column)
        if not (widths or self._file.sales.has_padded_keys):
            return
        digits = ((key, sale.place) for sale in self._file.sales if (key := getattr(sale, column) or "").isdigit())
        for page in _pages(each for each in digits if widths or each[0][0] == "0"):
            stored = {getattr(each, column) for each in self._ledger.find(column, [key for key, _ in page])}
            for width in (0, *widths):
                twins = {without_zeros(key).zfill(width): (key, place) for key, place in page if key not in stored}
                for entry in self._ledger.find(column, [twin for twin in twins if len(twin) == width or not width]):
                    twin = getattr(entry, column)
                    key, place = twins[twin]
                    stored.add(key)
                    cause = f"the {column} {quoted(key)} differs from the stored {quoted(twin)} only by leading zeros"
                    self._file.findings.doubt(place, cause, "it is that sale", "it is new")
