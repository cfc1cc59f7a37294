"""The stored chain as an export."""

from __future__ import annotations

import logging
import time
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from datetime import date
from io import TextIOBase
from os import PathLike
from typing import IO

from rksv._internal import files
from rksv._internal.files import Path
from rksv.dep import writer
from rksv.errors import InputError, StoreError
from rksv.receipt import vienna
from rksv.stores import open_store, refuse_store_as_output
from rksv.stores.contract import EXPORT_TOPIC, Note
from rksv.stores.ledger import Ledger

log = logging.getLogger("rksv")
Target = Path | IO[bytes]


def _writing(target: Target, private: bool = False) -> AbstractContextManager[IO[bytes]]:
    if isinstance(target, str | PathLike):
        refuse_store_as_output(target)
        return files.write_atomically(target, private=private)
    if isinstance(target, TextIOBase) or not hasattr(target, "write"):
        raise InputError(f"an export goes to a path or a file opened with 'wb', not to {type(target).__name__}")
    return nullcontext(target)


def _same(one: Target, other: Target | None) -> bool:
    if isinstance(one, str | PathLike) and isinstance(other, str | PathLike):
        return files.same_file(one, other)
    return one is other


def export(ledger: Ledger, path: Target, keys: Target | None, first: date | None, last: date | None, now: int) -> int:
    positions = ledger.period(*vienna.days(first, last))
    identities = {serial: unit.identity for serial, unit in ledger.units().items()}
    receipts = _writing(path)
    container = None if keys is None else _writing(keys, private=True)
    if _same(path, keys):
        raise InputError("the export and the key container need two different files")
    with ExitStack() as stack:
        if container:
            stack.enter_context(container).write(writer.key_container(ledger.setup.aes_key, identities.values()))
        with receipts as file:
            writer.write_export(file, ((each.serial, each.jws) for each in ledger.entries(positions)), identities)
    if positions:
        try:
            ledger.note(Note(now, EXPORT_TOPIC, f"{positions[0]}-{positions[-1]}", "written"))
        except StoreError as error:
            log.warning("the export is written, but status will not know of it: %s", error)
    return len(positions)


def export_store(
    store: Path, register_id: str | None, path: Path, keys: Path | None, first: date | None, last: date | None
) -> int:
    """Also for a store that is too damaged to open as a ``Register``: this is how its receipts are saved."""
    with closing(open_store(store)) as opened:
        ledger = Ledger(opened, register_id)
        try:
            ledger.read()
        except StoreError as damage:
            log.warning("%s", damage)
        return export(ledger, path, keys, first, last, int(time.time()))
