"""The rows of an xlsx sheet."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, closing
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

from rksv._internal import files
from rksv._internal.text import clipped, printable, quoted
from rksv.batch.choices import Choices
from rksv.batch.delimited import HEADER_SEARCH, clean
from rksv.batch.layout import header_score
from rksv.batch.notation import Cell, looks_like_amount
from rksv.batch.words import FOREIGN_CURRENCY
from rksv.errors import InputError, RksvError, missing_extra

_FLOAT_NOISE = 1e-9


def rows(path: files.Path, choices: Choices) -> Iterator[tuple[int, list[Cell]]]:
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise missing_extra("xlsx", "Reading a workbook") from None
    name = printable(path)
    try:
        with ExitStack() as stack, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            # Read twice: only the formulas show whether an empty cell is a sum that was never worked out.
            values, formulas = (
                stack.enter_context(
                    closing(load_workbook(stack.enter_context(files.open_binary(path)), True, data_only=only))
                )
                for only in (True, False)
            )
            title = _choose(values, choices, name)
            for number, pair in enumerate(zip(_cells(values[title]), _cells(formulas[title]), strict=True), 1):
                for value, formula in zip(*pair, strict=True):
                    if formula.data_type == "f" and value.value is None and value.data_type == "n":
                        raise InputError(
                            f"{name}, cell {formula.coordinate}: the formula has no stored result;"
                            " open the file in a spreadsheet program and save it"
                        )
                yield number, [_cell(each) for each in pair[0]]
    except RksvError:
        raise
    except Exception as error:  # openpyxl passes on whatever zipfile and the XML parser raise
        raise InputError(
            f"{name} is no readable xlsx workbook ({clipped(error, 80)}); save it as xlsx or CSV"
        ) from None


def _cells(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # some writers state a size that cuts rows off
    yield from sheet.iter_rows()


def _choose(book: Any, choices: Choices, name: str) -> str:
    wanted = choices.sheet
    titles: list[str] = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        if wanted not in titles:
            raise InputError(f"{name} has no sheet {quoted(wanted)}; it has {clipped(', '.join(titles))}")
        return wanted

    def has_sales(title: str) -> bool:
        top = islice(_cells(book[title]), HEADER_SEARCH)
        return any(header_score([_cell(each) for each in row], choices) for row in top)

    candidates = [title for title in titles if has_sales(title)] or titles[:1]
    if len(candidates) > 1:
        raise InputError(f"{name} has sales on several sheets; choose one of {clipped(', '.join(candidates))}")
    for title in titles if has_sales(candidates[0]) else ():
        top = islice(_cells(book[title]), HEADER_SEARCH)
        if title != candidates[0] and any(looks_like_amount(_cell(each)) for row in top for each in row):
            raise InputError(
                f"{name}: the sheet {quoted(title)} holds figures too, but has no header that is understood;"
                f" pass --sheet {quoted(candidates[0])} to sign that one alone"
            )
    return candidates[0]


def _cell(cell: Any) -> Cell:
    value, style = cell.value, cell.number_format or ""
    if value is None:
        return None
    if isinstance(value, datetime):
        value = (value + timedelta(milliseconds=500)).replace(microsecond=0)
        return value.date().isoformat() if value.time() == time() and "h" not in style.lower() else value.isoformat()
    if isinstance(value, time | timedelta):
        clock = value if isinstance(value, timedelta) else datetime.combine(date.min, value) - datetime.min
        return str(timedelta(seconds=round(clock.total_seconds())))
    if isinstance(value, bool) or not isinstance(value, int | float):
        return clean(str(value))
    if "%" in style:
        return f"{value * 100:.10g}%"
    if foreign := FOREIGN_CURRENCY.search(style.replace("[$", "[")):
        return f"{value} {foreign[0]}"
    if value == int(value):
        return str(int(value)).zfill(len(style) if re.fullmatch("0+", style) else 0)
    # A workbook stores binary floats: 0.1 + 0.2 is a hair off the 0,30 that it shows.
    exact = abs(value - round(value, 2)) < max(_FLOAT_NOISE, abs(value) * 1e-15)
    return Decimal(f"{value:.2f}" if exact else repr(value))
