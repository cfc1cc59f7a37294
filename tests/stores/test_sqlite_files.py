"""What people and programs do to the files of an open SQLite store."""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import rksv
from rksv import Register, Sale, StoreError
from support import run
from support.checks import assert_sound
from support.databases import execute
from support.till import Till

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="Windows does not let an open file go")
STORE = "till/shop.db"


@pytest.fixture
def till(enter, tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    os.mkdir("till")
    Register.create(STORE, "K").close()
    rksv.backup(STORE, "backup.db")
    selling = enter(Till(STORE))
    selling.sell(5)
    return selling


def sold(store):
    return [each.jws for each in assert_sound(store)]


def replace():
    shutil.copy("backup.db", "copy.db")
    os.replace("copy.db", STORE)


@pytest.mark.parametrize(
    ("mishap", "found_at"),
    [
        (lambda: os.rename(STORE, "till/moved.db"), "till/moved.db"),
        (lambda: os.rename("till", "moved"), "moved/shop.db"),
        (lambda: os.unlink(STORE + "-wal"), STORE),
        (lambda: os.unlink(STORE + "-shm"), STORE),
    ],
    ids=["renamed", "folder renamed", "log deleted", "index deleted"],
)
def test_a_till_stops_and_leaves_all_receipts_in_the_file(till, mishap, found_at):
    mishap()
    for _ in range(2):
        refusal = till.try_to_sell()
        assert refusal["error"] == "StoreError" and "deleted, moved or replaced" in refusal["message"]
    till.crash()
    assert sold(found_at) == till.acknowledged


@pytest.mark.parametrize(
    "mishap",
    [lambda: os.unlink(STORE), lambda: shutil.rmtree("till"), replace],
    ids=["deleted", "folder deleted", "replaced"],
)
def test_a_till_stops_and_saves_the_receipts_of_a_file_that_is_gone(till, mishap):
    mishap()
    saved = re.search("saved in (.*); give that to", till.try_to_sell()["message"])[1]
    till.crash()
    assert sold(saved) == till.acknowledged
    assert rksv.restore(saved, STORE) == {"K": 6}
    assert sold(STORE) == till.acknowledged


def test_a_backup_copied_over_the_open_file_stops_the_till_and_loses_nothing(till):
    shutil.copyfile("backup.db", STORE)
    assert "was overwritten" in till.try_to_sell()["message"]
    till.crash()
    assert rksv.restore("backup.db", STORE) == {"K": 6}
    assert sold(STORE) == till.acknowledged


@pytest.mark.parametrize(
    "mishap",
    [lambda: os.unlink(STORE + "-wal"), lambda: os.unlink(STORE + "-shm"), replace],
    ids=["log deleted", "index deleted", "replaced"],
)
def test_nobody_else_sells_beside_a_till_that_has_not_noticed_yet(till, mishap):
    mishap()
    with pytest.raises(StoreError, match="while another process has it open"):
        Register.open(STORE)


def test_no_new_store_is_made_in_place_of_one_that_a_till_still_has(till):
    os.unlink(STORE)
    with pytest.raises(StoreError, match="while another process has it open"):
        Register.create(STORE, "K")


def test_a_till_that_ends_without_another_sale_still_saves_a_deleted_log(till):
    os.unlink(STORE + "-wal")
    till.end()
    assert sold(STORE) == till.acknowledged


@pytest.mark.parametrize(
    "slip",
    [
        f"shutil.copy('{STORE}', 'stray.db')",
        f"rksv.verify('{STORE}')",
        "shutil.copytree('till', 'stray')",
    ],
)
def test_a_plain_open_in_the_tills_own_process_loses_nothing(till, slip):
    till.do(slip)
    assert run("status", "--store", STORE).returncode == 0
    assert os.path.exists(STORE + "-wal")
    till.sell(10)
    till.crash()
    assert sold(STORE) == till.acknowledged


def test_a_backup_copied_into_place_after_a_crash_is_refused_until_it_is_restored(till):
    till.crash()
    shutil.copyfile("backup.db", STORE)
    with pytest.raises(StoreError, match=r"delete nothing; `rksv restore`"):
        Register.open(STORE)
    rksv.restore("backup.db", STORE)
    assert sold(STORE) == till.acknowledged


def test_no_new_chain_is_begun_beside_the_log_of_a_lost_store(till):
    till.crash()
    os.unlink(STORE)
    with pytest.raises(StoreError, match=r"log.*`rksv restore`"):
        Register.create(STORE, "K")
    assert rksv.restore("backup.db", STORE) == {"K": 6}


@pytest.mark.parametrize("mishap", [lambda: [path.unlink() for path in Path("till").iterdir()], replace])
def test_a_till_that_ends_without_another_sale_saves_a_store_that_is_gone(till, mishap):
    mishap()
    till.end()
    assert rksv.restore("backup.db", STORE) == {"K": 6}


@pytest.mark.parametrize("keeps_old", [False, True])
def test_a_till_that_is_restarted_does_not_sell_on_the_copy_that_stopped_it(till, keeps_old):
    if keeps_old:
        os.rename(STORE, "old.db")
    replace()
    assert "error" in till.try_to_sell()
    till.end()
    with pytest.raises(StoreError, match="`rksv restore`"):
        Register.open(STORE)
    assert rksv.restore("backup.db", STORE) == {"K": 6}


def test_a_log_that_is_emptied_stops_the_till_and_whoever_comes_next(till):
    os.truncate(STORE + "-wal", 0)
    assert "was emptied" in till.try_to_sell()["message"]
    till.end()
    with pytest.raises(StoreError, match=r"log.*deleted or emptied"):
        Register.open(STORE)
    rksv.restore("backup.db", STORE)
    assert sold(STORE) == till.acknowledged


def test_a_log_that_is_deleted_after_a_crash_is_missed(till, cli):
    till.crash()
    os.unlink(STORE + "-wal")
    assert "deleted or emptied" in cli("zero", "--store", STORE, status=4).stderr
    assert "receipts may be missing" in cli("restore", "backup.db", "--store", STORE).stderr


def test_another_program_may_fold_the_log_into_the_file(till):
    assert execute(STORE, "PRAGMA wal_checkpoint(TRUNCATE)") == [(0, 0, 0)]
    till.sell(1)


def test_the_lock_folder_of_the_first_release_is_not_needed(till, enter):
    Path(STORE + "-locks").write_text("in the way")
    other = enter(Till(STORE, "other"))
    for _ in range(20):
        for each in (till, other):
            each.send(f"sell('{each.name} {_}')")
        assert all("value" in each.answer() for each in (till, other))
    assert len(sold(STORE)) == 45


def test_root_leaves_nothing_that_shuts_the_owner_out(enter):
    if os.geteuid():
        pytest.skip("needs root")
    nobody, folder = 65534, enter(tempfile.TemporaryDirectory())
    store = os.path.join(folder, "shop.db")
    Register.create(store, "K").close()
    rksv.backup(store, "backup.db")
    for path in (folder, store):
        os.chown(path, nobody, nobody)
    # The interpreter may lie where only root can read it, so all is loaded first.
    as_owner = f"rksv.Register.create('warm.db', 'K').sign(rksv.Sale(normal='1')); rksv.Line; os.setuid({nobody})"
    with Till(store, "root") as root:
        root.sell(1)
        root.crash()
    with Till(store, "owner", as_owner) as owner:
        owner.sell(1)
    os.unlink("warm.db")
    os.truncate(store, 100)
    rksv.restore("backup.db", store)
    with Till(store, "again", as_owner.replace("warm", "warmer")) as owner:
        owner.sell(1)
    assert len(sold(store)) == 3


MANY = """
import resource, rksv
resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024))
registers = [rksv.Register.create("shop.db", f"K{index}") for index in range(1000)]
print(sum(register.sign(rksv.Sale(normal="1")).signed for register in registers))
"""


def test_a_thousand_registers_are_open_under_the_usual_limit_of_files():
    assert subprocess.run([sys.executable, "-c", MANY], capture_output=True, text=True).stdout == "1000\n"


def test_a_second_name_of_the_file_shares_its_locks():
    Register.create("shop.db", "K").close()
    os.symlink("shop.db", "link.db")
    with Register.open("shop.db") as one, Register.open("link.db") as other:
        assert [each.sign(Sale(normal="1")).number for each in (one, other, one)] == ["1", "2", "3"]
