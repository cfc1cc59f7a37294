import json
from datetime import datetime
from decimal import Decimal

import pytest

from rksv import InputError, Register, Sale
from rksv.receipt import codes, counter
from rksv.signers import Identity
from support import FIXTURES, Card, forge
from support.checks import assert_register_sound

DEMO_KEY = "WQRtiiya3hYh/Uz44Bv3x8ETl1nrH6nCdErn69g5/lU="
KNOWN = json.loads((FIXTURES / "receipts.json").read_text("utf-8"))


def test_known_start_chain():
    assert codes.link("CASHBOX-DEMO-1") == "cg8hNU5ihto="


@pytest.mark.parametrize(
    ("number", "total", "size", "expected"),
    [(1, 0, 8, "4r1iIdZGeAQ="), (6, 50501, 8, "k8wUAJDJ+Ro="), (6, 50501, 6, "k8wUAFWM")],
)
def test_known_counters(number, total, size, expected):
    cipher = counter.CounterCipher(counter.parse_key(DEMO_KEY))
    assert cipher.encrypt("CASHBOX-DEMO-1", f"CASHBOX-DEMO-1-Receipt-ID-{number}", total, size) == expected


def test_known_key_checksum():
    with Register.create("shop.db", "K", aes_key="cWhay3H4asTvRzXzXGZQ3KyBEu9BZaIxl8J+L4Bhr5A=") as register:
        assert register.aes_key_checksum == "qx6p"


class FixedKey(forge.Key):
    def identity(self):
        return Identity.from_certificate("AT1", self.der)


def test_the_fixture_receipts_come_out_byte_for_byte(store):
    card, expected = Card(FixedKey()), KNOWN["receipts"]
    with Register.create(
        store, KNOWN["register"], signer=card, aes_key=KNOWN["aes_key"], at=expected[0]["time"]
    ) as register:
        for each in expected:
            if each["kind"] in ("sale", "storno", "training"):
                card.down = not each["signed"]
                number = None if each["number"].isdigit() else each["number"]
                register.sign(Sale(**each["amounts"], kind=each["kind"], time=each["time"], number=number))
        names = ("number", "kind", "signed", "jws", "code", "ocr", "link_hash")
        made = [[getattr(receipt, name) for name in names] for receipt in register.receipts()]
    assert made == [[each[name] for name in names] for each in expected]


def test_the_ministry_passes_the_fixture_receipts(ministry, tmp_path):
    export = tmp_path / "dep.json"
    export.write_text(json.dumps({"Belege-Gruppe": [{"Belege-kompakt": [each["jws"] for each in KNOWN["receipts"]]}]}))
    assert ministry.failures(export, FIXTURES / "keys.json") == []


def test_rates_map_to_their_fields():
    sale = Sale.by_rate({20: "1", "10 %": "2", 13: "3", 0: "4", 7: "0.50", 19: "5", "4.9": "0.25", "4,9%": "0.01"})
    assert list(map(str, sale.amounts.values())) == ["1.00", "2.00", "3.00", "4.50", "5.26"]


@pytest.mark.parametrize(
    ("amount", "written"),
    [("1234.5", "1234,50"), ("-0.05", "-0,05"), ("-0.00", "0,00"), ("4,20", "4,20"), (Decimal("1E+3"), "1000,00")],
)
def test_amounts_are_written_with_a_comma_and_two_decimals(amount, written):
    with Register.create("shop.db", "K") as register:
        assert register.sign(Sale(normal=amount)).code.split("_")[5] == written


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"normal": 12.9}, "float"),
        ({"normal": 12}, "euros or cents"),
        ({"normal": True}, "not an amount"),
        ({"normal": "0.005"}, "fraction of a cent"),
        ({"normal": Decimal("1E-999999")}, "fraction of a cent"),
        ({"normal": Decimal("1E+999999")}, "too large"),
        ({"normal": Decimal("NaN")}, "not an amount"),
        ({"normal": "1.230"}, "thousands"),
        ({"normal": "1_000"}, "not an amount"),
        ({"normal": "١٢"}, "not an amount"),
        ({}, "needs an amount"),
        ({"normal": "1", "kind": "refund"}, "kind"),
        ({"normal": "1", "number": "A_1"}, "underscore"),
        ({"normal": "1", "number": "A\x1b1"}, "control"),
        ({"normal": "1", "number": "A1 "}, "space"),
        ({"normal": "1", "number": ""}, "empty"),
        ({"normal": "1", "number": "N-7"}, "zero receipts"),
        ({"normal": "1", "reference": "\ud800"}, "control"),
        ({"normal": "1", "time": "2026-07-01"}, "not a date and time"),
        ({"normal": "1", "time": datetime(2015, 8, 31)}, "September 2015"),
    ],
)
def test_a_bad_sale_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(InputError, match=cause) as caught:
        Sale(**arguments)
    assert str(caught.value).isprintable()


@pytest.mark.parametrize("rate", ["0.2", "twenty", -1, 120])
def test_a_bad_rate_is_refused(rate):
    with pytest.raises(InputError, match="VAT rate"):
        Sale.by_rate({rate: "1"})


@pytest.mark.parametrize("size", range(5, 17))
def test_the_counter_holds_its_whole_range_and_no_more(size):
    def euros(cents):
        return Decimal(f"{cents}E-2")

    highest = 2 ** (8 * min(size, 8) - 1) - 1
    with Register.create("shop.db", "K", counter_bytes=size) as register:
        for steps, beyond in (([highest], "0.01"), ([-highest, -highest, -1], "-0.01")):
            register.sign_many(Sale(normal=euros(step)) for step in steps)
            with pytest.raises(InputError, match=f"counter of {size} bytes" if size <= 8 else "ministry's verifier"):
                register.sign(Sale(normal=beyond))
        assert_register_sound(register)
