"""Totals and the item journal, and that they agree with what is signed and printed."""

import codecs
import csv
import io
import re
from collections import Counter
from datetime import date
from decimal import ROUND_HALF_UP, Decimal, localcontext
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rksv import InputError, Line, Register, Sale
from rksv.stores.contract import EXPORT_TOPIC, Store
from support import Clock
from support.shop import BREAKFAST

FIELD = {"20": 0, "10": 1, "13": 2, "0": 3, "19": 4, "4.9": 4}


def number(text):
    return Decimal(text.replace(",", "."))


def journal(register, **period):
    file = io.BytesIO()
    register.export(io.BytesIO(), lines=file, **period)
    assert file.getvalue().startswith(codecs.BOM_UTF8)
    return list(csv.DictReader(io.StringIO(file.getvalue().decode("utf-8-sig"), newline=""), delimiter=";"))


def is_visible(text):
    return any(char.isprintable() for char in "".join(text.split()))


@st.composite
def items(draw):
    """What a line is made of, and its amount as worked out here."""
    text = draw(st.text(st.characters(codec="utf-8"), min_size=1, max_size=60).filter(is_visible))
    price = Decimal(draw(st.integers(-200, 200) | st.integers(-(10**9), 10**9))) / 100
    quantity = draw(st.integers(-5, 20).filter(bool) | st.integers(1, 9999).map(lambda grams: Decimal(grams) / 1000))
    amount = (price * quantity).quantize(Decimal("0.01"), ROUND_HALF_UP)
    given = {"price": price, "quantity": quantity} | ({} if amount == price * quantity else {"amount": amount})
    return text, draw(st.sampled_from(list(FIELD))), given, amount


def test_signed_printed_and_journal_agree_and_a_cancelled_sale_is_nothing():
    clock = Clock()

    @settings(max_examples=120)
    @given(st.lists(items(), min_size=1, max_size=12), st.sampled_from([32, 42, 48]))
    def check(made, columns):
        clock.advance(days=1)
        day = {"first_day": clock().date(), "last_day": clock().date()}
        gross = Counter()
        for _, rate, _, amount in made:
            gross[rate] += amount
        tax = {
            rate: (euros * Decimal(rate) / (100 + Decimal(rate))).quantize(Decimal("0.01"), ROUND_HALF_UP)
            for rate, euros in gross.items()
        }
        sale = register.sign(Sale.of(Line(text, rate=rate, **given) for text, rate, given, _ in made))
        storno = register.cancel(sale)
        rows, totals = journal(register, **day), register.totals(**day)
        for receipt, sign, part in ((sale, 1, totals.sales), (storno, -1, totals.stornos)):
            fields = [sign * sum(gross[rate] for rate in gross if FIELD[rate] == place) for place in range(5)]
            assert list(map(number, receipt.code.split("_")[5:10])) == fields
            total, taxes = re.search(
                r"\nSumme EUR +(\S+)\n=+\n(.*?)\n\n", register.as_text(receipt, columns=columns), re.DOTALL
            ).groups()
            assert number(total) == sum(fields) == receipt.total == part.total
            printed = {}
            for rate, figures in re.findall(r"([\d,]+) % +(.*)", taxes):
                printed.setdefault(rate.replace(",", "."), []).extend(sign * number(each) for each in figures.split())
            assert printed == {rate: [gross[rate] - tax[rate], tax[rate], gross[rate]] for rate in gross}
            assert {
                rate: [sign * by[rate] for by in (part.net, part.tax, part.gross)] for rate in part.gross
            } == printed
            own = [(number(row["rate"]), sign * number(row["amount"])) for row in rows if row["code"] == receipt.code]
            assert own == [(Decimal(rate), amount) for _, rate, _, amount in made]
        assert not any((totals.total, *totals.gross.values(), *totals.tax.values(), register.status().total))

    with Register.create("shop.db", "K", clock=clock) as register:
        check()


@pytest.fixture
def two_days(register, clock):
    clock.set("2025-03-03T23:59:59")
    first = register.sign(Sale.of(BREAKFAST, reference="order-1"))
    register.sign(Sale.of(BREAKFAST, kind="training"))
    clock.advance(seconds=1)
    register.cancel(first)
    register.sign(Sale(normal="0.03", special="2.10"))
    register.sign(Sale(normal="0.03"))
    register.zero()
    return register


def test_totals_go_by_day_and_rate_with_stornos_apart_and_no_training(two_days):
    with localcontext() as context:
        context.prec = 2
        totals = two_days.totals()
    first, second = totals.days.values()
    assert list(totals.days) == [date(2025, 3, 3), date(2025, 3, 4)]
    assert [str(each.total) for each in (first, second.sales, second.stornos)] == ["28.12", "2.16", "-28.12"]
    assert (str(first.gross["19"]), str(first.gross["4.9"]), first.stornos.receipts) == ("5.95", "10.49", 0)
    assert totals.total == two_days.status().total and (totals.sales.receipts, totals.receipts) == (3, 4)
    one_day = two_days.totals(first_day=date(2025, 3, 4)).to_dict()
    # Each of the two receipts prints a cent of tax; one worked out from their sum would be one cent.
    assert one_day["sales"] == one_day["days"][0]["sales"] == {
        "receipts": 2,
        "total": "2.16",
        "rates": [
            {"rate": "20", "gross": "0.06", "net": "0.04", "tax": "0.02"},
            {"rate": "special", "gross": "2.10", "net": None, "tax": None},
        ],
    }  # fmt: skip
    nothing = two_days.totals(last_day=date(2025, 3, 2))
    assert (str(nothing.total), nothing.days) == ("0.00", {})


def test_the_journal_has_each_line_with_its_receipt(two_days):
    rows = journal(two_days)
    assert rows[1] == {
        "register": "KASSE-1", "number": "1", "reference": "order-1", "time": "2025-03-03 23:59:59", "kind": "sale",
        "cancels": "", "line": "2", "text": "Käse", "quantity": "0,347", "unit": "kg", "price": "12,90", "rate": "10",
        "amount": "4,48", "code": two_days.find(1).code,
    }  # fmt: skip
    assert [rows[11][name] for name in ("kind", "cancels", "quantity", "amount")] == ["storno", "1", "-0,347", "-4,48"]
    assert [(row["text"], row["rate"]) for row in rows[15:]] == [("", "20"), ("", "special"), ("", "20")]
    assert sum(number(row["amount"]) for row in rows if row["kind"] != "training") == two_days.status().total
    assert journal(two_days, first_day=date(2025, 3, 4)) == rows[10:]


def test_no_text_becomes_a_formula_a_number_or_a_date():
    guarded = ["=1+1", "+43", "-5 %", "@SUM(A1)", "'a", "\u200b=1", "＝1+1", "007", "1/8", "1.5", "1E5", "9" * 13]
    guarded += ["3. Mai", "Jänner 2026", "WAHR", "(5)", "€ 5", "#NV"]
    kept = ["Mai", "Miete Mai 2026", "E5", "#17", "a;=1", 'a";=1;"', "7", "1/8 Wein", "Tee, grün"]
    with Register.create("shop.db", "=K") as register:
        lines = [Line(text, rate=20, price="1", unit=text) for text in (*guarded, *kept, "a\r\n=1\0\u202e\u2067")]
        register.cancel(register.sign(Sale.of(lines, number="=A1", reference="@B")))
        rows = journal(register)
    expected = [*(f"'{text}" for text in guarded), *kept, r"a\r\n=1\x00\u202e\u2067"] * 2
    assert [row["text"] for row in rows] == [row["unit"] for row in rows] == expected
    assert [rows[0]["register"], rows[0]["number"], rows[0]["reference"], rows[-1]["cancels"]] == [
        "'=K", "'=A1", "'@B", "'=A1",
    ]  # fmt: skip


def test_an_export_writes_all_its_files_or_none_and_notes_whether_it_has_the_items(register, tmp_path):
    register.export("dep.json")
    register.sign(Sale.of(BREAKFAST))
    register.export("dep.json")
    register.export("dep.json", lines="items.csv")
    kept = Path("items.csv").read_bytes()
    register.sign(Sale.of(BREAKFAST))
    for path, others in (
        ("new.json", {"lines": "absent/items.csv"}),
        ("absent/new.json", {"lines": "items.csv"}),
        ("new.json", {"lines": "./new.json"}),
        ("new.json", {"lines": "items.csv", "keys": "items.csv"}),
        ("new.json", {"lines": io.StringIO()}),
    ):
        with pytest.raises(InputError):
            register.export(path, **others)
    assert Path("items.csv").read_bytes() == kept and not [*tmp_path.glob("new*"), *tmp_path.glob(".rksv*")]
    assert [note.outcome for note in register._ledger.notes(EXPORT_TOPIC)] == ["complete", "without items", "complete"]


def test_a_days_totals_and_a_page_read_no_more_of_a_longer_chain(clock, cli, monkeypatch):
    with Register.create("rksv.db", "K", clock=clock) as register:
        for sales in (1500, 10, 1500):
            clock.advance(days=1)
            register.sign_many([Sale(normal="1")] * sales)
    read, real = [], Store._entries
    monkeypatch.setattr(Store, "_entries", lambda *given: (read.extend(found := real(*given)), found)[1])
    assert cli("totals", "--from", "2025-03-05", "--to", "2025-03-05", "--json").lines[0]["total"] == "10.00"
    assert 10 <= len(read) < 50
    assert len(cli("list", "--after", 1000, "--limit", 20, "--json").lines) == 20 and len(read) < 600
