"""Formats and backups."""

import sqlite3
import threading
from contextlib import closing

import pytest

import rksv
from rksv import InputError, Register, Sale, StoreError, finanzonline
from rksv.stores import schema
from support import forge
from support.databases import execute


def test_a_newer_format_is_refused_untouched(store, tmp_path):
    Register.create(store, "K").close()
    execute(store, "UPDATE rksv_format SET version = 99")
    before = [path.read_bytes() for path in tmp_path.glob("*.db")]
    for attempt in (lambda: Register.open(store), lambda: Register.create(store, "L")):
        with pytest.raises(StoreError, match=r"format 99.*upgrade"):
            attempt()
    assert [path.read_bytes() for path in tmp_path.glob("*.db")] == before
    assert execute(store, "SELECT id FROM rksv_registers") == [("K",)]


def test_a_migration_happens_whole_or_not_at_all(store, monkeypatch):
    Register.create(store, "K").close()
    good, released = "ALTER TABLE rksv_registers ADD COLUMN extra TEXT", schema.STEPS
    monkeypatch.setattr(schema, "STEPS", [*released, schema.Step((good, "nonsense"), (good, "nonsense"))])
    with pytest.raises(StoreError):
        Register.open(store)
    monkeypatch.setattr(schema, "STEPS", [*released, schema.Step((good,), (good,))])
    Register.open(store).close()
    assert execute(store, "SELECT version, extra FROM rksv_format, rksv_registers") == [(len(released) + 1, None)]


@pytest.mark.parametrize("command", [["status"], ["init", "K"]])
def test_a_foreign_file_is_left_alone(cli, tmp_path, command):
    (tmp_path / "letter.txt").write_text("Dear customer, " * 100)
    with closing(sqlite3.connect("other.db")) as database:
        database.execute("CREATE TABLE customers (name)")
    for path in (tmp_path / "letter.txt", tmp_path / "other.db"):
        before = path.read_bytes()
        assert "not an rksv store" in cli(*command, "--store", path, status=4).stderr
        assert path.read_bytes() == before


@pytest.mark.parametrize("kind", ["sqlite", "postgres"])
def test_a_backup_while_a_till_sells(store, request, kind):
    copy = "copy.db" if kind == "sqlite" else request.getfixturevalue("server").new_database()
    stop = threading.Event()
    Register.create(store, "IDLE").close()
    with Register.create(store, "K") as register:
        register.sign_many([Sale(normal="1", reference=f"r{index}") for index in range(1200)])
        finanzonline.confirm(register, "enrolment")

        def sell():
            while not stop.is_set():
                register.sign(Sale(normal="2"))

        seller = threading.Thread(target=sell)
        seller.start()
        try:
            counts = rksv.backup(store, copy)
        finally:
            stop.set()
            seller.join()
        original = list(register.receipts())
    assert counts["IDLE"] == 1 and 1200 < counts["K"] < len(original)
    with Register.open(copy, "K") as restored:
        assert list(restored.receipts()) == original[: counts["K"]]
        assert restored.sign(Sale(normal="1", reference="r7")).replayed
        assert restored.sign(Sale(normal="3")).signed and restored.status().due == ()
        forge.assert_sound([each.jws for each in restored.receipts()], restored.aes_key)


def test_a_backup_replaces_nothing(store):
    Register.create(store, "K").close()
    with pytest.raises(InputError, match="never replaces"):
        rksv.backup(store, store)


def test_a_damaged_chain_makes_no_backup(tmp_path):
    with Register.create("shop.db", "K") as register:
        register.sign_many([Sale(normal="1")] * 3)
    execute("shop.db", "DROP TRIGGER rksv_receipts_no_update")
    execute("shop.db", "UPDATE rksv_receipts SET jws = jws || 'A' WHERE position = 2")
    with pytest.raises(StoreError, match="position 2"):
        rksv.backup("shop.db", "copy.db")
    assert [path.name for path in tmp_path.iterdir() if not path.name.startswith("shop.db")] == []
