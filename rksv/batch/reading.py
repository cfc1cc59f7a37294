"""Reading a whole file of sales, and naming everything that is wrong with it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from hashlib import sha256
from itertools import islice, pairwise
from typing import Any

from rksv._internal import files
from rksv._internal.spool import Spool
from rksv._internal.text import printable, quoted
from rksv.batch import delimited, objects, workbook
from rksv.batch.columns import Column, columns, header_score
from rksv.batch.notation import Notation, looks_like_amount
from rksv.batch.records import BadRow, Cell, Strangers, to_order
from rksv.batch.sums import Sums
from rksv.errors import InputError
from rksv.receipt.amounts import FIELDS
from rksv.receipt.sale import Order

_MAX_REMARKS = 20
_PROSE = re.compile(r"[^\W\d_]{4}.* | .*[^\W\d_]{4}|^[-=*_]{2,}$")
_MONEY_IN_PROSE = re.compile(r"[0-9][.,][0-9]{2}(?![0-9.])|€|euro", re.IGNORECASE)


class SalesFile:
    """The file's orders and problems, kept on disk. Close it."""

    def __init__(self, path: files.Path, ignored: Sequence[str], sheet: str | None, notation: Notation) -> None:
        self.name = printable(path)
        #: What a place in this file is called.
        self.unit = "row"
        self.problems: Spool[tuple[int, str]] = Spool()
        self.remarks: list[str] = []
        self.strangers = Strangers()
        self.has_own_keys = False
        #: The count of the first order that has neither number nor reference; 0 if all have one.
        self.first_keyless = 0
        self._orders: Spool[tuple[Any, ...]] = Spool()
        self._digest = sha256()
        self._ignored, self._notation = ignored, notation
        try:
            self._read(path, sheet)
        except BaseException:
            self.close()
            raise

    def __len__(self) -> int:
        return len(self._orders)

    @property
    def fingerprint(self) -> str:
        """Of what the rows mean, so that saving the file in another way does not sign it again."""
        return self._digest.hexdigest()[:20]

    def places(self) -> Iterator[int]:
        return (fields[0] for fields in self._orders)

    def orders(self, prefix: str) -> Iterator[Order]:
        """Those with neither number nor reference get the reference ``prefix`` and their count."""
        for count, (_, kind, cents, number, reference, time, lines) in enumerate(self._orders, 1):
            yield Order(kind, cents, number, reference or (None if number else f"{prefix}{count}"), time, lines)

    def close(self) -> None:
        self._orders.close()
        self.problems.close()

    def _add(self, place: int, order: Order) -> None:
        kind, cents, number, reference, time = order[:5]
        self._orders.append((place, kind, cents, number, reference, time, order.lines))
        self._digest.update(f"{kind}\0{cents}\0{number or ''}\0{reference or ''}\0{time or ''}\n".encode())
        if number or reference:
            self.has_own_keys = True
        elif not self.first_keyless:
            self.first_keyless = len(self._orders)

    def _refuse(self, place: int, error: InputError) -> None:
        for cause in error.args:
            self.problems.append((place, cause))

    def _remark(self, place: int, text: str) -> None:
        if len(self.remarks) < _MAX_REMARKS:
            self.remarks.append(f"{self.name}, {self.unit} {place}: {text}")

    def _read(self, path: files.Path, sheet: str | None) -> None:
        with files.open_binary(path) as binary:
            magic = binary.read(4) if binary.seekable() else b""
        if magic == b"PK\3\4":
            return self._table(workbook.rows(path, sheet), False)
        if magic in (b"\xd0\xcf\x11\xe0", b"%PDF") or magic.startswith(b"\x1f\x8b"):
            raise InputError(f"{self.name} is an xls, encrypted, PDF or packed file; save it as xlsx or CSV")
        if sheet is not None:
            raise InputError(f"{self.name} is no workbook, so it has no sheets")
        with files.open_text(path) as file:
            top = file.read(4096).lstrip()
            file.seek(0)
            if not top:
                raise InputError(f"{self.name} is empty")
            named_json = os.path.splitext(path)[1].lower() in (".json", ".jsonl", ".ndjson")
            if not (re.match(r'\[\s*[{\]]|\{\s*["}]', top) or (named_json and top[0] in "[{")):
                delimiter = delimited.delimiter_of(file, self.name)
                return self._table(delimited.rows(file, self.name, delimiter), delimiter == ",")
            if objects.is_lines(file):
                self.unit = "line"
                return self._objects(enumerate(files.lines(file, self.name), 1), True)
            self.unit = "item"
            return self._objects(enumerate(objects.listed(file, self.name), 1), False)

    def _objects(self, items: Iterable[tuple[int, Any]], are_lines: bool) -> None:
        for place, item in items:
            try:
                if not are_lines or item.strip():
                    value = objects.parse_line(item.lstrip("\ufeff")) if are_lines else item
                    self._add(place, objects.order_of_object(value, self._ignored, self._notation, self.strangers))
            except BadRow as error:
                self._refuse(place, error)

    def _header(self, rows: Iterator[tuple[int, list[Cell]]]) -> tuple[list[Cell], list[Column]]:
        for place, cells in islice(rows, delimited.HEADER_SEARCH):
            names = [str(cell or "") for cell in cells]
            if header_score(names):
                try:
                    found = columns(names, self._ignored)
                except InputError as error:
                    raise InputError(f"{self.name}, row {place}: {error}") from None
                return cells, [each._replace(name=each.name or f"#{at}") for at, each in enumerate(found, 1)]
        raise InputError(
            f"{self.name} has no header row with a column of gross amounts for a VAT field:"
            f" one of {', '.join(FIELDS)}, or a rate such as 20 %"
        )

    def _table(self, rows: Iterator[tuple[int, list[Cell]]], commas: bool) -> None:
        header, layout = self._header(rows)
        sums, notation, after_gap, last = Sums(layout), self._notation, False, 0
        for place, cells in rows:
            filled = len(cells) - cells.count(None)
            if not filled or cells == header:
                after_gap = True
                continue
            try:
                if sums.is_labelled(cells, notation):
                    self._remark(place, "the totals row is not signed")
                elif type(cells[0]) is str and _is_remark(cells[0], filled, cells, layout[0]):
                    self._remark(place, f"the remark {quoted(cells[0])} is ignored")
                else:
                    if len(cells) > len(layout):
                        _check_overhang(layout, cells, commas)
                    order = to_order(layout, cells, notation, self.strangers)
                    if sums.add(order, cells, after_gap):
                        self._add(place, order)
                        last = place
                    else:
                        self._remark(place, "the totals row is not signed")
            except BadRow as error:
                self._refuse(place, error)
            after_gap = False
        if sums.doubtful:
            doubt = "it is the sum of the rows above; remove it if it is their total, or give it the kind sale"
            self._refuse(last, BadRow(doubt))


def _is_remark(first: str, filled: int, cells: Sequence[Cell], column: Column) -> bool:
    """A line of prose or a rule, under or between the sales."""
    if filled > 1 or first.startswith("# "):
        return first.startswith("# ") and not any(map(looks_like_amount, cells))
    if column.role == "amount" and _MONEY_IN_PROSE.search(first):
        return False
    return _PROSE.search(first[:200]) is not None


def _check_overhang(layout: Sequence[Column], cells: Sequence[Cell], commas: bool) -> None:
    split_amount = commas and any(
        column.role == "amount"
        and re.fullmatch(r"[^,]*[0-9],[0-9]{1,3}(\.[0-9]+)?", f"{euros},{cents}")
        and "." not in str(euros)[-3:]
        for column, (euros, cents) in zip(layout, pairwise(cells), strict=False)
    )
    if split_amount or any(cell is not None for cell in cells[len(layout) :]):
        hint = "; does an amount or text hold an unquoted comma?" if commas else ""
        raise BadRow(f"it has {len(cells)} cells, and the header has {len(layout)}{hint}")


def read_sales(path: files.Path, ignored: Sequence[str] = (), sheet: str | None = None) -> SalesFile:
    notation = Notation()
    batch = SalesFile(path, ignored, sheet, notation)
    if settled := notation.settled():
        batch.close()
        return SalesFile(path, ignored, sheet, settled)
    return batch
