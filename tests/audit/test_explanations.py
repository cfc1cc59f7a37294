"""What the audit says about the mistakes that people ask about most."""

import hashlib
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner
from cryptography.hazmat.primitives import serialization

import rksv
from rksv.cli import main
from support import FIXTURES, forge
from support.forge import Key, Till, b64, b64url, chain_value, unb64url
from support.mutations import SERIAL, certificate, files

KEYS = FIXTURES / "keys.json"
MAP = "certificateOrPublicKeyMap"


def test_the_shared_cases(shared, tmp_path, monkeypatch):
    folder, signer = shared / "cases" / "exports", Key(0x77)
    cases = json.loads((folder / "cases.json").read_text("utf-8"))
    assert len(cases) >= 24
    for case in cases:
        (tmp_path / case["name"]).mkdir()
        monkeypatch.chdir(tmp_path / case["name"])
        for path in (folder / case["folder"]).iterdir():
            shutil.copyfile(path, path.name)
        form = (serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        Path("key.pem").write_bytes(signer.private.private_bytes(*form))
        Path("cert.pem").write_bytes(signer.pem)
        *first, last = (CliRunner().invoke(main, shlex.split(each), catch_exceptions=False) for each in case["run"])
        assert not any(each.exit_code for each in first) and last.exit_code in case["status"], case["name"]
        assert re.search(case.get("says", ""), last.output, re.IGNORECASE), case["name"]
        assert not re.search(case.get("never_says", "(?!)"), last.output, re.IGNORECASE), case["name"]


def without_certificate(keys):
    return files(export=lambda dep: dep["Belege-Gruppe"][0].pop("Signaturzertifikat"), keys=keys)


@pytest.mark.parametrize(
    ("contents", "code", "words"),
    [
        (without_certificate(lambda keys: keys.update({MAP: {"K1": {}}})), "key-missing", "only the id 'K1'"),
        (files(keys=lambda keys: keys[MAP].update(K1=keys[MAP].pop(SERIAL))), "key-container", "under the id 'K1'"),
        (without_certificate(lambda keys: keys.update(keys.pop(MAP))), "key-missing", f'outside "{MAP}"'),
        (files(keys=lambda keys: keys.update(keys.pop(MAP))), "certificate-unconfirmed", f'outside "{MAP}"'),
        (certificate(" "), "key-missing", "entry in keys.json is empty"),
        (certificate("12345"), "key-missing", "no certificate or public key"),
        (certificate(b64(Key(0xBEEF).der)), "signature", "another serial, beef"),
        (files(keys_text=lambda text: text.replace('"MII', '"MII\n')), "key-container", "raw line break"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_key_container_is_explained(contents, code, words):
    for name, content in zip(("dep.json", "keys.json"), contents, strict=True):
        Path(name).write_bytes(content)
    (finding,) = rksv.verify("dep.json", keys="keys.json").findings
    assert finding.code == code and words in finding.message


def last_rewritten(change):
    till = Till().sell(1)
    till.receipts[-1] = ".".join(change(*till.receipts[-1].split(".")))
    return till


def signing(what):
    return last_rewritten(lambda head, body, _: (head, body, b64url(Key().sign(what(f"{head}.{body}".encode())))))


def digest(data):
    return hashlib.sha256(data).digest()


@pytest.mark.parametrize(
    ("till", "code", "position", "words"),
    [
        (last_rewritten(lambda h, p, s: (h, p, b64url(s.encode()))), "format", 2, "signature is Base64-encoded twice"),
        (last_rewritten(lambda h, p, s: (h, p, b64url(b64(unb64url(s)).encode()))), "format", 2, "encoded twice"),
        (last_rewritten(lambda h, p, s: (h, b64url(p.encode()), s)), "format", 2, "payload is Base64-encoded twice"),
        (last_rewritten(lambda *parts: [b64(".".join(parts).encode())]), "format", 2, "whole receipt is Base64"),
        (last_rewritten(lambda *_: ["https://example.com/bon/7"]), "format", 2, "no receipt code"),
        (signing(digest), "signature", 2, "hashed twice"),
        (signing(lambda data: digest(data).hex().encode()), "signature", 2, "hashed twice"),
        (Till().add(chain=b64(digest(digest(Till().receipts[0].encode()))[:8])), "chain", 2, "hashed twice"),
        (Till(start=False).add(chain=b64(digest(digest(b"KASSE-1"))[:8])), "chain", 1, "hashed twice"),
        (Till(start=False).add(chain=chain_value(Till("K0").receipts[0])).sell(1), "start", 1, "cluster"),
        (Till().add(register="K2"), "register", 2, "cluster"),
        (Till().add(1, time="2052-01-01T08:00:00").add(1, time="2025-03-04T08:00:00"), "time", 2, "future"),
        (Till().add(1, time="2001-01-01T08:00:00").add(1, time="2025-03-04T08:00:00"), "time", 2, "September 2015"),
        (Till().add(1, time="2025-03-30T02:00:00").add(1, time="2025-03-30T01:59:00"), "time", 2, "skip"),
    ],
)
def test_a_mistake_is_one_finding_that_names_it(tmp_path, till, code, position, words):
    (finding,) = rksv.verify(till.save(tmp_path)[0], keys=KEYS).findings
    assert (finding.severity, finding.code, finding.position) == ("error", code, position)
    assert words in finding.message


def test_one_receipt_gets_the_same_explanations(cli):
    for till, words in ((signing(digest), "hashed twice"), (Till(time="2052-01-01T08:00:00"), "future")):
        assert words in cli("inspect", forge.qr_of(till.receipts[-1]), "--keys", KEYS, status=1).stdout


def test_a_scrap_of_text_is_one_finding(cli):
    for text, form in (("_R1-AT1_KASSE-1_7", "qr"), ("https://example.com/bon/7", None)):
        facts = json.loads(cli("inspect", text, "--json", status=1).stdout)
        assert (facts["form"], len(facts["findings"])) == (form, 1)


def test_the_repeated_autumn_hour_is_not_the_future(store, card, clock):
    clock.set("2025-10-26T02:45:00")
    with rksv.Register.create(store, "K", signer=card, clock=clock) as register:
        clock.set("2025-10-26T02:15:00", fold=1)
        assert register.verify().valid
        clock.set("2025-10-26T02:15:00")
        assert [each.code for each in register.verify().findings] == ["time"]
