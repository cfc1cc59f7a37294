"""Copying a store while its tills sell on."""

from __future__ import annotations

import os
import shutil
from contextlib import closing, suppress

from rksv._internal import files
from rksv._internal.files import Path
from rksv._internal.text import printable, quoted
from rksv.errors import InputError, StoreError
from rksv.stores import is_postgres, open_store, store_path
from rksv.stores.contract import Store
from rksv.stores.ledger import Ledger


def backup(store: Path, destination: Path) -> dict[str, int]:
    """Copy every register to a new file or an empty database; returns how many receipts each has.

    The copy is compared with the original and audited before it counts. It holds the AES keys.
    Raises ``StoreError``, or ``InputError`` if the destination is in use; no half copy is left.
    """
    with closing(open_store(store)) as source:
        if is_postgres(destination):
            with closing(open_store(destination, create=True)) as target, target.transaction(whole_store=True):
                if target.register_ids():
                    raise InputError(f"{target.name} already holds registers; a backup never replaces any")
                return _check(source, target, _copy(source, target))
        return _to_file(source, destination)


def _to_file(source: Store, path: Path) -> dict[str, int]:
    store_path(path)
    for taken in (path, f"{os.fspath(path)}-wal"):
        if os.path.lexists(taken):
            raise InputError(f"{printable(taken)} exists; a backup never replaces a file")
    draft = files.draft_beside(path)
    try:
        with closing(open_store(draft, create=True)) as target, target.transaction(whole_store=True):
            counts = _copy(source, target)
        with closing(open_store(draft)) as target:
            _check(source, target, counts)
        files.replace(draft, path)
    except StoreError as error:
        raise StoreError(str(error).replace(printable(draft), printable(path))) from None
    except OSError as error:
        raise StoreError(f"cannot write {printable(path)}: {files.reason(error)}") from None
    finally:
        for leftover in (draft, draft + "-wal", draft + "-shm"):
            with suppress(OSError):
                os.unlink(leftover)
        shutil.rmtree(draft + "-locks", ignore_errors=True)
    files.sync_directory(path)
    return counts


def _copy(source: Store, target: Store) -> dict[str, int]:
    # Rows are only ever added. So journal, then head, then units and receipts is a consistent picture.
    counts = {}
    for register in source.register_ids():
        original = Ledger(source, register)
        notes = original.notes()
        head, roles = original.read()
        entries = original.entries(range(1, head.position + 1))
        copy = Ledger.add(target, original.setup, roles, original.units().values(), entries, head)
        for note in notes:
            copy.note(note)
        counts[register] = head.position
    return counts


def _check(source: Store, target: Store, counts: dict[str, int]) -> dict[str, int]:
    from rksv.register.auditing import verify_stored

    for register, count in counts.items():
        original, copy = Ledger(source, register), Ledger(target, register)
        positions = range(1, count + 1)
        pairs = zip(original.entries(positions), copy.entries(positions), strict=True)
        if copy.read().head.position != count or any(one != other for one, other in pairs):
            raise StoreError(f"the copy of {quoted(register)} differs from the original; it was discarded")
        errors = [finding for finding in verify_stored(copy).findings if finding.severity == "error"]
        if errors:
            raise StoreError(
                f"the chain of {quoted(register)} in {source.name} fails the audit, so no backup was made:"
                f" position {errors[0].position}: {errors[0].message}"
            )
    return counts
