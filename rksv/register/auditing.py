"""The stored chain under audit."""

from __future__ import annotations

from contextlib import closing

from rksv._internal.files import Path
from rksv.audit.auditor import audit
from rksv.audit.keyring import Keyring
from rksv.audit.report import Report
from rksv.audit.verifying import Paths, load_keys
from rksv.dep.parser import parse_jws
from rksv.stores import open_store
from rksv.stores.ledger import Ledger


def verify_stored(ledger: Ledger, keys: Paths | None = None, roots: Paths | None = None) -> Report:
    keyring = Keyring()
    keyring.aes_key = ledger.setup.aes_key
    for unit in ledger.units().values():
        keyring.add_identity(unit.identity)
    load_keys(keys, roots, keyring)
    return audit((parse_jws(entry.jws) for entry in ledger.entries(ledger.period())), keyring)


def verify_store(store: Path, register_id: str | None, keys: Paths, roots: Paths) -> Report:
    """Also for a store that is too damaged to open as a ``Register``: the findings then say where."""
    with closing(open_store(store)) as opened:
        ledger = Ledger(opened, register_id)
        report = verify_stored(ledger, keys, roots)
        if report.valid:
            ledger.read()
        return report
