"""The stored chain as an export."""

from __future__ import annotations

import logging
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, closing, nullcontext
from datetime import date
from io import IOBase, TextIOBase
from itertools import combinations
from os import PathLike
from typing import IO

from rksv._internal import files
from rksv._internal.files import Path
from rksv.dep import writer
from rksv.errors import InputError, StoreError
from rksv.receipt import vienna
from rksv.register.journal import journal_chunks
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
    # A sink that defines only write() inherits a writable() that says no, so that alone proves nothing.
    if isinstance(target, IOBase) and (target.closed or (target.readable() and not target.writable())):
        raise InputError("the file for the export is closed, or was not opened with 'wb'")
    return nullcontext(target)


def _same(one: Target, other: Target) -> bool:
    if isinstance(one, str | PathLike) and isinstance(other, str | PathLike):
        return files.same_file(files.check_path(one), files.check_path(other))
    return one is other


def _check_apart(targets: dict[str, Target | None]) -> None:
    given = [(name, target) for name, target in targets.items() if target is not None]
    for (one, first), (other, second) in combinations(given, 2):
        if _same(first, second):
            raise InputError(f"the {one} and the {other} need two different files")


def export(
    ledger: Ledger,
    path: Target,
    keys: Target | None,
    first: date | None,
    last: date | None,
    now: int,
    lines: Target | None = None,
) -> int:
    positions = ledger.period(*vienna.days(first, last))
    identities = {serial: unit.identity for serial, unit in ledger.units().items()}
    receipts = _writing(path)
    container = None if keys is None else _writing(keys, private=True)
    journal = None if lines is None else _writing(lines)
    _check_apart({"export": path, "key container": keys, "item journal": lines})
    has_items = False

    def signed() -> Iterator[tuple[str, str]]:
        nonlocal has_items
        for entry in ledger.entries(positions):
            has_items = has_items or entry.lines is not None
            yield entry.serial, entry.jws

    with ExitStack() as stack:
        if container:
            stack.enter_context(container).write(writer.key_container(ledger.setup.aes_key, identities.values()))
        if journal:
            file = stack.enter_context(journal)
            for chunk in journal_chunks(ledger, positions):
                file.write(chunk)
            if isinstance(lines, str | PathLike):
                file.flush()  # a full disk must show before the export is moved into place
        with receipts as file:
            writer.write_export(file, signed(), identities)
    if positions:
        outcome = "without items" if has_items and lines is None else "complete"
        try:
            ledger.note(Note(now, EXPORT_TOPIC, f"{positions[0]}-{positions[-1]}", outcome))
        except StoreError as error:
            log.warning("the export is written, but status will not know of it: %s", error)
    return len(positions)


def export_store(
    store: Path,
    register_id: str | None,
    path: Path,
    keys: Path | None,
    first: date | None,
    last: date | None,
    lines: Path | None = None,
) -> int:
    """Also for a store that is too damaged to open as a ``Register``: this is how its receipts are saved."""
    with closing(open_store(store)) as opened:
        ledger = Ledger(opened, register_id)
        try:
            ledger.read()
        except StoreError as damage:
            log.warning("%s", damage)
        return export(ledger, path, keys, first, last, int(time.time()), lines)
