"""The chain as a value, for tills that keep receipts in a database of their own."""

from __future__ import annotations

import json
import time
from datetime import datetime

from rksv.chain import advancing, rules, timing
from rksv.chain.head import Head
from rksv.chain.rules import OutagePolicy, Setup, ZeroKind
from rksv.errors import InputError
from rksv.receipt import counter, vienna
from rksv.receipt.codes import b64
from rksv.receipt.identity import Identity, identity_from_json, identity_to_json
from rksv.receipt.model import Receipt
from rksv.receipt.sale import Order, Sale, order_of
from rksv.signers.contract import Signer
from rksv.signers.units import Unit, Units, check_successor, identity_of, require_signer

_FORMAT = 1


class ChainState:
    """All that the next receipt depends on. It never changes; ``step`` returns the next one."""

    __slots__ = ("_head", "_identity", "_setup")

    def __init__(self, setup: Setup, head: Head, identity: Identity) -> None:
        self._setup, self._head, self._identity = setup, head, identity

    @classmethod
    def start(
        cls,
        register: str,
        signer: Signer,
        *,
        aes_key: str | bytes | None = None,
        counter_bytes: int = 8,
        now: datetime | None = None,
    ) -> tuple[Receipt, ChainState]:
        """The start receipt of a new register, and the state after it."""
        setup = Setup.new(register, aes_key, counter_bytes)
        empty = cls(setup, setup.empty_head(), identity_of(signer))
        return empty._advance(rules.start_order(None), signer, now, "refuse")

    @property
    def aes_key(self) -> str:
        """In Base64. Secret."""
        return b64(self._setup.aes_key)

    def with_signer(self, signer: Signer) -> ChainState:
        """The same chain under a new signer or a renewed certificate."""
        identity = identity_of(signer)
        check_successor(identity, [self._identity])
        return ChainState(self._setup, self._head, identity)

    def to_json(self) -> str:
        """Holds the AES key. Later releases read it."""
        return json.dumps(
            {
                "format": _FORMAT,
                "register": self._setup.register,
                "aes_key": self.aes_key,
                "counter_bytes": self._setup.counter_bytes,
                "identity": identity_to_json(self._identity),
                "head": self._head._asdict(),
            }
        )

    @classmethod
    def from_json(cls, text: str) -> ChainState:
        try:
            data = json.loads(text)
            if data["format"] != _FORMAT:
                raise InputError("this chain state was written by a newer rksv; upgrade")
            setup = Setup(data["register"], counter.parse_key(data["aes_key"]), data["counter_bytes"])
            return cls(setup, Head.from_json(json.dumps(data["head"])), identity_from_json(data["identity"]))
        except (ValueError, KeyError, TypeError):
            raise InputError("this text is not what ChainState.to_json wrote") from None

    def _advance(
        self, order: Order, signer: Signer, now: datetime | None, outage: OutagePolicy
    ) -> tuple[Receipt, ChainState]:
        instant = timing.check_clock(int(time.time())) if now is None else vienna.instants(vienna.to_time(now))[0]
        units = Units(Unit(self._identity, lambda: signer, owned=False))
        entries, head = advancing.advance(self._setup, self._head, order, units, instant, outage)
        return advancing.receipt_of(self._setup, entries), ChainState(self._setup, head, self._identity)

    def __repr__(self) -> str:
        return f"<ChainState of {self._setup.register} after {self._head.position} receipts>"


def step(
    state: ChainState,
    sale: Sale | ZeroKind,
    signer: Signer,
    *,
    now: datetime | None = None,
    outage: OutagePolicy = "allow",
    long_pause: bool = False,
) -> tuple[Receipt, ChainState]:
    """Sign a sale or a zero receipt, store nothing, and return it with the next state.

    Store ``receipt.preceded_by``, the receipt and the state in one transaction before showing any of
    them. Unique numbers and retries are the caller's job. Raises what ``Register.sign`` raises.
    """
    rules.check_policy(outage)
    order = rules.zero_order(sale) if isinstance(sale, str) else order_of(sale)
    order = order._replace(long_pause=long_pause)
    if not isinstance(state, ChainState):
        raise InputError(f"expected a ChainState, not {type(state).__name__}")
    return state._advance(order, require_signer(signer), now, outage)  # noqa: SLF001
