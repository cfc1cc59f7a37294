"""The audit of signatures, and of the units that made them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from hashlib import sha256
from itertools import islice
from typing import NamedTuple

from rksv._internal.pem import any_base64
from rksv._internal.text import clipped
from rksv.audit.container import Key
from rksv.audit.findings import Current
from rksv.audit.keyring import Keyring
from rksv.audit.overview import Unit
from rksv.audit.signatures import INVALID, UNCHECKED, Job, check, check_all
from rksv.dep.parser import Parsed
from rksv.receipt import codes
from rksv.receipt.ecdsa import load_key, verifies
from rksv.receipt.identity import CLOSED_SYSTEM

_BATCH = 500
_CARD_STATUS = b"\x90\0"
_MAX_REMEMBERED = 10_000
#: Looking for a mistake costs several signature checks, so it ends after this many that found none.
_MAX_VAIN_SEARCHES = 200


def signing_mistake(receipt: Parsed, keys: Iterable[bytes]) -> str | None:
    """What the till signed in place of header and payload, if it is a known mistake."""
    text = receipt.jws.rpartition(".")[0]
    digest = sha256(text.encode()).digest()
    twice = "the receipt was hashed twice: the signer was given its hash, and hashed that again"
    candidates = {
        digest: twice,
        digest.hex().encode(): twice,
        codes.b64(digest).encode(): twice,
        codes.from_b64url(text.partition(".")[2]): "the bare payload was signed, and not header and payload in Base64",
    }
    for key in map(load_key, keys):
        for data, mistake in candidates.items():
            if verifies(key, data, receipt.signature or b""):
                return mistake
    return None


def signature_holds(receipt: Parsed, keyring: Keyring) -> bool | None:
    """Whether the unit's key made it, if only by a known mistake. None without a signature or a key."""
    keys = tuple(key.public for key in keyring.look_up(receipt.provider, receipt.serial).keys if key.public)
    signed_text, _, ending = receipt.jws.rpartition(".")
    signature = receipt.signature or (any_base64(ending) or b"").removesuffix(_CARD_STATUS)
    if not (keys and len(signature) == 64 and receipt.serial):
        return None
    (outcome,) = check([(keys, signed_text, signature)])
    return outcome != INVALID or bool(receipt.signature and signing_mistake(receipt, keys))


class _Candidates(NamedTuple):
    """The usable keys for a serial."""

    keys: tuple[Key, ...]
    public: tuple[bytes, ...]
    decimal: bool


class Signatures:
    def __init__(self, here: Current, keyring: Keyring) -> None:
        self._here, self._keyring = here, keyring
        self._candidates: dict[tuple[str, str], _Candidates] = {}
        self._vetted: set[tuple[str, int]] = set()
        self._vain_searches = 0
        self.signed = self.checked = self.unsigned = 0
        self.last_was_invalid = False

    def _candidates_for(self, receipt: Parsed) -> _Candidates:
        unit = (receipt.provider, receipt.serial)
        candidates = self._candidates.get(unit)
        if candidates is None:
            found = self._keyring.look_up(*unit)
            keys = tuple(key for key in found.keys if key.public)
            candidates = _Candidates(keys, tuple(key.public or b"" for key in keys), found.decimal)
            if len(self._candidates) < _MAX_REMEMBERED:
                self._candidates[unit] = candidates
        return candidates

    def outcomes(self, receipts: Iterable[Parsed]) -> Iterator[tuple[Parsed, int]]:
        for page, results in check_all(self._jobs(iter(receipts))):
            yield from zip(page, results, strict=True)

    def _jobs(self, receipts: Iterator[Parsed]) -> Iterator[tuple[list[Parsed], list[Job]]]:
        while page := list(islice(receipts, _BATCH)):
            jobs: list[Job] = []
            for receipt in page:
                keys = self._candidates_for(receipt).public if receipt.signature and receipt.serial else ()
                jobs.append((keys, receipt.jws.rpartition(".")[0], receipt.signature or b""))
            yield page, jobs

    def mistake(self, receipt: Parsed) -> str | None:
        if self._vain_searches >= _MAX_VAIN_SEARCHES or not receipt.number:
            return None
        mistake = signing_mistake(receipt, self._candidates_for(receipt).public)
        self._vain_searches += not mistake
        return mistake

    def check(self, receipt: Parsed, outcome: int, as_made: bool, mistake: str | None) -> None:
        self.signed += 1
        self.checked += outcome != UNCHECKED
        self.last_was_invalid = outcome == INVALID
        if outcome >= 0:
            if (receipt.serial, outcome) not in self._vetted:
                self._vetted.add((receipt.serial, outcome))
                self._vet(receipt, self._candidates_for(receipt).keys[outcome])
            return
        serial = clipped(receipt.serial, 70)
        if outcome == UNCHECKED:
            if receipt.signature and receipt.serial:
                reason = self._keyring.why_missing(receipt.provider, receipt.serial)
                self._here.find("key-missing", f"the signature by {serial} cannot be checked: {reason}", receipt.serial)
        elif as_made or not self._here.faulty:
            cause = mistake or self._keyring.why_wrong(receipt.provider, receipt.serial)
            hint = f": {cause}" if cause else "" if as_made else "; the receipt may have been changed after signing"
            message = f"the signature is not valid for the key of {serial}{hint}"
            self._here.find("signature", message, cause or "", self.signed)

    def check_unsigned(self, receipt: Parsed) -> None:
        """The ministry's verifier looks up the key even where there is no signature."""
        self.unsigned += 1
        if self._here.faulty or not receipt.serial:
            return
        if keys := self._candidates_for(receipt).keys:
            if not self._vetted & {(receipt.serial, index) for index in (*range(len(keys)), UNCHECKED)}:
                self._vetted.add((receipt.serial, UNCHECKED))
                self._check_source(receipt, keys[0])
            return
        message = (
            f"this unsigned receipt names the unknown unit {clipped(receipt.serial, 70)}, which the ministry's verifier"
            f" fails: {self._keyring.why_missing(receipt.provider, receipt.serial)}"
        )
        self._here.find("serial-unknown", message, receipt.serial)

    def _vet(self, receipt: Parsed, key: Key) -> None:
        """Said once for each unit, at its first valid signature."""
        serial, keyring = clipped(receipt.serial, 70), self._keyring
        keyring.proven[receipt.serial] = key.public or b""
        if (receipt.serial, UNCHECKED) not in self._vetted:
            self._check_source(receipt, key)
        needs_a_root = keyring.roots and receipt.provider != CLOSED_SYSTEM
        if needs_a_root and not (key.certificate and keyring.leads_to_a_root(key.certificate)):
            self._here.find("issuer", f"the key of {serial} has no certificate that leads to a given root", serial)

    def _check_source(self, receipt: Parsed, key: Key) -> None:
        """How the key was found, where others would not find or trust it."""
        serial, find, keyring = clipped(receipt.serial, 70), self._here.find, self._keyring
        if self._candidates_for(receipt).decimal:
            message = f"the serial {serial} is in decimal; it must be hexadecimal, or FinanzOnline refuses the receipt"
            find("serial-format", message, serial)
        elif quirk := keyring.quirk(receipt.provider, receipt.serial, key):
            find("key-container", f"the ministry's verifier will not find the key of {serial}: {quirk}", serial)
        if key.from_export and not (keyring.roots and receipt.provider != CLOSED_SYSTEM):
            message = f"the certificate {serial} was taken on the export's own word; nothing shows whose it is"
            if key.container_id is None:
                message = "; ".join([message, *keyring.holdings()])
            else:
                message += f". No keys were given, so it and any AES key are from {keyring.containers[0].name}"
            find("certificate-unconfirmed", message, serial)

    def units(self) -> tuple[Unit, ...]:
        return tuple(
            Unit(provider, serial, self._keyring.identity(provider, serial)) for provider, serial in self._candidates
        )
