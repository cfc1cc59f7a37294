"""Turning orders into stored receipts, in short turns so that nobody else waits long."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

from rksv.errors import RksvError
from rksv.receipt.model import Entry, Receipt
from rksv.receipt.sale import Order
from rksv.register import chain, timing
from rksv.register.chain import OutagePolicy
from rksv.register.ledger import Ledger
from rksv.register.retries import Earlier, stored_for
from rksv.register.signer_source import SignerSource
from rksv.stores.contract import PAGE, CommitUnknown

_TURN_SECONDS = 0.05


class Cashier:
    def __init__(self, ledger: Ledger, signers: SignerSource, clock: Callable[[], float]) -> None:
        self._ledger = ledger
        self._signers = signers
        self._clock = clock

    def now(self) -> int:
        return timing.check_clock(int(self._clock()))

    def book(self, order: Order, outage: OutagePolicy) -> Receipt:
        ledger = self._ledger
        entries: list[Entry] = []
        try:
            with ledger.lock, ledger.store.turn(ledger.slot):
                current = ledger.read_if_new(order)
                if current is None and (found := Earlier(stored_for(ledger, (order,))).match(order)):
                    return Receipt(ledger.setup.register, found, True)
                head, roles = current or ledger.read()
                entries, head = chain.advance(ledger.setup, head, order, self._signers.units(roles), self.now(), outage)
                ledger.append(entries, head)
        except CommitUnknown:
            if not (entries and ledger.holds(entries[-1])):
                raise
        return chain.receipt_of(ledger.setup, entries)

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
        ledger = self._ledger
        setup = ledger.setup
        receipts: list[Receipt] = []
        entries: list[Entry] = []
        failure = None
        try:
            with ledger.lock, ledger.store.turn(ledger.slot):
                head, roles = ledger.read()
                units = self._signers.units(roles)
                earlier = Earlier(stored_for(ledger, orders))
                deadline = time.monotonic() + _TURN_SECONDS
                for order in orders:
                    try:
                        if found := earlier.match(order):
                            receipts.append(Receipt(setup.register, found, True))
                            continue
                        made, head = chain.advance(setup, head, order, units, self.now(), outage)
                    except RksvError as error:
                        failure = error
                        break
                    entries += made
                    earlier.add(made[-1])
                    receipts.append(chain.receipt_of(setup, made))
                    if time.monotonic() > deadline:
                        break
                if entries:
                    ledger.append(entries, head)
        except CommitUnknown:
            if entries and not ledger.holds(entries[-1]):
                raise
        return receipts, failure
