"""Faults at random moments, and counting what they have lost or doubled."""

import base64
import itertools
import json
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import NamedTuple

from rksv import Register, Sale, StoreError
from support import COMMAND, ROOT, run
from support.checks import assert_register_sound, assert_sound

ROWS = 5000


def assert_resumes(store, sales, shown):
    stored = {each.jws for each in assert_sound(store)}
    assert len(stored) < ROWS
    assert {json.loads(line)["jws"] for line in shown.split("\n")[:-1]} <= stored
    assert run("sign", sales, "--store", store).returncode == 0
    assert [each.amounts["normal"] for each in assert_sound(store)] == list(range(1, ROWS + 1))


class Tally(NamedTuple):
    faults: int
    sales: int
    #: Acknowledged, and not in the store.
    lost: int
    #: In the store more than once, or acknowledged with the number of another.
    doubled: int


def tally(store, faults, acknowledged):
    """``acknowledged`` holds every JWS that a till was given. No two sales have the same amount."""
    with Register.open(store) as register:
        stored = assert_register_sound(register)
    numbers = [base64.urlsafe_b64decode(jws.split(".")[1] + "==").split(b"_")[3] for jws in set(acknowledged)]
    doubled = len(stored) - len({each.total for each in stored}) + len(numbers) - len(set(numbers))
    return Tally(faults, len(stored), len(set(acknowledged) - {each.jws for each in stored}), doubled)


def kill_batches(store, folder, kills, random):
    """Kills ``rksv sign`` and runs its file again. The rows have no keys, so it must find its place itself."""
    Register.create(store, "CRASH").close()
    sales, hits, rows, acknowledged = folder / "sales.csv", 0, 0, []
    while hits < kills:
        cents = random.sample(range(rows + 1, rows + 4001), 4000)
        sales.write_text("kind,normal\n" + "".join(f"sale,{each / 100:.2f}\n" for each in cents))
        rows += len(cents)
        for _ in range(min(5, kills - hits)):
            hits += _kill_once(store, sales, random, acknowledged)
        finish = run("sign", sales, "--store", store, "--json")
        assert finish.returncode == 0, finish.stderr
        acknowledged += [json.loads(line)["jws"] for line in finish.stdout.splitlines()]
    result = tally(store, hits, acknowledged)
    assert result.sales - result.doubled == rows
    return result


def _kill_once(store, sales, random, acknowledged):
    output = sales.with_suffix(".out")
    with output.open("wb") as file:
        command = [*COMMAND, "sign", sales, "--store", str(store), "--json"]
        process = subprocess.Popen(command, stdout=file, stderr=subprocess.DEVNULL)
    # Most kills wait until new receipts are being signed; the rest fall anywhere.
    if random.random() < 0.8:
        while process.poll() is None and b'"replayed": false' not in output.read_bytes():
            time.sleep(0.005)
        time.sleep(random.uniform(0, 0.08))
    else:
        time.sleep(random.uniform(0, 0.5))
    hit = process.poll() is None
    process.kill()
    process.wait()
    acknowledged += [json.loads(line)["jws"] for line in output.read_bytes().split(b"\n")[:-1]]
    return hit


def interrupt_sales(store, interrupts, random):
    """A till gets real signals in the middle of its sales, and is killed after its last answer."""
    Register.create(store, "CRASH").close()
    command = [sys.executable, "-m", "support.interrupted", store, str(interrupts), str(random.random())]
    ended = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    )
    assert ended.returncode == -signal.SIGKILL, ended.stderr
    return tally(store, interrupts, ended.stdout.split())


def restart_under_sales(store, part, restarts, random):
    """``part`` is the server or PgBouncer. It ends abruptly while three tills sell, which retry until it is back."""
    Register.create(store, "CRASH").close()
    acknowledged, amounts, finished = [], itertools.count(1), threading.Event()

    def sell(register):
        while not finished.is_set():
            amount = next(amounts)
            while not finished.is_set():
                try:
                    acknowledged.append(register.sign(Sale(normal=str(amount), reference=amount)).jws)
                    break
                except StoreError as error:
                    assert "gone back" not in str(error), error
                    time.sleep(0.02)

    # Another name gives each till connections and thread locks of its own, as on another machine.
    with ExitStack() as stack, ThreadPoolExecutor(3) as pool:
        registers = [stack.enter_context(Register.open(f"{store}?application_name=till{n}")) for n in range(3)]
        tills = [pool.submit(sell, register) for register in registers]
        try:
            for _ in range(restarts):
                goal = len(acknowledged) + random.randint(3, 10)
                while len(acknowledged) < goal and not any(till.done() for till in tills):
                    time.sleep(random.uniform(0, 0.01))
                part.stop()
                part.start()
        finally:
            finished.set()
        for till in tills:
            till.result()
    return tally(store, restarts, acknowledged)
