"""The rows of a CSV or TSV file."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import TextIO

from rksv._internal import files
from rksv._internal.text import clipped
from rksv.batch.choices import Choices
from rksv.batch.layout import header_score
from rksv.batch.notation import Cell
from rksv.errors import InputError

HEADER_SEARCH = 100
# The semicolon comes first, so that a single column of 12,50 stays a single column.
_DELIMITERS = ";\t,|"
_INVISIBLE = " \t\r\n\xa0\u202f\u2009\u200b\ufeff\x1a"


def clean(text: str) -> str | None:
    text = text.strip(_INVISIBLE)
    if text[:1] in "='":  # how spreadsheets are told to keep a value as text
        text = text[2:-1] if text.startswith('="') and text.endswith('"') else re.sub(r"^'(?=[-+0-9])", "", text)
    return text or None


def _lines(file: TextIO, name: str) -> Iterator[str]:
    """A program that writes CSV in text mode on Windows ends each line with two returns and a line feed."""
    before = ""
    for line in files.lines(file, name):
        if line != "\r\n" or not before.endswith("\r"):
            yield line
        before = line


def delimiter_of(file: TextIO, name: str, choices: Choices) -> str:
    head = list(islice(_lines(file, name), HEADER_SEARCH))
    file.seek(0)
    if head and (declared := re.match(r'"?sep=(.)', head[0], re.IGNORECASE)) and declared[1] not in '\r\n" ':
        return declared[1]
    scores = {}
    for line in head:
        for delimiter in _DELIMITERS:
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
                if score := header_score(list(map(clean, cells)), choices):
                    scores[delimiter] = score
        if scores:
            return max(scores, key=scores.__getitem__)
    return max(_DELIMITERS, key=lambda delimiter: sum(delimiter in line for line in head))


def rows(file: TextIO, name: str, delimiter: str) -> Iterator[tuple[int, list[Cell]]]:
    """Each row with the line that it begins on."""
    ended = False

    def lines() -> Iterator[str]:
        nonlocal ended
        yield from _lines(file, name)
        ended = True

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if ended:  # the reader ran off the end inside a cell, and would have swallowed the rows below
                raise InputError(f"{name}, row {line}: a quotation mark is never closed")
            yield line, [clean(cell) if cell else None for cell in cells]
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {line}: {clipped(error)}; is a quotation mark never closed?") from None
