"""A batch is planned ahead of its signatures. Whatever cuts in, it must make what single sales make."""

import base64
import random
from datetime import datetime, timedelta

import pytest

from rksv import Batch, ConflictError, Register, Sale, UnavailableError
from support import Card, Clock

KEY = bytes(range(32))


class Flaky(Card):
    """It fails on some receipts, sales and zero receipts alike."""

    def __init__(self, signer, numbers):
        super().__init__(signer)
        self.numbers = set(numbers)

    def sign(self, data):
        number = base64.urlsafe_b64decode(data.split(b".")[1] + b"==").decode().split("_")[3]
        if number in self.numbers:
            self.numbers.remove(number)
            raise UnavailableError("the card is out")
        return super().sign(data)


def some_sales(chance):
    sales, time = [], datetime(2025, 11, 1, 12)
    for index in range(400):
        time += timedelta(days=chance.random() < 0.3)
        kind = chance.choice(["sale"] * 8 + ["storno", "training"])
        keys = chance.choice([{}, {"reference": f"r{index}"}, {"number": f"RE-{index}"}, {"number": 10 * index + 5}])
        sales.append(Sale(normal=f"{'-' * (kind == 'storno')}{index + 1}", kind=kind, time=time, **keys))
        if keys and chance.random() < 0.1:
            sales.append(sales[-1])
    return sales


def told(receipt):
    """All but the chain value and the signature, which are random."""
    before = [told(each) for each in receipt.preceded_by]
    return receipt.code.split("_")[:-2], receipt.position, receipt.signed, receipt.replayed, receipt.notices, before


@pytest.mark.parametrize("seed", range(3))
def test_a_batch_makes_what_single_sales_make(ministry, tmp_path, seed):
    chance, signer, results = random.Random(seed), Card().signer, []
    sales = some_sales(chance)
    failing = [*(f"RE-{each}" for each in chance.sample(range(400), 40)), *(f"N-{each}" for each in (2, 5, 6, 9))]
    for name, book in (("many", Register.sign_many), ("single", lambda till, sales: list(map(till.sign, sales)))):
        clock = Clock("2025-11-01T08:00:00")
        with Register.create(tmp_path / name, "K1", signer=Flaky(signer, failing), aes_key=KEY, clock=clock) as till:
            clock.set("2026-06-01T08:00:00")
            made = book(till, sales)
            assert name == "single" or ministry.register_failures(till, tmp_path) == []
            results.append(([told(each) for each in made], till.status().total))
    assert results[0] == results[1]
    assert {"monthly", "annual", "collective"} <= {zero.kind for each in made for zero in each.preceded_by}
    assert any(each.replayed for each in made)


def test_a_sale_that_has_become_impossible_since_the_check_stops_the_batch_just_there(tmp_path):
    path = tmp_path / "sales.csv"
    path.write_text("number,normal\n" + "".join(f"A{index},1.00\n" for index in range(40)))
    with Register.create(tmp_path / "store", "K1") as till, Batch(till, path) as batch:
        assert not list(batch.problems())
        till.sign(Sale(normal="2", number="A25"))
        with pytest.raises(ConflictError, match="25 of 40 rows done"):
            batch.sign()
        assert [each.number for each in till.receipts(after=2)] == [f"A{index}" for index in range(25)]
        assert till.verify().valid
