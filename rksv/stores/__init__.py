"""Where registers are kept: SQLite for one machine, PostgreSQL for many."""

from __future__ import annotations

import os

from rksv._internal.files import Path, check_path
from rksv._internal.text import printable
from rksv.errors import InputError
from rksv.stores.contract import Store


def is_postgres(location: Path) -> bool:
    return isinstance(location, str) and location.lower().startswith(("postgresql://", "postgres://"))


def open_store(location: Path, *, create: bool = False) -> Store:
    if is_postgres(location):
        from rksv.stores.postgres import PostgresStore

        return PostgresStore(str(location), create)
    path = check_path(location)
    # Not quoted: a mistyped URL may hold a password.
    if "://" in path or "password=" in path or not path:
        raise InputError("a store is a file's path or a postgresql:// URL")
    refuse_memory(path)
    from rksv.stores.sqlite import SqliteStore

    return SqliteStore(path, create)


def refuse_memory(path: str) -> None:
    if path.startswith((":memory:", "file::memory:")):
        raise InputError(
            "a store must outlive its process, so it cannot be :memory:; a file of that name is ./:memory:"
        )


def refuse_store_as_output(path: Path) -> None:
    """A slip of the hand must not replace a store, or one of the files that belong to it."""
    from rksv.stores.sqlite import is_database

    name = os.path.realpath(check_path(path))
    for candidate in {name, name.removesuffix("-wal").removesuffix("-shm")}:
        if os.path.isfile(candidate) and is_database(candidate):
            raise InputError(f"{printable(path)} is a database or belongs to one; it is not overwritten")
