import os
import random
import select
import signal
import socket
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest

import rksv
from rksv import Register, RksvError, Sale, StoreError
from rksv.stores import holding
from support import free_port, postgres, start
from support.checks import assert_sound
from support.crashing import assert_resumes, interrupt_sales, restart_under_sales
from support.databases import execute
from support.till import Till


class Proxy:
    """Cuts the connection at the next commit, before or after the server has seen it, or falls silent."""

    def __init__(self, port):
        self.cut = None
        self.then_down = self.down = self.silent = False
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self._accept, args=(port,), daemon=True).start()

    def _accept(self, port):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._relay, args=(self.listener.accept()[0], port), daemon=True).start()

    def _relay(self, client, port):
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", port)) as server:
            while not self.down:
                source = select.select([client, server], [], [])[0][0]
                if not (data := source.recv(65536)):
                    return
                if self.cut and b"COMMIT\0" in data:
                    if self.cut == "after":
                        server.sendall(data)
                        server.recv(65536)
                    self.cut, self.down = None, self.then_down
                    return
                if not self.silent:
                    (server if source is client else client).sendall(data)


@pytest.mark.parametrize(("cut", "then_down"), [("after", False), ("after", True), ("before", False)])
def test_a_lost_commit_and_a_retry_give_one_receipt(server, cut, then_down):
    url, proxy = server.new_database(), Proxy(server.port)
    sale = Sale(normal="1", reference="order-1")
    with proxy.listener, Register.create(url.replace(f":{server.port}/", f":{proxy.port}/"), "K") as register:
        proxy.cut, proxy.then_down = cut, then_down
        if (cut, then_down) == ("after", False):
            assert not register.sign(sale).replayed
        else:
            with pytest.raises(StoreError, match="retry with the same reference"):
                register.sign(sale)
        proxy.down = False
        assert register.sign(sale).replayed == (cut == "after")
    assert len(assert_sound(url)) == 1


def test_the_server_stops_in_mid_batch(server, sales):
    url = server.new_database()
    with Register.create(url, "K") as idle, start("sign", sales, "--store", url, "--json") as process:
        shown = process.stdout.readline()
        server.stop()
        try:
            shown += process.stdout.read()
            complaint = process.stderr.read()
        finally:
            server.start()
        assert idle.status().receipts > 1
    assert process.returncode == 4
    assert "Traceback" not in complaint and postgres.PASSWORD not in complaint
    assert_resumes(url, sales, shown)


def test_a_silent_network_ends_a_sale_and_the_next_one_works(server, monkeypatch):
    url, proxy = server.new_database(), Proxy(server.port)
    with proxy.listener, Register.create(url.replace(f":{server.port}/", f":{proxy.port}/"), "K") as register:
        with monkeypatch.context() as short, pytest.raises(StoreError, match="in time"):
            short.setattr(holding, "WAIT_SECONDS", 1.0)
            proxy.silent = True
            register.sign(Sale(normal="1", reference="a"))
        proxy.silent = False
        assert not register.sign(Sale(normal="1", reference="a")).replayed


FREEZING = """
import signal
from rksv.signers import SoftwareSigner
from rksv.stores import holding
holding.WAIT_SECONDS, sign = 4.0, SoftwareSigner.sign
def freeze_once(self, data):
    SoftwareSigner.sign = sign
    os.kill(os.getpid(), signal.SIGSTOP)
    return sign(self, data)
SoftwareSigner.sign = freeze_once
"""


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("through", ["server", "bouncer"])
def test_a_frozen_till_loses_its_turn_and_then_its_receipt(request, through):
    url = request.getfixturevalue(through).new_database()
    with Register.create(url, "K") as other, Till(url, setup=FREEZING) as frozen:
        frozen.send("sell('frozen')")
        os.waitpid(frozen.process.pid, os.WUNTRACED)
        assert other.sign(Sale(normal="1")).number == "1"
        frozen.process.send_signal(signal.SIGCONT)
        assert frozen.answer()["error"] == "TurnLost"
        frozen.sell(1)
    assert [each.reference for each in assert_sound(url)] == [None, "till-0"]


def test_three_hundred_registers_sell_on_a_default_server(server, enter):
    url = server.new_database()
    assert execute(url, "SHOW max_connections") == [("100",)]
    registers = [enter(Register.create(url, f"K{index}")) for index in range(300)]
    with ThreadPoolExecutor(300) as pool:
        assert {each.number for each in pool.map(lambda register: register.sign(Sale(normal="1")), registers)} == {"1"}


def test_every_sale_succeeds_behind_pgbouncer(bouncer, enter):
    url = bouncer.new_database()
    for index in range(4):
        Register.create(url, f"K{index}").close()
    tills = [enter(Register.open(f"{url}?application_name=till{index}", f"K{index % 4}")) for index in range(16)]
    with ThreadPoolExecutor(16) as pool:
        list(pool.map(lambda till: [till.sign(Sale(normal="1")) for _ in range(20)], tills))
    assert rksv.backup(url, bouncer.new_database()) == {f"K{index}": 81 for index in range(4)}
    assert len(assert_sound(url, "K3")) == 80


@pytest.mark.parametrize(("through", "ended"), [("server", "server"), ("bouncer", "server"), ("bouncer", "bouncer")])
def test_an_abrupt_end_of_the_server_or_pgbouncer_loses_nothing(request, through, ended):
    url = request.getfixturevalue(through).new_database()
    result = restart_under_sales(url, request.getfixturevalue(ended), 3, random.Random(1))
    assert (result.lost, result.doubled) == (0, 0) and result.sales >= 9


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_signals_behind_pgbouncer_lose_nothing(bouncer):
    result = interrupt_sales(bouncer.new_database(), 100, random.Random(1))
    assert (result.lost, result.doubled) == (0, 0) and result.sales >= 50


TILLS = """
import sys, rksv
url, part = sys.argv[1], int(sys.argv[2])
for index in range(part, 50, 5):
    rksv.Register.create(url, f"K{index}").close()
print(flush=True)
sys.stdin.readline()
for index in range(50):
    with rksv.Register.open(url, f"K{index}") as register:
        register.sign_many([rksv.Sale(normal="1.50")] * 4)
"""


def test_fifty_registers_from_five_processes(server, enter):
    url, pipe = server.new_database(), subprocess.PIPE
    tills = [
        enter(subprocess.Popen([sys.executable, "-c", TILLS, url, str(part)], stdin=pipe, stdout=pipe))
        for part in range(5)
    ]
    for till in tills:
        till.stdout.readline()
    for till in tills:
        till.stdin.close()
    assert [till.wait() for till in tills] == [0] * 5
    assert [len(assert_sound(url, f"K{index}")) for index in range(50)] == [20] * 50


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://till:hunter2@127.0.0.1:{port}/postgres",
        "postgresql://till@127.0.0.1:{closed}/postgres?password=hunter2",
        "postgresql://till:hun%ter2@127.0.0.1:{port}/postgres",
        "postgresql://till:x@hunter2@127.0.0.1:{port}/postgres",
        "postgresql://till:hunter2/x@127.0.0.1:{port}/postgres",
        "postgres:/till:hunter2@127.0.0.1:{port}/postgres",
        "postgresql:till:hunter2@127.0.0.1:{port}/postgres",
        "jdbc:postgresql://127.0.0.1:{port}/postgres?password=hunter2",
        "postgresql+psycopg://till:hunter2@127.0.0.1:{port}/postgres",
        "postgresq://till:hunter2@127.0.0.1:{port}/postgres",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_passwords_stay_out_of_messages(server, url):
    url = url.format(port=server.port, closed=free_port())
    Register.create("shop.db", "K").close()
    for attempt in (Register.open, lambda url: Register.open(Path(url)), partial(rksv.backup, "shop.db")):
        with pytest.raises(RksvError) as caught:
            attempt(url)
        assert "ter2" not in "".join(traceback.format_exception(caught.value))
