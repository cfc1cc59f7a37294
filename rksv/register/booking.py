"""Turning orders into stored receipts, in short turns so that nobody else waits long."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from rksv._internal import witnesses
from rksv.chain import rules
from rksv.chain.head import Head
from rksv.chain.retries import Earlier
from rksv.chain.rules import OutagePolicy
from rksv.errors import RksvError
from rksv.receipt.model import Entry, Receipt
from rksv.receipt.sale import Order
from rksv.register.clock import RegisterClock
from rksv.register.signers import RegisterSigners
from rksv.stores.contract import PAGE, CommitUnknown, TurnLost
from rksv.stores.holding import guarded, start_deadline
from rksv.stores.ledger import Ledger

_TURN_SECONDS = 0.05


@dataclass
class _Turn:
    heard: dict[str, float]
    before: Head | None = None
    #: Set once the signing is over.
    head: Head | None = None
    entries: list[Entry] = field(default_factory=list)
    receipts: list[Receipt] = field(default_factory=list)
    failure: RksvError | None = None


class Booking:
    """The one way into a register's chain, for a single sale and for a batch."""

    def __init__(self, ledger: Ledger, signers: RegisterSigners, clock: RegisterClock) -> None:
        self.ledger = ledger
        self._signers = signers
        self._clock = clock

    def now(self) -> int:
        return self._clock.now()

    def book(self, order: Order, outage: OutagePolicy) -> Receipt:
        turn = self._turn([order], outage)
        if turn.failure:
            raise turn.failure
        return turn.receipts[0]

    def book_due(self) -> list[Receipt]:
        """The collective, monthly and annual receipts that are due, and nothing else."""
        turn = self._turn([rules.WHAT_IS_DUE], "refuse")
        if turn.failure:
            raise turn.failure
        return [each for receipt in turn.receipts for each in (*receipt.preceded_by, receipt)]

    def book_all(self, orders: Iterable[Order], outage: OutagePolicy) -> Iterator[list[Receipt]]:
        """Yields the receipts of each turn once they are durable."""
        rest = iter(orders)
        waiting: list[Order] = []
        size = 16
        while waiting := waiting + list(islice(rest, max(size - len(waiting), 0))):
            turn = self._turn(waiting[:size], outage)
            yield turn.receipts
            if turn.failure:
                raise turn.failure
            del waiting[: len(turn.receipts)]
            size = min(2 * len(turn.receipts), PAGE)

    @guarded
    def _turn(self, orders: Sequence[Order], outage: OutagePolicy) -> _Turn:
        """What it returns is durable."""
        ledger, turn = self.ledger, _Turn(witnesses.listen())
        start_deadline()
        try:
            with ledger.turn():
                self._sign(turn, orders, outage)
                if turn.entries and turn.head:
                    ledger.append(turn.entries, turn.head)
        except CommitUnknown:
            if turn.entries and not ledger.holds(turn.entries[-1]):
                raise
        except TurnLost:
            if not self._store_late(turn):
                raise
        if turn.head:
            ledger.remember(turn.head)
        return turn

    def _sign(self, turn: _Turn, orders: Sequence[Order], outage: OutagePolicy) -> None:
        """As many as time allows. An error ends the turn, and those before it are kept."""
        ledger, setup = self.ledger, self.ledger.setup
        head, roles = ledger.read()
        ledger.check_complete(head)
        turn.before = head
        units = self._signers.units(roles)
        earlier = Earlier(ledger.sharing_a_key(orders))
        end = time.monotonic() + _TURN_SECONDS
        for order in orders:
            try:
                if found := earlier.match(order):
                    before = [] if found.position > turn.before.position else ledger.made_before(found)
                    turn.receipts.append(rules.receipt_of(setup, [*before, found], replayed=True))
                    continue
                if order is rules.WHAT_IS_DUE and not rules.is_anything_due(head, self.now()):
                    continue
                made, after = rules.advance(setup, head, order, units, self.now(), outage)
                self._clock.check(turn.heard, head.instant)
            except RksvError as error:
                turn.failure = error
                break
            head = after
            turn.entries += made
            earlier.add(made[-1])
            turn.receipts.append(rules.receipt_of(setup, made))
            if time.monotonic() > end:
                break
        turn.head = head
        units.save_health()

    def _store_late(self, turn: _Turn) -> bool:
        """The server ends a turn whose signer is very slow. Its receipts still fit if nobody has sold since."""
        if not (turn.entries and turn.head):
            return False
        with self.ledger.turn():
            if self.ledger.read().head != turn.before:
                return False
            self.ledger.append(turn.entries, turn.head)
        return True
