"""A store of format 1 migrates whole or not at all, and is still read where it cannot be migrated."""

import io
import itertools
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

import rksv
from rksv import Line, Register, Sale, StoreError
from rksv.stores import schema
from support import formats
from support.checks import assert_sound
from support.databases import execute
from support.postgres import PASSWORD

CURRENT = len(schema.STEPS)
TEA = [Line("Tee", rate=10, price="3.30")]
#: Opens the store and sells, but first waits for a line of input once it has run the statement that begins so.
TILL = """import datetime, sys, rksv
from rksv.stores.postgres import PostgresStore
from rksv.stores.sqlite import SqliteStore

store, pauses = sys.argv[1], sys.argv[2:]
kind = PostgresStore if "://" in store else SqliteStore
execute = kind.execute

def pausing(self, sql, parameters=()):
    if kind is SqliteStore:
        execute(self, "PRAGMA cache_size = 1")  # as in a large store, pages reach the log before their commit
    rows = execute(self, sql, parameters)
    if pauses and sql.startswith(pauses[0]):
        print(pauses.pop(), flush=True)
        input()
    return rows

kind.execute = pausing
with rksv.Register.open(store, "CAFE-1", clock=lambda: datetime.datetime(2026, 1, 2, 9)) as register:
    print(register.sign(rksv.Sale.of([rksv.Line("Tee", rate=10, price="3.30")])).number)
"""
_roles = itertools.count()


@pytest.fixture
def clock(clock):
    clock.set("2026-01-02T09:00:00")
    return clock


@pytest.fixture
def old(store):
    return formats.load(store, 1)


@pytest.fixture
def database(server):
    return formats.load(server.new_database(), 1)


@pytest.fixture
def tills(enter):
    def paused(count, store, statement):
        command, pipe = [sys.executable, "-c", TILL, store, statement], subprocess.PIPE
        started = [enter(subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True)) for _ in range(count)]
        assert [each.stdout.readline() for each in started] == [statement + "\n"] * count
        return started

    return paused


def new_role(database, *statements):
    """The URL for a role that is no superuser. The statements have {} for its name."""
    name = f"Role {next(_roles)}"
    for statement in (f"CREATE ROLE {{}} LOGIN PASSWORD '{PASSWORD}'", *statements):
        execute(database, statement.replace("{}", f'"{name}"'))
    return database.replace("//till:", f"//{name.replace(' ', '%20')}:")


def new_owner(database, *statements):
    tables = ("format", "registers", "units", "journal", "receipts")
    return new_role(database, *(f"ALTER TABLE rksv_{each} OWNER TO {{}}" for each in tables), *statements)


def assert_sells_lines(store, clock):
    with Register.open(store, "CAFE-1", clock=clock) as register:
        storno = register.cancel(register.sign(Sale.of(TEA)))
        assert [str(line.amount) for line in register.find(storno.number).lines] == ["-3.30"]


def assert_keeps_tokens(store, cli):
    cli("token", "create", "bar", "--store", store)
    cli("token", "revoke", "bar", "--store", store)


def assert_can_be_read(store, cli):
    where = ("--store", store, "--register", "CAFE-1")
    numbers = [each["number"] for each in cli("list", "--json", *where).lines]
    assert numbers == ["N-1", "1", "2", "3", "N-2", "N-3", "4", "5"]
    assert cli("totals", "--json", *where).lines[0]["total"] == "13.00"
    assert cli("status", "--json", *where).lines[0]["receipts"] == 8
    assert "Beleg unvollständig" in cli("show", 1, "--format", "text", *where).stdout
    cli("export", "-o", "dep.json", "--keys-out", "keys.json", "--lines-out", "items.csv", *where)
    for source in (("dep.json", "--keys", "keys.json"), where):
        (report,) = cli("verify", *source, "--json").lines
        assert (report["valid"], report["receipts"]) == (True, 8)
    cli("backup", "copy.db", "--store", store)
    assert formats.records("copy.db")["receipts"][1][2:4] == ("1", "order-1")
    for change in (("zero",), ("cancel", 1), ("business", "Café")):
        assert "format 1 and is read-only" in cli(*change, *where, status=4).stderr


def test_migrating_changes_no_record_and_gives_the_tables_of_a_new_store(old, request, clock):
    before = formats.records(old)
    Register.open(old, "CAFE-2").close()
    new = request.getfixturevalue("server").new_database() if "://" in old else "new.db"
    Register.create(new, "K").close()
    assert (formats.version(old), formats.layout(old), formats.records(old)) == (CURRENT, formats.layout(new), before)
    assert_sells_lines(old, clock)
    with pytest.raises(Exception, match="cannot be changed"):
        execute(old, "UPDATE rksv_receipts SET lines = NULL")


def test_a_sale_from_before_is_retried_and_cancelled(old, clock):
    with Register.open(old, "CAFE-1", clock=clock) as register:
        assert register.sign(Sale(normal="3.60", reference="order-1")).replayed
        storno = register.cancel("1")
        assert (storno.number, storno.cancels, str(storno.total), storno.lines) == ("6", "1", "-3.60", ())
        assert register.cancel("1").replayed
    assert_sound(old, "CAFE-1")


@pytest.mark.parametrize("statement", ["ALTER TABLE rksv_receipts", "CREATE TABLE", "UPDATE rksv_format"])
def test_a_migration_that_is_killed_leaves_format_1(old, tills, clock, statement):
    before = formats.layout(old), formats.records(old)
    (till,) = tills(1, old, statement)
    till.kill()
    till.wait()
    if "://" not in old:  # whoever looks would tidy up, and the next open is to meet what the kill has left
        for suffix in ("", "-wal"):
            shutil.copy(old + suffix, "seen.db" + suffix)
    seen = old if "://" in old else "seen.db"
    assert (formats.version(seen), formats.layout(seen), formats.records(seen)) == (1, *before)
    assert_sells_lines(old, clock)
    assert_sound(old, "CAFE-1")


def test_processes_that_have_all_seen_format_1_migrate_once_and_sell(old, tills):
    started = tills(4, old, "SELECT version")
    for till in started:
        print(file=till.stdin, flush=True)
    assert sorted(till.stdout.read() for till in started) == ["6\n", "7\n", "8\n", "9\n"]
    assert [till.wait() for till in started] == [0] * 4 and formats.version(old) == CURRENT
    assert_sound(old, "CAFE-1")


def test_a_process_that_waits_for_a_killed_migration_does_it_itself(old, tills):
    (waiting,) = tills(1, old, "SELECT version")
    (killed,) = tills(1, old, "CREATE TABLE")
    print(file=waiting.stdin, flush=True)
    with pytest.raises(subprocess.TimeoutExpired):
        waiting.wait(0.3)
    killed.kill()
    assert (waiting.stdout.read(), waiting.wait()) == ("6\n", 0)
    assert_sound(old, "CAFE-1")


def copy_of_format_1(folder, *companions):
    """With companions it is as a crash has left it, and its receipts are in the log alone."""
    Path(folder).mkdir()
    if not companions:
        return formats.load(f"{folder}/shop.db", 1)
    with closing(sqlite3.connect(formats.load("whole.db", 1))) as whole, closing(sqlite3.connect("open.db")) as live:
        live.execute("PRAGMA journal_mode = WAL")
        live.executescript("\n".join(whole.iterdump()))
        for suffix in ("", *companions):
            shutil.copy("open.db" + suffix, f"{folder}/shop.db{suffix}")
    return f"{folder}/shop.db"


def test_receipts_that_a_crash_has_left_in_the_log_are_migrated(clock):
    store = copy_of_format_1("crashed", "-wal", "-shm")
    assert_sells_lines(store, clock)
    assert [each.number for each in assert_sound(store, "CAFE-1")] == ["1", "3", "5", "6"]


@pytest.mark.parametrize("companions", [(), ("-wal",), ("-wal", "-shm")], ids=["closed", "log", "log-and-index"])
def test_a_read_only_archive_is_read_exported_and_verified_and_stays_as_it_is(cli, request, companions):
    store, folder = copy_of_format_1("archive", *companions), Path("archive").resolve()
    for path in (*folder.iterdir(), folder):
        request.addfinalizer(lambda path=path: path.chmod(0o700))
        path.chmod(0o500)

    def contents():
        """The log's index holds no data, and SQLite rebuilds it if root runs the tests."""
        return {path.name: path.name.endswith("-shm") or path.read_bytes() for path in folder.iterdir()}

    before = contents()
    assert_can_be_read(store, cli)
    assert contents() == before


@pytest.mark.parametrize(
    "statements",
    [
        ["GRANT SELECT ON ALL TABLES IN SCHEMA public TO {}"],
        ["ALTER ROLE {} SUPERUSER", "ALTER ROLE {} SET default_transaction_read_only = on"],
    ],
    ids=["reader", "read-only-session"],
)
def test_a_role_that_cannot_migrate_reads_exports_and_verifies(database, cli, statements):
    assert_can_be_read(new_role(database, *statements), cli)
    assert formats.version(database) == 1


@pytest.mark.parametrize("grantee", ["{}", "PUBLIC"])
def test_a_tills_role_keeps_working_once_the_owner_has_migrated(database, cli, clock, grantee):
    till = new_role(
        database,
        f"GRANT SELECT, INSERT ON ALL TABLES IN SCHEMA public TO {grantee}",
        f"GRANT UPDATE ON rksv_registers TO {grantee}",
    )
    with pytest.raises(StoreError, match="its owner must first open it once"):
        assert_sells_lines(till, clock)
    Register.open(new_owner(database, "GRANT CREATE ON SCHEMA public TO {}"), "CAFE-1").close()
    assert_sells_lines(till, clock)
    assert_keeps_tokens(till, cli)


def test_a_reader_goes_on_reading_and_gains_no_right_to_write(database, cli):
    reader = new_role(database, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO {}")
    Register.open(database, "CAFE-1").close()
    with Register.open(reader, "CAFE-1") as register:
        assert register.verify().valid and register.status().receipts == register.export(io.BytesIO()) == 8
    assert "permission denied" in cli("token", "create", "bar", "--store", reader, status=4).stderr


@pytest.mark.parametrize("setting", ["", "CREATE SCHEMA AUTHORIZATION {}"], ids=["plain", "schema-of-its-own"])
def test_the_owner_keeps_working_when_an_administrator_has_migrated(database, cli, clock, setting):
    owner = new_owner(database)
    Register.open(new_role(database, "ALTER ROLE {} SUPERUSER", *filter(None, [setting])), "CAFE-1").close()
    assert formats.version(database) == CURRENT
    assert_sells_lines(owner, clock)
    assert_keeps_tokens(owner, cli)


def test_a_database_that_publishes_its_changes_migrates(database, clock):
    execute(database, "CREATE PUBLICATION everything FOR ALL TABLES")
    assert_sells_lines(database, clock)


def test_a_reader_that_is_open_during_the_migration_sees_the_lines_of_later_sales(database, clock):
    with Register.open(new_role(database, "GRANT SELECT ON ALL TABLES IN SCHEMA public TO {}"), "CAFE-1") as reader:
        assert reader.find("5").lines == ()
        assert_sells_lines(database, clock)
        assert reader.find("6").lines == tuple(TEA)


def test_an_owner_who_may_not_create_tables_still_reads(database, cli):
    assert_can_be_read(new_owner(database), cli)


def test_a_backup_from_before_the_migration_is_not_mixed_with_a_later_log():
    shutil.copy(formats.load("backup.db", 1), "shop.db")
    crash = "import os, rksv; r = rksv.Register.open('shop.db', 'CAFE-1'); r.zero(long_pause=True); os._exit(0)"
    subprocess.run([sys.executable, "-c", crash], check=True)
    shutil.copyfile("backup.db", "shop.db")
    with pytest.raises(StoreError, match="belongs to the earlier file"):
        Register.open("shop.db", "CAFE-1")
    assert rksv.restore("backup.db", "shop.db")["CAFE-1"] > 8
