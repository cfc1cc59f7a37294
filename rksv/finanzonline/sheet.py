"""The page for enrolling a till by hand."""

from __future__ import annotations

from rksv._internal import files
from rksv.receipt.codes import b64
from rksv.receipt.identity import CLOSED_SYSTEM
from rksv.register.register import Register
from rksv.render import qr
from rksv.stores import refuse_store_as_output


def sheet(register: Register, path: files.Path, *, language: str = "de") -> None:
    """Write a printable page with all that FinanzOnline's forms ask for, in ``de`` or ``en``. It holds the AES key."""
    from rksv.render.page import chooser, render

    status = register.status()
    page = render(
        "sheet.html",
        language=language,
        t=chooser(language),
        register=register,
        status=status,
        closed=status.signer.provider == CLOSED_SYSTEM,
        qr=qr.svg(register.start_receipt.code),
        b64=b64,
    )
    refuse_store_as_output(path)
    with files.write_atomically(path, private=True) as file:
        file.write(page.encode())
