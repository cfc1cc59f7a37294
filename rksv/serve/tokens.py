"""Who may use the service. The store keeps each token's hash, never the token."""

from __future__ import annotations

import hashlib
import json
import re
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

from rksv._internal.text import quoted
from rksv.errors import InputError, StoreError
from rksv.receipt import vienna
from rksv.stores.contract import Store
from rksv.stores.holding import guarded
from rksv.stores.ledger import is_storable

_TOPIC = "token"
_MAX_NAME = 50
_PREFIX = "rksv_"
TOKEN = re.compile(_PREFIX + "[0-9a-f]{64}")


class Grant(NamedTuple):
    """What a token allows."""

    name: str
    #: None for every register, also those that are added later.
    registers: list[str] | None
    read_only: bool
    created: str

    def covers(self, register: str) -> bool:
        return self.registers is None or register in self.registers

    def to_dict(self) -> dict[str, Any]:
        return self._asdict()


def without_tokens(text: str) -> str:
    """A client may put its token where a message repeats it, whole or cut short."""
    return re.sub(_PREFIX + "[0-9a-f]{8,}", "(a token)", text)


def _hash(token: str) -> str:
    # 256 random bits cannot be guessed, so a slow hash would add nothing.
    return hashlib.sha256(token.encode()).hexdigest()


def _grant(store: Store, stored: str) -> Grant:
    try:
        return Grant(**json.loads(stored))
    except (ValueError, TypeError):
        raise StoreError(f"{store.name} is damaged: what a token allows is unreadable") from None


def has_register(store: Store, register: str) -> bool:
    return is_storable(register) and store.find_register(register) is not None


@guarded
def create(store: Store, name: str, registers: Sequence[str], read_only: bool, now: int) -> str:
    if not (0 < len(name) <= _MAX_NAME and name.isprintable() and name == name.strip()):
        raise InputError(f"a token's name has 1 to {_MAX_NAME} visible characters, and no space at either end")
    for register in registers:
        if not has_register(store, register):
            raise InputError(f"{store.name} has no register {quoted(register)}")
    token = _PREFIX + secrets.token_hex(32)
    grant = Grant(name, list(dict.fromkeys(registers)) or None, read_only, vienna.wall(now))
    with store.transaction(whole_store=True):
        if any(each.name == name for each in grants(store)):
            raise InputError(f"there is a token named {quoted(name)} already; revoke it, or choose another name")
        store.swap(_TOPIC, _hash(token), None, json.dumps(grant.to_dict()))
    return token


def grants(store: Store) -> list[Grant]:
    return sorted((_grant(store, stored) for stored in store.values(_TOPIC).values()), key=lambda each: each.name)


def revoke(store: Store, name: str) -> None:
    for key, stored in store.values(_TOPIC).items():
        if _grant(store, stored).name == name:
            store.swap(_TOPIC, key, stored, None)
            return
    # Not quoted: someone may have given the token for its name.
    raise InputError("there is no token of that name")


def look_up(store: Store, token: str) -> Grant | None:
    stored = store.value(_TOPIC, _hash(token))
    return None if stored is None else _grant(store, stored)
