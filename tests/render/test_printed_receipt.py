"""The receipt as text, and the business that it names."""

import re
import shutil
import sqlite3
import textwrap
import threading
import time
import unicodedata
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest
import zxingcpp
from PIL import Image, ImageOps

from rksv import InputError, Line, Register, Sale, StoreError, backup
from support import FIXTURES, ROOT, Card
from support.shop import AWKWARD, BREAKFAST, real_signer

COLUMNS = (32, 42, 48)


@pytest.fixture
def shop(clock):
    with Register.create("shop.db", "KASSE-1", signer=Card(real_signer()), clock=clock) as register:
        register.set_business("Café Beispiel", address="Musterplatz 1\n1010 Wien", vat_id="atu 1234 5675")
        yield register


def words(text):
    return " ".join(text.split())


def test_a_receipt_has_all_that_the_law_lists(shop):
    receipt = shop.sign(Sale.of(BREAKFAST))
    text, _, code = shop.as_text(receipt, columns=32).rpartition("\n\n")
    assert text.split("\n") == [
        "         Café Beispiel",
        "         Musterplatz 1",
        "           1010 Wien",
        "        UID ATU12345675",
        "",
        "2 x Melange          20 %   8,40",
        "  je 4,20",
        "0,347 kg Käse        10 %   4,48",
        "  je 12,90/kg",
        "1 x Bauernbrot zum Mitnehmen",
        "                    4,9 %  10,49",
        "1 x Bier             19 %   5,95",
        "1 x Rabatt           20 %  -1,20",
        "--------------------------------",
        "Summe EUR                  28,12",
        "================================",
        "Satz     Netto     USt    Brutto",
        "20 %      6,00    1,20      7,20",
        "19 %      5,00    0,95      5,95",
        "10 %      4,07    0,41      4,48",
        "4,9 %    10,00    0,49     10,49",
        "",
        "Beleg-Nr.                      1",
        "Datum        03.03.2025 08:00:00",
        "Kassen-ID                KASSE-1",
    ]
    assert code.replace("\n", "") == receipt.ocr


def test_each_kind_has_its_title_and_notices(shop, clock):
    sale = shop.sign(Sale.of(BREAKFAST), outage="force")
    storno = shop.cancel(sale)
    training = shop.sign(Sale.of(BREAKFAST, kind="training"))
    clock.set("2025-12-30T10:00:00")
    control = shop.zero()
    clock.set("2026-01-02T10:00:00")
    last = shop.zero("closing")
    expected = {
        shop.start_receipt: "Startbeleg",
        sale: "Sicherheitseinrichtung ausgefallen",
        storno.preceded_by[0]: (
            "Sammelbeleg Ausfall von Beleg 1 (03.03.2025 08:00:00) bis Beleg 1 (03.03.2025 08:00:00)"
        ),
        storno: "Stornobuchung Storno zu Beleg 1 -2 x Melange 20 % -8,40",
        training: "Trainingsbuchung",
        control.preceded_by[0]: "Monatsbeleg März 2025",
        control: "Nullbeleg",
        last.preceded_by[0]: "Jahresbeleg 2025",
        last: "Schlussbeleg",
    }
    for receipt, said in expected.items():
        for columns in COLUMNS:
            text = shop.as_text(receipt, columns=columns)
            assert f"ATU12345675 {said}" in words(text) and max(map(len, text.split("\n"))) <= columns
            text.encode("cp850")
        assert said.split()[0] in shop.as_html(receipt)


def test_a_test_register_and_an_incomplete_receipt_say_so(shop):
    with Register.create("trial.db", "K") as trial:
        for printed in (trial.as_text(trial.sign(Sale.of(BREAKFAST))), trial.as_html(1)):
            assert "Testkasse" in printed and "unvollständig: Angaben zum Unternehmen fehlen" in words(printed)
        trial.set_signer(real_signer())
        assert "Testkasse" in trial.as_text(1)
    text = words(shop.as_text(shop.sign(Sale(normal="12.00", special="2.10"))))
    assert "unvollständig: Angaben zu Menge und Bezeichnung fehlen" in text and "Testkasse" not in text
    assert "20 % 10,00 2,00 12,00 19/4,9 % 2,10 Beleg-Nr." in text


def test_a_reprint_shows_the_business_of_its_place_in_the_chain(register, store):
    """The clock stands still, so only the order tells."""
    assert register.business is None
    unnamed = register.sign(Sale.of(BREAKFAST))
    register.set_business("Erste OG", address="Alte Gasse 1")
    first = register.sign(Sale.of(BREAKFAST))
    before = [register.as_html(each) for each in (register.start_receipt, unnamed, first)]
    with Register.open(store) as other:
        other.set_business("Tippfehler")
        other.set_business("Zweite GmbH", vat_id="DE123456789")
    second = register.cancel(first)
    assert [register.as_html(each) for each in (register.start_receipt, unnamed, first)] == before
    assert ["unvollständig" in page for page in before] == [True, True, False]
    assert words(register.as_text(first)).startswith("Erste OG Alte Gasse 1 Testkasse")
    assert words(register.as_text(second)).startswith("Zweite GmbH UID DE123456789 Testkasse")
    assert register.business.to_dict() == {"name": "Zweite GmbH", "address": None, "vat_id": "DE123456789"}


def test_a_business_named_during_a_sale_waits_for_it(register, store, card):
    signing, sign = threading.Event(), card.sign

    def slowly(data):
        signing.set()
        time.sleep(0.3)
        return sign(data)

    register.set_business("Erste OG")
    card.sign = slowly
    with ThreadPoolExecutor() as pool, Register.open(store) as other:
        sale = pool.submit(register.sign, Sale.of(BREAKFAST))
        assert signing.wait(30)
        other.set_business("Zweite GmbH")
        assert "Erste OG" in register.as_text(sale.result())


def test_a_backup_reprints_the_same(register, store):
    for name in ("Erste OG", "Zweite GmbH"):
        register.set_business(name)
        register.sign(Sale.of(BREAKFAST))
    backup(store, "copy.db")
    with Register.open("copy.db") as copy:
        assert list(map(copy.as_html, (1, 2))) == list(map(register.as_html, (1, 2)))


def test_the_receipts_of_a_format_1_store_print_and_add_up():
    shutil.copy(FIXTURES / "store-format-1.db", "old.db")
    with closing(sqlite3.connect("old.db")) as database:
        (name,) = database.execute("SELECT id FROM rksv_registers").fetchone()
    with Register.open("old.db", name) as register:
        assert all("unvollständig" in register.as_text(receipt) for receipt in register.receipts())
        assert register.totals().total == register.status().total != 0


def test_the_start_receipt_keeps_the_first_business(shop):
    shop.set_business("Nachfolger")
    assert "Café Beispiel" in shop.as_text(shop.start_receipt)


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"name": " \u200b"}, "needs a name"),
        ({"name": "x" * 201}, "longer than 200"),
        ({"name": "\ud800"}, "no valid Unicode"),
        ({"name": "A", "address": ["Wien"]}, "address must be a str"),
        ({"name": "A", "vat_id": "ATU1234567"}, "no VAT id"),
        ({"name": "A", "vat_id": "12345678"}, "no VAT id"),
    ],
)
def test_a_bad_business_changes_nothing(shop, given, reason):
    with pytest.raises(InputError, match=reason):
        shop.set_business(**given)
    assert shop.business.name == "Café Beispiel"


def test_a_closed_register_takes_no_new_business(shop):
    shop.zero("closing")
    with pytest.raises(InputError, match="closed"):
        shop.set_business("Nachfolger")


@pytest.mark.parametrize("columns", [24, *COLUMNS, 80])
def test_awkward_texts_and_huge_amounts_break_no_layout(shop, columns):
    for place, text in enumerate(AWKWARD):
        shop.set_business(text, address=text)
        lines = [
            Line(text, rate="4.9", price="-999999999999.99", quantity=1000, unit=text[:20]),
            Line(text, rate=0, price="1"),
        ]
        printed = shop.as_text(shop.sign(Sale.of(lines, number=f"{place}漢" * 66)), columns=columns)
        for line in printed.split("\n"):
            assert line.isprintable()
            assert len(line) + sum(unicodedata.east_asian_width(char) in "WF" for char in line) <= columns
        assert "-999999999999990,00" in printed and len(re.findall(r"(?m)^Summe EUR(?: +\S+)?$", printed)) == 1
        if text.isalpha():
            assert "".join(printed.split()).count(text) >= 4


@pytest.mark.parametrize("columns", [23, 81, "42", True, None])
def test_other_widths_are_refused(shop, columns):
    with pytest.raises(InputError, match="24 to 80 columns"):
        shop.as_text(shop.start_receipt, columns=columns)


@pytest.mark.parametrize(
    "change",
    ["replace(lines, '840', '740')", "'[]'", "replace(lines, '\"Melange\"', '7')", "replace(lines, '4.20', 'x')"],
)
def test_lines_that_were_not_signed_are_never_shown(shop, cli, tmp_path, change):
    shop.sign(Sale.of(BREAKFAST))
    with closing(sqlite3.connect("shop.db", isolation_level=None)) as database:
        database.execute("DROP TRIGGER rksv_receipts_no_update")
        database.execute(f"UPDATE rksv_receipts SET lines = {change} WHERE number = '1'")
    for attempt in (lambda: shop.as_text(1), shop.totals, lambda: shop.export("dep.json", lines="items.csv")):
        with pytest.raises(StoreError, match="lines of receipt '1'"):
            attempt()
    cli("show", 1, "--store", "shop.db", status=4)
    assert [*tmp_path.glob("*.json"), *tmp_path.glob("*.csv")] == []
    assert shop.export("dep.json") == 2


def test_the_manuals_thermal_printer_gets_the_text_and_a_readable_code(shop):
    manual = (ROOT / "docs" / "receipts.rst").read_text("utf-8")
    (example,) = [block for block in re.findall(r"python\n((?:\n|    .*\n)+)", manual) if "Dummy" in block]
    receipt = shop.sign(Sale.of([*BREAKFAST, Line("Schnitt\x1dV\x00", rate=20, price="1")]))
    names = {"register": shop, "receipt": receipt}
    exec(textwrap.dedent(example), names)
    text, raster = names["printer"].output.split(b"\x1dv0\0")
    assert "0,347 kg Käse".encode("cp437") in text and b"\x1dV" not in text and b"_R1-" not in text
    width, height = int.from_bytes(raster[:2], "little"), int.from_bytes(raster[2:4], "little")
    picture = ImageOps.invert(Image.frombytes("1", (8 * width, height), raster[4:]).convert("L"))
    assert zxingcpp.read_barcode(picture, formats=zxingcpp.BarcodeFormat.QRCode).text == receipt.code
