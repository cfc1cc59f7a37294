"""Maintenance runs once a day, however many instances there are."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from datetime import datetime, timedelta
from pathlib import Path

import pytest

from rksv import Register
from rksv.cli.serve import _maintenance
from rksv.serve import daily
from rksv.serve.registers import Registers
from rksv.stores import open_store
from rksv.testing import FinanzOnlineSimulator
from support import VIENNA
from support.serving import Instance, Till, new_token, until


@pytest.fixture
def instance(store, clock, enter):
    Register.create(store, "KASSE-1", clock=clock).close()
    return lambda job: daily.Daily(enter(closing(open_store(store))), job, lambda: clock.instant)


def test_each_day_has_one_run_among_all_instances(instance, clock):
    runs = []
    instances = [instance(lambda: runs.append(clock().day) or True) for _ in range(6)]
    with ThreadPoolExecutor(6) as pool:
        for time in ("03T08:00:00", "03T23:59:59", "04T00:00:00", "03T23:59:58", "04T12:00:00", "06T12:00:00"):
            clock.set(f"2025-03-{time}")
            list(pool.map(daily.Daily.run_if_due, instances))
    assert runs == [3, 4, 6]


def test_a_failed_run_is_repeated_after_an_hour_and_a_wrong_clock_ends_nothing(instance, clock):
    outcomes = [True, True, False]
    job = instance(outcomes.pop)
    clock.set("2030-01-01T08:00:00")
    for minutes, left in [(0, 2), (59, 2), (2, 1), (61, 1), (-2_000_000, 0)]:
        clock.advance(minutes=minutes)
        job.run_if_due()
        assert len(outcomes) == left


@pytest.mark.parametrize("first", ["dies", "lives", "is stopped"])
def test_another_instance_takes_over_only_a_run_that_nobody_looks_after(instance, clock, monkeypatch, store, first):
    begun, released, runs = threading.Event(), threading.Event(), []
    if first == "lives":
        monkeypatch.setattr(daily, "_LOOK_SECONDS", 0.01)
    slow, other = instance(lambda: begun.set() or released.wait(60)), instance(lambda: runs.append(1) or True)
    with ThreadPoolExecutor(1) as pool, closing(open_store(store)) as opened:
        try:
            pool.submit(slow.run_if_due)
            assert begun.wait(60)
            claim = opened.values("service")
            other.run_if_due()
            assert runs == []
            if first == "is stopped":
                slow.stop(0)
            else:
                clock.advance(minutes=11)
            until(lambda: first != "lives" or opened.values("service") != claim)
            other.run_if_due()
            assert len(runs) == (first != "lives")
        finally:
            released.set()


def test_given_a_folder_one_of_two_instances_does_what_is_due(enter, monkeypatch):
    Register.create("shop.db", "KASSE-1", at=datetime.now(VIENNA) - timedelta(100)).close()
    portal = enter(FinanzOnlineSimulator())
    for name in ("participant", "user", "pin", "maker", "url"):
        monkeypatch.setenv(f"RKSV_FINANZONLINE_{name.upper()}", getattr(portal, name))
    token, folders = new_token("shop.db"), [Path("one"), Path("other")]
    instances = [enter(Instance("shop.db", "--folder", folder)) for folder in folders]
    with closing(open_store("shop.db")) as opened:
        until(lambda: json.loads(opened.value("service", "maintenance") or '[""]')[0])
    assert sorted(any(folder.iterdir()) for folder in folders) == [False, True]
    status = Till(instances[1].url, token).get()
    assert status["last_receipt"]["kind"] in ("monthly", "annual") and portal.requests
    assert {"monthly-receipt", "export", "register-till"}.isdisjoint(each["what"] for each in status["due"])
    assert portal.pin not in instances[0].log + instances[1].log


@pytest.mark.parametrize(("pin", "logins"), [(FinanzOnlineSimulator.pin, 2), ("wrong-pin", 1)])
def test_a_pin_that_finanzonline_has_refused_is_not_sent_day_after_day(shop, enter, monkeypatch, caplog, pin, logins):
    portal = enter(FinanzOnlineSimulator())
    monkeypatch.setenv("RKSV_FINANZONLINE_PIN", pin)
    settings = {name: getattr(portal, name) for name in ("participant", "user", "maker", "url")}
    registers = enter(closing(Registers(shop, 10)))
    job = _maintenance(registers, "archive", False, None, settings)._job
    for day in range(2):
        Register.create(shop, f"NEU-{day}").close()
        caplog.clear()
        assert job()
        assert ("FinanzOnline login" in caplog.text) == (pin != portal.pin)
    assert sum(pin.encode() in each.body for each in portal.requests) == logins


def test_a_folder_is_made_only_at_the_start_and_not_in_silence(shop, enter, capsys, caplog):
    registers = enter(closing(Registers(shop, 10)))
    settings = dict.fromkeys(("participant", "user", "maker", "url"))
    job = _maintenance(registers, "medium/rksv", False, None, settings)._job
    assert "medium/rksv did not exist" in capsys.readouterr().err
    Path("medium").rename("unmounted")
    assert not job() and not Path("medium").exists() and "medium/rksv is gone" in caplog.text
    with Register.open(shop, "KASSE-1") as register:
        assert "monthly-receipt" not in [each.what for each in register.status().due]
    Path("unmounted").rename("medium")
    assert job() and Path("medium/rksv/backup.db").exists()
    capsys.readouterr()
    _maintenance(registers, "medium/rksv", False, None, settings)
    assert capsys.readouterr().err == ""
