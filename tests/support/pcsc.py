"""A real pcscd with virtual readers.

vpcd listens on every address, so it runs in a network namespace that has only a loopback. The daemon has its
own /run, and so a socket that only these tests know.
"""

import importlib.util
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

import pytest

DRIVER = "/usr/lib/pcsc/drivers/serial/libifdvpcd.so"
PORT = 35963
#: One vpcd has two slots, on neighbouring ports.
SLOTS = 2
PATH = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"
_FOLDER = Path(tempfile.gettempdir(), f"pcsc{secrets.token_hex(6)}")  # short, for the socket's path
# The client library reads this once for the process. Set while tests are collected, it comes before any
# test's first call, and keeps all of them away from the machine's own service.
os.environ["PCSCLITE_CSOCK_NAME"] = str(_FOLDER / "run" / "pcscd" / "pcscd.comm")


def unshare():
    return ["unshare", *(["--map-root-user"] if os.geteuid() else []), "--net", "--mount"]


def missing():
    if not importlib.util.find_spec("smartcard"):
        return "pyscard is not installed"
    if not (os.path.exists(DRIVER) and all(shutil.which(each, path=PATH) for each in ("pcscd", "ip", "unshare"))):
        return "pcscd, vsmartcard-vpcd or iproute2 is not installed"
    if subprocess.run([*unshare(), "true"], capture_output=True).returncode:
        return "this user may not make network and mount namespaces"
    return None


def until(condition, what):
    end = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < end, f"waited in vain until {what}"
        time.sleep(0.02)


def card_threads():
    return sum(each.name == "rksv card" for each in threading.enumerate())


def impatient(signer, seconds):
    """A short time limit for the calls that are meant to hang. On a loaded machine it would fail the others too."""
    return mock.patch.object(signer, "_timeout", seconds)


class Pcscd:
    def __init__(self):
        self.folder = _FOLDER
        self.folder.mkdir(0o700)
        (self.folder / "run" / "pcscd").mkdir(parents=True)
        (self.folder / "readers").mkdir()
        self._control, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        script = Path(__file__).with_name("pcsc_namespace.py")
        with theirs:
            self.keeper = subprocess.Popen(
                [*unshare(), sys.executable, "-I", script, self.folder, str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                env={"PATH": PATH},
            )
        self._cards = {}

    def _order(self, order):
        self._control.send(order)
        answer, descriptors, _, _ = socket.recv_fds(self._control, 16, 1)
        assert answer == b"done"
        return descriptors

    def start(self, name="Till reader", readers=1):
        entries = []
        for index in range(readers):
            # The driver keeps its slots in globals, so each reader loads a copy.
            driver = shutil.copy(DRIVER, self.folder / f"vpcd{index}.so") if index else DRIVER
            device = f"/dev/null:{PORT + SLOTS * index}"
            entries.append(f'FRIENDLYNAME "{name}{"+" * index}"\nDEVICENAME {device}\nLIBPATH {driver}\n')
        (self.folder / "readers" / "vpcd").write_text("\n".join(entries))
        self._order(b"start")
        until(lambda: (states := self.states()) is not None and len(states) == SLOTS * readers, "pcscd runs")

    def stop(self):
        self._order(b"stop")
        for card in self._cards.values():
            card.remove()
        self._cards = {}
        for leftover in (self.folder / "run" / "pcscd").iterdir():
            leftover.unlink()

    def states(self):
        """Whether each slot holds a card; None while the daemon does not answer."""
        from smartcard import scard

        code, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
        if code:
            return None
        try:
            unknown = [(name, scard.SCARD_STATE_UNAWARE) for name in scard.SCardListReaders(context, [])[1]]
            states = scard.SCardGetStatusChange(context, 0, unknown)[1] if unknown else []
            return [bool(state & scard.SCARD_STATE_PRESENT and atr) for _, state, atr in states]
        finally:
            scard.SCardReleaseContext(context)

    def insert(self, card, slot=0):
        connection = socket.socket(fileno=self._order(b"socket")[0])
        connection.connect(("127.0.0.1", PORT + slot))
        card.insert(connection)
        self._cards[slot] = card
        until(lambda: self.states()[slot], "pcscd sees the card")
        return card

    def remove(self, slot=0):
        self._cards.pop(slot).remove()
        until(lambda: not self.states()[slot], "pcscd misses the card")

    def close(self):
        self._control.shutdown(socket.SHUT_RDWR)  # a forked child of another test may hold a copy
        self._control.close()
        self.keeper.wait()
        shutil.rmtree(self.folder)


_running = []


@pytest.fixture
def pcscd(request):
    """A daemon of its own for each test, with two empty slots. The socket's path lasts for the process."""
    if not _running:
        if reason := missing():
            pytest.skip(reason)
        _running.append(Pcscd())
        request.config.add_cleanup(_running[0].close)
    request.addfinalizer(_running[0].stop)
    _running[0].start()
    return _running[0]
