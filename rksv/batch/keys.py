"""Whether a row has a number or a time like the sales around it."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Literal

from rksv.batch import words
from rksv.batch.rows import Row

#: ``sale`` whatever it adds up to; ``open``, a sale unless it adds up others; ``apart``, none unless the user says so.
Standing = Literal["sale", "open", "apart"]
_DIGITS = bytes.maketrans(b"012345678", b"9" * 9)
_MAX_SHAPES = 4096


def _form(key: str) -> str:
    has_digit = re.search("[0-9]", key) is not None
    if key.isdigit():
        return "number"
    if words.label_of(key) in ("total", "like a total") or (words.label_of(key) and (not has_digit or "%" in key)):
        return "label"
    if words.DATE.search(key) and not re.search("[0-9]", words.DATE.sub("", key)):
        return "date"
    if has_digit:
        return "numbered words" if " " in key and re.search(r"[^\W\d_]{3}", key) else "code"
    return "words" if re.fullmatch(r"[A-ZÄÖÜ][a-zäöüß]{2,}(\W.*)?|.* .*|\W+", key) else "letters"


def _outline(key: str) -> str:
    return re.sub(r"[^\W_]+", "x", key)


def _stem(key: str) -> str:
    return key.rstrip("0123456789")


class Pattern:
    """What the sales of a file look like, going by its first rows."""

    def __init__(self, sample: Sequence[Row]) -> None:
        rows = [row for row in sample if row.cents is not None or (row.key and (row.totals or row.key[-1].isdigit()))]
        keys = {row.key for row in rows if row.key}
        self._forms = Counter(map(_form, keys))
        del self._forms["label"]
        self._lengths = {len(key) for key in keys if _form(key) == "code"}
        self._outlines = Counter(map(_outline, keys))
        self._stems = Counter(map(_stem, keys))
        self._standings: dict[bytes, Standing] = {}
        self.has_keys = bool(self._forms)
        self._has_times = any(row.time for row in rows)
        self._has_texts = 2 * sum(bool(row.others or row.text) for row in rows) >= len(rows)
        items = [row for row in rows if row.lines and row.key] or rows
        self._names_items = 2 * sum(bool(row.text) for row in items) >= len(items)
        self._has_quantities = 2 * sum(map(has_quantity, items)) > len(items)
        self._sold = Counter((row.text, row.cents) for row in rows)
        #: What rows with a key have sold.
        self.articles = {row.text for row in rows if row.text and row.key and row.cents and not label(row)}
        #: Every item bears its receipt's key, so a row without one is no item.
        self.repeats_keys = any(one.key and one.key == other.key and one.lines for one, other in pairwise(rows))

    def standing(self, row: Row) -> Standing:
        if row.stored_lines:
            return "sale"
        if key := row.key:
            standing = self._of_key(key)
            return "open" if standing == "apart" and row.time else standing
        if row.time is None:
            return "apart" if self.has_keys or self._has_times else "open"
        at_days_end = (row.time.hour, row.time.minute) in ((0, 0), (23, 59))
        return "open" if self.has_keys or at_days_end or self.lacks_text(row) or label(row) == "total" else "sale"

    def breaks_series(self, row: Row, last: str, had_time: bool, counts: Collection[int]) -> bool:
        """Its key looks like a sale's, but the row does not follow the sale before it as sales do."""
        key = row.key or ""
        if had_time and not row.time:
            return True
        if key.isdigit() and last.isdigit() and max(len(key), len(last)) < 20:
            return int(key) in counts and abs(int(key) - int(last)) != 1
        return self._stems[_stem(last)] > 1 and self._stems[_stem(key)] <= 1

    def is_usual(self, row: Row) -> bool:
        """The same thing is sold elsewhere in the file."""
        return self._sold[row.text, row.cents] > 1

    def is_bare_item(self, row: Row) -> bool:
        """It has a rate and an amount, but not the text or the quantity of the other items."""
        return (self._names_items and not row.text) or (self._has_quantities and not has_quantity(row))

    def lacks_text(self, row: Row) -> bool:
        return self._has_texts and not row.text and all(str(cell)[0] <= "9" for _, cell in row.others)

    def _of_key(self, key: str) -> Standing:
        shape = key.encode().translate(_DIGITS)
        if (standing := self._standings.get(shape)) is None:
            standing = self._judged(key)
            if len(self._standings) < _MAX_SHAPES:
                self._standings[shape] = standing
        return standing

    def _judged(self, key: str) -> Standing:
        form, forms = _form(key), self._forms
        numbered = forms["number"] + forms["code"] + forms["numbered words"]
        if form == "number":
            return "sale" if 3 * forms[form] > numbered or forms[form] > 1 else "open"
        if form == "label":
            return "apart"
        if form in ("code", "numbered words"):
            is_usual = forms[form] > 1 and 2 * forms[form] >= numbered and self._outlines[_outline(key)] > 1
            return "sale" if is_usual else "open"
        if form == "letters":  # a random id may happen to have no digit
            is_usual = forms[form] > numbered or (len(key) > 5 and len(key) in self._lengths)
            return "sale" if is_usual else "open"
        if form == "words" and forms[form] > 1 and 2 * forms[form] > forms.total() + 1:
            return "sale"
        is_odd = len(forms.keys() - {"words", "date"}) == 1 and (numbered or forms["letters"] > forms[form])
        return "apart" if is_odd else "open"


def has_quantity(row: Row) -> bool:
    return any(column.role == "quantity" for column, _ in row.filled())


def label(row: Row) -> words.Label | None:
    """What a row calls itself. "Bar" in a column for the means of payment is not that."""
    found = None
    for column, cell in zip(row.columns, row.cells, strict=False):
        if type(cell) is str and column.role != "gross" and (each := words.label_of(cell)):
            if each == "total":
                return each
            if each == "like a total" or column.role in ("text", "number", "reference", "id", "date", "time"):
                found = each
    return found
