"""Backups of damaged stores, and putting a store back together."""

import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import rksv
from rksv import ConflictError, InputError, Line, Register, Sale, StoreError
from rksv.register.backup import refresh_backup
from support.checks import assert_sound
from support.databases import execute
from support.till import Till


def sell(store, count, register_id="K", price="1"):
    with Register.open(store, register_id) as register:
        done = register.status().receipts
        lines = [Line("Kaffee " * 25, rate=20, price=price)] * 8  # so long that a row spans pages
        return register.sign_many([Sale.of(lines, reference=f"r{done + index}") for index in range(count)])


def receipts(store, register_id="K"):
    assert_sound(store, register_id)
    with Register.open(store, register_id) as register:
        return list(register.receipts())


@pytest.fixture
def crashed():
    """The backup has 3 sales, the file 6, and 4 more are only in the log. Returns all receipts."""
    Register.create("shop.db", "K").close()
    sell("shop.db", 3)
    rksv.backup("shop.db", "backup.db")
    sell("shop.db", 3)
    with Till("shop.db") as till:
        till.sell(4)
        till.crash()
    os.mkdir("truth")
    for suffix in ("", "-wal"):
        shutil.copy("shop.db" + suffix, "truth")
    return receipts("truth/shop.db")


def test_a_sound_store_keeps_what_is_newer_than_the_backup(crashed, cli):
    assert "K has 11 receipts" in cli("restore", "backup.db", "--store", "shop.db").stdout
    assert receipts("shop.db") == crashed
    assert not list(Path().glob("*set-aside*"))


def test_receipts_behind_a_damaged_place_in_the_log_are_carried_over(crashed):
    with open("shop.db-wal", "r+b") as log:
        log.seek(1000)
        log.write(b"\xff")
    assert rksv.restore("backup.db", "shop.db") == {"K": 11}
    assert receipts("shop.db") == crashed


@pytest.mark.parametrize("length", [100, 4096])
def test_the_later_receipts_of_a_damaged_file_and_its_log_are_carried_over(crashed, length):
    with open("shop.db", "r+b") as file:
        file.write(b"\xff" * length)
    with open("shop.db-wal", "r+b") as log:
        log.seek(32)
        log.write(bytes(24))
    before = [Path(name).read_bytes() for name in ("shop.db", "shop.db-wal")]
    for _ in range(2):
        assert rksv.restore("backup.db", "shop.db") == {"K": 11}
    assert receipts("shop.db") == crashed
    assert [Path("shop.db.set-aside-1", name).read_bytes() for name in ("shop.db", "shop.db-wal")] == before
    with Register.open("shop.db") as register:
        assert register.sign(Sale.of(crashed[-1].lines, reference="till-3")).replayed


def test_a_register_whose_receipts_are_known_to_be_missing_sells_only_once_they_are_back(cli):
    Register.create("shop.db", "K").close()
    rksv.backup("shop.db", "backup.db")
    sell("shop.db", 200)
    with Till("shop.db") as till:
        till.sell(2)
        till.do("register.export('dep.json', keys='keys.json')")
        till.crash()
    os.unlink("shop.db")
    assert "receipts are missing" in cli("restore", "backup.db", "--store", "shop.db", status=4).stderr
    with Register.open("shop.db") as register, pytest.raises(StoreError, match="203 receipts have been issued"):
        register.sign(Sale(normal="1"))
    cli("import", "dep.json", "--keys", "keys.json", "--store", "shop.db")
    assert sell("shop.db", 1)[0].number == "203"


@pytest.mark.parametrize("seed", range(8))
def test_whatever_is_damaged_the_result_is_the_true_chain_or_does_not_sell(crashed, seed):
    chance = random.Random(seed)
    content = bytearray(Path("shop.db").read_bytes())
    for _ in range(chance.randint(1, 4)):
        at, length = chance.randrange(len(content)), chance.choice([1, 50, 4096, 9000])
        content[at : at + length] = chance.randbytes(len(content[at : at + length]))
    Path("shop.db").write_bytes(content)
    try:
        rksv.restore("backup.db", "shop.db")
    except StoreError as error:
        assert "receipts are missing" in str(error)
        with pytest.raises(StoreError, match="11 receipts have been issued"):
            sell("shop.db", 1)
    else:
        assert [each.jws for each in receipts("shop.db")] == [each.jws for each in crashed]


def test_a_lost_store_comes_back_on_either_database(store, cli):
    Register.create("old.db", "K").close()
    sell("old.db", 3)
    token = cli("token", "create", "till", "--store", "old.db").stdout
    assert rksv.restore("old.db", store) == {"K": 4}
    assert receipts(store) == receipts("old.db")
    assert token and "till" in cli("token", "list", "--store", store).stdout
    sell("old.db", 2)
    cli("token", "revoke", "till", "--store", store)
    assert rksv.restore("old.db", store) == {"K": 6}
    assert "till" not in cli("token", "list", "--store", store).stdout


def test_two_chains_of_one_register_are_refused_and_nothing_changes(store):
    Register.create(store, "K").close()
    rksv.backup(store, "backup.db")
    sell(store, 1)
    sell("backup.db", 2, price="2")
    before = receipts(store)
    with pytest.raises(ConflictError, match="different chains"):
        rksv.restore("backup.db", store)
    assert receipts(store) == before


def test_a_store_in_use_is_not_restored(crashed):
    with Register.open("shop.db"), pytest.raises(StoreError, match="in use"):
        rksv.restore("backup.db", "shop.db")
    with Till("shop.db") as till:
        with pytest.raises(StoreError, match="in use"):
            rksv.restore("backup.db", "shop.db")
        till.sell(1)


def test_a_store_that_another_program_has_open_is_not_restored(crashed):
    reader = "import sqlite3; db = sqlite3.connect('shop.db'); db.execute('PRAGMA user_version'); input('open\\n')"
    with subprocess.Popen([sys.executable, "-c", reader], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as program:
        program.stdout.readline()
        with pytest.raises(StoreError, match="in use"):
            rksv.restore("backup.db", "shop.db")
        program.communicate(b"\n")


def test_slips_of_the_hand_change_nothing(crashed, tmp_path):
    Path("letter.txt").write_text("Dear customer, " * 100)
    with pytest.raises(StoreError, match="move that file away"):
        rksv.restore("backup.db", "letter.txt")
    with pytest.raises(StoreError, match="not an rksv store"):
        rksv.restore("letter.txt", "shop.db")
    with pytest.raises(InputError, match="the store itself"):
        rksv.restore("shop.db", "./shop.db")
    assert rksv.restore("shop.db", "backup.db") == {"K": 11}
    assert Path("letter.txt").read_text() == "Dear customer, " * 100 and receipts("shop.db") == crashed
    assert not list(tmp_path.glob("*set-aside*"))


@pytest.mark.parametrize(
    "damage",
    ["rksv_receipts SET jws = jws || 'A' WHERE position = 2 AND", "rksv_registers SET state = '' WHERE"],
)
def test_a_damaged_register_does_not_keep_the_others_from_being_saved(cli, damage):
    for name in "ABC":
        Register.create("shop.db", name).close()
        sell("shop.db", 2, name)
    execute("shop.db", "DROP TRIGGER rksv_receipts_no_update")
    execute("shop.db", f"UPDATE {damage} slot = 2")
    complaint = cli("backup", "copy.db", "--store", "shop.db", status=4).stderr
    assert "'B' was left out" in complaint and "All other registers (2)" in complaint
    assert [receipts("copy.db", name) for name in "AC"] == [receipts("shop.db", name) for name in "AC"]


@pytest.mark.parametrize("column", ["state", "signers", "aes_key"])
def test_a_damaged_register_that_is_in_no_backup_is_brought_back_or_named(cli, column):
    for name in "AB":
        Register.create("shop.db", name).close()
        sell("shop.db", 3, name)
    before = receipts("shop.db", "B")
    execute("shop.db", f"UPDATE rksv_registers SET {column} = '{{' WHERE id = 'B'")
    execute("shop.db", "VACUUM")
    cli("backup", "copy.db", "--store", "shop.db", status=4)
    said = cli("restore", "copy.db", "--store", "shop.db", status=4 * (column == "aes_key")).stderr
    assert "shop.db.set-aside-1" in said
    if column == "aes_key":
        assert "'B' is in no backup" in said
    else:
        assert receipts("shop.db", "B") == before and sell("shop.db", 1, "B")[0].number == "4"


def test_a_backup_is_extended_and_never_follows_a_store_that_has_gone_back(store):
    Register.create(store, "K").close()
    rksv.backup(store, "old.db")
    assert refresh_backup(store, "copy.db") == {"K": 1}
    sell(store, 3)
    Register.create(store, "NEW").close()
    assert refresh_backup(store, "copy.db") == {"K": 4, "NEW": 1}
    with pytest.raises(StoreError, match="has gone back"):
        refresh_backup("old.db", "copy.db")
    assert receipts("copy.db") == receipts(store)
