"""What every signer must do, and what each fault of a remote one must lead to."""

import logging
import os
import threading
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote, unquote

import pytest

from rksv import CredentialsError, RefusedError, Register, RksvError, Sale, UnavailableError
from rksv.signers import SoftwareSigner, open_signer
from rksv.signers.terminal import Terminal, terminal
from rksv.testing import ATrustHsmSimulator, ATrustOnlineSimulator, ATrustSealSimulator, CardSimulator, CscSimulator
from support import forge, free_port, softhsm
from support.checks import assert_register_sound
from support.pcsc import pcscd  # noqa: F401

COFFEE = Sale(normal="3.60")
SECRET = "very-s3cret-word"
#: The simulator, and what to add to its URI.
REMOTE = {
    "online": (partial(ATrustOnlineSimulator, password=SECRET), ""),
    "online-no-session": (partial(ATrustOnlineSimulator, password=SECRET), "&session=off"),
    "hsm-v2": (partial(ATrustHsmSimulator, password=SECRET), ""),
    "hsm-v1": (partial(ATrustHsmSimulator, password=SECRET), "&api=1"),
    "seal": (partial(ATrustSealSimulator, password=SECRET), ""),
    "csc": (partial(CscSimulator, secret=SECRET), ""),
    "csc-tokens": (partial(CscSimulator, secret=SECRET, tokens=True), ""),
    "csc-attended": (partial(CscSimulator, secret=SECRET, attended=True), ""),
}
#: Their signing calls carry no secret.
WITH_SESSIONS = ("online", "csc", "csc-tokens", "csc-attended")
OUTAGES = "refuse hang drip reset lost-answer 429 500 503 html endless short-signature long-signature wrong-key".split()  # noqa: SIM905
REFUSALS = {
    "400": RefusedError,
    "404": RefusedError,
    "redirect": RefusedError,
    "401": CredentialsError,
    "403": CredentialsError,
}


def browser(service):
    """Approves at the simulator, and follows its redirect to the port that the signer listens on."""
    import urllib.request

    def visit(address):
        with suppress(OSError, ValueError):
            urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                service.approve(address), timeout=5
            ).close()

    return lambda address: threading.Thread(target=visit, args=(address,), daemon=True).start()


@pytest.fixture
def backend(request, enter):
    def make(name, tls=False, timeout=10):
        if name == "software":
            SoftwareSigner().save("key.pem")
            return SimpleNamespace(uri="software:key.pem", secret=None)
        if name == "pkcs11":
            return SimpleNamespace(uri=request.getfixturevalue("token"), secret=softhsm.PIN)
        if name == "card":
            return request.getfixturevalue("pcscd").insert(CardSimulator(pin="24681357"))
        simulator, options = REMOTE[name]
        service = enter(simulator(tls=tls))
        service.uri += f"{options}&timeout={timeout}"
        if name == "csc-attended":
            service.uri += f"&redirect=http://127.0.0.1:{free_port()}/back"
            terminal.set(Terminal(lambda _: None, browser(service)))
            request.addfinalizer(lambda: terminal.set(None))
        return service

    return make


def create(service, **options):
    return Register.create("shop.db", "K", signer=service.uri, secret=service.secret, **options)


def signing_calls(name):
    return "signHash" if name.startswith("csc") else "/Sign"


@pytest.mark.parametrize("name", [*REMOTE, "software", "card", "pkcs11"])
def test_its_chain_passes_the_ministry(ministry, backend, tmp_path, name):
    service = backend(name, tls=True)
    create(service).close()
    with Register.open("shop.db", secret=service.secret) as register:
        register.sign(COFFEE, outage="force")
        receipts = register.sign_many([COFFEE, Sale(normal="-1", kind="storno"), Sale(zero="2", kind="training")])
        assert all(each.signed for each in receipts)
        assert ministry.register_failures(register, tmp_path) == []


@pytest.mark.parametrize("fault", OUTAGES)
@pytest.mark.parametrize("name", REMOTE)
def test_a_passing_fault_is_an_outage(backend, clock, name, fault):
    service = backend(name)
    create(service, clock=clock).close()
    uri = service.uri.replace("timeout=10", "timeout=0.4" if fault in ("hang", "drip") else "timeout=10")
    if (name, fault) == ("csc-attended", "refuse"):
        fault = "lost-answer"  # nobody could approve at a service that is not there
    service.fail(fault, only=signing_calls(name))
    with Register.open("shop.db", signer=uri, secret=SECRET, clock=clock) as register:
        assert not register.sign(COFFEE).signed
    service.recover()
    clock.advance(minutes=1)
    with Register.open("shop.db", secret=SECRET, clock=clock) as register:
        assert [each.kind for each in register.sign(COFFEE).preceded_by] == ["collective"]
        assert_register_sound(register)


@pytest.mark.parametrize("fault", REFUSALS)
@pytest.mark.parametrize("name", REMOTE)
def test_a_refusal_raises_and_records_nothing_unless_it_is_of_a_session(backend, name, fault):
    service = backend(name)
    with create(service) as register:
        service.fail(fault, only=signing_calls(name))
        if fault in ("401", "403") and name in WITH_SESSIONS:
            assert not register.sign(COFFEE).signed
            return
        with pytest.raises(RefusedError) as caught:
            register.sign(COFFEE)
        assert type(caught.value) is REFUSALS[fault]
        assert register.status().receipts == 1
        assert not any("moved" in request.path for request in service.requests)
        assert not register.sign(COFFEE, outage="force").signed
        assert_register_sound(register)


@pytest.mark.parametrize("name", [name for name in REMOTE if name != "csc-attended"])
def test_an_untrusted_tls_certificate_is_an_outage_in_a_sale_and_else_refused(backend, caplog, name):
    service = backend(name, tls=True)
    create(service).close()
    service.requests.clear()
    untrusting = service.uri.replace(f"&ca={quote(service.ca)}", "")
    with Register.open("shop.db", signer=untrusting, secret=SECRET) as register:
        with pytest.raises(RefusedError, match="TLS certificate"):
            register.check_signer()
        assert not register.sign(COFFEE).signed
        assert "TLS certificate" in caplog.text and not service.requests


@pytest.mark.parametrize("name", REMOTE)
def test_a_key_that_is_not_p256_is_refused(backend, name):
    service = backend(name)
    service.renew(p256=False)
    with pytest.raises(RefusedError, match="P-256"):
        create(service)
    assert not os.path.exists("shop.db")


@pytest.mark.parametrize("name", REMOTE)
def test_a_renewed_certificate_is_named_and_adopted(backend, name, tmp_path):
    service = backend(name)
    with create(service) as register:
        service.renew()
        with pytest.raises(CredentialsError, match=r"renewed.*rksv signer set"):
            register.sign(COFFEE)
        register.set_signer(service.uri, secret=SECRET)
        serials = [each.code.split("_")[11] for each in (register.start_receipt, register.sign(COFFEE))]
        assert serials[0] != serials[1]
        assert_register_sound(register)


@pytest.mark.parametrize("tls", [False, True])
@pytest.mark.parametrize("name", REMOTE)
def test_a_connection_that_the_server_closed_is_no_outage(backend, name, tls):
    service = backend(name, tls)
    with create(service) as register:
        service.drop_connections()
        assert register.sign(COFFEE).signed
        service.fail("close")
        assert all(register.sign(COFFEE).signed for _ in range(10))


@pytest.mark.parametrize("name", [name for name in REMOTE if name != "csc-attended"])
def test_in_steady_state_it_keeps_its_connection_and_sends_only_hashes(backend, name):
    service = backend(name)
    with create(service) as register:
        service.requests.clear()
        receipts = register.sign_many([COFFEE] * 10)
        assert (len(service.requests), service.connections) == (10, 1)
        seen = b"".join(request.body for request in service.requests)
        assert receipts[0].jws[21:60].encode() not in seen and b"3,60" not in seen


@pytest.mark.parametrize("name", [name for name in REMOTE if name != "seal"])
def test_a_wrong_password_reaches_the_service_once(backend, name):
    service = backend(name)
    create(service).close()
    with Register.open("shop.db", secret="wrong") as register:
        counts = []
        for _ in range(4):
            with pytest.raises(CredentialsError):
                register.sign(COFFEE)
            counts.append(len(service.requests))
    assert len({*counts, len(service.requests)}) == 1
    assert (
        sum(b"wrong" in each.body or forge.b64(b"admin:wrong") in str(each.headers) for each in service.requests) == 1
    )


@pytest.mark.parametrize(("fault", "most"), [("hang", 1), ("500", 5)])
@pytest.mark.parametrize("name", ["online", "hsm-v2", "seal", "csc"])
def test_few_sales_of_an_outage_wait_for_the_network(backend, clock, name, fault, most):
    service = backend(name)
    create(service, clock=clock).close()
    service.fail(fault)
    service.requests.clear()
    with Register.open(
        "shop.db", signer=service.uri.replace("timeout=10", "timeout=1"), secret=SECRET, clock=clock
    ) as register:
        assert not any(register.sign(COFFEE).signed for _ in range(100))
        assert 1 <= len(service.requests) <= most
        service.recover()
        clock.advance(minutes=5)
        assert register.sign(COFFEE).signed


@pytest.mark.parametrize("name", [*REMOTE, "card", "pkcs11"])
def test_no_secret_is_logged_printed_or_stored(backend, caplog, name):
    caplog.set_level(logging.DEBUG)
    service, shown = backend(name, timeout=1), []
    with create(service) as register:
        for fault in ("reset", "500", "html", "400", "hang", "401") if name in REMOTE else ():
            service.fail(fault, only=signing_calls(name))
            with pytest.raises(RksvError) as caught:
                register.sign(COFFEE, outage="refuse")
            shown += traceback.format_exception(caught.value)
        signer = open_signer(service.uri, secret=service.secret)
        shown += map(repr, (register, register.status(), signer))
        stored = b"".join(
            path.read_bytes() for path in Path().glob("shop.db*") if path.is_file() and "shm" not in path.name
        )
    secrets = {service.secret, forge.b64(f"admin:{SECRET}".encode())}
    for request in getattr(service, "requests", ()):
        secrets |= {unquote(part) for part in request.path.partition("?")[0].split("/") if len(part) == 32}
        fields = request.body.decode().split('"')
        secrets |= {
            fields[at + 2] for at, field in enumerate(fields) if field in ("sessionkey", "SAD", "code", "token")
        }
    assert len(secrets) > 2 or name in ("online-no-session", "hsm-v1", "hsm-v2", "card", "pkcs11")
    text = "".join(shown) + caplog.text + stored.decode("latin-1")
    assert [secret for secret in secrets if secret in text] == []


def test_a_drip_is_cut_off_although_no_single_read_times_out(backend):
    service = backend("hsm-v2", timeout=0.5)
    service.fail("drip")
    with pytest.raises(UnavailableError, match=r"within 0\.5 s"):
        open_signer(service.uri, secret=SECRET).sign(b"x")
