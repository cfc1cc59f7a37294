import hashlib
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rksv import Batch, InputError, Register, Sale

TIMED = "Datum;Text;20%|1.3.25 8:00;Tee;3,00|1.3.25 9:00;Tee;3,00"


@pytest.fixture
def register():
    with Register.create("shop.db", "K", at="2025-03-01T00:00:00") as created:
        yield created


def run(register, text, **options):
    """How many sales were signed, and how many were stored already."""
    Path("sales.csv").write_text(text.replace("|", "\n"), "utf-8")
    with Batch(register, "sales.csv", **options) as batch:
        tally = batch.sign()
    return tally.get("signed", 0), tally.get("already stored", 0)


def test_times_prove_that_a_file_has_grown_however_often(register):
    assert run(register, TIMED) == (2, 0)
    assert run(register, TIMED + "|1.3.25 9:00;Tee;3,00") == (1, 2)
    assert run(
        register, "Datum;Text;20%|1.3.25 10:00;Saft;2,00" + "|1.3.25 9:00;Tee;3,00" * 2 + "|1.3.25 8:00;Tee;3,00"
    ) == (1, 3)


def test_a_sale_like_the_last_one_in_another_file_is_doubtful(register):
    run(register, TIMED)
    later = "Datum;Text;20%|1.3.25 9:00;Tee;3,00|1.3.25 10:00;Saft;2,00"
    with pytest.raises(InputError, match="row 2: a stored receipt has the same time"):
        run(register, later)
    assert run(register, later, confirm_rows=[2]) == (2, 0)


def test_growth_that_nothing_proves_is_refused(register):
    grown, rows = "Text;20%|Tee;3,00|Saft;2,00|Wein;4,00", range(2, 4)
    run(register, "Text;20%|Tee;3,00|Saft;2,00")
    with pytest.raises(InputError, match=f"--skip-row {rows[0]}-{rows[-1]} .* --again"):
        run(register, grown)
    assert run(register, grown, skip_rows=[rows]) == (1, 0)
    assert run(register, grown, again=True) == (3, 0)
    assert run(register, grown) == (0, 3)


@pytest.mark.parametrize("rows", ["Wein;4|Tee;3|Saft;2", "Tee;3|Wein;4|Saft;2", "Saft;2|Tee;3"])
def test_a_file_that_holds_all_rows_of_the_last_one_is_doubtful(register, rows):
    run(register, "Text;20%|Tee;3|Saft;2")
    with pytest.raises(InputError, match="every sale of a file that was signed"):
        run(register, f"Text;20%|{rows}")
    assert run(register, f"Text;20%|{rows}", again=True) == (rows.count(";"), 0)


def test_the_same_file_with_other_flags_is_not_signed_twice(register):
    text = "Text;20%;Wein|Tee;3,00;|Saft;2,00;7,00"
    run(register, text, ignore_columns=["Wein"])
    with pytest.raises(InputError, match="signed before with other flags"):
        run(register, text, columns={"Wein": "13%"})
    assert run(register, text, ignore_columns=["Wein"]) == (0, 2)


@pytest.mark.parametrize("other", ["Text;20%|Bier;3,00|Saft;2,00|Wein;4,00", "Text;20%|Tee;3,00|Saft;2,00|Bier;4,00"])
def test_other_text_or_another_ending_is_a_new_file(register, other):
    run(register, "Text;20%|Tee;3,00|Saft;2,00|Wein;4,00")
    assert run(register, other) == (3, 0)


def test_saving_a_file_in_another_way_does_not_make_it_new(register):
    run(register, "Tag;Text;20%;Tip|01.03.2025;Tee;3,00;0,50", ignore_columns=["Tip"])
    assert run(register, "normal,tip,text,tag|3,0.5,TEE,2025-03-01", ignore_columns=["Tip"]) == (0, 1)


def test_another_title_alone_is_doubtful(register):
    assert run(register, "Kassa vom 1.3.2025|20%|60,00") == (1, 0)
    assert run(register, "Kassa vom 1.3.2025|20%|60,00") == (0, 1)
    with pytest.raises(InputError, match="another title"):
        run(register, "Kassa vom 2.3.2025|20%|60,00")
    assert run(register, "Kassa vom 2.3.2025|20%|60,00", again=True) == (1, 0)


def test_a_key_that_differs_only_by_leading_zeros_is_refused(store, enter):
    register = enter(Register.create(store, "K"))
    for header, stored, given in (("Nr", "0007", "7"), ("Nr", "8", "008"), ("Order ID", "09", "0009")):
        run(register, f"{header};20%|{stored};3,00")
        with pytest.raises(InputError, match="only by leading zeros"):
            run(register, f"{header};20%|{given};3,00")
        assert run(register, f"{header};20%|{given};3,00", confirm_rows=[2]) == (1, 0)
        assert run(register, f"{header};20%|{given};3,00") == (0, 1)


@pytest.fixture
def released(enter):
    """A register in which version 0.1.0 has signed a file of these euros and times, with its references."""

    def make(*sales):
        meanings = "".join(f"sale\0({euros * 100}, 0, 0, 0, 0)\0\0\0{time or ''}\n" for euros, time in sales)
        fingerprint = hashlib.sha256(meanings.encode()).hexdigest()[:20]
        with Register.create("old.db", "K", at="2025-03-01T00:00:00") as register:
            for count, (euros, time) in enumerate(sales, 1):
                register.sign(Sale(normal=str(euros), time=time, reference=f"file:{fingerprint}:1:{count}"))
        with closing(sqlite3.connect("old.db")) as database, database:  # as a migration leaves them
            for (trigger,) in database.execute("SELECT name FROM sqlite_master WHERE type = 'trigger'").fetchall():
                database.execute(f"DROP TRIGGER {trigger}")
            database.execute("UPDATE rksv_receipts SET numbered_by = NULL, preceded = NULL")
        return enter(Register.open("old.db"))

    return make


@pytest.mark.parametrize("text", ["Text;20%|Tee;3|Saft;2|Summe;5", "Order ID;20%|1001;3|1002;2", "20%|3|2"])
def test_a_file_that_the_released_version_signed_is_resumed(released, text):
    register = released((3, None), (2, None))
    assert run(register, text) == (0, 2)
    assert run(register, text, again=True) == (2, 0)
    assert run(register, text) == (0, 2)


def test_a_file_that_the_released_version_read_in_another_way_is_refused(released):
    register = released((3, None), (2, None), (5, None))
    with pytest.raises(InputError, match=r"version 0\.1\.0 signed this file"):
        run(register, "Order ID;20%|1001;3|1002;2|Tageslosung;5")


def test_a_file_of_the_released_version_may_grow_where_times_prove_it(released):
    register = released((3, "2025-03-01 08:00:00"), (3, "2025-03-01 09:00:00"))
    assert run(register, TIMED + "|1.3.25 10:00;Saft;2,00") == (1, 2)
    assert run(register, TIMED + "|1.3.25 10:00;Saft;2,00|1.3.25 11:00;Saft;2,00") == (1, 3)


@pytest.mark.parametrize(("rows", "old"), [("A1;3|A2;2|A3;4", [2, 3]), ("A3;4|A1;3|A2;2", [3, 4]), ("A2;2|A3;4", [2])])
def test_a_file_of_the_released_version_that_has_grown_without_times_is_refused(released, rows, old):
    register = released((3, None), (2, None))
    with pytest.raises(InputError, match="--skip-row"):
        run(register, f"Order ID;20%|{rows}")
    assert run(register, f"Order ID;20%|{rows}", skip_rows=old) == (1, 0)


def test_order_ids_that_begin_anew_are_refused_with_the_flag_that_settles_it(register):
    run(register, "Bestellnummer;20%|1;3,60|2;8,00")
    next_day = "Bestellnummer;20%|1;3,60|2;4,20"
    with pytest.raises(InputError, match=r"row 3: .* other amounts; .* pass --ignore-column 'Bestellnummer'"):
        run(register, next_day)
    assert run(register, next_day, ignore_columns=["Bestellnummer"]) == (2, 0)
