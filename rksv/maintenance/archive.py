"""The files that ``maintain`` keeps in its folder."""

from __future__ import annotations

import os
import re
import stat
from contextlib import suppress
from datetime import timedelta
from hashlib import sha256

from rksv._internal import files
from rksv._internal.files import Path
from rksv.duties.duty import day_of
from rksv.duties.local import export_duty, quarter_of
from rksv.register.backup import backup
from rksv.register.exporting import export
from rksv.stores.ledger import Ledger


def _in_file_names(register: str) -> str:
    """An id may hold any character, and two may differ only in case."""
    if re.fullmatch("[A-Z0-9-]+", register):
        return register
    return f"{re.sub('[^A-Za-z0-9]+', '-', register).strip('-')}_{sha256(register.encode()).hexdigest()[:8]}"


def save_quarter(ledger: Ledger, folder: Path, now: int) -> list[str]:
    """Write the export and the item journal if they are due. No file of an earlier run is replaced."""
    head = ledger.read().head
    duty = export_duty(ledger, head, now)
    if duty is None:
        return []
    today = day_of(now)
    last_quarter = quarter_of(str(today.replace(month=today.month - (today.month - 1) % 3, day=1) - timedelta(1)))
    quarter = quarter_of(head.time) if head.closed else max(duty.subject, last_quarter)
    stem = f"{_in_file_names(ledger.setup.register)}-{quarter}"
    files.make_directory(folder)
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
    files.make_directory(folder)
    path = os.path.join(folder, "backup.db")
    draft = files.draft_beside(path)
    backup(store, draft)
    os.replace(draft, path)
    return path
