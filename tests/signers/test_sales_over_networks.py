"""What a till and its operator see of sessions, networks and the signer's clock."""

import time
from datetime import datetime, timedelta, timezone
from pathlib import Path

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes

from rksv import ClockError, Register, Sale
from rksv.testing import ATrustHsmSimulator, ATrustOnlineSimulator, ATrustSealSimulator, CscSimulator, pki
from support import forge
from support.checks import assert_register_sound

COFFEE = Sale(normal="3.60")
LINE = '{"normal": "3.60"}'
SIMULATORS = [ATrustOnlineSimulator, ATrustHsmSimulator, ATrustSealSimulator, CscSimulator]


def create(service, store="shop.db", **options):
    return Register.create(store, "K", signer=service.uri, secret=service.secret, **options)


@pytest.mark.parametrize("status", ["401", "403"])
def test_one_refused_session_call_costs_no_signature(enter, status):
    service = enter(ATrustOnlineSimulator())
    create(service).close()
    with Register.open("shop.db", secret=service.secret) as register:
        for _ in range(3):  # first just after a login, then in a session that has worked
            service.fail(status, times=1, only="/Sign")
            receipt = register.sign(COFFEE)
            assert receipt.signed and not receipt.preceded_by


@pytest.mark.parametrize("status", ["401", "403"])
def test_refused_sessions_never_lock_the_unit(enter, clock, status):
    service = enter(ATrustOnlineSimulator())
    with create(service, clock=clock) as register:
        service.fail(status, only="/Sign")
        for _ in range(4):
            assert not register.sign(COFFEE).signed
            clock.advance(minutes=6)
        service.recover()
        assert [each.kind for each in register.sign(COFFEE).preceded_by] == ["collective"]
        assert_register_sound(register)


def test_a_broken_session_costs_one_unsigned_receipt(enter, clock):
    service = enter(ATrustOnlineSimulator())
    with create(service, clock=clock) as register:
        service.fail("broken-session")
        assert not register.sign(COFFEE).signed
        clock.advance(minutes=1)
        assert register.sign(COFFEE).signed


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_sale_after_a_quiet_spell_is_signed(enter, monkeypatch, simulator):
    service = enter(simulator(tls=True))
    with create(service) as register:
        service.fail("forget")
        real = time.time
        monkeypatch.setattr(time, "time", lambda: real() + 21)
        assert register.sign(COFFEE).signed


def test_a_captive_portal_is_an_outage_for_sales_and_a_refusal_for_set_up(enter, cli, monkeypatch):
    service = enter(ATrustOnlineSimulator(tls=True))
    monkeypatch.setenv("RKSV_SIGNER_SECRET", service.secret)
    cli("init", "K", "--signer", service.uri)
    service.fail("foreign-certificate")
    service.requests.clear()
    for command in (("init", "L", "--signer", service.uri), ("signer", "check"), ("signer", "set")):
        assert "TLS certificate" in cli(*command, status=3).stderr
    sale = cli("sign", "-", "--json", "--allow-outage", input=LINE)
    assert not sale.lines[0]["signed"] and "TLS certificate" in sale.stderr
    assert not service.requests


def test_a_register_with_a_certificate_from_the_test_system_is_a_test(enter, cli, monkeypatch):
    def certify(name, public, extensions=(), own_key=None):
        period = datetime(2016, 1, 1), datetime(2020, 1, 1)  # the test account's has expired, and still signs
        builder = x509.CertificateBuilder(forge.name(issuer), forge.name("ATU12345678"), public, 7, *period)
        return builder.sign(forge.Key().private, hashes.SHA256())

    monkeypatch.setattr(pki, "certify", certify)
    for issuer, expected in ("a-sign-Premium-Test-Sig-02", True), ("A-Trust Registrierkasse.CA", False):  # noqa: B007
        with create(enter(ATrustOnlineSimulator()), f"{expected}.db") as register:
            assert (register.status().test, register.check_signer().to_dict()["test"]) == (expected, expected)


@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_clock_ahead_of_the_signers_stores_nothing(enter, simulator):
    service = enter(simulator())
    service.date_offset = -timedelta(days=90)
    with pytest.raises(ClockError, match=r"127\.0\.0\.1"):
        create(service)
    assert not Path("shop.db").exists()
    service.date_offset = timedelta()
    with create(service) as register:
        service.date_offset = -timedelta(minutes=65)
        for book in (lambda: register.sign(COFFEE), lambda: register.sign_many([COFFEE] * 2), register.zero):
            with pytest.raises(ClockError, match="Nothing was stored"):
                book()
        assert register.status().receipts == 1
        service.date_offset = -timedelta(minutes=55)
        assert register.sign(COFFEE).signed
        assert_register_sound(register)


def test_the_date_of_an_error_page_is_a_witness_too(enter):
    service = enter(ATrustOnlineSimulator())
    create(service).close()
    service.date_offset = -timedelta(days=90)
    service.fail("503")
    with Register.open("shop.db", secret=service.secret) as register:
        for _ in range(10):  # the later ones skip the signer
            with pytest.raises(ClockError):
                register.sign(COFFEE)
        assert register.status().receipts == 1


@pytest.mark.parametrize("lag", [timedelta(days=-90), timedelta(days=365 * 40)], ids=["ahead", "never-set"])
def test_a_signer_whose_clock_is_ahead_or_was_never_set_stops_nothing(enter, lag):
    service = enter(ATrustHsmSimulator())
    service.date_offset = -lag
    with create(service) as register:
        assert register.sign(COFFEE).signed


def test_a_given_clock_or_the_operator_overrules_the_signers(enter, cli, monkeypatch):
    service = enter(ATrustHsmSimulator())
    service.date_offset = -timedelta(days=90)
    monkeypatch.setenv("RKSV_SIGNER_SECRET", service.secret)
    create(service, "rksv.db", clock=lambda: datetime.now(timezone.utc)).close()
    assert "RKSV_CLOCK_WITNESSES=off" in cli("sign", "-", input=LINE, status=2).output
    monkeypatch.setenv("RKSV_CLOCK_WITNESSES", "off")
    assert cli("sign", "-", "--json", input=LINE).lines[0]["signed"]


def test_a_simulators_own_clock_is_no_witness(enter, clock):
    with create(enter(ATrustOnlineSimulator(clock=clock))) as register:
        assert register.sign(COFFEE).signed
