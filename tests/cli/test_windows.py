"""Faults that only Windows has. Each test runs there as it is, and elsewhere with Windows' answers stood in."""

import errno
import io
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from rksv import InputError, Register, Sale
from rksv._internal import files
from rksv.cli import main, windows
from rksv.testing import ATrustOnlineSimulator
from support import COMMAND, run, start

ON_WINDOWS = sys.platform == "win32"


@pytest.fixture
def till():
    with Register.create("rksv.db", "Kassa-Süd") as register:
        register.sign(Sale(normal="3.60"))
        yield register


@pytest.fixture
def as_on_windows(monkeypatch):
    monkeypatch.setattr(windows, "IS_WINDOWS", True)


def test_a_closed_store_is_one_file(till):
    till.close()
    assert os.listdir() == ["rksv.db"]


def test_names_that_differ_in_case_never_leave_one_file_of_two(till):
    done = run("export", "-o", "x.json", "--keys-out", "X.JSON")
    written = [name for name in os.listdir() if name.lower() == "x.json"]
    assert (done.returncode, len(written)) == ((2, 0) if Path("RKSV.DB").exists() else (0, 2))


def test_a_disk_that_ignores_case_is_noticed(monkeypatch):
    monkeypatch.setattr(os.path, "exists", lambda path: os.path.basename(path).lower() in os.listdir())
    assert files.same_file("x.json", "X.JSON") and not files.same_file("x.json", "y.json")
    assert os.listdir() == []


@pytest.mark.parametrize("reference", ["%OS%-1", "$OS", "~", "*.db"])
def test_a_reference_is_stored_as_it_was_typed(till, reference):
    assert run("zero", "--reference", reference, env=os.environ | {"OS": "Windows_NT"}).returncode == 0
    assert till.find(reference=reference)


def test_patterns_and_the_home_folder_work_for_files_only(till, cli, as_on_windows, monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    cli("export", "-o", "~/dep[1].json", "--keys-out", "keys.json", "--lines-out", "~/lines.txt")
    assert Path("lines.txt").exists()
    assert cli("verify", "dep*.json", "--keys", "k?ys.json", "--json").lines[0]["receipts"] == 2
    cli("verify", "dep[1].json", "--keys", "keys.json")
    for name in ("a.csv", "b.csv"):
        Path(name).write_text("normal\n1.00\n")
    assert "matches 2 files" in cli("sign", "*.csv", status=2).stderr
    cli("sign", "a*.csv")
    assert cli("zero", "--reference", "a*.csv", "--json").lines[0]["reference"] == "a*.csv"


def test_nobody_is_asked_for_a_password_on_the_null_device(enter):
    command = [*COMMAND, "signer", "check", enter(ATrustOnlineSimulator()).uri]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "RKSV_SIGNER_SECRET" in done.stderr) == (3, True)


def test_a_device_that_is_no_console_is_no_terminal(as_on_windows):
    class Nul(io.StringIO):
        def isatty(self):
            return True

    assert not windows.is_terminal(Nul())


def test_redirected_output_is_utf8(till, as_on_windows, monkeypatch):
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    for name, arguments in {"stdout": ["status"], "stderr": ["show", "7"]}.items():
        if ON_WINDOWS:
            written = getattr(subprocess.run([*COMMAND, *arguments], capture_output=True), name)
        else:
            monkeypatch.setattr(sys, name, io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
            with pytest.raises(SystemExit):
                main(arguments)
            written = getattr(sys, name).buffer.getvalue()
        assert "Kassa-Süd".encode() in written


def test_a_closed_pipe_has_its_own_status(till):
    with start("sign", "-", "--json", stdin=subprocess.PIPE) as process:
        process.stdout.close()
        process.stdin.write('{"normal": "1.00"}\n')
        process.stdin.close()
        assert (process.wait(60), "what was signed is stored" in process.stderr.read()) == (141, True)


def test_windows_calls_a_closed_pipe_an_invalid_argument(as_on_windows):
    assert windows.is_closed_pipe(OSError(errno.EINVAL, "")) and not windows.is_closed_pipe(OSError(errno.ENOSPC, ""))


@pytest.fixture
def held(monkeypatch):
    """The old export, which a virus scanner has open."""
    Path("dep.json").write_text("old")
    with open("dep.json") as file:
        replace = os.replace

        def replace_as_windows_does(draft, path):
            if not file.closed:
                error = PermissionError(errno.EACCES, "Access is denied")
                error.winerror = 5
                raise error
            replace(draft, path)

        if not ON_WINDOWS:
            monkeypatch.setattr(os, "replace", replace_as_windows_does)
        yield file


def test_an_export_waits_for_a_file_that_is_held_for_a_moment(till, held):
    threading.Timer(0.5, held.close).start()
    assert till.export("dep.json") == 2
    assert "Belege-Gruppe" in json.loads(Path("dep.json").read_bytes())


def test_a_file_that_stays_held_is_named_and_kept(till, held, monkeypatch):
    monkeypatch.setattr(files, "_HELD_SECONDS", 0.2)
    with pytest.raises(InputError, match=r"dep\.json: another program holds it"):
        till.export("dep.json")
    assert (held.read(), list(Path().glob("*.tmp"))) == ("old", [])
