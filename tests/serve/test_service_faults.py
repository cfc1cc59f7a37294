"""Faults are never the till's, limits refuse at once, and one register's trouble stays its own."""

import base64
import socket
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import requests

from rksv import InputError, Register, StoreError
from rksv.serve import limits
from rksv.signers import SoftwareSigner
from rksv.testing import ATrustOnlineSimulator
from support.checks import assert_sound
from support.serving import in_thread, new_token, until


def sent_raw(till, method, path, headers=""):
    address = urlsplit(till.url)
    connection = socket.create_connection((address.hostname, address.port), 60)
    head = f"{method} /v1/registers/KASSE-1/{path} HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {till.token}\r\n"
    connection.sendall(f"{head}{headers}\r\n".encode())
    return connection


@pytest.fixture
def hanging(monkeypatch):
    """The signer of every register but KASSE-2 hangs until this is set. ``asked`` counts those that do."""
    released, sign = threading.Event(), SoftwareSigner.sign
    released.asked = []

    def hang(self, data):
        if b"_KASSE-2_" not in base64.urlsafe_b64decode(data.split(b".")[1] + b"=="):
            released.asked.append(data)
            released.wait(90)
        return sign(self, data)

    released.begin = lambda: monkeypatch.setattr(SoftwareSigner, "sign", hang)
    yield released
    released.set()


def test_a_flood_on_a_hanging_signer_is_refused_and_stalls_nothing_else(till, shop, hanging):
    hanging.begin()
    flood = limits.WAITING + 1 + 10
    with ThreadPoolExecutor(flood) as pool:
        try:
            sales = [pool.submit(till.sell, f"r{count}", None) for count in range(flood)]
            until(lambda: sum(each.done() for each in sales) == 10)
            assert {each.result()["code"] for each in sales if each.done()} == {"busy"}
            assert till.ask("POST", "sales", 503, json={"number": 1, "normal": 1}).headers["Retry-After"] == "5"
            till.sell("bad", 400, normal="x")
            till.at("KASSE-2").sell("a")
            for path in ("", "receipts", "totals", "export", "/", "/v1/registers", "/health"):
                till.ask("GET", path, 200)
            assert sum(each.done() for each in sales) == 10
        finally:
            hanging.set()
    assert len(assert_sound(shop, "KASSE-1")) == limits.WAITING + 1


def test_many_hanging_signers_leave_room_for_another_register(store, clock, hanging, monkeypatch):
    monkeypatch.setenv("RKSV_POOL_SIZE", "60")
    names = [f"H{count}" for count in range(45)]
    for name in (*names, "KASSE-2"):
        Register.create(store, name, clock=clock).close()
    hanging.begin()
    with in_thread(store, clock) as till, ThreadPoolExecutor(len(names)) as pool:
        try:
            sales = [pool.submit(till.at(name).sell, "a") for name in names]
            until(lambda: len(hanging.asked) == len(names), 30)
            till.at("KASSE-2").sell("a")
            assert not any(each.done() for each in sales)
        finally:
            hanging.set()
        assert all(each.result()["signed"] for each in sales)


def test_a_request_waits_only_so_long_and_not_for_a_service_that_stops(till, hanging, monkeypatch):
    hanging.begin()
    with ThreadPoolExecutor(2) as pool:
        try:
            running = pool.submit(till.sell, "running")
            until(lambda: hanging.asked)
            waiting = pool.submit(till.sell, "waiting", 503)
            until(lambda: till.service.signing._queues["KASSE-1"].requests == 2)
            monkeypatch.setattr(limits, "WAIT_SECONDS", 0.05)
            assert till.sell("late", 503)["code"] == "busy"
            till.service.stop()
        finally:
            hanging.set()
        assert running.result()["signed"] and waiting.result()["code"] == "stopping"


def test_a_sale_that_waits_is_not_signed_once_its_token_is_revoked(till, shop, cli, hanging):
    bar = till.at(token=new_token(shop, "bar"))
    hanging.begin()
    with ThreadPoolExecutor(2) as pool:
        try:
            running = pool.submit(till.sell, "running")
            until(lambda: hanging.asked)
            waiting = pool.submit(bar.sell, "waiting", 401)
            until(lambda: till.service.signing._queues["KASSE-1"].requests == 2)
            cli("token", "revoke", "bar", "--store", shop)
        finally:
            hanging.set()
        assert running.result()["signed"] and waiting.result()["code"] == "unauthorized"


def test_a_body_that_is_too_large_deep_or_slow_is_refused(till, monkeypatch):
    sale = b'{"reference": "[[[[[[[[[\\"{{{{{{{{{", "normal": "1.00"}'
    till.ask("POST", "sales", 201, data=sale.ljust(2**20))
    assert till.ask("POST", "sales", 413, data=sale.ljust(2**20 + 1)).json()["code"] == "too-large"
    till.ask("POST", "sales", 413, data=iter([b" " * 2**16] * 17))
    with sent_raw(till, "POST", "sales", "Content-Length: 9000000000\r\n") as connection:
        assert connection.recv(12) == b"HTTP/1.1 413"
    for path in ("sales", "cancellations", "zero-receipts"):
        assert "8 levels" in till.ask("POST", path, 400, data="[" * 500_000).json()["detail"]
    till.ask("POST", "sales", 400, data='"' + '\\"' * 500_000)
    monkeypatch.setattr(limits, "BODY_SECONDS", 0.05)
    with sent_raw(till, "POST", "sales", "Content-Length: 10\r\n") as connection:
        assert connection.recv(12) == b"HTTP/1.1 503"


def test_each_register_has_its_own_secret_and_its_signers_faults_are_503(shop, enter, monkeypatch, caplog):
    simulators = {}
    for name in ("A", "B"):
        simulators[name] = online = enter(ATrustOnlineSimulator(password=f"pass-{name}-word"))
        monkeypatch.setenv(f"SECRET_{name}", online.secret)
        Register.create(shop, name, signer=f"{online.uri}&secret-env=SECRET_{name}").close()
    with in_thread(shop) as till:
        assert till.at("A").sell("a")["signed"] and till.at("B").sell("a")["signed"]
        simulators["A"].fail("refuse")
        assert till.at("A").sell("b", 503, outage="refuse")["code"] == "signer"
        assert till.at("A").post("zero-receipts", 503, reference="z")["code"] == "signer"
        assert not till.at("A").sell("b")["signed"]
    for secret in ("", "wrong-pass-word"):
        monkeypatch.setenv("SECRET_B", secret)
        with in_thread(shop) as till:
            problem = till.at("B").sell("b", 503)
            assert problem["code"] == "credentials" and "pass-word" not in problem["detail"]
    assert "register B" in caplog.text and "-word" not in caplog.text


def test_a_signer_that_is_set_up_wrongly_is_not_the_tills_fault(till, shop, clock):
    SoftwareSigner().save("key.pem")
    Register.create(shop, "K", signer="software:key.pem", clock=clock).close()
    Path("key.pem").write_text("no key")
    assert till.at("K").sell("a", 503, outage="refuse")["code"] in ("signer", "credentials")


@pytest.mark.parametrize("time", ["2025-03-01T08:00:00", "2031-01-01T08:00:00", "1999-01-01T08:00:00"])
def test_a_wrong_clock_is_not_the_tills_fault(till, clock, time):
    clock.set(time)
    assert till.sell("a", 503)["code"] == "clock"


@pytest.mark.parametrize(
    ("here", "given"),
    [
        ("2025-01-22T08:00:00", "2025-01-22T08:00:00"),  # the last receipt was made by a clock that was ahead
        ("2025-03-03T08:00:00", "2025-03-03T07:59:58"),
        ("2025-03-03T08:00:00", "2025-03-03T08:00:50"),
        ("2025-03-03T08:00:00", "1970-01-01T00:02:00Z"),
        ("2025-03-30T04:00:00", "2025-03-30T02:30:00"),
    ],
)
def test_a_clock_fault_drops_no_sale_that_has_a_time(till, clock, here, given):
    till.sell("first")
    clock.set(here)
    for problem in (
        till.sell("a", 503, time=given),
        till.post("cancellations", 503, receipt="1", time=given),
        till.post("zero-receipts", 503, reference="z", time=given),
    ):
        assert problem["code"] == "clock" and given[:19] in problem["detail"]
    clock.set("2025-03-30T04:00:00")
    assert till.sell("a")["number"] == "2"


def test_a_damaged_register_is_503_and_the_others_are_still_shown(till, shop, caplog):
    with closing(sqlite3.connect(shop)) as database, database:
        database.execute("UPDATE rksv_registers SET state = '{}' WHERE id = 'KASSE-1'")
    for problem in (till.sell("a", 503), till.get(status=503), till.get("export", 503)):
        assert problem["code"] == "store" and "shop.db" not in problem["detail"]
    listed = till.get("/v1/registers")
    assert ([each["register"] for each in listed["registers"]], listed["unreadable"]) == (["KASSE-2"], ["KASSE-1"])
    assert "Nicht lesbar" in till.ask("GET", "/", 200).text and "shop.db" in caplog.text


def test_the_service_outlives_its_database(caplog):
    from support import postgres

    if not postgres.binaries():
        pytest.skip("PostgreSQL is not installed")
    with postgres.Server() as database:
        Register.create(store := database.new_database(), "KASSE-1").close()
        with in_thread(store) as till:
            till.sell("a")
            database.stop()
            try:
                with ThreadPoolExecutor(2) as pool:
                    asked = [pool.submit(till.sell, "b", 503), pool.submit(till.get, "/health", 503)]
                assert [each.result()["code"] for each in asked] == ["store", "store"]
            finally:
                database.start()
            assert until(lambda: till.sell("b", None).get("number")) == "2"
    assert postgres.PASSWORD not in caplog.text


def test_a_bug_is_a_500_whose_message_goes_nowhere(till, monkeypatch, caplog):
    def fail(*_, **__):
        raise KeyError("-".join(["hidden", "pin"]))

    monkeypatch.setattr(Register, "sign", fail)
    assert "hidden-pin" not in str(till.sell("a", 500))
    assert "unexpected KeyError" in caplog.text and "hidden-pin" not in caplog.text


def test_an_export_that_fails_part_way_does_not_look_whole(till, monkeypatch):
    def fail(self, file, **_):
        file.write(b" " * 200_000)
        raise StoreError("the disk is gone")

    monkeypatch.setattr(Register, "export", fail)
    with pytest.raises(requests.exceptions.ChunkedEncodingError):
        till.ask("GET", "export")


def test_an_export_is_cut_off_if_its_client_stops_reading(till, monkeypatch):
    ended = threading.Event()

    def endless(self, file, **_):
        try:
            while True:
                file.write(b" " * 2**16)
        finally:
            ended.set()

    monkeypatch.setattr(Register, "export", endless)
    monkeypatch.setattr(limits, "SEND_SECONDS", 0.2)
    with sent_raw(till, "GET", "export") as stalled, stalled.makefile("rb") as answer:
        assert ended.wait(60)
        assert not answer.read().endswith(b"0\r\n\r\n")


def test_a_fault_in_making_the_export_is_not_the_clients(till, monkeypatch, caplog):
    def refuse(self, file, **_):
        raise InputError("the file is closed")

    monkeypatch.setattr(Register, "export", refuse)
    assert till.get("export", 500)["code"] == "internal" and "refuse" in caplog.text


def test_an_export_keeps_pace_with_its_client_and_ends_with_it(till, monkeypatch):
    written, ended = [], []

    def endless(self, file, **_):
        try:
            while len(written) < 10_000:
                written.append(file.write(b" " * 2**16))
        finally:
            ended.append(len(written))

    monkeypatch.setattr(Register, "export", endless)
    with sent_raw(till, "GET", "export") as one, sent_raw(till, "GET", "export") as other:
        assert one.recv(12) == other.recv(12) == b"HTTP/1.1 200"
        assert till.get("export", 503)["code"] == "busy"
        till.sell("a")
        assert till.get("totals")["total"] == "1.00"
    until(lambda: len(ended) == 2)
    assert max(ended) < 1000
