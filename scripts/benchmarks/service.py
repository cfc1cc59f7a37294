#!/usr/bin/env python
"""What the HTTP service adds to a sale, how slow signers overlap, and what 1,000 registers take. Needs Linux.

Usage: scripts/benchmarks/service.py [--quick]
"""

import http.client
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import count
from pathlib import Path
from statistics import median

from rksv import Register, Sale
from rksv.signers import SoftwareSigner

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from support import free_port
from support.serving import Instance, new_token

SHRINK = 100 if "--quick" in sys.argv else 1
SIGNER_SECONDS = 0.13
BARE = """import socket, sys, fastapi, uvicorn
app = fastapi.FastAPI()
@app.post("/v1/registers/{id}/sales", status_code=201)
async def sell(id: str, sale: dict):
    return sale
listener = socket.socket(proto=socket.IPPROTO_TCP)
listener.bind(("127.0.0.1", int(sys.argv[1]))), listener.listen(), print(flush=True)
uvicorn.Server(uvicorn.Config(app, log_level="error", timeout_keep_alive=75)).run([listener])"""
SLOW_SIGNER = f"""import time
from rksv.signers import open_signer
class Slow:
    def __init__(self, uri):
        self._signer = open_signer("software:" + uri.target)
        self.identity = self._signer.identity
    def sign(self, data):
        time.sleep({SIGNER_SECONDS})
        return self._signer.sign(data)"""
serial = count()


class Client:
    """One kept-alive connection, with little cost of its own to hide the service's."""

    def __init__(self, url, token):
        self._connection = http.client.HTTPConnection(url.removeprefix("http://"))
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}

    def ask(self, method, path, body=None, status=200):
        self._connection.request(method, path, body, self._headers)
        answer = self._connection.getresponse()
        text = answer.read()
        assert answer.status == status, text
        return text

    def sell(self, register):
        sale = {"reference": f"order-{next(serial)}", "normal": "12.90", "reduced1": "4.50"}
        return self.ask("POST", f"/v1/registers/{register}/sales", json.dumps(sale).encode(), 201)

    def close(self):
        self._connection.close()


def timed(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def report(job, ours, baseline, more=""):
    print(f"{job:<46}{ours * 1000:>9.3f} ms {baseline * 1000:>9.3f} ms {ours / baseline:>7.2f}x  {more}", flush=True)


def one_sale():
    Register.create("served.db", "K").close()
    token, port = new_token("served.db"), free_port()
    with (
        subprocess.Popen([sys.executable, "-c", BARE, str(port)], stdout=subprocess.PIPE) as process,
        Instance("served.db") as instance,
        Register.create("direct.db", "K") as register,
    ):
        try:
            process.stdout.readline()
            ours, bare = Client(instance.url, token), Client(f"127.0.0.1:{port}", token)
            jobs = (
                lambda: ours.sell("K"),
                lambda: bare.sell("K"),
                lambda: register.sign(Sale(normal="12.90", reduced1="4.50", reference=f"order-{next(serial)}")),
            )
            rounds = [list(map(timed, jobs)) for _ in range(3000 // SHRINK)]
        finally:
            process.kill()
    served, request, sign = map(median, zip(*rounds, strict=True))
    report("one sale over HTTP", served, request + sign, f"bare request {request * 1000:.3f}, sign {sign * 1000:.3f}")


def slow_signers():
    """The signer comes through its entry point, as any third party's does."""
    Path("slow_signer.py").write_text(SLOW_SIGNER)
    Path("slow_signer-1.dist-info").mkdir()
    Path("slow_signer-1.dist-info/METADATA").write_text("Name: slow-signer\nVersion: 1\n")
    Path("slow_signer-1.dist-info/entry_points.txt").write_text("[rksv.signers]\nslow = slow_signer:Slow\n")
    sys.path.append(os.getcwd())
    names, sales = [f"K{place}" for place in range(20)], max(50 // SHRINK, 2)
    for name in names:
        SoftwareSigner().save(f"{name}.pem")
        Register.create("slow.db", name, signer=f"slow:{name}.pem").close()
    token = new_token("slow.db")

    def sell(name):
        with closing(Client(instance.url, token)) as client:
            assert all(json.loads(client.sell(name))["signed"] for _ in range(sales))

    with Instance("slow.db") as instance, ThreadPoolExecutor(len(names)) as pool:
        seconds = timed(lambda: list(pool.map(sell, names)))
    report("20 registers at once, 130 ms signer, each sale", seconds / sales, SIGNER_SECONDS)


def many_registers():
    names = [f"K{place}" for place in range(1000 // SHRINK)]
    for name in names:
        Register.create("many.db", name).close()
    with Instance("many.db") as instance:
        client = Client(instance.url, new_token("many.db"))
        for name in names * 2:
            client.sell(name)
        seconds = timed(lambda: client.ask("GET", "/v1/registers"))
        client.ask("GET", "/")
        peak = int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{instance.process.pid}/status").read_text())[1])
    print(
        f"{f'serving {len(names):,} registers':<46}{peak / 1024:>9.0f} MiB at most; listing them takes {seconds:.2f} s"
    )


# Beside the caller and not in the temporary folder, which may be memory, where a flush costs nothing.
with tempfile.TemporaryDirectory(dir=os.getcwd(), prefix="benchmark-") as folder:
    os.chdir(folder)
    try:
        one_sale()
        slow_signers()
        many_registers()
    finally:
        os.chdir("..")
