"""A receipt as plain text for a till's printer. Its own characters are in code page 850."""

from __future__ import annotations

from collections.abc import Iterator

from rksv._internal.text import quoted
from rksv.errors import InputError
from rksv.render.columns import centred, cut, left_and_right, width, wrap
from rksv.render.printout import TAX_HEADINGS, Item, Printout, TaxRow

MIN_COLUMNS, MAX_COLUMNS = 24, 80


def receipt_text(printout: Printout, columns: int) -> str:
    if type(columns) is not int or not MIN_COLUMNS <= columns <= MAX_COLUMNS:
        raise InputError(f"a receipt has {MIN_COLUMNS} to {MAX_COLUMNS} columns, not {quoted(columns)}")
    head = [each for each in (printout.business, *printout.business_details) if each]
    notices = [each for each in (printout.title, *printout.notices) if each]
    blocks = [
        [line for text in head for line in centred(text, columns)],
        [line for text in notices for line in centred(text, columns)],
        [
            *_items(printout.items, columns),
            "-" * columns,
            *left_and_right("Summe EUR", printout.total, columns),
            "=" * columns,
            *_taxes(printout.taxes, columns),
        ],
        [line for name, value in printout.facts for line in left_and_right(name, value, columns)],
        # No QR code fits into so few characters, and the OCR text is what may stand in for one (Z 14).
        cut(printout.ocr, columns),
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _items(items: list[Item], columns: int) -> Iterator[str]:
    widest = min(max((len(item.amount) for item in items), default=0), 10)
    for item in items:
        name, figures = f"{item.quantity} {item.text}", f" {item.rate}  {item.amount:>{widest}}"
        if width(figures) > columns:
            figures = f"{item.rate} {item.amount}"
        yield from left_and_right(name, figures, columns)
        if item.price:
            yield from (f"  {line}" for line in wrap(item.price, columns - 2))


def _taxes(rows: list[TaxRow], columns: int) -> Iterator[str]:
    if not rows:
        return
    table = [TAX_HEADINGS, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    gap, spare = divmod(columns - sum(widths), len(widths) - 1)
    if gap > 0:
        for rate, *figures in table:
            cells = (figure.rjust(gap + each) for figure, each in zip(figures, widths[1:], strict=True))
            yield rate.ljust(widths[0] + spare) + "".join(cells)
        return
    for rate, *figures in rows:
        for heading, figure in zip(TAX_HEADINGS[1:], figures, strict=True):
            if figure:
                yield from left_and_right(f"{heading} {rate}", figure, columns)
