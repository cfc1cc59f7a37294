"""Receipts on the screen, as JSON and as pictures."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Iterable, Sequence
from json.encoder import encode_basestring_ascii as _string

from rksv import files
from rksv.cli.frame import say, say_rows, write
from rksv.receipt import codes
from rksv.receipt.amounts import FIELDS, format_cents
from rksv.receipt.model import Receipt
from rksv.render import qr
from rksv.text import printable

_BOOLEANS = ("false", "true")
_BLACK_ON_WHITE = "\x1b[30;107m{}\x1b[0m\n"


def with_automatic(receipts: Iterable[Receipt]) -> list[Receipt]:
    return [each for receipt in receipts for each in (*receipt.preceded_by, receipt)]


def json_line(receipt: Receipt) -> str:
    """Put together by hand, because ``json.dumps`` would cost a batch a tenth of its time."""
    _, number, reference, kind, time, _, _, _, _, jws = receipt._entry
    signed = codes.is_signed(jws)
    notices = "[]" if signed and kind == "sale" else json.dumps(receipt.notices)
    return (
        f'{{"register": {_string(receipt.register)}, "number": {_string(number)},'
        f' "reference": {"null" if reference is None else _string(reference)}, "kind": "{kind}", "time": "{time}",'
        f' "signed": {_BOOLEANS[signed]}, "replayed": {_BOOLEANS[receipt.replayed]},'
        f' "code": {_string(codes.qr_text(jws))}, "jws": "{jws}", "notices": {notices}}}\n'
    )


def plain_line(receipt: Receipt) -> str:
    entry = receipt._entry
    remarks = "; ".join((*receipt.notices, *["already stored"] * receipt.replayed))
    line = f"{entry.number:>8}  {entry.time}  {entry.kind:<10} {format_cents(sum(entry.cents)):>11}  {remarks}"
    return printable(line.rstrip()) + "\n"


def list_receipts(receipts: Sequence[Receipt], as_json: bool) -> None:
    write("".join(map(json_line if as_json else plain_line, receipts)))


def save_images(receipts: Iterable[Receipt], folder: str) -> None:
    for receipt in receipts:
        # They can be made again from the store, so they are not flushed.
        with files.write_atomically(os.path.join(folder, qr.file_stem(receipt.number) + ".png"), flush=False) as file:
            file.write(qr.png(receipt.code))


def show_receipt(receipt: Receipt) -> None:
    entry = receipt._entry
    amounts = {name.capitalize(): format_cents(cents) for name, cents in zip(FIELDS, entry.cents, strict=True) if cents}
    head = {"Register": receipt.register, "Receipt": entry.number, "Kind": entry.kind, "Time": entry.time}
    say_rows({**head, "Reference": entry.reference, **amounts, "Code": receipt.code})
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
