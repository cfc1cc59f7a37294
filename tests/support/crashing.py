"""Killing ``rksv sign`` at random moments."""

import json
import subprocess
import time

from rksv import Register
from support import COMMAND, run
from support.checks import assert_register_sound, assert_sound

ROWS = 5000


def assert_resumes(store, sales, shown):
    stored = {each.jws for each in assert_sound(store)}
    assert len(stored) < ROWS
    assert {json.loads(line)["jws"] for line in shown.split("\n")[:-1]} <= stored
    assert run("sign", sales, "--store", store).returncode == 0
    assert [each.amounts["normal"] for each in assert_sound(store)] == list(range(1, ROWS + 1))


def kill_and_resume(store, folder, kills, random):
    """Returns how many kills hit a running process, and how many receipts there are in the end."""
    Register.create(store, "CRASH").close()
    sales, hits, expected = folder / "sales.csv", 0, []
    while hits < kills:
        amounts = [f"{random.randrange(1, 10**6) / 100:.2f}" for _ in range(4000)]
        sales.write_text("kind,normal\n" + "".join(f"sale,{amount}\n" for amount in amounts))
        expected += amounts
        for _ in range(min(5, kills - hits)):
            hits += _kill_once(store, sales, random)
        finish = run("sign", sales, "--store", store, "--json")
        assert finish.returncode == 0, finish.stderr
    with Register.open(store) as register:
        assert [str(each.amounts["normal"]) for each in assert_register_sound(register)] == expected
        return hits, register.status().receipts


def _kill_once(store, sales, random):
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
    with Register.open(store) as register:
        for shown in map(json.loads, output.read_bytes().split(b"\n")[:-1]):
            assert register.find(shown["number"]).jws == shown["jws"]
    return hit
