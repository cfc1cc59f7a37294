"""Where a report could fail our own receipts, or a duty could drop out of sight."""

import time
from datetime import date
from pathlib import Path

import pytest
from portal import COFFEE, Shop, certified, due, run

from rksv import InputError, UnavailableError, finanzonline

UP, DOWN = "IN_BETRIEB", "AUSFALL"


@pytest.fixture
def shop(enter, clock):
    return Shop(enter, clock)


@pytest.fixture
def access(shop, clock, monkeypatch):
    monkeypatch.setattr(time, "time", lambda: clock.instant)
    for name in ("url", "participant", "user", "pin", "maker"):
        monkeypatch.setenv(f"RKSV_FINANZONLINE_{name.upper()}", getattr(shop.service, name))


def at(clock, time):
    clock.set(f"2025-{time}:00")


def reported_outage(shop, clock):
    till = shop.till()
    at(clock, "03-04T09:00")
    till.sign(COFFEE, outage="force")
    at(clock, "03-07T03:00")
    assert shop.left(till) == {}
    at(clock, "03-07T09:00")
    return till


def test_the_receipts_at_both_edges_of_an_outage_pass(shop, clock):
    till = shop.till()
    at(clock, "03-04T09:00")
    before = till.sign(COFFEE)
    till.sign(COFFEE, outage="force")
    at(clock, "03-07T09:00")
    after = till.sign(COFFEE)
    assert shop.left(till) == {}
    assert [shop.client.check_receipt(each.code).code for each in (before, after)] == ["0", "0"]


def test_the_receipt_that_ends_another_stores_later_outage_passes(shop, clock):
    till, other = shop.till(), shop.till("B", "other.db")
    for day, each, outage in ((4, till, "force"), (8, till, "allow"), (10, other, "force")):
        at(clock, f"03-{day:02}T10:00")
        each.sign(COFFEE, outage=outage)
    at(clock, "03-13T10:00")
    shop.sync(other)
    sale = till.sign(COFFEE)
    assert shop.left(till) == {} and shop.client.check_receipt(sale.code).code == "0"


@pytest.mark.parametrize("spare_unit", [False, True])
def test_a_new_till_waits_for_the_end_of_its_units_outage(shop, clock, spare_unit):
    if spare_unit:
        shop.till("C", unit=certified(0xA2))
    old = reported_outage(shop, clock)
    new = shop.till("B", enrolled=False)
    for _ in range(3):
        error = next(each.error for each in shop.sync(new) if each.error)
        assert isinstance(error, UnavailableError) and "must report its end" in str(error)
    assert (shop.left(old), shop.left(new)) == ({}, {})


def test_a_start_receipt_that_failed_is_sent_again_only_on_request(shop, clock):
    shop.till("A", "other.db")
    at(clock, "03-04T09:00")
    shop.client.report_unit_outage("a1", clock())
    till = shop.till("B", enrolled=False)
    clock.advance(hours=1)
    shop.client.recommission_unit("a1", clock())
    for _ in range(3):
        result = run(shop, till)
        clock.advance(days=1)
    (duty,) = result.registers[0].due
    assert duty.manual and "new id" in duty.hint and "STATE_SIGDEVICE" in duty.hint and not result.registers[0].errors
    assert shop.service.sent("beleg").count(till.start_receipt.code) == 1
    finanzonline.enrol(till, shop.client, device="card")
    assert shop.service.sent("beleg").count(till.start_receipt.code) == 2


@pytest.mark.parametrize(("closed", "owed"), [("2026-01-03", ["2025"]), ("2025-12-30", [])])
def test_closing_unsigned_does_not_hide_last_years_annual_receipt(shop, clock, closed, owed):
    till = shop.till()
    at(clock, "12-20T09:00")
    till.sign(COFFEE)
    clock.set(f"{closed}T10:00:00")
    till.zero("closing", outage="force")
    clock.set("2026-01-04T03:00:00")
    assert shop.left(till) == {}
    shown = [(each.subject, each.by, each.manual) for each in due(till, "check-annual")]
    assert shown == [(year, date(2026, 2, 15), True) for year in owed]
    for year in owed:
        finanzonline.confirm(till, "check-annual", year, production=True)
    assert due(till, "check-annual") == []


def test_a_failure_of_the_till_never_covers_its_own_receipts(shop, clock):
    till, sales = shop.till(), []
    for day in (4, 8, 9):
        at(clock, f"03-{day:02}T09:00")
        sales.append(till.sign(COFFEE))
    for until in (None, "2025-03-08T09:00:01"):
        with pytest.raises(InputError, match="receipt '2' at 2025-03-08T09:00:00"):
            finanzonline.till_failed(till, "2025-03-04T09:00", until=until)
    with pytest.raises(InputError, match="before the failure began"):
        finanzonline.till_failed(till, "2025-03-04T09:00", until="2025-03-04T08:00")
    assert till.status().warnings == () and due(till) == []
    for _ in range(2):
        finanzonline.till_failed(till, "2025-03-04T09:00", until="2025-03-08T09:00")
    assert shop.left(till) == {}
    assert shop.service.time_line("kasse A")[2:] == [("03-04 09:00:01", DOWN), ("03-08 08:59:59", UP)]
    assert {shop.client.check_receipt(each.code).code for each in sales} == {"0"}


def test_a_failure_of_the_till_ends_with_its_next_receipt(shop, clock):
    till = shop.till()
    at(clock, "03-04T09:00")
    finanzonline.till_failed(till, clock())
    at(clock, "03-08T09:00")
    sale = till.sign(COFFEE)
    at(clock, "03-09T09:00")
    with pytest.raises(InputError, match="receipt '1' at 2025-03-08T09:00:00"):
        finanzonline.till_repaired(till, "2025-03-08T10:00")
    finanzonline.till_repaired(till)
    assert shop.left(till) == {} and shop.client.check_receipt(sale.code).code == "0"


def test_an_annual_receipt_in_the_second_of_the_reported_repair_passes(shop, clock):
    till = shop.till()
    at(clock, "12-28T09:00")
    finanzonline.till_failed(till, clock())
    clock.set("2026-01-05T09:00:00")
    waiting = due(till, "annual-receipt", "check-annual")
    assert len(waiting) == 2 and all("repaired" in each.message + each.hint for each in waiting)
    finanzonline.till_repaired(till)
    assert shop.left(till) == {}
    assert "annual receipt for 2025 comes" in due(till, "annual-receipt")[0].message
    result = run(shop, till)
    assert result.ok and [each.kind for each in result.registers[0].receipts] == ["annual"]


@pytest.mark.parametrize(("reason", "sold", "code"), [("lost", 0, "7"), ("fault", 0, "7"), ("fault", 1, "6")])
def test_a_till_that_never_worked_again_does_not_end_as_planned(shop, clock, reason, sold, code):
    till = shop.till()
    finanzonline.till_failed(till, clock(), reason=reason)
    clock.advance(days=1)
    till.sign_many([COFFEE] * sold)
    clock.advance(days=1)
    till.zero("closing")
    assert shop.left(till) == {} and shop.service.sent("begruendung")[-1] == code


@pytest.mark.parametrize("daily", [True, False])
@pytest.mark.parametrize(("last_day", "decisions"), [(7, 0), (15, 1)])
def test_a_till_that_stays_cut_off_after_its_unit_is_back(shop, clock, daily, last_day, decisions):
    cut_off, working = shop.till("A"), shop.till("B")
    for day in range(4, last_day + 2):
        at(clock, f"03-{day:02}T09:00")
        working.sign(COFFEE, outage="force" if day < 7 else "allow")
        clock.advance(hours=1)
        cut_off.sign(COFFEE, outage="force" if day <= last_day else "allow")
        if daily or day > last_day:
            shop.sync(cut_off), shop.sync(working)
    assert [(each.what, each.manual) for each in due(cut_off)] == [("outage-start", True)] * decisions
    assert [status for _, status in shop.service.time_line("se 161")] == [UP, DOWN, UP]
    for each in due(cut_off):
        assert "the register B signed with it at 2025-03-07T09:00:00" in each.message
        finanzonline.confirm(cut_off, "outage-start", production=True)
    assert due(cut_off) == due(working) == []


def test_a_folder_whose_parent_is_missing_is_not_made(shop, clock):
    till = shop.till()
    at(clock, "04-01T03:00")
    result = run(shop, till, folder="usb/rksv")
    (each,) = result.registers
    assert "mounted" in str(result.errors[0]) and not Path("usb").exists()
    assert ([r.kind for r in each.receipts], [d.what for d in each.due]) == (["monthly"], ["export"])
    Path("usb").mkdir()
    assert run(shop, till, folder="usb/rksv/").ok


def test_the_outcome_and_the_log_tell_what_stands(shop, clock, cli):
    till, other = shop.till(enrolled=False), shop.till("B", "other.db", enrolled=False)
    at(clock, "03-03T09:00")
    for each in (till, other):
        each.sign(COFFEE, outage="force")
    at(clock, "03-06T03:00")
    finanzonline.enrol(till, shop.client, device="card")
    assert "reported for 2025-03-06T03:00:00" in shop.sync(till)[-1].due.message
    (settled,) = (each for each in shop.sync(other) if each.due.what == "outage-start")
    assert "status query: failed since 2025-03-06T03:00:00" in settled.due.message
    lines = [line for line in cli("finanzonline", "log", "--store", "shop.db").stdout.splitlines() if "outage" in line]
    expected = ["sent  for 2025-03-03T09:00:00", "(code B5)", "sent  for 2025-03-06T03:00:00", "done  accepted"]
    assert all(text in line for text, line in zip(expected, lines, strict=True))
    assert finanzonline.log(other)[-1]["detail"] == "status query: failed since 2025-03-06T03:00:00"


def test_an_export_that_cannot_count_yet_says_why(shop, clock):
    till = shop.till()
    shop.unit.down = True
    at(clock, "04-01T03:00")
    (export,) = (each for each in run(shop, till).registers[0].due if each.what == "export")
    assert "until the monthly receipt for 2025-03" in export.hint


def test_maintain_says_why_it_makes_no_stand_in(shop, clock):
    till = shop.till()
    shop.client.decommission_unit("a1")
    clock.set("2026-01-01T03:00:00")
    assert "the unit a1 is unknown or deregistered" in " ".join(map(str, run(shop, till).registers[0].errors))


def test_the_commands_say_what_to_keep_and_what_stays_due(access, cli, clock, monkeypatch):
    cli("init", "A")
    cli("finanzonline", "enrol")
    at(clock, "04-01T03:00")
    monkeypatch.delenv("RKSV_FINANZONLINE_PIN")
    result = cli("maintain", status=3)
    assert "made the monthly receipt N-2" in result.stdout and "PIN" in result.stderr
    assert "[export]" in cli("export", "-o", "part.json", "--from", "2025-04-01").stderr
    assert "[export]" not in cli("export", "-o", "whole.json").stderr
    monkeypatch.setenv("RKSV_FINANZONLINE_PIN", "simulated-pin")
    clock.set("2026-01-01T03:00:00")
    assert "Print and keep it: `rksv show N-2" in cli("maintain", "--folder", "archive").stdout
    times = ("--since", "2025-05-01T10:00", "--until", "2025-05-09T10:00")
    assert "has worked again since 2025-05-09T10:00:00" in cli("finanzonline", "till-failed", *times).stdout
