"""``rksv serve`` as it is run: flags, TLS, signals, crashes, and the manual's own commands."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import requests
from cryptography.hazmat.primitives import serialization as pem

from rksv import InputError, Register
from rksv.serve import server as serving
from rksv.testing import ATrustOnlineSimulator, pki
from support import ROOT, free_port
from support.checks import assert_sound
from support.failover import sell_through_kills
from support.serving import Instance, Till, new_token, until


@pytest.fixture
def tls():
    key, certificate = pki.tls_identity()
    Path("cert.pem").write_bytes(certificate.public_bytes(pem.Encoding.PEM))
    for name, cipher in {"key.pem": pem.NoEncryption(), "locked.pem": pem.BestAvailableEncryption(b"word")}.items():
        Path(name).write_bytes(key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, cipher))
    return "--tls-cert", "cert.pem", "--tls-key", "key.pem"


def test_beyond_loopback_it_needs_tls_or_a_proxy(shop, cli, tls, monkeypatch):
    def listen(address):
        raise InputError(f"would listen on {address.place[0]}")

    monkeypatch.setattr(serving, "listen", listen)
    for flags, outcome in [
        (("--host", "0.0.0.0"), "--behind-proxy"),
        (("--host", ""), "--behind-proxy"),
        (("--host", "::"), "--behind-proxy"),
        (("--host", "0.0.0.0", "--behind-proxy"), "would listen on 0.0.0.0"),
        (("--host", "0.0.0.0", *tls), "would listen on 0.0.0.0"),
        (("--host", "localhost"), "would listen on 127.0.0.1"),
        ((), "would listen on 127.0.0.1"),
        (("--production",), "needs --folder"),
        (tls[:2], "go together"),
        ((*tls[:3], "missing.pem"), "cannot read"),
        ((*tls[:3], "cert.pem"), "not a certificate and its key"),
        ((*tls[:3], "locked.pem"), "is encrypted"),
    ]:
        assert outcome in cli("serve", "--store", shop, *flags, status=2).output


def test_what_keeps_it_from_starting_is_named(shop, cli, monkeypatch):
    assert "does not exist" in cli("serve", "--store", "missing.db", "--port", 0, status=4).output
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen" in cli("serve", "--store", shop, "--port", taken.getsockname()[1], status=2).output
    Path("file").touch()
    for flags, cause in [(("file",), "file"), (("",), "empty"), (("out", "--production"), "RKSV_FINANZONLINE_PIN")]:
        assert cause in cli("serve", "--store", shop, "--port", 0, "--folder", *flags, status=2).output
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    assert '".[serve]"' in cli("serve", "--store", shop, status=2).output


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send these signals")
@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_over_tls_it_finishes_its_sale_ends_cleanly_and_logs_no_secret(tls, enter, monkeypatch, stop):
    online = enter(ATrustOnlineSimulator(password="pass-word"))
    monkeypatch.setenv("RKSV_SIGNER_SECRET", online.secret)
    with Register.create("shop.db", "KASSE-1", signer=online.uri) as register:
        secrets = [register.aes_key, online.secret, new_token("shop.db")]
    instance = enter(Instance("shop.db", *tls))
    till = Till(instance.url, secrets[-1], verify="cert.pem")
    assert instance.url.startswith("https://127.0.0.1:") and till.sell("a")["signed"]
    till.get(status=400, token=till.token)
    with pytest.raises(requests.ConnectionError):
        Till(instance.url.replace("https", "http"), till.token).get()
    online.fail("hang")
    asked = len(online.requests)
    with ThreadPoolExecutor(1) as pool:
        sale = pool.submit(till.sell, "b")
        until(lambda: len(online.requests) > asked)
        instance.process.send_signal(stop)
        assert not sale.result()["signed"]
    assert instance.wait() == 0
    assert [each for each in (*secrets, "Traceback") if each in instance.log] == []
    assert len(assert_sound("shop.db")) == 2


def test_no_request_is_reported_to_telemetry(till, monkeypatch):
    trace = pytest.importorskip("opentelemetry.trace")
    asked = []

    class Provider(trace.TracerProvider):
        def get_tracer(self, name, *_, **__):
            asked.append(name)
            return trace.NoOpTracer()

    monkeypatch.setattr(trace, "_TRACER_PROVIDER", Provider())
    till.sell("a")
    assert asked == []


def test_two_instances_that_are_killed_in_turn_lose_and_double_nothing(server, ministry, tmp_path):
    counts = sell_through_kills(server.new_database(), 2, 10, ministry, tmp_path, pause=0.2)
    assert counts["sales"] >= 20 and counts["refused connections"]


@pytest.mark.skipif(not (shutil.which("curl") and shutil.which("bash")), reason="it needs curl and bash")
def test_the_manual_leads_to_a_printed_receipt():
    manual = (ROOT / "docs/service.rst").read_text("utf-8")
    blocks = re.findall(r"^\.\. code-block:: bash\n((?:\n|    .*\n)+)", manual, re.MULTILINE)
    script = textwrap.dedent("".join(blocks[:2])).replace('pip install ".[serve]"', "")
    port = str(free_port())
    script = script.replace("rksv serve &", f"rksv serve --port {port} & trap 'kill $!; wait' EXIT").replace(
        "8000", port
    )
    script = f'set -e; rksv() {{ (exec "{sys.executable}" -m rksv "$@"); }}\n{script}'
    script = script.replace("rksv serve", f'"{sys.executable}" -m rksv serve')
    environment = os.environ | {"no_proxy": "127.0.0.1"}
    result = subprocess.run(["bash", "-c", script], capture_output=True, encoding="utf-8", env=environment, timeout=200)
    assert result.returncode == 0, result.stderr
    assert re.search(r"Melange.*8,40", result.stdout, re.DOTALL) and '"kind": "storno"' in result.stdout
    assert Path("qr.png").read_bytes().startswith(b"\x89PNG")
