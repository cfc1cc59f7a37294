"""Copying a store while its tills sell on."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

from rksv._internal import files
from rksv._internal.files import Path
from rksv._internal.text import printable, quoted
from rksv.errors import ConflictError, InputError, StoreError
from rksv.register import copying
from rksv.register.copying import Copy
from rksv.stores import is_postgres, open_store, store_path
from rksv.stores.contract import Store
from rksv.stores.holding import guarded


@guarded
def backup(store: Path, destination: Path) -> dict[str, int]:
    """Copy every register to a new file or an empty database; returns how many receipts each has.

    Each chain is audited, and its copy compared with it. The copy holds the AES keys. Raises ``InputError`` if
    the destination is in use, or ``StoreError``. No half copy is left, but a damaged register does not keep the
    others from being saved: the error then says so.
    """
    with closing(open_store(store)) as source:
        if is_postgres(destination):
            with closing(open_store(destination, create=True)) as target:
                _refuse_if_used(target)
                copies, problems = _plan(source, None)
                with target.transaction(whole_store=True):
                    _refuse_if_used(target)
                    _fill(source, target, copies)
                    for copy in copies:
                        copying.compare(copy, target)
            return _result(copies, problems, target.name)
        path = store_path(destination)
        for taken in (path, f"{path}-wal"):
            if os.path.lexists(taken):
                raise InputError(f"{printable(taken)} exists; a backup never replaces a file")
        copies, problems = _plan(source, None)
        with drafting(path) as draft:
            with closing(open_store(draft, create=True)) as target, target.transaction(whole_store=True):
                _fill(source, target, copies)
            with closing(open_store(draft)) as target:
                for copy in copies:
                    copying.compare(copy, target)
        return _result(copies, problems, printable(path))


@guarded
def refresh_backup(store: Path, path: Path) -> dict[str, int]:
    """Make a backup, or add to an earlier one what is new. Only that is audited, so the cost does not grow."""
    if not os.path.lexists(store_path(path)):
        return backup(store, path)
    with closing(open_store(store)) as source, closing(open_store(path)) as target:
        if not is_postgres(store) and files.same_file(store, path):
            raise InputError(f"{printable(path)} is the store itself, not a backup of it")
        copies, problems = _plan(source, target)
        for copy in copies:
            copying.extend(copy, target, with_roles=True)
        copying.mirror_values(source, target)
        return _result(copies, problems, target.name)


@contextmanager
def drafting(path: str) -> Iterator[str]:
    """A name beside ``path`` for a store that takes its place if the block ends well."""
    draft = files.draft_beside(path)
    try:
        yield draft
        if os.path.exists(draft + "-wal"):
            raise StoreError(f"cannot finish {printable(path)}; is the disk full?")
        files.replace(draft, path)
    except (StoreError, ConflictError) as error:
        raise type(error)(str(error).replace(printable(draft), printable(path))) from None
    except OSError as error:
        raise StoreError(f"cannot write {printable(path)}: {files.reason(error)}") from None
    finally:
        for leftover in (draft, draft + "-wal", draft + "-shm"):
            with suppress(OSError):
                os.unlink(leftover)
    files.sync_directory(path)


def _refuse_if_used(target: Store) -> None:
    if target.register_ids():
        raise InputError(f"{target.name} already holds registers; a backup never replaces any")


def _plan(source: Store, target: Store | None) -> tuple[list[Copy], dict[str, str]]:
    copies, problems = [], {}
    for register_id in source.register_ids():
        try:
            copy = copying.plan(source, register_id, target)
            if copy.there > copy.state.head.position:
                raise StoreError(f"{source.name} has gone back: its backup has {copy.there} receipts of this register")
            copies.append(copy)
        except (StoreError, ConflictError) as error:
            problems[register_id] = str(error)
    if problems and not copies:
        raise StoreError("no backup was made: " + "; ".join(problems.values()))
    return copies, problems


def _fill(source: Store, target: Store, copies: list[Copy]) -> None:
    for copy in copies:
        copying.add(copy, target)
    copying.mirror_values(source, target)


def _result(copies: list[Copy], problems: dict[str, str], name: str) -> dict[str, int]:
    if problems:
        lines = [f"{quoted(register_id)} was left out: {problem}" for register_id, problem in problems.items()]
        raise StoreError("\n".join([*lines, f"All other registers ({len(copies)}) are copied and verified in {name}"]))
    return {copy.original.setup.register: copy.state.head.position for copy in copies}
