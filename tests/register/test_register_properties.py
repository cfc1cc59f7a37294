import tempfile
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from rksv import ClockError, Register, Sale, UnavailableError
from support import Card, Clock, forge

AMOUNTS = st.decimals(-500, 500, places=2)


class Shop(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = tempfile.TemporaryDirectory()
        self.store, self.card, self.clock = Path(self.folder.name, "shop.db"), Card(), Clock("2025-10-26T01:30:00")
        self.register = Register.create(self.store, "K", signer=self.card, clock=self.clock, counter_bytes=5)
        self.jumped, self.latest = 0, self.clock().timestamp()
        self.sold = []
        self.chain = []

    @rule(normal=AMOUNTS, zero=AMOUNTS, kind=st.sampled_from(["sale", "sale", "storno", "training"]))
    def sell(self, normal, zero, kind):
        sale = Sale(normal=normal, zero=zero, kind=kind, reference=f"order-{len(self.sold)}")
        try:
            self.sold.append((sale, self.register.sign(sale)))
        except UnavailableError:
            assert self.card.down and normal == zero == 0
        except ClockError:
            assert self.clock() < self.register.status().last_receipt.time or self.jumped > 400 * 1440

    @precondition(lambda self: self.sold)
    @rule(data=st.data())
    def retry(self, data):
        sale, receipt = data.draw(st.sampled_from(self.sold))
        again = self.register.sign(sale)
        assert again.replayed and again == receipt

    @rule(kind=st.sampled_from(["control", "monthly"]))
    def zero(self, kind):
        with suppress(UnavailableError, ClockError):
            assert self.register.zero(kind).signed

    @rule(good_for=st.integers(0, 2))
    def break_signer(self, good_for):
        self.card.good_for = good_for

    @rule()
    def mend_signer(self):
        self.card.down, self.card.good_for = False, None

    @rule(minutes=st.sampled_from([-25, 1, 35, 1440, 20 * 1440, 45 * 1440]))
    def jump(self, minutes):
        self.clock.advance(minutes=minutes)
        self.jumped += minutes
        self.latest = max(self.latest, self.clock().timestamp())

    @rule()
    def reopen(self):
        self.register.close()
        self.register = Register.open(self.store, signer=self.card, clock=self.clock)

    @invariant()
    def the_chain_keeps_the_rules(self):
        receipts = list(self.register.receipts())
        assert receipts[: len(self.chain)] == self.chain
        self.chain = receipts
        forge.assert_sound([each.jws for each in receipts], self.register.aes_key)
        assert [each for each in receipts if each.reference] == [receipt for _, receipt in self.sold]
        series = Counter(each.number.rstrip("0123456789") for each in receipts)
        assert {each.number for each in receipts} == {
            f"{p}{n + 1}" for p, count in series.items() for n in range(count)
        }
        counted = [sum(sale.amounts.values()) for sale, _ in self.sold if sale.kind != "training"]
        assert self.register.status().total == sum(counted, Decimal(0))
        is_set_back = self.clock().timestamp() < self.latest
        for finding in self.register.verify().findings:
            assert finding.code == "outage-long" or (is_set_back and "in the future" in finding.message)

    def teardown(self):
        self.register.close()
        self.folder.cleanup()


TestShop = Shop.TestCase
TestShop.settings = settings(max_examples=60, stateful_step_count=40)
