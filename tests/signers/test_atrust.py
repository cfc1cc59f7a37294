"""Each call in A-Trust's three manuals."""

import base64
import json
from contextlib import closing
from datetime import datetime
from hashlib import sha256

import pytest
import requests
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from rksv import CredentialsError, InputError, RefusedError, Register, Sale, UnavailableError
from rksv.receipt.identity import is_test
from rksv.signers import Identity, open_signer
from rksv.signers.atrust_hsm import ATrustHsmSigner
from rksv.signers.atrust_online import ATrustOnlineSigner
from rksv.signers.atrust_seal import ATrustSealSigner
from rksv.signers.contract import SecretRefusedError
from rksv.testing import ATrustHsmSimulator, ATrustOnlineSimulator, ATrustSealSimulator
from support import forge
from support.checks import DATA, assert_signed

PAYLOAD = "_R1-AT1_Kässa_1"


def assert_jws(certificate, jws):
    signed, _, signature = jws.rpartition(".")
    assert signed == f"eyJhbGciOiJFUzI1NiJ9.{forge.b64url(PAYLOAD.encode())}"
    assert_signed(certificate, forge.unb64url(signature), signed.encode())


@pytest.fixture
def online(enter, clock):
    return enter(ATrustOnlineSimulator(clock=clock))


@pytest.fixture
def connect(enter):
    return lambda service, more="": enter(closing(open_signer(service.uri + more, secret=service.secret)))


def calls(service):
    made = [(each.method, each.path.removeprefix("/asignrkonline/v2")) for each in service.requests]
    service.requests.clear()
    return made


@pytest.mark.parametrize("session", ["on", "off"])
def test_online_signs_in_four_ways(online, connect, session):
    signer = connect(online, f"&session={session}")
    info = signer.certificate()
    assert (signer.zda(), info.algorithm, len(info.chain)) == ("AT1", "ES256", 1)
    calls(online)
    for signature in (
        signer.sign_data(DATA),
        signer.sign_hash(sha256(DATA).digest()),
        signer.sign_plain(DATA.decode()),
    ):
        assert_signed(info.certificate, signature)
    assert_jws(info.certificate, signer.sign_jws(PAYLOAD))
    posts = [path for method, path in calls(online) if method == "POST"]
    assert [path.partition("/Sign")[2] for path in posts] == ["", "/Hash", "/Plain", "/JWS"]
    assert {path.split("/")[1] for path in posts} == {"Session" if session == "on" else "u123456789"}


@pytest.mark.parametrize("later", ["2025-03-04T00:00:01", "2025-03-04T01:30:00"])
def test_an_ended_session_costs_one_fresh_login(online, clock, later):
    clock.set("2025-03-03T23:59:00")
    with Register.create("shop.db", "K", signer=online.uri, secret=online.secret, clock=clock) as register:
        calls(online)
        clock.set(later)
        assert register.sign(Sale(normal="1")).signed
    assert [method for method, _ in calls(online)] == ["POST", "PUT", "POST", "DELETE"]


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize("status", ["401", "403"])
def test_one_refusal_of_a_session_costs_a_login(online, connect, status, fresh):
    signer = connect(online)
    if not fresh:
        signer.login()
    online.fail(status, times=1, only="/Sign")
    assert len(signer.sign(DATA)) == 64
    assert [method for method, _ in calls(online)] == ["PUT", "POST", "PUT", "POST"]


@pytest.mark.parametrize("status", ["401", "403"])
def test_sessions_refused_after_good_logins_are_an_outage_that_ends(online, connect, status):
    signer = connect(online)
    online.fail(status, only="/Sign")
    with pytest.raises(UnavailableError, match=status):
        signer.sign(DATA)
    assert len(calls(online)) == 4
    online.recover()
    assert len(signer.sign(DATA)) == 64


def test_a_session_that_answers_500_is_replaced(online, connect):
    signer = connect(online)
    signer.login()
    online.fail("broken-session")
    with pytest.raises(UnavailableError, match="500"):
        signer.sign(DATA)
    assert len(signer.sign(DATA)) == 64


@pytest.mark.parametrize(("status", "error"), [("401", CredentialsError), ("403", UnavailableError)])
def test_a_call_without_the_password_says_nothing_about_it(online, connect, status, error):
    signer = connect(online)
    signer.login()
    online.fail(status)
    with pytest.raises(error) as caught:
        signer.identity()
    assert type(caught.value) is error
    signer.logout()
    online.recover()
    assert len(signer.sign(DATA)) == 64


@pytest.mark.parametrize("status", ["401", "403"])
def test_a_refused_password_is_held_back_until_the_refusal_is_forgotten(online, connect, status):
    signer = connect(online)
    online.fail(status, times=1)
    for expected in (SecretRefusedError, CredentialsError, CredentialsError):
        with pytest.raises(CredentialsError) as caught:
            signer.sign(DATA)
        assert type(caught.value) is expected
    assert len(calls(online)) == 1
    signer.forget_refusal()
    assert len(signer.sign(DATA)) == 64


def test_the_seal_sends_no_secret_so_one_refusal_does_not_stop_it(enter, connect):
    service = enter(ATrustSealSimulator())
    signer = connect(service)
    service.fail("403", times=1)
    with pytest.raises(CredentialsError) as caught:
        signer.sign(DATA)
    assert type(caught.value) is CredentialsError
    assert len(signer.sign(DATA)) == 64


@pytest.mark.parametrize(
    ("issuer", "subject", "expected"),
    [
        ("a-sign-Premium-Test-Sig-02", "ATU12345678", True),
        ("a-sign-test-07", "ATU12345678", True),
        ("A-Trust-Test-Qual-02", "ATU12345678", True),
        ("A-Trust Registrierkasse.CA", "a-sign-Premium-Test-Sig-02", False),
        ("a-sign-Attestation-01", "Test GmbH", False),
    ],
)
def test_a_test_certificate_is_known_by_its_issuer(issuer, subject, expected):
    key, period = forge.Key().private, (datetime(2016, 1, 1), datetime(2020, 1, 1))
    builder = x509.CertificateBuilder(forge.name(issuer), forge.name(subject), key.public_key(), 7, *period)
    certificate = builder.sign(key, hashes.SHA256()).public_bytes(forge.DER)
    assert is_test(Identity.from_certificate("AT1", certificate)) is expected


def test_login_and_logout(online, connect):
    signer = connect(online)
    signer.login()
    signer.logout()
    signer.logout()
    assert [method for method, _ in calls(online)] == ["PUT", "DELETE"]


@pytest.mark.parametrize("fault", ["jws-payload", "jws-padding"])
@pytest.mark.parametrize("simulator", [ATrustOnlineSimulator, ATrustHsmSimulator])
def test_a_jws_over_something_else_is_no_signature(enter, connect, simulator, fault):
    service = enter(simulator())
    service.fail(fault)
    with pytest.raises(UnavailableError, match="another or a padded"):
        connect(service).sign_jws(PAYLOAD + "x" * (len(PAYLOAD.encode()) % 3 == 0))


def test_padding_on_the_signature_alone_is_dropped(online, connect):
    signer, payload = connect(online), "abc"
    online.fail("jws-padding")
    assert "=" not in signer.sign_jws(payload)


def test_the_password_can_be_changed(online, connect):
    signer = connect(online, "&session=off")
    signer.change_password("new-password")
    assert len(signer.sign(DATA)) == 64
    with pytest.raises(CredentialsError):
        connect(online).login()


@pytest.mark.parametrize(
    ("company", "product", "sent"),
    [
        ("ATU12345678", "basic", (0, "ATU12345678", 1)),
        ("5012345000008", "advanced", (1, "5012345000008", 2)),
        ("12-345/1234", "premium", (2, "12345/1234", 3)),
    ],
)
def test_a_partner_creates_an_account(online, company, product, sent):
    with closing(ATrustOnlineSigner("partner4711", "partnerpwd", url=online.url)) as partner:
        account = partner.create_account(company, "office@example.com", product)
    order = json.loads(online.requests[-1].body)
    assert (order["classification_key_type"], order["classification_key"], order["product_version"]) == sent
    assert account.password not in repr(account)
    with closing(ATrustOnlineSigner(account.user, account.password, url=online.url)) as customer:
        assert_signed(account.certificate.certificate, customer.sign(DATA))


def test_an_order_whose_answer_is_lost_is_not_sent_again(online):
    with closing(ATrustOnlineSigner("partner4711", "partnerpwd", url=online.url)) as partner:
        online.fail("lost-answer")
        with pytest.raises(UnavailableError, match="may have been created"):
            partner.create_account("ATU12345678", "office@example.com")
    assert len(online.requests) == 1


def test_names_are_escaped_in_urls(enter, connect):
    name = "a/../b?c#d %ü"
    for service in (enter(ATrustOnlineSimulator(user=name)), enter(ATrustHsmSimulator(key_label=name))):
        signer = connect(service)
        assert_signed(signer.identity().certificate, signer.sign(DATA))
        assert "/a%2F..%2Fb%3Fc%23d%20%25%C3%BC/" in service.requests[0].path


@pytest.mark.parametrize(("api", "prefix"), [(1, "/aSignRkHsm/testkeylabel"), (2, "/aSignRkHsm/V2/testkeylabel")])
@pytest.mark.parametrize("authenticate", [False, True])
def test_the_appliance_signs_in_three_ways(enter, connect, api, prefix, authenticate):
    service = enter(ATrustHsmSimulator(authenticate=authenticate, tls=True))
    signer = connect(service, f"&api={api}")
    certificate = signer.certificate().certificate
    assert signer.zda() == "AT1"
    assert_signed(certificate, signer.sign_plain(DATA.decode()))
    assert_signed(certificate, signer.sign_hash(sha256(DATA).digest()))
    assert_jws(certificate, signer.sign_jws(PAYLOAD))
    assert [each.path for each in service.requests] == [
        f"{prefix}/{end}" for end in ("Certificate", "ZDA", "Sign", "Sign/Hash", "Sign/JWS")
    ]
    assert {"Authorization" in each.headers for each in service.requests} == {authenticate}


@pytest.mark.parametrize("old", [False, True])
def test_the_appliance_issues_a_certificate(enter, connect, old):
    service = enter(ATrustHsmSimulator(authenticate=False, old_firmware=old))
    with closing(ATrustHsmSigner("", url=service.url, user="admin", password=service.secret)) as admin:
        label = admin.issue_certificate("ATU12345678", "office@example.com")
    assert [each.path for each in service.requests] == ["/api/v1/Ausstellen", "/api/v1/Ausstellen.ashx"][: 1 + old]
    with closing(ATrustHsmSigner(label, url=service.url)) as signer:
        assert signer.identity().serial != connect(service).identity().serial


@pytest.mark.parametrize("auth", ["serial", "certificate"])
@pytest.mark.parametrize("family", ["RSA", "ECDSA"])
def test_the_seal_takes_all_six_mechanisms(enter, connect, family, auth):
    service = enter(ATrustSealSimulator(use_rsa=family == "RSA"))
    for bits in (256, 384, 512):
        signer = connect(service, f"&mechanism=SHA{bits}with{family}&auth={auth}")
        assert_signed(signer.certificate(), signer.sign(DATA))
        sent = json.loads(service.requests[-1].body)
        assert sent["HashSignatureMechanism"] == f"SHA{bits}with{family}"
        assert ("AuthCert" in sent, "AuthSerial" in sent) == (auth == "certificate", auth == "serial")


def test_the_seal_splits_a_long_batch_and_keeps_its_order(enter, connect):
    service = enter(ATrustSealSimulator())
    signer, texts = connect(service), [b"%d" % index for index in range(401)]
    signatures = signer.sign_hashes([sha256(text).digest() for text in texts])
    sizes = [len(json.loads(base64.b64decode(json.loads(each.body)["ListOfHashes"]))) for each in service.requests]
    assert sizes == [200, 200, 1]
    certificate = signer.certificate()
    for text, signature in zip(texts, signatures, strict=True):
        assert_signed(certificate, signature, text)


def test_the_seal_takes_pem_and_quotes_problems(enter, tmp_path):
    service, stranger = enter(ATrustSealSimulator()), forge.Key()
    with open(service.credentials, "rb") as file:
        key, certificate, _ = pkcs12.load_key_and_certificates(file.read(), service.secret.encode())
    pem = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8
    (tmp_path / "key.pem").write_bytes(key.private_bytes(*pem, serialization.BestAvailableEncryption(b"word")))
    (tmp_path / "auth.cer").write_bytes(certificate.public_bytes(forge.DER))
    (tmp_path / "stranger.pem").write_bytes(
        stranger.private.private_bytes(*pem, serialization.NoEncryption()) + stranger.pem
    )
    with closing(ATrustSealSigner("key.pem", "word", cert="auth.cer", provider="AT1", url=service.url)) as signer:
        signer.test()
        assert_signed(signer.certificate(), signer.sign(DATA))
    with pytest.raises(RefusedError, match=r"404 \(no seal for this serial"):
        ATrustSealSigner("stranger.pem", provider="AT1", url=service.url).sign(DATA)
    with pytest.raises(CredentialsError, match="does not open"):
        ATrustSealSigner(service.credentials, "wrong", provider="AT1", url=service.url)
    with pytest.raises(InputError, match="mechanism"):
        ATrustSealSigner("stranger.pem", provider="AT1", url=service.url, mechanism="SHA256withRSA")


@pytest.mark.parametrize(
    ("body", "status"),
    [
        ({"password": "123456789", "hash": forge.b64(b"\xff" * 32)}, 200),
        ({"password": "123456789", "hash": forge.b64url(b"\xff" * 32)}, 400),
        ({"password": "123456789", "hash": forge.b64(bytes(31))}, 400),
        ({"password": "wrong", "hash": forge.b64(bytes(32))}, 401),
        ({"hash": forge.b64(bytes(32))}, 403),
    ],
)
def test_the_simulator_is_as_strict_as_the_manual(online, body, status):
    with requests.Session() as session:
        session.trust_env = False
        assert session.post(f"{online.url}/u123456789/Sign/Hash", json=body).status_code == status
