"""The audit of files."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

from rksv import pem
from rksv.dep import reader
from rksv.dep.keyring import Keyring
from rksv.dep.parser import Parsed, malformed, parse_any, parse_jws
from rksv.dep.report import Report
from rksv.errors import InputError
from rksv.files import Path

Paths = Path | Sequence[Path]


def _listed(paths: Paths | None) -> list[Path]:
    listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths or ())
    if not all(isinstance(each, str | os.PathLike) for each in listed) or isinstance(paths, dict):
        raise InputError("exports, keys and roots are given as paths of files")
    return listed


def load_keys(keys: Paths | None, roots: Paths | None = None, keyring: Keyring | None = None) -> Keyring:
    keyring = keyring or Keyring()
    for path in _listed(keys):
        keyring.add_file(path)
    for path in _listed(roots):
        keyring.roots += pem.read_certificates(path)
    return keyring


def gather(exports: Paths, keys: Paths | None, roots: Paths | None = None) -> tuple[Iterator[Parsed], Keyring]:
    """A first pass finds the certificates, which may follow their receipts, and refuses a broken file early."""
    paths, keyring = _listed(exports), load_keys(keys, roots)
    if not paths:
        raise InputError("no export was named")
    for path in paths:
        for item in reader.read(path):
            if isinstance(item, reader.Certificates):
                keyring.add_from_export(*item)
    return _receipts(paths), keyring


def _receipts(paths: list[Path]) -> Iterator[Parsed]:
    for path in paths:
        for item in reader.read(path):
            if isinstance(item, str):
                yield parse_any(item) if isinstance(item, reader.AnyForm) else parse_jws(item)
            elif isinstance(item, reader.NotText):
                yield malformed("", "not-text", f"a JSON {item.kind} stands where a receipt should")


def verify(exports: Paths, *, keys: Paths | None = None, partial: bool = False, roots: Paths | None = None) -> Report:
    """Audit DEP-7 exports or lists of codes; several files are one chain, in the order given.

    ``keys`` are key containers, certificates or public keys in PEM or DER, or an AES key in Base64.
    ``partial`` allows a period with no start receipt. With ``roots``, certificates must lead to one
    of them. Faults are findings; ``InputError`` is for a file that cannot be read at all.
    """
    from rksv.dep.audit import audit

    return audit(*gather(exports, keys, roots), partial)
