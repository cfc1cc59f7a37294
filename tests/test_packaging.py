"""The project as others install it."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from support import FIXTURES, ROOT


def call(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.fixture
def clone(tmp_path):
    """The working tree as a repository of its own, with nothing beside it."""
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("this is no git checkout")
    folder = tmp_path / "clone"
    for name in call("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    author = ("-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false")
    for step in (("init", "-q"), ("add", "."), (*author, "commit", "-qm", "copy")):
        call("git", *step, cwd=folder)
    return folder


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_an_installation_outside_the_checkout_runs_the_main_job(clone, tmp_path, way):
    if way == "wheel":
        call(sys.executable, "-m", "build", "-o", tmp_path / "dist", clone)
    call(sys.executable, "-m", "venv", "env")
    call(
        "env/bin/pip", "install", "-q", *(tmp_path.glob("dist/*.whl") if way == "wheel" else [f"git+{clone.as_uri()}"])
    )
    shutil.rmtree(clone)
    call("env/bin/rksv", "init", "K")
    call("env/bin/rksv", "sign", FIXTURES / "cafe-day.csv", "--qr-dir", "qr")
    call("env/bin/rksv", "export", "-o", "dep.json", "--keys-out", "keys.json")
    report = json.loads(call("env/bin/rksv", "verify", "dep.json", "--keys", "keys.json", "--json"))
    assert (report["valid"], report["receipts"], len(os.listdir("qr"))) == (True, 25, 24)
    assert list(tmp_path.glob("env/lib/*/site-packages/rksv/py.typed"))
    for extra, arguments in {
        "xlsx": ("sign", FIXTURES / "libreoffice.xlsx"),
        "scan": ("inspect", "qr/1.png"),
        "postgres": ("status", "--store", "postgresql://127.0.0.1:1/shop"),
        "pkcs11": ("signer", "check", "pkcs11:token=x?module-path=x&provider=AT1"),
    }.items():
        settings = os.environ | {"RKSV_SIGNER_SECRET": "1234"}
        refusal = subprocess.run(["env/bin/rksv", *arguments], capture_output=True, text=True, env=settings)
        assert (refusal.returncode, f'pip install ".[{extra}]"' in refusal.stderr) == (2, True)


def test_the_demo_runs_twice(clone):
    for _ in range(2):
        shown = call(clone / "scripts" / "demo", env=os.environ | {"PYTHON": sys.executable, "PYTHONUTF8": "1"})
        assert "Summe EUR" in shown and "Valid: 10 receipts" in shown
    assert call("git", "status", "--porcelain", cwd=clone) == ""


def test_the_benchmark_runs():
    jobs = ("bulk", "bulk_profile", "single", "online", "images", "lines")
    lines = call(sys.executable, ROOT / "scripts" / "benchmark", "--quick", *jobs).splitlines()
    first_words = " ".join(line.split()[0] for line in lines[1:])
    assert first_words == "sign sign verify, sums, three verify, bare one one sign sign five the the"
