import os
import stat
import sys

import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from rksv import CredentialsError, InputError, Register, Sale
from rksv.signers import Identity, SoftwareSigner, open_signer
from rksv.testing import ATrustOnlineSimulator
from support import forge

PEM, PKCS8, PLAIN = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
KEY = forge.Key().private
LOCAL = "url=http://127.0.0.1:1/v2"


@pytest.mark.parametrize(
    ("uri", "cause"),
    [
        ("key.pem", "looks like"),
        ("nonesuch:x", "no signer 'nonesuch'"),
        ("software:absent.pem", "cannot read"),
        (f"atrust-online:u?{LOCAL}&password=hunter2", "must not hold a secret"),
        ("atrust-online:u?url=https://u:hunter2@host.invalid/", "must not hold a secret"),
        (f"atrust-online:u?{LOCAL}&timout=3", "no option 'timout'"),
        (f"atrust-online:u?{LOCAL}&timeout=0", "time-out"),
        (f"atrust-online:u?{LOCAL}&ca=absent.pem", "absent.pem"),
        (f"atrust-online:..?{LOCAL}", "user name"),
        ("atrust-online:u?url=http://host.invalid/v2", "plain http"),
        ("atrust-hsm:label", "needs the option url"),
        (f"csc:id?{LOCAL}&provider=DE1", "provider"),
    ],
)
def test_a_bad_uri_is_refused_before_anything_is_sent(uri, cause):
    with pytest.raises(InputError, match=cause) as caught:
        open_signer(uri, secret="hunter2")
    assert "hunter2" not in str(caught.value)


def test_the_secret_comes_from_the_environment_or_a_file(enter, monkeypatch, tmp_path):
    service = enter(ATrustOnlineSimulator())
    with pytest.raises(CredentialsError, match="RKSV_SIGNER_SECRET"):
        open_signer(service.uri)
    (tmp_path / "secret.txt").write_text(service.secret + "\r\n", "utf-16")
    monkeypatch.setenv("TILL_PASSWORD", service.secret)
    for option in ("&secret-file=secret.txt", "&secret-env=TILL_PASSWORD"):
        assert len(open_signer(service.uri + option).sign(b"x")) == 64


def test_opening_and_an_outage_need_no_network_and_no_secret():
    with ATrustOnlineSimulator() as service:
        Register.create("shop.db", "K", signer=service.uri, secret=service.secret).close()
        service.requests.clear()
        with Register.open("shop.db") as register:
            assert register.status().signer.provider == "AT1"
            assert not register.sign(Sale(normal="1"), outage="force").signed
        assert not service.requests


@pytest.mark.parametrize(
    "content",
    [
        KEY.private_bytes(PEM, PKCS8, PLAIN),
        KEY.private_bytes(forge.DER, PKCS8, PLAIN),
        KEY.private_bytes(PEM, serialization.PrivateFormat.TraditionalOpenSSL, PLAIN).replace(b"\n", b" \r\n"),
        KEY.private_bytes(PEM, PKCS8, PLAIN).decode().encode("utf-16"),
        KEY.private_bytes(PEM, PKCS8, serialization.BestAvailableEncryption(b"word")),
    ],
    ids=["pem", "der", "crlf", "utf-16", "encrypted"],
)
def test_key_files_however_they_were_saved(tmp_path, content):
    (tmp_path / "key").write_bytes(content)
    (tmp_path / "unit.cer").write_bytes(forge.Key().der)
    assert open_signer("software:key?cert=unit.cer&provider=AT2", secret="word").identity().serial == forge.Key().serial


def test_a_software_key_must_be_p256_and_match_its_certificate():
    with pytest.raises(InputError, match="P-256"):
        SoftwareSigner(ec.generate_private_key(ec.SECP384R1()))
    with pytest.raises(InputError, match="belongs"):
        SoftwareSigner(certificates=(forge.Key().der,))


def test_an_identity_that_would_spoil_the_chain_is_refused(card, monkeypatch):
    true = card.identity()
    monkeypatch.setattr(card, "identity", lambda: Identity("AT1", "12_34", true.public_key, true.certificate))
    with pytest.raises(InputError, match="serial"):
        Register.create("shop.db", "K", signer=card)


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
def test_files_with_keys_are_for_their_owner_only(cli):
    SoftwareSigner().save("key.pem")
    with Register.create("rksv.db", "K") as register:
        register.export("dep.json", keys="keys.json")
        cli("backup", "copy.db")
        cli("finanzonline", "sheet", "-o", "sheet.html")
        for name in ("key.pem", "rksv.db", "rksv.db-wal", "keys.json", "copy.db", "sheet.html"):
            assert stat.S_IMODE(os.stat(name).st_mode) == 0o600, name
