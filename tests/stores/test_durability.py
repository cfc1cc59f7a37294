"""Crashes, full disks and races."""

import json
import os
import random
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

import rksv
from rksv import Register, Sale, StoreError
from rksv.stores import byte_locks, holding
from support import COMMAND, Card, forge, run, start
from support.checks import assert_register_sound, assert_sound
from support.crashing import assert_resumes, interrupt_sales, kill_batches
from support.databases import execute

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def test_kills_at_random_moments_lose_and_double_nothing(store, tmp_path):
    result = kill_batches(store, tmp_path, 4, random.Random(3))
    assert (result.faults, result.lost, result.doubled) == (4, 0, 0)


@posix
def test_signals_at_random_moments_lose_nothing_and_leave_no_lock(store):
    result = interrupt_sales(store, 200, random.Random(3))
    assert (result.lost, result.doubled) == (0, 0) and result.sales >= 100


def test_an_open_register_does_not_follow_a_store_that_has_gone_back(register, store, card, clock):
    register.sign(Sale(normal="1"))
    (earlier,) = execute(store, "SELECT state FROM rksv_registers")[0]
    register.sign_many([Sale(normal="1")] * 3)
    is_sqlite = "://" not in store
    execute(store, "DROP TRIGGER rksv_receipts_" + ("no_delete" if is_sqlite else "append_only ON rksv_receipts"))
    execute(store, "DELETE FROM rksv_receipts WHERE position > 2")
    execute(store, f"UPDATE rksv_registers SET state = '{earlier}'")
    with pytest.raises(StoreError, match=r"gone back.*ends at position 2, but 5"):
        register.sign(Sale(normal="1"))
    with Register.open(store, signer=card, clock=clock) as unaware:
        unaware.sign_many([Sale(normal="2")] * 5)
    with pytest.raises(StoreError, match=r"gone back.*position 5 is not the one"):
        register.sign(Sale(normal="1"))


@posix
def test_a_full_disk(sales):
    import resource

    Register.create("shop.db", "K").close()
    limit = 600_000
    result = run(
        "sign",
        sales,
        "--store",
        "shop.db",
        "--json",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit)),
    )
    assert (result.returncode, "Traceback" in result.stderr) == (4, False)
    assert result.stdout and "run the file again" in result.stderr
    assert_resumes("shop.db", sales, result.stdout)


@posix
def test_a_read_only_store_can_be_read_and_signs_nothing(sales, tmp_path):
    def as_a_plain_user(*arguments):
        # Root may write anywhere unless it gives up that right.
        prefix = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
        return subprocess.run(
            [*prefix, *COMMAND, *arguments, "--store", "archive/shop.db"], capture_output=True, text=True
        )

    (tmp_path / "archive").mkdir()
    Register.create("archive/shop.db", "K").close()
    for path, mode in (("archive/shop.db", 0o400), ("archive", 0o500)):
        os.chmod(path, mode)
    refused = as_a_plain_user("sign", sales, "--json")
    assert (refused.returncode, refused.stdout, "Traceback" in refused.stderr) == (4, "", False)
    assert as_a_plain_user("export", "-o", "dep.json").returncode == 0
    for path in ("archive", "archive/shop.db"):
        os.chmod(path, 0o700)
    assert_resumes("archive/shop.db", sales, "")


@posix
@pytest.mark.parametrize(("how", "status"), [("interrupt", 130), ("close", 141)])
def test_ctrl_c_and_a_closed_pipe(store, sales, how, status):
    Register.create(store, "K").close()
    with start(
        "sign", sales, "--store", store, "--json", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        shown = process.stdout.readline()
        if how == "interrupt":
            process.send_signal(signal.SIGINT)
            shown += process.stdout.read()
        process.stdout.close()
        complaint = process.stderr.read()
    assert (process.returncode, len(complaint.splitlines())) == (status, 1), complaint
    assert_resumes(store, sales, shown)


def test_threads_share_a_register(store):
    with Register.create(store, "K") as register, ThreadPoolExecutor(8) as pool:
        receipts = list(pool.map(lambda index: register.sign(Sale(normal="1", reference=f"r{index // 2}")), range(200)))
    assert receipts[::2] == receipts[1::2]
    assert sum(each.replayed for each in receipts) == len(assert_sound(store)) == 100


def test_eight_processes_make_one_chain(store):
    Register.create(store, "K").close()

    def till(index):
        references = [f"{owner}-{count}" for count in range(25) for owner in (index, "shared")]
        lines = "".join(json.dumps({"normal": "1", "reference": each}) + "\n" for each in references)
        result = run("sign", "-", "--store", store, "--json", input=lines)
        assert result.returncode == 0, result.stderr
        return {(line["reference"], line["jws"]) for line in map(json.loads, result.stdout.splitlines())}

    with ThreadPoolExecutor(8) as pool:
        answers = set().union(*pool.map(till, range(8)))
    assert answers == {(each.reference, each.jws) for each in assert_sound(store)}
    assert len(answers) == 9 * 25


class Gate(Card):
    """Takes its time over each signature until it is opened."""

    def __init__(self, pause):
        super().__init__()
        self.pause, self.entered, self.open = pause, threading.Event(), threading.Event()

    def sign(self, data):
        if self.asked:
            self.entered.set()
            self.open.wait(self.pause)
        return super().sign(data)


@pytest.mark.parametrize("same_object", [True, False])
def test_a_long_batch_does_not_starve_a_live_sale(store, enter, same_object):
    slow = Gate(0.02)
    batch = enter(Register.create(store, "K", signer=slow))
    live = batch if same_object else enter(Register.open(store, signer=slow.signer))
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(batch.sign_many, [Sale(normal="1")] * 1000)
        slow.entered.wait(30)
        numbers = [int(live.sign(Sale(normal="2")).number) for _ in range(3)]
        slow.open.set()
    assert max(numbers) < 500 and len(running.result()) == 1000


def test_all_who_wait_for_a_register_give_up_at_one_deadline(store, monkeypatch):
    monkeypatch.setattr(holding, "WAIT_SECONDS", 1.0)
    stuck = Gate(60)
    with Register.create(store, "K", signer=stuck) as register, ThreadPoolExecutor(41) as pool:
        hanging = pool.submit(register.sign, Sale(normal="1"))
        stuck.entered.wait(30)
        # One after another, they would still be waiting when the signer goes on, and then succeed.
        waiting = [pool.submit(register.sign, Sale(normal="2")) for _ in range(40)]
        wait(waiting, 20)
        monkeypatch.setattr(holding, "WAIT_SECONDS", 60.0)
        stuck.open.set()
        assert all("busy" in str(each.exception()) for each in waiting)
        assert hanging.result().signed and len(assert_register_sound(register)) == 1


def test_a_hanging_signer_stalls_no_other_register(store):
    stuck = Gate(60)
    with Register.create(store, "A", signer=stuck) as one, ThreadPoolExecutor(1) as pool:
        hanging = pool.submit(one.sign, Sale(normal="1"))
        stuck.entered.wait(30)
        with Register.create(store, "B") as other:
            assert other.sign(Sale(normal="1")).signed
        assert rksv.backup(store, "copy.db") == {"A": 1, "B": 2}
        assert not hanging.done()
        stuck.open.set()


@pytest.mark.parametrize(
    "sql", ["DELETE FROM rksv_receipts", "UPDATE rksv_receipts SET jws = ''", "DELETE FROM rksv_units"]
)
def test_the_store_refuses_to_change_its_records(register, store, sql):
    with pytest.raises(Exception, match="cannot be changed or deleted"):
        execute(store, sql)


@pytest.mark.parametrize(
    "change",
    [
        """state = replace(state, '"total": 100', '"total": 0')""",
        """state = replace(state, '"position": 2', '"position": 1')""",
        """state = replace(state, '"link": "', '"link": "A')""",
        """state = replace(state, '"next_number": 2', '"next_number": 1')""",
        "state = '{}'",
        "state = ''",
        f"aes_key = '{forge.b64(bytes(32))}'",
    ],
)
def test_a_state_that_disagrees_with_the_last_receipt_is_noticed(store, cli, tmp_path, change):
    with Register.create(store, "K") as register:
        register.sign(Sale(normal="1"))
    execute(store, f"UPDATE rksv_registers SET {change}")
    with pytest.raises(StoreError, match="disagree"):
        Register.open(store)
    cli("export", "-o", "dep.json", "--store", store)
    assert len(forge.receipts_in(tmp_path / "dep.json")) == 2


def test_a_failed_export_leaves_the_old_one(register, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "dep.json").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(rksv.InputError, match="No space"):
        register.export("dep.json", keys="keys.json")
    assert (tmp_path / "dep.json").read_text() == "old"
    assert [path.name for path in tmp_path.iterdir() if not path.name.startswith("shop.db")] == ["dep.json"]


def test_a_receipt_is_flushed_before_it_is_returned(tmp_path):
    script = "import os, rksv\nr = rksv.Register.open('shop.db')\nr.sign(rksv.Sale(normal='1'))\nos._exit(0)"
    with Register.create("shop.db", "K") as register:
        assert register._ledger.store.execute("PRAGMA synchronous") == [(2,)]
    subprocess.run([sys.executable, "-c", script], check=True)
    assert len(assert_sound("shop.db")) == 1


@posix
def test_the_lock_that_macos_uses_keeps_one_chain(monkeypatch):
    monkeypatch.setattr(byte_locks, "LockableFile", byte_locks.PosixFile)
    Register.create("shop.db", "K").close()

    def till(_):
        with Register.open("shop.db") as register:
            for _ in range(30):
                register.sign(Sale(normal="1"))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(till, range(4)))
    assert len(assert_sound("shop.db")) == 120
