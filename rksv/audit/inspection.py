"""One receipt, explained."""

from __future__ import annotations

import json
import os
import time
from contextlib import suppress
from typing import Any

from rksv._internal import files
from rksv._internal.text import clipped, printable
from rksv.audit.findings import Findings
from rksv.audit.keyring import Keyring
from rksv.audit.rules import impossible
from rksv.audit.sources import refuse_store
from rksv.audit.units import signing_mistake
from rksv.dep.parser import Parsed, form_of, parse_any
from rksv.errors import InputError
from rksv.receipt import codes, counter
from rksv.receipt.amounts import FIELDS, to_euros
from rksv.receipt.ecdsa import load_key, verifies

_PICTURES = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"BM", b"II*\0", b"MM\0*", b"RIFF")


def text_of(code_or_file: str) -> str:
    """The code itself, or the one that a text file or a photo holds."""
    if not os.path.isfile(code_or_file):
        extension = os.path.splitext(code_or_file)[1].lower()
        if extension in (".png", ".jpg", ".jpeg", ".txt", ".json") or os.path.isdir(code_or_file):
            raise InputError(f"there is no file {clipped(code_or_file)}")
        return code_or_file.strip()
    refuse_store(code_or_file)
    with files.open_binary(code_or_file) as file:
        is_picture = file.read(4).startswith(_PICTURES)
    if is_picture:
        from rksv.audit.photo import scan

        return scan(code_or_file)
    text = files.read_text(code_or_file).strip()
    with suppress(ValueError, RecursionError, KeyError, TypeError):
        content = json.loads(text)
        text = content if isinstance(content, str) else str(content["code"])
    if "\n" in text or text.startswith(("{", "[")):
        raise InputError(f"{printable(code_or_file)} holds more than one code; `rksv verify` reads exports and lists")
    return text


def inspect(text: str, keyring: Keyring | None) -> dict[str, Any]:
    receipt, findings = parse_any(text), Findings()
    for problem in receipt.problems:
        findings.add(problem.code, 1, receipt.number, problem.message, problem.cause)
    if receipt.time and (message := impossible(receipt.time, time.time())):
        findings.add("time", 1, receipt.number, message)
    is_start = receipt.kind == "zero" and receipt.link == codes.link(receipt.register)
    signature = _signature(receipt, keyring, findings)
    total = None
    if keyring and keyring.aes_key and receipt.counter:
        total = counter.CounterCipher(keyring.aes_key).decrypt(receipt.register, receipt.number, receipt.counter)
        if is_start and total:
            findings.add("counter", 1, receipt.number, "a start receipt's counter must decrypt to 0: wrong AES key?")
    found = findings.in_order()
    return {
        "valid": all(finding.severity == "warning" for finding in found),
        "form": None if any(each.cause == "no-code" for each in receipt.problems) else form_of(text),
        "register": receipt.register or None,
        "number": receipt.number or None,
        "kind": "start" if is_start else receipt.kind or None,
        "time": receipt.time or None,
        "amounts": receipt.cents and {f: str(to_euros(c)) for f, c in zip(FIELDS, receipt.cents, strict=True)},
        "provider": receipt.provider or None,
        "serial": receipt.serial or None,
        "chain": receipt.link or None,
        "counter": receipt.counter and codes.b64(receipt.counter),
        "total": None if total is None else str(to_euros(total)),
        "signed": receipt.signed,
        "signature": signature,
        "findings": found,
    }


def _signature(receipt: Parsed, keyring: Keyring | None, findings: Findings) -> str:
    if not receipt.signed:
        return "outage"
    if keyring is None or not (receipt.signature and receipt.serial and keyring.has_public_keys()):
        return "unchecked"
    found, serial = keyring.look_up(receipt.provider, receipt.serial), clipped(receipt.serial, 70)
    keys = [key.public for key in found.keys if key.public]
    if found.decimal:
        findings.add(
            "serial-format", 1, receipt.number, f"the serial {serial} is in decimal, which FinanzOnline refuses"
        )
    if not keys:
        reason = keyring.why_missing(receipt.provider, receipt.serial)
        findings.add("key-missing", 1, receipt.number, f"the signature by {serial} cannot be checked: {reason}")
        return "unchecked"
    if any(verifies(load_key(key), receipt.jws.rpartition(".")[0].encode(), receipt.signature) for key in keys):
        return "valid"
    cause = signing_mistake(receipt, keys) or keyring.why_wrong(receipt.provider, receipt.serial)
    hint = f": {cause}" if cause else ""
    findings.add("signature", 1, receipt.number, f"the signature is not valid for the key of {serial}{hint}")
    return "invalid"
