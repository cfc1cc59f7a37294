"""What the tests and the scripts share."""

import os
import socket
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from rksv import UnavailableError
from rksv.signers import SoftwareSigner

ROOT = Path(__file__).resolve().parents[2]
FIXTURES = ROOT / "fixtures"
SHARED = Path(os.environ.get("RKSV_SHARED", ROOT.parent / "shared"))
VIENNA = ZoneInfo("Europe/Vienna")
COMMAND = [sys.executable, "-m", "rksv"]


def run(*arguments, **options):
    """The command in a process of its own."""
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=300, **options)


def start(*arguments, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([*COMMAND, *map(str, arguments)], **pipes | options)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Clock:
    def __init__(self, time="2025-03-03T08:00:00"):
        self.set(time)

    def set(self, time, fold=0):
        self.instant = datetime.fromisoformat(time).replace(tzinfo=VIENNA, fold=fold).timestamp()

    def advance(self, **step):
        self.instant += timedelta(**step).total_seconds()

    def __call__(self):
        return datetime.fromtimestamp(self.instant, VIENNA)


class Card:
    """A signer that can be pulled out, at once or after ``good_for`` more signatures."""

    def __init__(self, signer=None):
        self.signer = signer or SoftwareSigner()
        self.down = False
        self.good_for = None
        self.asked = 0

    def identity(self):
        return self.signer.identity()

    def sign(self, data):
        self.asked += 1
        if self.good_for is not None:
            self.good_for -= 1
            if self.good_for < 0:
                self.down, self.good_for = True, None
        if self.down:
            raise UnavailableError("the card is out")
        return self.signer.sign(data)
