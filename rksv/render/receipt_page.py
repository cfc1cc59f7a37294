"""A receipt as one page, for a phone and for an 80 mm roll."""

from __future__ import annotations

from rksv.render import qr
from rksv.render.page import render
from rksv.render.printout import TAX_HEADINGS, Printout

#: The characters that a narrow phone holds in the table of taxes.
_TABLE_CHARACTERS = 31
#: An amount that is longer than this does not widen the column of the others.
_AMOUNT_CHARACTERS = 11


def receipt_page(printout: Printout) -> str:
    needed = sum(max(map(len, column)) for column in zip(TAX_HEADINGS, *printout.taxes, strict=True))
    return render(
        "receipt.html",
        receipt=printout,
        headings=TAX_HEADINGS,
        taxes_fit=needed <= _TABLE_CHARACTERS,
        amount_width=min(max((len(item.amount) for item in printout.items), default=0), _AMOUNT_CHARACTERS),
        picture=qr.svg(printout.code),
    )
