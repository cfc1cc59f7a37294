"""Turning orders into stored receipts, in short turns so that nobody else waits long."""

from __future__ import annotations

import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from rksv._internal import witnesses
from rksv.chain import advancing, rules
from rksv.chain.advancing import Draft
from rksv.chain.head import Head
from rksv.chain.retries import Earlier
from rksv.chain.rules import OutagePolicy
from rksv.errors import RksvError
from rksv.receipt.model import Entry, Receipt
from rksv.receipt.sale import Order
from rksv.register.clock import RegisterClock
from rksv.register.signers import RegisterSigners
from rksv.signers.units import Units
from rksv.stores.contract import PAGE, CommitUnknown, TurnLost
from rksv.stores.holding import guarded, start_deadline
from rksv.stores.ledger import Ledger

_TURN_SECONDS = 0.05
#: So many orders are planned, and then signed in a row. Taking turns, each job would drive the other out of the
#: processor's caches.
_RUN = 50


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
        try:
            while (done := len(turn.receipts)) < len(orders) and not turn.failure:
                if found := earlier.match(orders[done]):
                    turn.receipts.append(advancing.receipt_of(setup, self._made_with(found, turn), replayed=True))
                    continue
                now = self.now()
                if orders[done] is rules.WHAT_IS_DUE and not advancing.is_anything_due(head, now):
                    break
                # In an outage the next receipt is likely to be unsigned too, and would undo the plans behind it.
                plans = self._plans(head, orders[done : done + (1 if head.outage else _RUN)], earlier, now)
                made, after, turn.failure = self._sign_run(head, plans, units, outage, end)
                if made:
                    self._clock.check(turn.heard, head.instant)
                head = after
                for entries in made:
                    turn.entries += entries
                    earlier.add(entries[-1])
                    turn.receipts.append(advancing.receipt_of(setup, entries))
                if time.monotonic() > end:
                    break
        except RksvError as error:
            turn.failure = error
        turn.head = head
        units.save_health()

    def _made_with(self, entry: Entry, turn: _Turn) -> list[Entry]:
        """The zero receipts that its call made first, and itself. Those of this turn are not stored yet."""
        if not turn.entries or (at := entry.position - turn.entries[0].position) < 0:
            return [*self.ledger.made_before(entry), entry]
        return turn.entries[at - (entry.preceded or 0) : at + 1]

    def _plans(self, head: Head, orders: Sequence[Order], earlier: Earlier[Entry], now: int) -> list[list[Draft]]:
        """For the first order and those behind it, up to one that is refused or may be a retry."""
        plans: list[list[Draft]] = []
        keys: set[str] = set()
        for order in orders:
            try:
                is_new = keys.isdisjoint((order.number, order.reference, order.cancels))
                if plans and (not is_new or earlier.match(order)):
                    break
                drafts = advancing.plan(self.ledger.setup, head, order, now)
            except RksvError:
                if plans:
                    break  # it is the first of the next run
                raise
            plans.append(drafts)
            keys.update(filter(None, (drafts[-1].number, order.reference, order.cancels)))
            head = drafts[-1].head
        return plans

    def _sign_run(
        self, head: Head, plans: list[list[Draft]], units: Units, outage: OutagePolicy, end: float
    ) -> tuple[list[list[Entry]], Head, RksvError | None]:
        """Each order's receipts, the head after them, and the error that has cut the run short."""
        setup, made = self.ledger.setup, list[list[Entry]]()
        for drafts in plans:
            try:
                entries, head = advancing.sign(setup, head, drafts, units, outage)
            except RksvError as error:
                return made, head, error
            made.append(entries)
            if head.outage or time.monotonic() > end:
                break
        return made, head, None

    def _store_late(self, turn: _Turn) -> bool:
        """The server ends a turn whose signer is very slow. Its receipts still fit if nobody has sold since."""
        if not (turn.entries and turn.head):
            return False
        with self.ledger.turn():
            if self.ledger.read().head != turn.before:
                return False
            self.ledger.append(turn.entries, turn.head)
        return True
