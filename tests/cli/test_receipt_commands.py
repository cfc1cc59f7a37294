"""``business``, ``show``, ``cancel``, ``list``, ``totals`` and the item journal on the command line."""

import os
import subprocess
from pathlib import Path

import pytest

from rksv import Line, Register, Sale
from support import COMMAND
from support.shop import AWKWARD, BREAKFAST


@pytest.fixture
def shop(clock):
    with Register.create("rksv.db", "K", clock=clock) as register:
        register.set_business("Café Beispiel")
        register.sign(Sale.of(BREAKFAST))
        clock.advance(days=1)
        register.sign(Sale(reduced1="11.00", special="2.10"))
        register.sign(Sale(normal="1", kind="training"))
        yield register


def rows(result):
    return [" ".join(line.split()) for line in result.stdout.splitlines()]


def test_the_business_is_set_and_shown(cli):
    cli("init", "K")
    assert "No business" in cli("business").stdout and cli("business", "--json").lines == [None]
    cli("business", "Café", "--address", "Gasse 1\nWien", "--vat-id", "ATU12345675")
    assert rows(cli("business")) == ["Business Café", "Address Gasse 1, Wien", "VAT id ATU12345675"]
    renamed = cli("business", "Bar", "--address", "", "--json")
    assert renamed.lines == [{"name": "Bar", "address": None, "vat_id": None}]
    assert "no longer show 'ATU12345675'" in renamed.stderr and "Gasse" not in renamed.stderr


def test_show_prints_what_python_does_in_utf8_whatever_the_code_page(cli, shop):
    assert cli("show", 1, "--format", "text").stdout == shop.as_text(1, columns=42)
    cli("show", 1, "--format", "text", "--columns", 32, "-o", "receipt.txt")
    assert Path("receipt.txt").read_text("utf-8") == shop.as_text(1, columns=32)
    page = subprocess.check_output(
        [*COMMAND, "show", "1", "--format", "html"], env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )
    assert page.decode().splitlines() == shop.as_html(1).splitlines()


def test_show_names_rates_and_fits_80_columns(cli, shop):
    assert {"Lines 2 x Melange 20 % 8,40", "19 % 5,95", "4,9 % 10,49", "Total 28,12"} <= set(rows(cli("show", 1)))
    assert {"0,347 kg Käse 10 % 4,48", "1 x Bauernbrot zum Mitnehmen 4,9 % 10,49"} <= set(rows(cli("show", 1)))
    assert {"10 % 11,00", "19 or 4,9 % 2,10"} <= set(rows(cli("show", 2)))
    lines = [Line(text, rate=20, price="1") for text in AWKWARD]
    shop.sign(Sale.of(lines, number="n" * 200, reference="r" * 200), outage="force")
    shop.cancel("n" * 200)
    for receipt in shop.receipts():
        shown = cli("show", receipt.number).stdout
        assert all(len(line) <= 80 and line.isprintable() for line in shown.split("\n"))
        assert receipt.code in "".join(shown.split()) and ("█" in shown) == (len(receipt.number) < 200)


def test_a_new_start_receipts_code_can_be_copied(cli):
    shown = cli("init", "K").stdout
    assert cli("show", "N-1", "--json").lines[0]["code"] in shown


def test_cancel_signs_once(cli, shop):
    *_, storno = cli("cancel", 1, "--json", "--storno-number", "S-1", "--at", "2025-03-05T10:00").lines
    assert (storno["number"], storno["cancels"], storno["total"], storno["replayed"]) == ("S-1", "1", "-28.12", False)
    assert cli("cancel", 1, "--json").lines == [storno | {"replayed": True}]
    assert "cancelled before" in cli("cancel", 1).stdout
    assert not cli("cancel", 2, "--json", "--force-outage", "--at", "2025-03-05T10:00").lines[-1]["signed"]
    assert rows(cli("list", "--from", "5.3.2025"))[1:] == [
        "5 S-1 2025-03-05T10:00:00 storno -28,12 cancels 1",
        "6 4 2025-03-05T10:00:00 storno -13,10",
        "cancels 2, unsigned",
    ]


def test_cancel_names_a_collective_receipt_in_80_columns(cli, shop):
    shop.sign(Sale(normal="1"), outage="force")
    shown = cli("cancel", 1, "--at", "2025-03-05T10:00").stdout
    assert "collective 0,00 Sammelbeleg: Ausfall von Beleg 4" in " ".join(shown.split())
    assert max(map(len, shown.split("\n"))) <= 80


def test_list_goes_by_period_and_page(cli, shop):
    every = [receipt.to_dict() for receipt in shop.receipts()]
    assert cli("list", "--json").lines == every
    assert cli("list", "--to", "2025-03-03", "--json").lines == every[:2]
    assert cli("list", "--after", 1, "--limit", 2, "--json").lines == every[1:3]
    assert cli("list", "--after", 10**30, "--json").lines == []
    assert rows(cli("list", "--from", "2030-01-01")) == ["No receipts."]


def test_totals_are_a_table_or_json(cli, shop):
    shop.cancel(1)
    assert cli("totals", "--json").lines == [shop.totals().to_dict()]
    shown = rows(cli("totals"))
    assert shown[:2] == ["Day Rate Sales Stornos Gross Net Tax", "2025-03-03 20 % 7,20 0,00 7,20 6,00 1,20"]
    assert {"all 28,12 0,00 28,12 25,07 3,05", "10 % 11,00 -4,48 6,52 5,93 0,59"} <= set(shown)
    assert shown[-3:] == ["19 or 4,9 % 2,10 0,00 2,10", "all 41,22 -28,12 13,10", "2 sales and 1 storno."]
    assert rows(cli("totals", "--to", "2020-01-01")) == ["0 sales and 0 stornos."]


def test_export_writes_the_item_journal(cli, shop):
    cli("export", "-o", "dep.json", "--lines-out", "items.csv", "--to", "2025-03-03")
    lines = Path("items.csv").read_bytes().split(b"\r\n")
    assert len(lines) == 7 and b";sale;;1;Melange;2;;4,20;20;8,40;_R1-" in lines[1]


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ("business --address Wien", "name too"),
        ("business A --vat-id 1", "no VAT id"),
        ("show 1 --format text --json", "either"),
        ("show 1 --format html --columns 32", "--format text"),
        ("show 1 --format text --columns 0", "24 to 80"),
        ("show 1 -o x", "needs --format"),
        ("show 1 --format html -o rksv.db", "not overwritten"),
        ("export -o x --lines-out rksv.db", "not overwritten"),
        ("cancel 3", "training"),
        ("cancel N-1", "zero receipt"),
        ("cancel 9", "no receipt '9'"),
        ("list --from 2025-03-04 --to 2025-03-03", "before it begins"),
        ("totals --from 2025-03-04 --to 2025-03-03", "before it begins"),
    ],
)
def test_bad_input_is_named_and_signs_nothing(cli, shop, arguments, reason):
    assert reason in cli(*arguments.split(), status=2).stderr
    assert shop.status().receipts == 4
