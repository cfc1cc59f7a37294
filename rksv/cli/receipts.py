"""Receipts on the screen, as JSON and as pictures."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence

import rksv
from rksv._internal import files
from rksv._internal.text import printable
from rksv.cli.frame import say, write
from rksv.receipt.amounts import format_cents, to_cents
from rksv.render import columns, qr

SCREEN = 80
_NAMES = 13
_BLACK_ON_WHITE = "\x1b[30;107m{}\x1b[0m\n"


def with_automatic(receipts: Iterable[rksv.Receipt]) -> list[rksv.Receipt]:
    return [each for receipt in receipts for each in (*receipt.preceded_by, receipt)]


def wall_time(receipt: rksv.Receipt) -> str:
    return receipt.time.isoformat()[:19]


def json_line(receipt: rksv.Receipt) -> str:
    return json.dumps(receipt.to_dict()) + "\n"


def plain_line(receipt: rksv.Receipt) -> str:
    remarks = "; ".join((*receipt.notices, *["already stored"] * receipt.replayed))
    total = format_cents(sum(map(to_cents, receipt.amounts.values())))
    line = f"{receipt.number:>8}  {wall_time(receipt)}  {receipt.kind:<10} {total:>11}  {remarks}"
    return printable(line.rstrip()) + "\n"


def list_receipts(receipts: Sequence[rksv.Receipt], as_json: bool) -> None:
    write("".join(map(json_line if as_json else plain_line, receipts)))


def list_in_screen_width(receipts: Iterable[rksv.Receipt]) -> None:
    for receipt in receipts:
        write("\n".join(columns.wrap(plain_line(receipt).rstrip(), SCREEN, " " * 10)) + "\n")


def save_images(receipts: Iterable[rksv.Receipt], folder: str) -> None:
    for receipt in receipts:
        # They can be made again from the store, so they are not flushed.
        with files.write_atomically(os.path.join(folder, qr.file_stem(receipt.number) + ".png"), flush=False) as file:
            file.write(qr.png(receipt.code))


def _rows(rows: dict[str, str | None], break_up: Callable[[str, int], list[str]] = columns.wrap) -> list[str]:
    return [
        f"{'' if place else name:<{_NAMES}}{line}"
        for name, value in rows.items()
        if value is not None
        for place, line in enumerate(break_up(printable(value), SCREEN - _NAMES))
    ]


def _sums(receipt: rksv.Receipt) -> dict[str, str | None]:
    from rksv.receipt import taxes

    shares = taxes.shares_of(receipt.number, receipt.lines, tuple(map(to_cents, receipt.amounts.values())))
    sums = {taxes.rate_label(share.rate): format_cents(share.gross) for share in shares}
    sums["Total"] = format_cents(to_cents(receipt.total))
    widest = max(map(len, sums.values()))
    return {name: figure.rjust(widest) for name, figure in sums.items()}


def _items(receipt: rksv.Receipt) -> Iterator[str]:
    for place, line in enumerate(receipt.lines):
        quantity, rate = (f"{number:f}".replace(".", ",") for number in (line.quantity, line.rate))
        name = printable(f"{quantity} {line.unit or 'x'} {line.text}")
        figures = f"{rate} % {format_cents(to_cents(line.amount)):>10}"
        for part, text in enumerate(columns.left_and_right(name, figures, SCREEN - _NAMES - 8)):
            yield f"{'' if place or part else 'Lines':<{_NAMES}}{text}"


def show_receipt(receipt: rksv.Receipt, *, break_code: bool = False) -> None:
    """The code of a start or annual receipt gets copied, so it stays in one piece unless asked."""
    head = {"Register": receipt.register, "Receipt": receipt.number, "Kind": receipt.kind, "Time": wall_time(receipt)}
    rows = [
        *_rows({**head, "Reference": receipt.reference, "Cancels": receipt.cancels}),
        *_items(receipt),
        *_rows(_sums(receipt), columns.cut),
        *_rows({"Code": receipt.code}, columns.cut if break_code else lambda code, _: [code]),
        *(line for notice in receipt.notices for line in columns.wrap(printable(notice), SCREEN)),
    ]
    say("\n".join(rows))
    picture = qr.text(receipt.code)
    try:
        picture.encode(sys.stdout.encoding or "ascii")
        fits = picture.index("\n") <= SCREEN
    except UnicodeError:
        fits = False
    if not fits:
        say("(This console cannot show the QR code; `rksv show --qr FILE.png` writes it.)")
        return
    on_screen = sys.stdout.isatty() and "NO_COLOR" not in os.environ
    write("".join(map((_BLACK_ON_WHITE if on_screen else "{}\n").format, picture.split("\n"))))
