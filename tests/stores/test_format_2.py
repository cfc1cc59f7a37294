"""A store of format 2 opens with all that it holds. scripts/make-store-fixture says what that is."""

from contextlib import closing
from pathlib import Path

import pytest

from rksv import ConflictError, InputError, Line, Register, Sale
from rksv.serve import tokens
from rksv.stores import open_store
from support import formats
from support.checks import assert_sound
from support.shop import BREAKFAST


@pytest.fixture
def stored(store):
    return formats.load(store, 2)


@pytest.fixture
def cafe(stored, clock):
    clock.set("2026-01-02T09:00:00")
    with Register.open(stored, "CAFE-1", clock=clock) as register:
        yield register


def test_once_opened_it_has_the_tables_of_a_new_store(stored, request):
    Register.open(stored, "CAFE-1").close()
    new = request.getfixturevalue("server").new_database() if "://" in stored else "new.db"
    Register.create(new, "K").close()
    assert formats.layout(stored) == formats.layout(new), "a released format needs a new step, not an edit"


def test_its_receipts_keep_their_lines_and_their_business(cafe):
    assert [(each.number, each.kind, str(each.total), each.cancels) for each in cafe.receipts()] == [
        ("N-1", "start", "0.00", None),
        ("1", "sale", "28.12", None),
        ("2", "training", "1.00", None),
        ("A-7", "sale", "5.70", None),
        ("N-2", "collective", "0.00", None),
        ("N-3", "annual", "0.00", None),
        ("3", "sale", "11.30", None),
        ("4", "storno", "-11.30", "3"),
    ]
    assert list(cafe.find("1").lines) == BREAKFAST
    assert [cafe.as_text(number).split("\n")[0].strip() for number in (1, 3)] == ["Café Beispiel", "Café Neu"]
    assert str(cafe.totals().gross["4.9"]) == "10.49"
    cafe.export("dep.json", lines="items.csv")
    assert ";storno;3;1;Eintritt;-1;;11,30;13;-11,30;" in Path("items.csv").read_text("utf-8")


def test_it_knows_its_retries_and_signs_on(cafe, stored):
    again = cafe.sign(Sale.of([Line("Eintritt", rate=13, price="11.30")], reference="order-2"))
    assert again.replayed and [each.number for each in again.preceded_by] == ["N-2", "N-3"]
    assert cafe.cancel("3").replayed and cafe.sign(Sale(normal="3.60", special="2.10", number="A-7")).replayed
    with pytest.raises(ConflictError):
        cafe.sign(Sale.of([Line("Konzert", rate=13, price="11.30")], reference="order-2"))
    assert (cafe.cancel("1").number, str(cafe.status().total)) == ("5", "5.70")
    assert "check-start" not in [due.what for due in cafe.status().due]
    assert_sound(stored, "CAFE-1")


def test_a_closed_register_stays_closed(stored):
    with Register.open(stored, "CAFE-2") as register, pytest.raises(InputError, match="closed"):
        register.sign(Sale(normal="1"))


def test_it_remembers_a_units_health_and_a_token(stored, cli):
    assert "the card is out" in cli("status", "--json", "--store", stored, "--register", "CAFE-3").stdout
    with closing(open_store(stored)) as opened:
        assert tokens.look_up(opened, "rksv_" + "0" * 64)[:3] == ("bar", ["CAFE-1"], False)
