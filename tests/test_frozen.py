"""A till that PyInstaller has frozen, with no flags."""

import json
import os
import subprocess
import sys
from datetime import datetime
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from rksv.testing import ATrustHsmSimulator, ATrustOnlineSimulator, ATrustSealSimulator, CscSimulator
from support import FIXTURES, VIENNA, softhsm

TILL = """
import sys

import rksv
from rksv.cli import main

if sys.argv[1] == "sell":
    with rksv.Register.open("rksv.db") as register:
        print(register.sign(rksv.Sale(normal="3.60")).time.isoformat())
else:
    main()
"""
PLUGIN = "from rksv.signers import SoftwareSigner\n\ndef make(uri):\n    return SoftwareSigner()\n"


@pytest.fixture(scope="module")
def till(tmp_path_factory):
    pytest.importorskip("PyInstaller")
    hooks = [each.module for each in entry_points(group="pyinstaller40")]
    assert "rksv._internal.pyinstaller" in hooks, "the installed metadata is out of date: install rksv again"
    folder, site = tmp_path_factory.mktemp("frozen"), tmp_path_factory.mktemp("site")
    (folder / "till.py").write_text(TILL)
    (site / "my_signer.py").write_text(PLUGIN)
    (metadata := site / "my_signer-1.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: my-signer\nVersion: 1\n")
    (metadata / "entry_points.txt").write_text("[rksv.signers]\nmine = my_signer:make\n")
    settings = os.environ | {"PYTHONPATH": str(site), "PYINSTALLER_CONFIG_DIR": str(folder / "cache")}
    subprocess.run([sys.executable, "-m", "PyInstaller", "till.py"], cwd=folder, env=settings, check=True)

    def call(*arguments, secret=None):
        # With an empty PYTHONTZPATH the machine has no time zones, like Windows.
        settings = os.environ | {"PYTHONTZPATH": "", "RKSV_SIGNER_SECRET": secret or ""}
        command = [folder / "dist" / "till" / "till", *arguments]
        done = subprocess.run(command, capture_output=True, encoding="utf-8", env=settings, timeout=120)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return call


def test_it_runs_the_main_job_with_its_pages(till):
    till("init", "K")
    sold = datetime.fromisoformat(till("sell").strip())
    assert sold.utcoffset() == sold.astimezone(VIENNA).utcoffset()
    till("sign", FIXTURES / "cafe-day.csv", "--qr-dir", "qr")
    till("export", "-o", "dep.json", "--keys-out", "keys.json")
    report = json.loads(till("verify", "dep.json", "--keys", "keys.json", "--json", "--html", "report.html"))
    assert (report["valid"], report["receipts"]) == (True, 26)
    assert "<style>" in Path("report.html").read_text("utf-8")
    assert "<svg" in till("show", "1", "--format", "html")


@pytest.mark.parametrize("simulator", [ATrustOnlineSimulator, ATrustHsmSimulator, ATrustSealSimulator, CscSimulator])
def test_it_signs_with_each_service(till, enter, simulator):
    service = enter(simulator(tls=True))
    till("init", "K", "--signer", service.uri, secret=service.secret)
    assert json.loads(till("zero", "--json", secret=service.secret))["signed"]


def test_it_signs_with_a_token(till, token):
    assert "valid" in till("signer", "check", token, secret=softhsm.PIN)


def test_it_finds_another_makers_signer(till):
    assert "valid" in till("signer", "check", "mine:")


def test_it_keeps_a_register_in_postgres(till, server):
    assert "_K_N-1_" in till("init", "K", "--store", server.new_database()).replace("\n", "").replace(" ", "")
