import select
import socket
import subprocess
import sys
import threading
import traceback
from contextlib import suppress

import pytest

from rksv import Register, RksvError, Sale, StoreError
from support import free_port, postgres, start
from support.checks import assert_sound
from support.crashing import assert_resumes


class Proxy:
    """Cuts the connection at the next commit, before or after the server has seen it."""

    def __init__(self, port):
        self.cut = None
        self.then_down = self.down = False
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
        "postgresq://till:hunter2@127.0.0.1:{port}/postgres",
        "host=127.0.0.1 password=hunter2",
    ],
)
def test_passwords_stay_out_of_messages(server, url):
    with pytest.raises(RksvError) as caught:
        Register.open(url.format(port=server.port, closed=free_port()))
    assert "ter2" not in "".join(traceback.format_exception(caught.value))
