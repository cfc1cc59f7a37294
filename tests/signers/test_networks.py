"""What lies between a till and its signer: routers, portals, proxies and certificates."""

import ipaddress
import socket
import socketserver
import threading
import time
from contextlib import closing, suppress
from datetime import datetime, timedelta
from pathlib import Path
from urllib.parse import urlsplit

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rksv import InputError, UnavailableError
from rksv._internal import witnesses
from rksv.signers import open_signer
from rksv.signers.contract import UntrustedCertificateError
from rksv.testing import ATrustHsmSimulator, ATrustOnlineSimulator, ATrustSealSimulator, CscSimulator, pki
from support import forge, free_port

PEM = serialization.Encoding.PEM
SIMULATORS = [ATrustOnlineSimulator, ATrustHsmSimulator, ATrustSealSimulator, CscSimulator]


@pytest.fixture(autouse=True)
def plain_network(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy", "requests_ca_bundle", "ssl_cert_file"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


@pytest.fixture
def connect(enter):
    return lambda service, uri=None: enter(closing(open_signer(uri or service.uri, secret=service.secret)))


def without_ca(service):
    return service.uri.partition("&ca=")[0]


@pytest.mark.parametrize(("clock", "step"), [("monotonic", 20), ("time", 20), ("time", -3600)])
def test_an_idle_connection_is_not_used_again(enter, connect, monkeypatch, clock, step):
    service = enter(ATrustOnlineSimulator())
    signer = connect(service, service.uri + "&timeout=2")
    signer.sign(b"x")
    service.fail("forget")
    real = getattr(time, clock)
    monkeypatch.setattr(time, clock, lambda: real() + step)
    assert len(signer.sign(b"x")) == 64
    assert (service.connections, len(service.requests)) == (2, 3)


def test_a_forgotten_connection_is_silent_and_is_replaced(enter, connect):
    service = enter(ATrustHsmSimulator())
    signer = connect(service, service.uri + "&timeout=1")
    signer.sign(b"x")
    service.fail("forget")
    with pytest.raises(UnavailableError, match="within"):
        signer.sign(b"x")
    assert len(signer.sign(b"x")) == 64


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_foreign_certificate_is_sent_nothing(enter, connect, simulator):
    service = enter(simulator(tls=True))
    signer = connect(service)
    service.fail("foreign-certificate", times=1)
    with pytest.raises(UntrustedCertificateError, match="TLS certificate"):
        signer.sign(b"x")
    assert not service.requests
    assert len(signer.sign(b"x")) == 64


def certify(name, issuer=None, address=None, until=2099, authority=False):
    key = ec.generate_private_key(ec.SECP256R1())
    signing_key, issuer_name = (issuer[0], issuer[1].subject) if issuer else (key, forge.name(name))
    period = datetime(2016, 1, 1), datetime(until, 1, 1)
    builder = x509.CertificateBuilder(issuer_name, forge.name(name), key.public_key(), 7, *period)
    builder = builder.add_extension(x509.BasicConstraints(authority, None), True)
    if address:
        host = x509.IPAddress(ipaddress.ip_address(address)) if address[0].isdigit() else x509.DNSName(address)
        builder = builder.add_extension(x509.SubjectAlternativeName([host]), False)
    return key, builder.sign(signing_key, hashes.SHA256())


ROOT = certify("root", authority=True)


@pytest.fixture
def presenting(enter, monkeypatch):
    def start(identity):
        monkeypatch.setattr(pki, "tls_identity", lambda _: identity)
        return enter(ATrustHsmSimulator(tls=True))

    return start


@pytest.mark.parametrize(
    "identity",
    [
        certify("hsm"),
        certify("hsm", authority=True),
        certify("hsm", address="192.0.2.7"),
        certify("hsm", ROOT),
        certify("hsm", until=2020),
    ],
    ids=["nameless", "authority", "old-address", "unknown-issuer", "expired"],
)
@pytest.mark.parametrize("form", ["pem", "der", "utf-16", "bundle"])
def test_the_servers_own_certificate_is_pinned(presenting, connect, identity, form):
    service, pem = presenting(identity), identity[1].public_bytes(PEM)
    forms = {"pem": pem, "der": identity[1].public_bytes(forge.DER), "utf-16": pem.decode().encode("utf-16")}
    Path("pin").write_bytes(forms.get(form, forge.Key().pem + pem))
    assert len(connect(service, without_ca(service) + "&ca=pin").sign(b"x")) == 64


@pytest.mark.parametrize(
    ("identity", "trusted"),
    [
        (certify("hsm", ROOT, "127.0.0.1"), True),
        (certify("hsm", ROOT, "192.0.2.7"), False),
        (certify("hsm", ROOT), False),
        (certify("hsm", ROOT, "127.0.0.1", until=2020), False),
        (certify("root", address="127.0.0.1"), False),
    ],
    ids=["good", "other-address", "nameless", "expired", "namesake"],
)
@pytest.mark.parametrize("source", ["ca", "REQUESTS_CA_BUNDLE", "SSL_CERT_FILE", "certifi"])
def test_a_root_vouches_only_for_valid_certificates_of_this_address(
    presenting, connect, monkeypatch, identity, trusted, source
):
    service = presenting(identity)
    Path("root.pem").write_bytes(ROOT[1].public_bytes(PEM))
    if source == "certifi":
        monkeypatch.setattr("requests.certs.where", lambda: "root.pem")
    elif source != "ca":
        monkeypatch.setenv(source, "root.pem")  # SSL_CERT_FILE is where OpenSSL finds the system's roots
    signer = connect(service, without_ca(service) + "&ca=root.pem" * (source == "ca"))
    if trusted:
        assert len(signer.sign(b"x")) == 64
    else:
        with pytest.raises(UntrustedCertificateError):
            signer.sign(b"x")
        assert not service.requests


@pytest.mark.parametrize("content", [None, b"", b"no certificate"])
def test_a_missing_bundle_is_named(enter, connect, monkeypatch, content):
    service = enter(ATrustOnlineSimulator(tls=True))
    if content is not None:
        Path("roots.pem").write_bytes(content)
    with pytest.raises(InputError, match=r"roots\.pem"):
        connect(service, without_ca(service) + "&ca=roots.pem")
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", "roots.pem")
    with pytest.raises(UnavailableError, match=r"CA bundle.*REQUESTS_CA_BUNDLE.*roots\.pem") as caught:
        connect(service, without_ca(service)).sign(b"x")
    assert "A-Trust" not in str(caught.value)


@pytest.fixture
def proxy(enter, monkeypatch):
    """Starts a proxy that gives ``answer``, or else tunnels to ``service`` whatever host is asked for."""

    def start(answer=None, service=None):
        def pump(source, target):
            with suppress(OSError):
                while data := source.recv(2**16):
                    target.sendall(data)
                target.shutdown(socket.SHUT_RDWR)

        class Handler(socketserver.BaseRequestHandler):
            def handle(self):
                heads.append(self.request.recv(2**16))
                if service is None:
                    self.request.sendall(answer)
                    while self.request.recv(2**16):
                        pass
                    return
                with socket.create_connection(("127.0.0.1", urlsplit(service.url).port)) as upstream:
                    self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
                    threading.Thread(target=pump, args=(upstream, self.request), daemon=True).start()
                    pump(self.request, upstream)

        heads, server = [], enter(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler))
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        servers.append(server)
        for name in ("https_proxy", "http_proxy"):
            monkeypatch.setenv(name, f"http://till:proxy-word@127.0.0.1:{server.server_address[1]}")
        return heads

    servers = []
    yield start
    for server in servers:
        server.shutdown()


def failure_behind_proxy(scheme="https"):
    # The name is only ever told to the proxy.
    uri = f"atrust-online:u1?url={scheme}://signer.invalid/v2&allow-http=on&timeout=1"
    with closing(open_signer(uri, secret="word")) as signer, pytest.raises(UnavailableError) as caught:
        signer.sign(b"x")
    assert "proxy-word" not in str(caught.value) and "A-Trust" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("until", [2099, 2020])
def test_it_signs_through_a_proxy(presenting, connect, proxy, until):
    service = presenting(certify("hsm", until=until))
    heads = proxy(service=service)
    assert len(connect(service, service.uri.replace("127.0.0.1", "signer.invalid")).sign(b"x")) == 64
    assert heads[-1].startswith(b"CONNECT signer.invalid:") and forge.b64(b"till:proxy-word").encode() in heads[-1]


@pytest.mark.parametrize("lack", ["ca", "certificate", "address"])
def test_an_untrusted_certificate_behind_a_proxy_is_not_the_proxys_fault(presenting, connect, proxy, lack):
    service = presenting(certify("hsm", ROOT, "192.0.2.7"))
    proxy(service=service)
    Path("root.pem").write_bytes(ROOT[1].public_bytes(PEM))
    if lack == "certificate":
        service.fail("foreign-certificate")
    uri = without_ca(service).replace("127.0.0.1", "signer.invalid") + "&ca=root.pem" * (lack != "ca")
    with pytest.raises(UntrustedCertificateError, match=r"appliance at signer\.invalid.*through the proxy.*as ca"):
        connect(service, uri).sign(b"x")
    assert not service.requests


def test_a_proxys_own_untrusted_certificate_is_named(enter, monkeypatch):
    monkeypatch.setenv("https_proxy", f"https://{urlsplit(enter(ATrustHsmSimulator(tls=True)).url).netloc}")
    assert "has an untrusted TLS certificate" in failure_behind_proxy()


@pytest.mark.parametrize("password", ["p@proxy-word/x", "12/proxy-word", "12#proxy-word", "p@proxy-word?x"])
def test_no_piece_of_a_proxys_password_is_taken_for_its_host(monkeypatch, password):
    looked_up = []

    def look_up(host, *_, **__):
        looked_up.append(host)
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    monkeypatch.setenv("https_proxy", f"http://till:{password}@127.0.0.1:{free_port()}")
    assert "cannot be used" in failure_behind_proxy() and looked_up == []


@pytest.mark.parametrize("scheme", ["https", "http"])
def test_a_proxy_that_wants_a_password_is_named(proxy, scheme):
    proxy(b"HTTP/1.1 407 Proxy Authentication Required\r\nContent-Length: 0\r\n\r\n")
    message = failure_behind_proxy(scheme)
    assert "proxy at 127.0.0.1" in message and "407" in message


@pytest.mark.parametrize(("answer", "cause"), [(b"HTTP/1.1 403 Forbidden\r\n\r\n", "403"), (b"", "within 1 s")])
def test_a_proxy_that_opens_no_tunnel_is_named(proxy, answer, cause):
    proxy(answer)
    message = failure_behind_proxy()
    assert "proxy at 127.0.0.1" in message and cause in message


def test_an_error_page_that_may_be_the_proxys_names_it(proxy):
    proxy(b"HTTP/1.1 502 Bad Gateway\r\nContent-Length: 0\r\n\r\n")
    with (
        closing(open_signer("atrust-hsm:key?url=http://signer.invalid&allow-http=on")) as signer,
        pytest.raises(UnavailableError, match=r"through the proxy at 127\.0\.0\.1:\d+\) answered HTTP 502"),
    ):
        signer.sign(b"x")


@pytest.mark.parametrize("scheme", ["https", "http"])
@pytest.mark.parametrize(
    "address",
    ["http://till:proxy-word@127.0.0.1:{}", "127.0.0.1:{}", "ftp://127.0.0.1:{}", "http://till:proxy-word@:x"],
)
def test_a_dead_or_misspelt_proxy_is_named(monkeypatch, scheme, address):
    monkeypatch.setenv(f"{scheme}_proxy", address.format(free_port()))
    assert "the proxy" in failure_behind_proxy(scheme)


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_each_answer_is_a_witness_of_the_time(enter, connect, simulator):
    service = enter(simulator())
    service.date_offset = timedelta(days=-1)
    heard = witnesses.listen()
    connect(service).sign(b"x")
    assert list(heard.values()) == [pytest.approx(86400, abs=60)]


@pytest.mark.parametrize(
    "date", ["", "0", "soon", "Mon, 32 Jan 2024 10:00:00 GMT", "1 Jan 2024 10:00:00 XYZ", "9" * 99]
)
def test_a_malformed_date_is_ignored(enter, connect, monkeypatch, date):
    service = enter(ATrustHsmSimulator())
    monkeypatch.setattr(service, "_dated", lambda reply: reply._replace(headers=f"Date: {date}\r\n"))
    heard = witnesses.listen()
    assert len(connect(service).sign(b"x")) == 64
    assert heard == {}


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_threads_that_share_a_trickling_signer_each_wait_one_time_out(enter, connect, simulator):
    service, errors = enter(simulator()), []
    signer = connect(service, service.uri + "&timeout=0.5")
    service.fail("drip")

    def sign():
        with pytest.raises(UnavailableError) as caught:
            signer.sign(b"x")
        errors.append(str(caught.value))

    threads = [threading.Thread(target=sign) for _ in range(12)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert len(errors) == 12 and all("within 0.5 s" in each for each in errors)
    # Had each got a time-out of its own after its wait, each would have connected.
    assert service.connections < 10
