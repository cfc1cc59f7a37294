"""Reading a whole file of sales, and naming everything that is wrong with it."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice, pairwise
from typing import Any

from rksv._internal import files
from rksv._internal.text import printable, quoted
from rksv.batch import delimited, encoding, layout, objects, remarks, workbook
from rksv.batch.choices import Choices, names_column
from rksv.batch.columns import Column
from rksv.batch.findings import Findings
from rksv.batch.keys import Pattern
from rksv.batch.notation import Cell, Notation
from rksv.batch.released import ReleasedReading
from rksv.batch.rows import BadRow, Row, read_row
from rksv.batch.sales import Sales
from rksv.batch.sorting import Sorter
from rksv.batch.sums import Tally
from rksv.batch.unread import Unread
from rksv.errors import InputError
from rksv.receipt.amounts import FIELDS

#: How many rows show what the columns hold and what a sale looks like.
_SAMPLE = 200
_ASKED = "left out as asked"
_Cells = tuple[int, list[Cell]]


class SalesFile:
    """The file's sales and problems, kept on disk. Close it."""

    def __init__(self, path: files.Path, choices: Choices, notation: Notation, as_released: bool) -> None:
        self.name, self.path = printable(path), path
        self.findings = Findings(choices.confirmed)
        self.sales = Sales(choices.positive_stornos, self.findings)
        self.columns: Sequence[Column] = ()
        self.unread = Unread()
        #: The same file as version 0.1.0 read it, if that is asked for.
        self.released = ReleasedReading(notation) if as_released else None
        self._choices, self._notation = choices, notation
        try:
            self._read_in_its_encoding(path)
            self.sales.finish()
            self._check_encoding(path)
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self.sales.close()
        self.findings.close()
        if self.released:
            self.released.close()

    def _read_in_its_encoding(self, path: files.Path) -> None:
        try:
            self._read(path)
        except files.UnreadableFile:
            raise
        except InputError as error:
            raise (self._choices.encoding is None and encoding.legacy_error(path)) or error from None

    def _read(self, path: files.Path) -> None:
        with files.open_binary(path) as binary:
            magic = binary.read(4) if binary.seekable() else b""
        if magic == b"PK\3\4":
            return self._table(workbook.rows(path, self._choices), False)
        if magic in (b"\xd0\xcf\x11\xe0", b"%PDF") or magic.startswith(b"\x1f\x8b"):
            raise InputError(f"{self.name} is an xls, encrypted, PDF or packed file; save it as xlsx or CSV")
        if self._choices.sheet is not None:
            raise InputError(f"{self.name} is no workbook, so it has no sheets")
        with encoding.open_text(path, self._choices.encoding) as file:
            top = file.read(4096).lstrip()
            file.seek(0)
            if not top:
                raise InputError(f"{self.name} is empty")
            named_json = os.path.splitext(path)[1].lower() in (".json", ".jsonl", ".ndjson")
            if not (re.match(r'\[\s*[{\]]|\{\s*["}]', top) or (named_json and top[0] in "[{")):
                delimiter = delimited.delimiter_of(file, self.name, self._choices)
                return self._table(delimited.rows(file, self.name, delimiter), delimiter == ",")
            if objects.is_lines(file):
                self.findings.unit = "line"
                self._objects(enumerate(files.lines(file, self.name), 1))
            else:
                self.findings.unit, beside = "item", objects.Members()
                whole = self._objects(enumerate(objects.listed(file, self.name, self._choices, beside), 1))
                remarks.check_beside_list(beside, whole, self._choices, self.findings)

    def _check_encoding(self, path: files.Path) -> None:
        """Its garbled letters would hide a header, or be stored for good."""
        if self._choices.encoding is None and (error := encoding.legacy_error(path)):
            is_clean = not self.findings.problems and not any(self.unread.problems())
            if not (is_clean and self.columns and self.sales.is_ascii()):
                raise error

    def _sort(self, rows: Iterator[Row]) -> Tally:
        sample = list(islice(rows, _SAMPLE))
        sorter = Sorter(Pattern(sample), self.findings, self.unread, self.sales.add)
        for row in chain(sample, rows):
            sorter.add(row)
        sorter.finish()
        return sorter.whole

    def _objects(self, items: Iterable[tuple[int, Any]]) -> Tally:
        reader, are_lines = objects.ObjectReader(self._choices, self._notation), self.findings.unit == "line"

        def rows() -> Iterator[Row]:
            for place, item in items:
                if are_lines and not item.strip():
                    continue
                try:
                    row = reader.read(place, objects.parse_line(item.lstrip("\ufeff")) if are_lines else item)
                except BadRow as error:
                    if place not in self._choices.skipped:
                        self.findings.refuse(place, *error.args)
                        continue
                else:
                    if self.released:
                        self.released.add_object(row)
                if place in self._choices.skipped:
                    self.findings.skip(place, _ASKED)
                else:
                    yield row

        whole = self._sort(rows())
        self.columns = list(reader.columns.values())
        return whole

    def _table(self, rows: Iterator[_Cells], commas: bool) -> None:
        above: list[_Cells] = []
        for place, cells in islice(rows, delimited.HEADER_SEARCH):
            if layout.header_score(cells, self._choices):
                break
            above += [(place, cells)] if any(each is not None for each in cells) else []
        else:
            raise InputError(self._no_header(above))
        names, sample = [str(cell or "") for cell in cells], list(islice(rows, _SAMPLE))
        for given in self._choices.roles:
            if not any(names_column(given, name, at) for at, name in enumerate(names, 1)):
                raise InputError(f"{self.name}, row {place}: the header has no column {quoted(given)}")
        try:
            self.columns = layout.of_table(names, self._choices, [each for _, each in sample if each != cells])
        except InputError as error:
            raise InputError(f"{self.name}, row {place}: {error}") from None
        for at, title in above:
            if at in self._choices.skipped:
                self.findings.skip(at, _ASKED)
            else:
                remarks.check(at, title, self.columns, self.findings, is_title=True)
        self._sort(self._rows(chain(sample, rows), cells, commas))

    def _no_header(self, rows: list[_Cells]) -> str:
        message = (
            f"{self.name} has no header row that says where the amounts are and at which VAT rate. It needs a column"
            f" for each rate ({', '.join(FIELDS)}, or one such as 20 %), or one of rates beside one of amounts."
            " Say what other headers mean with --column, as in --column 'Betrag=20%' or --column 'Code=rate'"
        )
        if not rows:
            return message
        place, cells = max(rows, key=lambda row: len(row[1]) - row[1].count(None))
        found = layout.named([str(cell or "") for cell in cells[:50]], self._choices)
        return "\n".join([message, f"If row {place} is the header, its columns are:", *layout.described(found)])

    def _rows(self, rows: Iterable[_Cells], header: list[Cell], commas: bool) -> Iterator[Row]:
        columns, notation, released, skipped = self.columns, self._notation, self.released, self._choices.skipped
        of_items, after_gap, skips = layout.has_items(columns), False, bool(skipped)
        for place, cells in rows:
            if cells.count(None) == len(cells) or cells == header:
                after_gap = True
                continue
            if released:
                released.add_row(place, columns, cells, after_gap)
            if skips and place in skipped:
                self.findings.left_out += read_row(place, columns, cells, Notation(), of_items).gross or 0
                self.findings.skip(place, _ASKED)
                continue
            row = read_row(place, columns, cells, notation, of_items)
            if len(cells) > len(columns) and (fault := _overhang(columns, cells, commas)):
                row.faults, row.cents = (fault,), None
            if after_gap:
                row.after_gap, after_gap = True, False
            yield row


def _overhang(columns: Sequence[Column], cells: Sequence[Cell], commas: bool) -> str | None:
    split_amount = commas and any(
        column.role in layout.MONEY
        and re.fullmatch(r"[^,]*[0-9],[0-9]{1,3}(\.[0-9]+)?", f"{euros},{cents}")
        and "." not in str(euros)[-3:]
        for column, (euros, cents) in zip(columns, pairwise(cells), strict=False)
    )
    if not split_amount and all(cell is None for cell in cells[len(columns) :]):
        return None
    hint = "; does an amount or text hold an unquoted comma?" if commas else ""
    return f"it has {len(cells)} cells, and the header has {len(columns)}{hint}"


def read_sales(path: files.Path, choices: Choices, as_released: bool) -> SalesFile:
    notation = Notation()
    file = SalesFile(path, choices, notation, as_released)
    if settled := notation.settled():
        file.close()
        return SalesFile(path, choices, settled, as_released)
    return file
