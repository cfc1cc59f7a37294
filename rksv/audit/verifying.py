"""The audit of files."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from rksv._internal import pem
from rksv._internal.files import Path, check_path
from rksv.audit.keyring import Keyring
from rksv.audit.report import Report
from rksv.dep import reader
from rksv.dep.parser import Parsed, malformed, parse_any, parse_jws
from rksv.errors import InputError

Paths = Path | Sequence[Path]


def _listed(paths: Paths | None) -> list[Path]:
    listed = list(paths) if isinstance(paths, Iterable) and not isinstance(paths, str | bytes | dict) else [paths]
    return [] if paths is None else [check_path(each) for each in listed]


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
    from rksv.audit.auditor import audit

    return audit(*gather(exports, keys, roots), partial)
