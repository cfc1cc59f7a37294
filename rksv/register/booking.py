"""Turning orders into stored receipts, in short turns so that nobody else waits long."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from rksv.chain import rules, timing
from rksv.chain.retries import Earlier
from rksv.chain.rules import OutagePolicy
from rksv.errors import RksvError
from rksv.receipt.model import Entry, Receipt
from rksv.receipt.sale import Order
from rksv.register.signers import RegisterSigners
from rksv.stores.contract import PAGE, CommitUnknown
from rksv.stores.ledger import Ledger

_TURN_SECONDS = 0.05


class Booking:
    """The one way into a register's chain, for a single sale and for a batch."""

    def __init__(self, ledger: Ledger, signers: RegisterSigners, clock: Callable[[], float]) -> None:
        self.ledger = ledger
        self._signers = signers
        self._clock = clock

    def now(self) -> int:
        return timing.check_clock(int(self._clock()))

    def book(self, order: Order, outage: OutagePolicy) -> Receipt:
        receipts, error = self._turn([order], outage)
        if error:
            raise error
        return receipts[0]

    def book_all(self, orders: Iterable[Order], outage: OutagePolicy) -> Iterator[list[Receipt]]:
        """Yields the receipts of each turn once they are durable."""
        rest = iter(orders)
        waiting: list[Order] = []
        size = 16
        while waiting := waiting + list(islice(rest, max(size - len(waiting), 0))):
            receipts, error = self._turn(waiting[:size], outage)
            yield receipts
            if error:
                raise error
            del waiting[: len(receipts)]
            size = min(2 * len(receipts), PAGE)

    def _turn(self, orders: Sequence[Order], outage: OutagePolicy) -> tuple[list[Receipt], RksvError | None]:
        """Book as many as time allows. An error ends the turn, and those before it are kept."""
        ledger = self.ledger
        setup = ledger.setup
        receipts: list[Receipt] = []
        entries: list[Entry] = []
        failure = None
        try:
            with ledger.lock, ledger.store.turn(ledger.slot):
                head, roles = ledger.read()
                stored = head.position
                units = self._signers.units(roles)
                earlier = Earlier(ledger.sharing_a_key(orders))
                deadline = time.monotonic() + _TURN_SECONDS
                for order in orders:
                    try:
                        if found := earlier.match(order):
                            before = [] if found.position > stored else ledger.made_before(found)
                            receipts.append(rules.receipt_of(setup, [*before, found], replayed=True))
                            continue
                        made, head = rules.advance(setup, head, order, units, self.now(), outage)
                    except RksvError as error:
                        failure = error
                        break
                    entries += made
                    earlier.add(made[-1])
                    receipts.append(rules.receipt_of(setup, made))
                    if time.monotonic() > deadline:
                        break
                if entries:
                    ledger.append(entries, head)
        except CommitUnknown:
            if entries and not ledger.holds(entries[-1]):
                raise
        return receipts, failure
