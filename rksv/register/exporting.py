"""The stored chain as an export, or under audit."""

from __future__ import annotations

import logging
from contextlib import ExitStack

from rksv import files
from rksv.dep import writer
from rksv.dep.audit import audit
from rksv.dep.keyring import Keyring
from rksv.dep.parser import parse_jws
from rksv.dep.report import Report
from rksv.errors import InputError, StoreError
from rksv.files import Path
from rksv.receipt.identity import Identity
from rksv.register.duties import EXPORT_TOPIC
from rksv.register.ledger import Ledger
from rksv.stores import refuse_store_as_output
from rksv.stores.contract import Note

log = logging.getLogger("rksv")


def _identities(ledger: Ledger) -> dict[str, Identity]:
    return {serial: unit.identity for serial, unit in ledger.units().items()}


def export(ledger: Ledger, path: Path, keys: Path | None, days: tuple[str | None, str | None], now: int) -> int:
    if keys is not None and files.same_file(path, keys):
        raise InputError("the export and the key container need two different files")
    for target in (path, keys):
        if target is not None:
            refuse_store_as_output(target)
    positions = ledger.period(*days)
    identities = _identities(ledger)
    with ExitStack() as stack:
        if keys is not None:
            container = stack.enter_context(files.write_atomically(keys, private=True))
            container.write(writer.key_container(ledger.setup.aes_key, identities.values()))
        with files.write_atomically(path) as file:
            writer.write_export(file, ((each.serial, each.jws) for each in ledger.entries(positions)), identities)
    if positions:
        try:
            ledger.note(Note(now, EXPORT_TOPIC, f"{positions[0]}-{positions[-1]}", "written"))
        except StoreError as error:
            log.warning("the export is written, but status will not know of it: %s", error)
    return len(positions)


def keyring_of(ledger: Ledger) -> Keyring:
    keyring = Keyring()
    keyring.aes_key = ledger.setup.aes_key
    for identity in _identities(ledger).values():
        keyring.add_identity(identity)
    return keyring


def verify_stored(ledger: Ledger, keyring: Keyring | None = None) -> Report:
    positions = ledger.period()
    return audit((parse_jws(entry.jws) for entry in ledger.entries(positions)), keyring or keyring_of(ledger))
