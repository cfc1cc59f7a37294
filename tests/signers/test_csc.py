import subprocess
import sys
import time
from collections import Counter
from contextlib import closing
from hashlib import sha256
from types import SimpleNamespace

import pytest
from cryptography.hazmat.primitives import serialization

from rksv import CredentialsError, RefusedError, Register, Sale, UnavailableError
from rksv.signers import open_signer
from rksv.signers.contract import SecretRefusedError
from rksv.signers.csc import CscClient, CscSigner, LoopbackApproval, OAuth
from rksv.testing import CscSimulator
from rksv.testing.messages import error_page
from support import forge, free_port
from support.checks import assert_signed

DUMMY = """
external-url-prefix: "http://127.0.0.1"
keysets:
  keys:
    keys:
      root: {path: root.pem}
      till: {path: till.pem}
pki-architectures:
  shop:
    keyset: keys
    entities:
      root: {common-name: Root}
      till: {common-name: Till}
    certs:
      root:
        subject: root
        issuer: root
        validity: {valid-from: "2020-01-01T00:00:00+0000", valid-to: "2099-01-01T00:00:00+0000"}
      till:
        subject: till
        issuer: root
        validity: {valid-from: "2020-01-01T00:00:00+0000", valid-to: "2099-01-01T00:00:00+0000"}
"""


@pytest.fixture
def service(enter):
    return enter(CscSimulator(attended=True))


@pytest.fixture
def connect(service, enter):
    def make(approve=service.approve, secret=service.secret):
        oauth = OAuth(service.client_id, secret, service.account_id, "http://127.0.0.1/back", approve, "billed")
        return enter(closing(CscClient(service.url, oauth)))

    return make


def test_each_call_in_the_manuals_order(service, connect):
    client, texts = connect(), (b"one", b"two")
    assert "oauth2code" in client.info().auth_types
    token = client.token(client.authorize_service())
    (credential,) = client.credentials_list(token.value)
    info = client.credentials_info(credential, token.value)
    digests = [sha256(text).digest() for text in texts]
    sad = client.token(client.authorize_credential(credential, digests))
    assert (token.kind, sad.kind, info.multisign, len(info.certificates)) == ("Bearer", "SAD", 5, 2)
    for text, signature in zip(texts, client.sign_hash(credential, sad.value, digests), strict=True):
        assert_signed(info.certificates[0], signature, text)
    assert token.value not in repr(token)
    client.revoke(token.value)
    with pytest.raises(RefusedError, match="access token"):
        client.credentials_list(token.value)


def test_an_approval_holds_only_for_its_hashes(service, connect):
    client = connect()
    sad = client.token(client.authorize_credential(service.credential, [bytes(32)]))
    with pytest.raises(RefusedError, match="not for these hashes"):
        client.sign_hash(service.credential, sad.value, [b"\1" * 32])


def test_a_redirect_with_another_state_is_refused(service, connect):
    with pytest.raises(RefusedError, match="state"):
        connect(lambda address: service.approve(address) + "x").authorize_service()


def test_an_account_token_by_another_secret_is_denied(connect):
    with pytest.raises(RefusedError, match="access_denied"):
        connect(secret="wrong").authorize_service()


def test_an_expired_token_gets_one_new_approval(service, connect):
    signer = CscSigner(connect(), service.credential, provider="AT1")
    first = signer.identity()
    service.expire_sessions()
    assert signer.identity() == first


def calls(service):
    return Counter(request.path.rpartition("/")[2] for request in service.requests)


def test_one_authorization_serves_as_many_receipts_as_the_service_allows(enter):
    service = enter(CscSimulator())
    signer = enter(closing(open_signer(service.uri, secret=service.secret)))
    for _ in range(201):
        signer.sign(b"x")
    assert calls(service) == {"info": 1, "authorize": 3, "signHash": 201}


def test_an_authorization_that_ends_is_renewed_without_an_outage(enter, monkeypatch):
    service = enter(CscSimulator())
    with Register.create("shop.db", "K", signer=service.uri, secret=service.secret) as register:
        service.expire_sessions()
        service.requests.clear()
        assert register.sign(Sale(normal="1")).signed
        assert calls(service) == {"authorize": 1, "signHash": 2}
        service.requests.clear()
        monkeypatch.setattr("rksv.signers.csc.time", SimpleNamespace(monotonic=lambda: time.monotonic() + 300))
        assert register.sign(Sale(normal="1")).signed
        assert calls(service) == {"authorize": 1, "signHash": 1}


def pins(service):
    return sum(b'"PIN"' in request.body for request in service.requests)


def test_an_unattended_till_gets_a_new_token_each_hour(enter, clock):
    service = enter(CscSimulator(tokens=True, clock=clock))
    with Register.create("shop.db", "K", signer=service.uri, secret=service.secret, clock=clock) as register:
        for _ in range(3):
            clock.advance(minutes=61)
            assert register.sign(Sale(normal="1")).signed
    assert calls(service)["token"] == 4


@pytest.mark.parametrize("source", ["token-file=token.txt", "token-env=TILL_TOKEN"])
def test_a_token_is_read_again_and_an_expired_one_is_an_outage(enter, clock, tmp_path, monkeypatch, source):
    def renew():
        (tmp_path / "token.txt").write_text(service.issue_token() + "\r\n", "utf-8-sig")
        monkeypatch.setenv("TILL_TOKEN", service.issue_token())

    service = enter(CscSimulator(tokens=True, clock=clock))
    renew()
    uri = f"csc:{service.credential}?url={service.url}&provider=AT1&{source}"
    signer = enter(closing(open_signer(uri, secret=service.secret)))
    for _ in range(2):
        assert len(signer.sign(b"x")) == 64
        clock.advance(minutes=61)
        renew()
    clock.advance(minutes=61)
    with pytest.raises(UnavailableError, match="access token"):
        signer.sign(b"x")
    renew()
    assert len(signer.sign(b"x")) == 64


def test_a_wrong_client_secret_is_sent_once(enter, monkeypatch):
    service = enter(CscSimulator(tokens=True))
    monkeypatch.setenv("CLIENT", "wrong")
    uri = service.uri.partition("&client-secret-file")[0] + "&client-secret-env=CLIENT"
    signer = enter(closing(open_signer(uri, secret=service.secret)))
    for expected in (SecretRefusedError, CredentialsError):
        with pytest.raises(expected):
            signer.sign(b"x")
    assert (calls(service)["token"], pins(service)) == (1, 0)


def test_a_client_that_is_withdrawn_counts_as_refused(enter):
    service = enter(CscSimulator(tokens=True))
    signer = enter(closing(open_signer(service.uri, secret=service.secret)))
    signer.sign(b"x")
    service.expire_sessions()
    service.client_secret = "another"
    with pytest.raises(SecretRefusedError):
        signer.sign(b"x")


def test_a_bare_401_is_about_the_pin_if_the_token_still_works(enter, monkeypatch):
    service = enter(CscSimulator(tokens=True))
    monkeypatch.setattr(service, "_error", lambda status, text="": error_page(status))
    signer = enter(closing(open_signer(service.uri, secret=service.secret)))
    signer.identity()
    service.expire_sessions()
    assert len(signer.sign(b"x")) == 64
    service.expire_sessions()
    service.requests.clear()
    service.fail("401", only="credentials/authorize")
    for expected in (SecretRefusedError, CredentialsError):
        with pytest.raises(expected):
            signer.sign(b"x")
    assert pins(service) == 1


def test_a_locked_pin_counts_as_refused(enter):
    service = enter(CscSimulator())
    for secret in ["wrong"] * 5 + [service.secret]:
        with closing(open_signer(service.uri, secret=secret)) as signer, pytest.raises(SecretRefusedError) as caught:
            signer.sign(b"x")
    assert "PIN locked" in str(caught.value)


@pytest.mark.parametrize("status", ["401", "403"])
def test_one_refusal_of_a_signature_costs_an_authorization(enter, status):
    service = enter(CscSimulator())
    signer = enter(closing(open_signer(service.uri, secret=service.secret)))
    service.fail(status, times=1, only="signHash")
    assert len(signer.sign(b"x")) == 64


def test_the_algorithm_is_one_that_the_credential_lists(enter):
    service = enter(CscSimulator(algorithm="1.2.840.10045.2.1"))
    signer = enter(closing(open_signer(service.uri, secret=service.secret)))
    assert_signed(signer.identity().certificate, signer.sign(b"x"), b"x")
    service = enter(CscSimulator(algorithm="1.2.840.10045.4.3.4"))
    with closing(open_signer(service.uri, secret=service.secret)) as signer, pytest.raises(RefusedError, match="lists"):
        signer.sign(b"x")


def test_without_an_account_approval_follows_the_specification(enter, clock):
    service = enter(CscSimulator(attended=True, zealid=False, clock=clock))
    oauth = OAuth(service.client_id, service.secret, None, "http://127.0.0.1/back", service.approve)
    with closing(CscSigner(CscClient(service.url, oauth), service.credential, provider="AT1")) as signer:
        for _ in range(2):
            assert_signed(service._key(service.credential).certificate, signer.sign(b"x"), b"x")
            clock.advance(minutes=61)
    forms = {each.headers.get_content_type() for each in service.requests if "oauth2" in each.path and each.body}
    assert forms == {"application/x-www-form-urlencoded"}


def test_tokens_come_from_the_server_that_info_names(enter):
    service, authority = enter(CscSimulator(tokens=True)), enter(CscSimulator(tokens=True))
    signer = enter(closing(open_signer(service.uri, secret=service.secret)))
    service.url, service._tokens = authority.url + "/", authority._tokens
    assert len(signer.sign(b"x")) == 64
    assert (calls(authority), calls(service)["token"]) == ({"token": 1}, 0)


def test_an_approval_that_never_comes_is_an_outage():
    with pytest.raises(UnavailableError, match="nobody approved"):
        LoopbackApproval(f"http://127.0.0.1:{free_port()}/", print, timeout=0.05)("https://host/?state=1")


def test_a_library_call_never_waits_for_a_person_unasked(service):
    with pytest.raises(CredentialsError, match="callback"):
        open_signer(service.uri, secret=service.secret)


@pytest.mark.parametrize("scal", ["1", "2"])
def test_a_server_that_we_did_not_write(ministry, tmp_path, caplog, scal):
    for serial, name in enumerate(("root", "till"), 1):
        form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        (tmp_path / f"{name}.pem").write_bytes(forge.Key(serial).private.private_bytes(*form))
    (tmp_path / "pki.yml").write_text(DUMMY)
    port = free_port()
    uri = f"csc:shop/till?url=http://127.0.0.1:{port}/csc/v1&provider=AT1"
    with subprocess.Popen([sys.executable, "-m", "csc_dummy", "pki.yml", str(port), scal]) as server:
        try:
            client, deadline = CscClient(f"http://127.0.0.1:{port}/csc/v1"), time.monotonic() + 60
            while True:
                try:
                    assert "credentials/authorize" in client.info().methods
                    break
                except UnavailableError:
                    assert server.poll() is None and time.monotonic() < deadline
                    time.sleep(0.1)
            with Register.create("shop.db", "K", signer=uri) as register:
                assert all(each.signed for each in register.sign_many([Sale(normal="1")] * 25))
                assert ministry.register_failures(register, tmp_path) == []
        finally:
            server.kill()
    assert "lacks the OID" in caplog.text
