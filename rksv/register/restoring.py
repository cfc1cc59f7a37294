"""Putting a store back together from a backup and from all that is left of it."""

from __future__ import annotations

import glob
import logging
import os
import shutil
from contextlib import closing, suppress

from rksv._internal import files
from rksv._internal.files import Path
from rksv._internal.text import printable, quoted
from rksv.errors import InputError, StoreError
from rksv.register import copying
from rksv.register.auditing import verify_stored
from rksv.register.backup import drafting
from rksv.register.salvage import Remains, salvage
from rksv.stores import is_postgres, open_store, store_path
from rksv.stores.contract import NotOurs, Store
from rksv.stores.holding import guarded
from rksv.stores.ledger import Ledger
from rksv.stores.sqlite import is_open_here
from rksv.stores.sqlite_files import COMPANIONS, aside_folder, has_lost_its_log, is_open_elsewhere

log = logging.getLogger("rksv")


@guarded
def restore(backup: Path, store: Path) -> dict[str, int]:
    """Give ``store`` all that it lacks of ``backup``; returns how many receipts each register then has.

    It never takes a receipt back. A damaged SQLite store is kept in a folder ``STORE.set-aside-N``, and the later
    receipts in it or in its log are carried over. Raises ``ConflictError`` if the two hold different chains, and
    ``StoreError`` if the store is in use or receipts are known to be missing; such a register then refuses to sell.
    """
    if not is_postgres(backup) and not is_postgres(store) and files.same_file(store_path(backup), store_path(store)):
        raise InputError(f"{printable(backup)} is the store itself, not a backup of it")
    with closing(open_store(backup, migrate=False)) as source:
        if is_postgres(store):
            with closing(open_store(store, create=True)) as target:
                _merge(source, target)
            lost = []
        else:
            try:
                lost = _restore_file(source, os.path.realpath(store_path(store)))
            except OSError as error:
                raise StoreError(f"cannot restore {printable(store)}: {files.reason(error)}") from None
    return _result(store, lost)


def _merge(source: Store, target: Store) -> None:
    is_new = not target.register_ids()
    for copy in [copying.plan(source, register_id, target) for register_id in source.register_ids()]:
        copying.extend(copy, target, with_roles=False)
    if is_new:  # otherwise a revoked token would come back
        copying.mirror_values(source, target)


def _restore_file(source: Store, path: str) -> list[str]:
    if is_open_here(path) or is_open_elsewhere(path):
        raise StoreError(f"the store {printable(path)} is in use; stop its tills first")
    # Before SQLite touches anything: it folds the log into the file, whether or not they belong together.
    os.makedirs(os.path.dirname(path), exist_ok=True)
    saved = _save(path)
    if has_lost_its_log(path):
        log.warning("the store's log was deleted or emptied, so its last receipts may be missing")
    if _is_sound(path, saved):
        os.unlink(saved)  # the log stays for now: SQLite passes over all that follows a damaged place in it
        with closing(open_store(path)) as target, closing(Remains(_set_aside(path))) as found:
            salvage(found, target, new_registers=False)
            shutil.rmtree(os.path.dirname(saved))
            _merge(source, target)
            return salvage(found, target, new_registers=False)
    with drafting(path) as draft, closing(open_store(draft, create=True)) as target:
        with closing(Remains(_set_aside(path))) as found:
            _merge(source, target)
            lost = salvage(found, target, new_registers=True)
        _take_rights(path, draft)
    # A crash before these are gone leaves a store that refuses to open, since the log has another mark.
    for suffix in COMPANIONS:
        with suppress(FileNotFoundError):
            os.unlink(path + suffix)
    files.sync_directory(path)
    if saved:
        log.warning("the damaged files are kept in %s", printable(os.path.dirname(saved)))
    return lost


def _save(path: str) -> str:
    """Returns the path of the copy, or "" if there is nothing to copy."""
    present = [suffix for suffix in ("", "-wal") if os.path.exists(path + suffix)]
    if not present:
        return ""
    copy = os.path.join(aside_folder(path), os.path.basename(path))
    for suffix in present:
        with open(path + suffix, "rb") as original, files.create_file(copy + suffix, private=True) as file:
            shutil.copyfileobj(original, file)
            file.flush()
            os.fsync(file.fileno())
    files.sync_directory(copy)
    files.sync_directory(os.path.dirname(copy))
    return copy


def _set_aside(path: str) -> list[str]:
    folders = sorted(glob.glob(glob.escape(path) + ".set-aside-*"), key=lambda name: (len(name), name))
    return [os.path.join(folder, os.path.basename(path)) for folder in folders]


def _is_sound(path: str, saved: str) -> bool:
    try:
        with closing(open_store(path)) as store:
            is_whole = store.execute("PRAGMA integrity_check") == [("ok",)]
            ledgers = (Ledger(store, register_id) for register_id in store.register_ids())
            return is_whole and all(each.read() and verify_stored(each).valid for each in ledgers)
    except NotOurs as error:
        with closing(Remains([saved])) as found:
            if found.slots and not error.is_newer:
                return False
        shutil.rmtree(os.path.dirname(saved))
        advice = "" if error.is_newer else ". If a store belongs at this path, move that file away first"
        raise StoreError(f"{error}{advice}") from None
    except (StoreError, InputError):
        return False


def _take_rights(path: str, draft: str) -> None:
    """An administrator who restores must not shut the till out."""
    with suppress(OSError):
        like = os.stat(path if os.path.exists(path) else os.path.dirname(path))
        if os.path.exists(path):
            shutil.copymode(path, draft)
        if hasattr(os, "chown"):
            os.chown(draft, like.st_uid, like.st_gid)


def _result(store: Path, lost: list[str]) -> dict[str, int]:
    counts, problems = (
        {},
        [f"{quoted(each)} is in no backup and too damaged to read; import its latest export" for each in lost],
    )
    with closing(open_store(store)) as restored:
        for register_id in restored.register_ids():
            ledger = Ledger(restored, register_id)
            head = ledger.read().head
            counts[register_id] = head.position
            try:
                ledger.check_complete(head)
            except StoreError as error:
                problems.append(str(error))
    if problems:
        raise StoreError("\n".join(["the store is restored, but receipts are missing:", *problems]))
    return counts
