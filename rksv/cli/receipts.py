"""Receipts on the screen, as JSON and as pictures."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable, Sequence

import rksv
from rksv._internal import files
from rksv._internal.text import printable
from rksv.cli.frame import say, say_rows, write
from rksv.receipt.amounts import format_cents, to_cents
from rksv.render import qr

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


def save_images(receipts: Iterable[rksv.Receipt], folder: str) -> None:
    for receipt in receipts:
        # They can be made again from the store, so they are not flushed.
        with files.write_atomically(os.path.join(folder, qr.file_stem(receipt.number) + ".png"), flush=False) as file:
            file.write(qr.png(receipt.code))


def show_receipt(receipt: rksv.Receipt) -> None:
    amounts = {name.capitalize(): format_cents(to_cents(euros)) for name, euros in receipt.amounts.items() if euros}
    head = {"Register": receipt.register, "Receipt": receipt.number, "Kind": receipt.kind, "Time": wall_time(receipt)}
    say_rows({**head, "Reference": receipt.reference, **amounts, "Code": receipt.code})
    for notice in receipt.notices:
        say(notice)
    picture = qr.text(receipt.code)
    try:
        picture.encode(sys.stdout.encoding or "ascii")
    except UnicodeError:
        say("(This console cannot show the QR code; `rksv show NUMBER --qr FILE.png` writes it.)")
        return
    on_screen = sys.stdout.isatty() and "NO_COLOR" not in os.environ
    write("".join(map((_BLACK_ON_WHITE if on_screen else "{}\n").format, picture.split("\n"))))
