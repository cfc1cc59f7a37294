import json
import os
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from pathlib import Path

import pytest
from portal import COFFEE, Shop, certified, due, run

import rksv
from rksv import InputError, Line, Register, Sale, finanzonline, maintain
from rksv.register import copying
from rksv.register.register import booking_of
from rksv.stores.contract import EXPORT_TOPIC, Note

MELANGE = Sale.of([Line("Melange", rate=20, price="4.20")])


@pytest.fixture
def shop(enter, clock):
    return Shop(enter, clock)


def made(result):
    return [[receipt.kind for receipt in each.receipts] for each in result.registers]


def test_one_run_does_the_years_end_and_a_second_does_nothing(shop, clock, store):
    tills = [shop.till(name, store, enrolled=False) for name in ("A", "../a:Süd")]
    assert run(shop, *tills, store=store).ok
    clock.set("2025-12-30T10:00:00")
    for till in tills:
        till.sign(MELANGE)
    clock.set("2026-01-01T03:00:00")
    result = run(shop, *tills, store=store)
    assert (bool(result), made(result)) == (True, [["annual"], ["annual"]])
    for till, each in zip(tills, result.registers, strict=True):
        assert [(report.due.what, report.done) for report in each.reports] == [("check-annual", True)]
        export, items = map(Path, each.files)
        assert export.parent == Path("archive") and export.name.endswith("-2025-Q4.json")
        assert json.loads(export.read_bytes())["Belege-Gruppe"][0]["Belege-kompakt"] == [r.jws for r in till.receipts()]
        assert "Melange" in items.read_text("utf-8-sig") and not export.stat().st_mode & 0o222
    before, requests = sorted(os.listdir("archive")), len(shop.service.requests)
    again = run(shop, *tills, store=store)
    assert (again.ok, made(again), len(shop.service.requests)) == (True, [[], []], requests)
    assert sorted(os.listdir("archive")) == before
    with Register.open(again.backup, "A") as copy:
        assert list(copy.receipts()) == list(tills[0].receipts())


def test_it_goes_on_after_a_failure(shop, clock):
    dead, faulty = certified(0xA2), certified(0xA3)
    tills = [shop.till("A", unit=dead), shop.till("B", unit=faulty), shop.till("C")]
    dead.down, faulty.sign = True, lambda data: 1 / 0
    clock.set("2025-04-01T03:00:00")
    for _ in range(2):
        result = run(shop, *tills)
        assert [len(each.errors) for each in result.registers] == [1, 1, 0] and result.backup and not result
        assert [{d.what for d in each.due} for each in result.registers] == [{"monthly-receipt", "export"}] * 2 + [
            set()
        ]
    dead.down = False
    assert [Path(path).name for path in run(shop, *tills).registers[0].files] == [
        "dep-A-2025-Q1-2.json",
        "items-A-2025-Q1-2.csv",
    ]
    Path("file").write_text("")
    result = run(shop, *tills, folder="file")
    assert result.backup is None and "file" in str(result.errors[0])


def test_a_silent_finanzonline_is_not_waited_for_with_every_register(shop):
    tills = [shop.till(name, enrolled=False) for name in "ABCDE"]
    shop.service.fail("503")
    result = run(shop, *tills, folder=None)
    assert [len(each.errors) for each in result.registers] == [1] * 5 and len(shop.service.requests) == 3


def test_it_ends_an_outage_while_the_shop_is_shut(shop, clock):
    till = shop.till()
    shop.unit.down = True
    till.sign(COFFEE)
    shop.unit.down = False
    clock.advance(hours=10)
    assert made(run(shop, till)) == [["collective"]]
    clock.advance(days=3)
    assert due(till) == []


def test_beside_selling_each_month_is_closed_once(shop, clock, store):
    till = shop.till(store=store)
    with ThreadPoolExecutor(3) as pool, Register.open(store, signer=shop.unit, clock=clock) as other:
        for month in range(4, 13):
            clock.set(f"2025-{month:02}-01T00:00:00")
            runs = [pool.submit(run, shop, each, store=store, folder=None, client=None) for each in (till, other)]
            time.sleep(month % 3 / 500)
            till.sign(COFFEE)
            assert [each.result().registers[0].errors for each in runs] == [[], []]
    assert [receipt.kind for receipt in till.receipts()] == ["start", *["monthly", "sale"] * 9]


def test_it_makes_a_stand_in_once_that_can_pass(shop, clock):
    till = shop.till()
    clock.set("2025-12-30T10:00:00")
    till.sign(COFFEE)
    shop.client.report_unit_outage("a1", clock())  # by a till in another store
    clock.set("2026-01-01T03:00:00")
    for expected in (["annual"], [], []):
        result = run(shop, till)
        assert made(result) == [expected] and [each.what for each in result.registers[0].due] == ["check-annual"]
        clock.advance(days=1)
    shop.client.recommission_unit("a1", clock())
    clock.advance(hours=1)
    result = run(shop, till)
    assert (result.ok, made(result), len(shop.service.sent("beleg"))) == (True, [["control"]], 3)


def test_stand_ins_that_keep_failing_are_left_to_a_person(shop, clock):
    till = shop.till()
    shop.service._offices["P"]._items["se 161"].provider = "AT2"
    clock.set("2026-01-01T03:00:00")
    for _ in range(12):
        result = run(shop, till, folder=None)
        clock.advance(hours=12)
    sent = shop.service.sent("beleg")[1:]
    assert len(sent) == len(set(sent)) == 4 and due(till, "check-annual")[0].manual
    assert not result.ok and result.registers[0].errors == []


def test_a_till_that_is_recorded_as_failed_makes_no_receipt(shop, clock):
    till = shop.till()
    finanzonline.till_failed(till, clock())
    clock.set("2025-04-01T03:00:00")
    result = run(shop, till)
    assert made(result) == [[]] and shop.client.till_status("A").status == "AUSFALL" and not result.ok


def test_the_quarter_needs_its_item_journal_and_shows_in_time(shop, clock):
    till = shop.till()
    till.sign(MELANGE)
    clock.set("2025-03-31T20:00:00")
    assert due(till) == []
    till.zero("monthly")
    till.export("dep.json")
    assert [(each.what, each.by, each.overdue) for each in due(till)] == [("export", date(2025, 4, 7), False)]
    assert run(shop, till).ok
    till.sign(COFFEE)
    clock.set("2025-04-08T00:00:00")
    assert [(each.subject, each.overdue) for each in due(till, "export")] == [("2025-Q1", True)]


def test_exports_of_the_released_version_stay_counted(shop, clock):
    till = shop.till()
    till.sign(COFFEE)
    for positions in ("1-1", "2-2"):
        booking_of(till).ledger.note(Note(int(clock.instant), EXPORT_TOPIC, positions, "written"))
    clock.set("2025-04-02T10:00:00")
    assert due(till, "export") == []
    till.sign(COFFEE)
    assert due(till, "export") == []
    clock.set("2025-07-01T00:00:00")
    assert [each.subject for each in due(till, "export")] == ["2025-Q2"]


def test_a_quarter_that_ends_after_an_import_needs_its_export(shop, clock):
    old = shop.till(store="old.db")
    old.sign(COFFEE)
    old.export("dep.json", keys="keys.json")
    till = shop.enter(Register.take_over("shop.db", "dep.json", keys="keys.json", signer=shop.unit, clock=clock))
    assert due(till, "export") == []
    clock.set("2025-04-01T03:00:00")
    assert [(each.subject, each.by) for each in due(till, "export")] == [("2025-Q1", date(2025, 4, 7))]
    result = run(shop, till, client=None)
    assert Path(result.registers[0].files[0]).name == "dep-A-2025-Q1.json" and due(till, "export") == []


def test_the_backup_is_extended_and_never_follows_a_store_that_went_back(shop, clock, monkeypatch):
    till, audited, verify = shop.till(), [], copying.verify_stored
    monkeypatch.setattr(copying, "verify_stored", lambda *a, **k: audited.append(verify(*a, **k)) or audited[-1])
    rksv.backup("shop.db", "older.db")
    for sales in (5, 2):
        till.sign_many([COFFEE] * sales)
        assert run(shop, till).ok
    assert [report.receipts for report in audited] == [1, 6, 2]
    result = maintain("older.db", folder="archive", clock=clock)
    assert (
        result.backup is None and "has gone back" in str(result.errors[0]) and "another folder" in str(result.errors[0])
    )
    with Register.open("archive/backup.db") as copy:
        assert list(copy.receipts()) == list(till.receipts())


def test_two_runs_at_once_leave_one_good_folder(shop, clock):
    till = shop.till(enrolled=False)
    with ThreadPoolExecutor(2) as pool, Register.open("shop.db", signer=shop.unit, clock=clock) as other:
        for day in ("2025-03-04", "2025-04-01", "2026-01-01"):
            till.sign(MELANGE)
            clock.set(f"{day}T03:00:00")
            for result in pool.map(lambda each: run(shop, each), (till, other)):
                # Both may send a report, and FinanzOnline then refuses one of them.
                errors = [*result.errors, *result.registers[0].errors]
                assert [each for each in errors if not isinstance(each, finanzonline.FinanzOnlineError)] == []
            assert due(till) == []
    assert [receipt.kind for receipt in till.receipts()] == ["start", "sale", "sale", "monthly", "sale", "annual"]
    assert len(list(Path("archive").glob("dep-*"))) == 2
    with Register.open("archive/backup.db") as copy:
        assert list(copy.receipts()) == list(till.receipts())


def test_status_does_no_more_work_in_the_database_for_a_longer_chain(shop, clock, monkeypatch):
    def steps_after(sales):
        for _ in range(sales // 50):
            clock.advance(seconds=1)
            till.sign_many([COFFEE] * 50)
        steps, connect = [], sqlite3.connect

        def counting(*arguments, **options):
            connection = connect(*arguments, **options)
            connection.set_progress_handler(lambda: steps.append(1), 1)
            return connection

        rksv.backup("shop.db", f"{sales}.db")
        with monkeypatch.context() as patch:
            patch.setattr(sqlite3, "connect", counting)
            with Register.open(f"{sales}.db", clock=clock) as copy:
                steps.clear()
                assert {each.what for each in copy.status().due} >= {"outage-end", "decommission-unit", "export"}
        return len(steps)

    till = shop.till()
    till.set_signer(certified(0xA2))
    till.set_standby(certified(0xA3))
    till.sign(COFFEE, outage="force")
    clock.set("2025-04-01T10:00:00")
    assert 0 < steps_after(150) == steps_after(1500)


def test_status_warns_of_a_receipt_in_the_future_and_of_a_unit_in_trouble(shop, clock):
    till = shop.till()
    till.set_standby(certified(0xA2))
    assert till.status().warnings == ()
    clock.advance(minutes=-2)
    assert [(each.what, each.subject) for each in till.status().warnings] == [("future-receipt", "N-1")]
    clock.set("2025-03-04T10:00:00")
    shop.unit.down = True
    assert till.sign(COFFEE).signed
    shown = till.status().to_dict()
    assert [(each["what"], each["subject"]) for each in shown["warnings"]] == [("unit-failing", "a1")]
    assert "behind its standby" in shown["warnings"][0]["message"]
    assert (shown["signer"]["failing_since"], shown["standby"]["failing_since"]) == ("2025-03-04T10:00:00", None)
    shop.unit.down = False
    assert run(shop, till).ok


def test_status_warns_of_a_locked_unit_and_maintain_leaves_it_alone(shop, clock):
    till, asked = shop.till(), []

    def refuse(data):
        asked.append(data)
        raise rksv.CredentialsError("wrong PIN")

    shop.unit.sign = refuse
    for _ in range(2):
        with Register.open("shop.db", signer=shop.unit, clock=clock) as other, pytest.raises(rksv.CredentialsError):
            other.sign(COFFEE)
    clock.set("2025-04-01T03:00:00")
    assert [each.what for each in run(shop, till).registers[0].warnings] == ["unit-locked"]
    assert till.status().to_dict()["signer"]["locked"] and len(asked) == 2


@pytest.mark.parametrize("arguments", [{"registers": ["B"]}, {"folder": 7}, {"folder": ""}, {"client": "yes"}])
def test_bad_arguments_do_nothing(shop, arguments):
    till = shop.till()
    with pytest.raises(InputError):
        maintain("shop.db", **arguments)
    assert till.status().receipts == 1


def test_the_command(shop, cli, clock, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: clock.instant)
    for name in "AB":
        assert "before the first sale" in cli("init", name).stderr
    assert "before the first sale" in cli("status", "--register", "A").stdout
    assert "[check-start]" in cli("maintain", status=1).stdout
    assert "--participant" in cli("maintain", "--production", status=2).stderr
    for name in ("url", "participant", "user", "pin", "maker"):
        monkeypatch.setenv(f"RKSV_FINANZONLINE_{name.upper()}", getattr(shop.service, name))
    (result,) = cli("maintain", "--register", "B", "--json").lines
    assert [(each["register"], len(each["reports"])) for each in result["registers"]] == [("B", 3)]
    assert shop.service.sent("vda_id") == [shop.service.sent("beleg")[0].split("_")[1].removeprefix("R1-")] == ["AT9"]
    shop.service.fail("maintenance")
    assert "error: A: " in cli("maintain", status=3).stderr
    shop.service.recover()
    clock.set("2025-04-01T03:00:00")
    assert "[export]" in cli("maintain", status=1).stdout
    assert "dep-A-2025-Q1.json" in cli("maintain", "--folder", "archive").stdout
    rksv.signers.SoftwareSigner().save("key.pem")
    old = cli("status", "--register", "A", "--json").lines[0]["signer"]["serial"]
    assert "still has" in cli("finanzonline", "deregister-unit", old, "--register", "A", status=2).stderr
    cli("signer", "set", "software:key.pem", "--register", "A")
    assert "deregister-unit" in cli("maintain", status=1).stdout
    cli("finanzonline", "deregister-unit", old, "--register", "A")
    cli("maintain")
