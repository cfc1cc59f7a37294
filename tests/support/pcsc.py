"""A real pcscd with virtual readers.

vpcd listens on every address, so it runs in a network namespace that has only a loopback. The daemon has its
own /run, and so a socket that only these tests know.
"""

import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

DRIVER = "/usr/lib/pcsc/drivers/serial/libifdvpcd.so"
PORT = 35963
#: One vpcd has two slots, on neighbouring ports.
SLOTS = 2
PATH = f"{os.environ.get('PATH', '')}:/usr/sbin:/sbin"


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


class Pcscd:
    def __init__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="pcsc"))  # short, for the socket's path
        (self.folder / "run" / "pcscd").mkdir(parents=True)
        (self.folder / "readers").mkdir()
        # The client library reads this once for the process, so it is never changed back.
        os.environ["PCSCLITE_CSOCK_NAME"] = str(self.folder / "run" / "pcscd" / "pcscd.comm")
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
    _running[0].start()
    yield _running[0]
    _running[0].stop()
