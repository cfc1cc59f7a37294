"""Where registers are kept: SQLite for one machine, PostgreSQL for many."""

from __future__ import annotations

import os
import re

from rksv._internal.files import Path, check_path
from rksv._internal.text import printable
from rksv.errors import InputError
from rksv.stores.contract import Store

_MISTYPED_URL = re.compile(r"://|password\s*=|^\W*(jdbc:)?postgres\w*(\+\w+)?(:|//)|^.{2,}:[^/\\]*@", re.IGNORECASE)


def is_postgres(location: Path) -> bool:
    return isinstance(location, str) and location.lower().startswith(("postgresql://", "postgres://"))


def open_store(location: Path, *, create: bool = False, migrate: bool = True) -> Store:
    """Without ``migrate``, a store of format 1 stays so and can only be read."""
    if is_postgres(location):
        from rksv.stores.postgres import PostgresStore

        return PostgresStore(str(location), create, migrate)
    path = store_path(location)
    from rksv.stores.sqlite import SqliteStore

    return SqliteStore(path, create, migrate)


def store_path(location: Path) -> str:
    """The path of a store in a file."""
    path = check_path(location)
    # Not quoted: a mistyped URL may hold a password. Path() makes one slash of two.
    if _MISTYPED_URL.search(path) or not path:
        raise InputError("a store is a file's path or a postgresql:// URL, which has two slashes and is given as text")
    if path.startswith((":memory:", "file::memory:")):
        raise InputError(
            "a store must outlive its process, so it cannot be :memory:; a file of that name is ./:memory:"
        )
    return path


def refuse_store_as_output(path: Path) -> None:
    """A slip of the hand must not replace a store, or one of the files that belong to it."""
    from rksv.stores.sqlite import is_database

    name = os.path.realpath(check_path(path))
    for candidate in {name, name.removesuffix("-wal").removesuffix("-shm")}:
        if os.path.isfile(candidate) and is_database(candidate):
            raise InputError(f"{printable(path)} is a database or belongs to one; it is not overwritten")
