import random
from decimal import Decimal
from pathlib import Path

import pytest
from layouts import RATES, WHOLE_SALES, Layout, day

from rksv import Batch, InputError, Register

FIELDS = ("normal", "reduced1", "reduced2", "zero")


@pytest.fixture
def register():
    with Register.create("shop.db", "K", at="2025-12-01T08:00:00") as created:
        yield created


def outcome(register, seed, plain):
    """The true sales, those that were read or the refusal, and the file."""
    chance = random.Random(seed)
    layout = Layout(chance, plain)
    sales = day(chance, odd_names=not plain or layout.form in WHOLE_SALES)
    content, text = layout.write(sales)
    Path("day.txt").write_bytes(content)
    truth = [(sale.kind, *(Decimal(sale.cents(rate)) / 100 for rate in RATES)) for sale in sales]
    try:
        with Batch(register, "day.txt") as batch:
            return truth, [(each["kind"], *(Decimal(each[name]) for name in FIELDS)) for each in batch.preview()], text
    except InputError as error:
        return truth, str(error), text


def test_any_layout_gives_the_true_sales_or_a_refusal(register):
    refused = 0
    for seed in range(1000):
        truth, read, text = outcome(register, seed, plain=False)
        refused += isinstance(read, str)
        assert isinstance(read, str) or read == truth, f"seed {seed}:\n{text}"
    assert refused < 500


def test_plain_sales_that_each_have_a_key_are_never_refused(register):
    for seed in range(400):
        truth, read, text = outcome(register, seed, plain=True)
        assert read == truth, f"seed {seed}:\n{text}"
