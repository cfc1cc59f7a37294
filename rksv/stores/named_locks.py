"""Locks that all users of a store share. They write nothing, and end with the process that holds them."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import partial
from hashlib import sha256
from typing import cast
from weakref import WeakKeyDictionary

from rksv.stores.contract import Store
from rksv.stores.holding import Lock, Scope, depth, hold, holds, unwind
from rksv.stores.sqlite import SqliteStore
from rksv.stores.sqlite_connection import SqliteConnection

#: Far behind the bytes of the registers' turns.
_FIRST_BYTE = 2**41
#: The first key of an advisory lock says what it is for.
_PURPOSE = 0x524B534E  # "RKSN"
# A file's locks are the whole process's, so its threads need their own.
_among_threads: WeakKeyDictionary[SqliteConnection, dict[int, Lock]] = WeakKeyDictionary()


def scope(store: Store) -> AbstractContextManager[None]:
    """What locks need outside a turn. Leave it without an exception, or its writes may be lost."""
    if store.dialect == "postgres":
        return store.transaction()
    return Scope(store._check_writable)  # noqa: SLF001


def try_to_take(store: Store, name: str) -> bool:
    """It is held until the turn or the ``scope`` ends, so whoever gets it next sees what that has written."""
    number = int.from_bytes(sha256(name.encode()).digest()[:4], "big") >> 1
    if store.dialect == "postgres":
        return bool(store.execute(f"SELECT pg_try_advisory_xact_lock({_PURPOSE:d}, {number:d})")[0][0])
    db = cast(SqliteStore, store)._db  # noqa: SLF001
    file, before = db._writable_files()._main, depth()  # noqa: SLF001
    lock = _among_threads.setdefault(db, {}).setdefault(number, Lock())
    if holds(lock.release):
        return True
    if lock.try_to_take():
        hold(partial(file.release, _FIRST_BYTE + number))
        if db._call(file.take, _FIRST_BYTE + number):  # noqa: SLF001
            return True
    unwind(before)
    return False
