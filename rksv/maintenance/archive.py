"""The files that ``maintain`` keeps in its folder."""

from __future__ import annotations

import os
import re
import stat
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from datetime import timedelta
from hashlib import sha256

from rksv._internal import files
from rksv._internal.files import Path
from rksv._internal.text import printable
from rksv.duties.duty import day_of
from rksv.duties.local import export_duty, quarter_of
from rksv.errors import InputError, StoreError
from rksv.register.backup import refresh_backup
from rksv.register.exporting import export
from rksv.stores.byte_locks import LockableFile
from rksv.stores.ledger import Ledger

_LONGEST_WAIT = 3600


def _in_file_names(register: str) -> str:
    """An id may hold any character, and two may differ only in case."""
    if re.fullmatch("[A-Z0-9-]+", register):
        return register
    return f"{re.sub('[^A-Za-z0-9]+', '-', register).strip('-')}_{sha256(register.encode()).hexdigest()[:8]}"


@contextmanager
def _alone_in(folder: Path) -> Iterator[None]:
    """Runs that share a folder take turns, and the later one finds the work done."""
    parent = os.path.dirname(os.path.abspath(folder))
    # Making the whole path would put the files of an unmounted medium on the till's own disk.
    if not os.path.isdir(parent):
        raise InputError(f"cannot make {printable(folder)}: there is no {printable(parent)}. Is the medium mounted?")
    files.make_directory(folder)
    path = os.path.join(folder, ".lock")
    open(path, "ab").close()
    deadline = time.monotonic() + _LONGEST_WAIT
    with closing(LockableFile(path)) as lock:
        while not lock.take(0):
            if time.monotonic() > deadline:
                raise StoreError(f"another run has been writing to {printable(folder)} for over an hour")
            time.sleep(0.05)
        try:
            yield
        finally:
            lock.release(0)


def save_quarter(ledger: Ledger, folder: Path, now: int) -> list[str]:
    """Write the export and the item journal if they are due. No file of an earlier run is replaced."""
    if export_duty(ledger, ledger.read().head, now) is None:
        return []
    with _alone_in(folder):
        return _export_if_due(ledger, folder, now)


def _export_if_due(ledger: Ledger, folder: Path, now: int) -> list[str]:
    head = ledger.read().head
    duty = export_duty(ledger, head, now)
    if duty is None:
        return []
    today = day_of(now)
    last_quarter = quarter_of(str(today.replace(month=today.month - (today.month - 1) % 3, day=1) - timedelta(1)))
    quarter = quarter_of(head.time) if head.closed else max(duty.subject, last_quarter)
    stem = f"{_in_file_names(ledger.setup.register)}-{quarter}"
    taken = set(os.listdir(folder))
    # While the monthly receipt cannot be signed no export settles the duty, and one is enough until then.
    if f"dep-{stem}.json" in taken and not head.closed and any(quarter_of(m) <= quarter for m in head.open_months):
        return []
    ending, count = "", 1
    while taken & {f"dep-{stem}{ending}.json", f"items-{stem}{ending}.csv"}:
        count += 1
        ending = f"-{count}"
    paths = [os.path.join(folder, name) for name in (f"dep-{stem}{ending}.json", f"items-{stem}{ending}.csv")]
    export(ledger, paths[0], None, None, None, now, lines=paths[1])
    for path in paths:
        with suppress(OSError):  # not every medium knows permissions
            os.chmod(path, stat.S_IMODE(os.stat(path).st_mode) & ~0o222)
    return paths


def save_backup(store: Path, folder: Path) -> str:
    path = os.path.join(folder, "backup.db")
    with _alone_in(folder):
        existed = os.path.lexists(path)
        try:
            refresh_backup(store, path)
        except StoreError as error:
            if not existed:
                raise
            raise StoreError(
                f"{error}. Keep {printable(path)}, which may hold receipts that the store lacks; to start a new"
                " backup, name another folder"
            ) from None
    return path
