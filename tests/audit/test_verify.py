import json
import os
import subprocess
import sys

import pytest
from cryptography.hazmat.primitives import serialization
from hypothesis import given, settings
from hypothesis import strategies as st

import rksv
from rksv import InputError
from rksv._internal import workers
from rksv.audit import signatures
from rksv.dep import parser
from support import FIXTURES, forge
from support.forge import Key, Till
from support.mistakes import MISTAKES

KEYS = FIXTURES / "keys.json"


def found(report):
    return [(each.code, each.position) for each in report.findings]


def audit(till, folder, **options):
    export, keys = till.save(folder)
    return rksv.verify(export, **{"keys": keys} | options)


def audit_list(items, folder):
    (folder / "list.json").write_text(json.dumps(items))
    return rksv.verify(folder / "list.json", keys=KEYS)


@pytest.mark.parametrize("name", MISTAKES)
def test_each_faulty_fixture_gives_one_finding_that_names_its_defect(name):
    till, code, position, words = MISTAKES[name]
    path = FIXTURES / "faulty" / f"{name}.json"
    assert forge.receipts_in(path) == till.receipts
    report = rksv.verify(path, keys=KEYS)
    assert (report.valid, found(report)) == (False, [(code, position)])
    assert words in report.findings[0].message


def test_separate_faults_are_all_found_in_one_pass(tmp_path):
    till = Till().sell(3).add(100, total=5).sell(3).add(100, number="2").sell(6).add(100, signed=False).sell(3)
    del till.receipts[11]
    assert found(audit(till, tmp_path)) == [("counter", 5), ("number", 9), ("chain", 12), ("collective", 17)]


def test_a_fault_on_every_receipt_is_summed_up(tmp_path):
    till = Till().sell(300)
    export, _ = till.save(tmp_path)
    impostor = Till(key=Key(0x99), start=False).container()
    impostor["certificateOrPublicKeyMap"] = {till.key.serial: impostor["certificateOrPublicKeyMap"]["99"]}
    (tmp_path / "keys.json").write_text(json.dumps(impostor | {"base64AESKey": forge.b64(bytes(32))}))
    report = rksv.verify(export, keys="keys.json")
    assert [(each.code, each.count) for each in report.findings] == [("signature", 301), ("counter", 301)]


def test_one_chain_has_one_system_type(tmp_path):
    till = Till().add(100, suite="R1-AT0", serial="U:ATU12345678-K1", signed=False).add()
    assert found(audit(till, tmp_path)) == [("system", 2)]


@pytest.mark.parametrize(
    ("till", "code", "position", "words"),
    [
        (
            Till().add(100).add(100, time="2025-04-02T08:00:00"),
            "monthly-missing",
            3,
            "2025-03 has sales but no monthly",
        ),
        (Till().add(100).add(100, time="2026-01-02T08:00:00"), "monthly-missing", 3, "no annual"),
        (Till().add(signed=False).add(), "unsigned-zero", 2, "ministry"),
        (Till().add(100, signed=False).add(time="2025-03-05T09:00:00"), "outage-long", 2, "49 hours"),
        (Till().add(123456, amounts="1.234,56_0,00_0,00_0,00_0,00"), "amount-format", 2, "1.234,56"),
        (Till().add(100, serial=str(0x3A5F01C7)), "serial-format", 2, "FinanzOnline refuses"),
        (Till().add(100, stamp="2025-3-4T8:00:00"), "time-format", 2, "leading zeros"),
        (Till().add(100, serial="003A5F01C7"), "key-container", 2, "under the id '3a5f01c7'"),
        (Till().add(100, serial="abc", signed=False).add(), "serial-unknown", 2, "only the id '3a5f01c7'"),
        (Till().add(100, number=" "), "id-format", 2, "blank"),
        (Till().add(100, number="1 "), "id-format", 2, "only by a space from that at position 1"),
        (Till().add(100, number="3 ").add(100), "id-format", 3, "only by a space from that at position 2"),
    ],
)
def test_warnings_leave_an_export_valid(tmp_path, till, code, position, words):
    report = audit(till, tmp_path)
    assert (report.valid, found(report)) == (True, [(code, position)])
    assert words in report.findings[0].message


@pytest.mark.parametrize(
    "till",
    [
        Till().add(100).add().add(100, time="2025-04-02T08:00:00"),
        Till().add(100).add(100, signed=False, time="2025-04-01T08:00:00").add(100).add().add(100),
    ],
)
def test_what_the_rules_allow_gives_no_finding(tmp_path, till):
    assert found(audit(till, tmp_path)) == []


def test_what_could_not_be_checked_is_stated(tmp_path):
    till = Till().sell(3)
    report = audit(till, tmp_path, keys=None)
    assert (report.valid, report.signatures_checked, report.counters_checked) == (True, 4, 0)
    assert found(report) == [("certificate-unconfirmed", 1), ("counter-unchecked", 1)]
    assert "no AES key" in report.unchecked[0]
    (tmp_path / "codes.txt").write_text("\r\n".join(map(forge.qr_of, till.receipts)))
    report = rksv.verify("codes.txt")
    assert (report.valid, report.signatures_checked, found(report)[0]) == (False, 0, ("key-missing", 1))


PUBLIC = (
    Key().private.public_key().public_bytes(serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo)
)


@pytest.mark.parametrize(
    "content",
    [
        Key().der,
        Key().pem,
        PUBLIC,
        Key(5).pem + Key().pem,
        Key().pem.decode().replace("\n", "\r\n").encode("utf-16"),
        forge.b64(Key().der).encode(),
    ],
)
def test_keys_come_from_pem_and_der_files(tmp_path, content):
    (tmp_path / "unit").write_bytes(content)
    (tmp_path / "aes").write_text(f"\ufeff{forge.b64(forge.AES_KEY)}\r\n", "utf-8")
    report = audit(Till().sell(2), tmp_path, keys=["unit", "aes"])
    assert (found(report), report.signatures_checked, report.counters_checked) == ([], 3, 3)


def test_a_given_key_beats_the_exports_own(tmp_path):
    impostor = Key(0x77)
    impostor.serial = Key().serial
    till = Till(key=impostor).sell(1)
    assert found(audit(till, tmp_path, keys=KEYS)) == [("signature", 1), ("signature", 2)]


@pytest.mark.parametrize(
    ("is_authority", "root_serial", "valid"), [(True, 1, True), (True, 9, False), (False, 1, False)]
)
def test_issuers_are_checked_against_given_roots(tmp_path, is_authority, root_serial, valid):
    middle = Key(2, Key(1, authority=True), is_authority)
    export = Till(key=Key(3, middle)).sell(1).export()
    export["Belege-Gruppe"][0]["Zertifizierungsstellen"] = [forge.b64(middle.der)]
    (tmp_path / "dep.json").write_text(json.dumps(export))
    (tmp_path / "root.pem").write_bytes(Key(root_serial, authority=True).pem)
    report = rksv.verify("dep.json", keys=KEYS, roots="root.pem")
    assert found(report) == ([] if valid else [("issuer", 1)])


def test_several_files_are_one_chain(tmp_path):
    receipts = Till().sell(5).receipts
    for name, part in (("a", receipts[:3]), ("b", receipts[3:])):
        (tmp_path / name).write_text(json.dumps({"Belege-Gruppe": [{"Belege-kompakt": part}]}))
    assert rksv.verify(["a", "b"], keys=KEYS).valid
    assert rksv.verify(["b", "a"], keys=KEYS).valid
    period = rksv.verify("b", keys=KEYS, partial=True)
    assert (period.valid, period.counters_checked) == (True, 2)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "cp1252"])
def test_exports_as_other_tills_write_them(tmp_path, encoding):
    till = Till().sell(3)
    groups = [
        {"Belege-kompakt": []},
        {"Belege-kompakt": till.receipts[:2], "Signaturzertifikat": None, "Filiale": {"Belege-kompakt": ["Süd", 1]}},
        {},
        {
            "Belege-kompakt": till.receipts[2:],
            "Zertifizierungsstellen": None,
            "Signaturzertifikat": forge.b64(till.key.der),
        },
    ]
    text = json.dumps({"Version": [1.5, {}], "Belege-Gruppe": groups, "z": 10**30}, indent="\t", ensure_ascii=False)
    (tmp_path / "dep.json").write_bytes(text.replace("/", "\\/").replace("\n", "\r\n").encode(encoding))
    report = rksv.verify("dep.json")
    assert (report.valid, report.receipts, report.signatures_checked) == (True, 4, 4)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("<html>", "neither"),
        (json.dumps(Till().export())[:-30], "cut off"),
        (json.dumps(Till().export()) + " {}", "not valid JSON: extra data at line 1"),
        ('{"a": ' + "[" * 100_000, "nested more than 64"),
        ('{"a": "' + "x" * 3_000_000, "more than 1 MiB"),
        ('{"a": ' + "9" * 50_000 + "}", "640 digits"),
        ('{"Belege-Gruppe": {}}', "as a list"),
        ('{"Belege-Gruppe": [], "Belege-Gruppe": []}', "once"),
        ('{"Belege-Gruppe": [{"belege": ["x"]}]}', "group 1 has no"),
        (KEYS.read_text(), "looks like a key container"),
    ],
    ids=lambda value: value[:20],
)
def test_an_unreadable_export_is_refused(tmp_path, text, cause):
    (tmp_path / "dep.json").write_text(text)
    with pytest.raises(InputError, match=cause):
        rksv.verify("dep.json", keys=KEYS)


def test_an_empty_export_and_one_with_odd_items_are_invalid(tmp_path):
    assert found(audit_list([], tmp_path)) == [("start", 1)]
    assert found(audit_list([*Till().receipts, {"a": []}], tmp_path)) == [("format", 2)]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda code, jws: code.replace("+", "-").replace("/", "_"), "URL-safe"),
        (lambda code, jws: code.replace("=", ""), "without its = padding"),
        (lambda code, jws: f"{code.rpartition('_')[0]}_{jws}", "whole JWS"),
        (lambda code, jws: code.rpartition("_")[0], "signature is missing"),
    ],
)
def test_mistakes_in_qr_texts_are_named(tmp_path, spoil, words):
    report = audit_list([spoil(forge.qr_of(jws), jws) for jws in Till().sell(1).receipts], tmp_path)
    assert not report.valid
    assert words in report.findings[0].message


def test_workers_find_what_one_process_finds_even_from_a_script_with_no_main_guard(tmp_path, monkeypatch):
    till = Till().sell(1700).add(100, trailer=b"x").sell(900)
    till.receipts[2222] = till.receipts[2222][:-86] + till.receipts[7][-86:]
    till.save(tmp_path)
    (tmp_path / "unguarded.py").write_text(
        "import multiprocessing, rksv\nmultiprocessing.set_start_method('spawn')\nprint('ran')\n"
        "print([(f.code, f.position) for f in rksv.verify('dep.json', keys='keys.json').findings])\n"
    )
    expected = [("format", 1702), ("signature", 2223)]
    assert subprocess.check_output([sys.executable, "unguarded.py"], text=True) == f"ran\n{expected}\n"
    monkeypatch.setattr(signatures, "usable_cores", lambda: 2)
    with monkeypatch.context() as patch:
        patch.setattr(signatures, "_key", lambda key: pytest.fail("the workers did not answer"))
        assert found(rksv.verify("dep.json", keys="keys.json")) == expected
    monkeypatch.setattr(workers, "_START", "raise SystemExit")
    assert found(rksv.verify("dep.json", keys="keys.json")) == expected


CHAIN = Till().sell(3).add(-100, kind="storno").add(5, kind="training").add().sell(3).receipts
PLACES = st.integers(0, len(CHAIN) - 2)


def errors(report):
    return [each for each in report.findings if each.severity == "error"]


@settings(max_examples=300)
@given(st.integers(0, len(CHAIN) - 1), st.integers(0, 400), st.sampled_from(["", *"AZaz09-_.=é "]), st.integers(0, 1))
def test_any_change_to_a_signed_receipt_is_found(tmp_path, index, place, text, removed):
    jws = CHAIN[index]
    place %= len(jws)
    changed = jws[:place] + text + jws[place + removed :]
    report = audit_list([*CHAIN[:index], changed, *CHAIN[index + 1 :]], tmp_path)
    assert [each.position for each in errors(report)] == ([] if changed.replace(" ", "") == jws else [index + 1])


@given(PLACES)
def test_any_removal_is_one_finding(tmp_path, index):
    assert [each.position for each in errors(audit_list(CHAIN[:index] + CHAIN[index + 1 :], tmp_path))] == [index + 1]


@given(PLACES, st.integers(1, 9))
def test_any_repetition_is_one_finding(tmp_path, index, distance):
    at = min(index + distance, len(CHAIN))
    assert [each.position for each in errors(audit_list([*CHAIN[:at], CHAIN[index], *CHAIN[at:]], tmp_path))] == [
        at + 1
    ]


@given(PLACES, st.integers(1, 9))
def test_any_swap_is_found(tmp_path, index, distance):
    chain, other = list(CHAIN), min(index + distance, len(CHAIN) - 1)
    chain[index], chain[other] = chain[other], chain[index]
    assert errors(audit_list(chain, tmp_path))[0].position == index + 1


EXPORT = json.dumps(Till().sell(1).export()).encode()


@settings(max_examples=300)
@given(st.binary(), st.integers(0, len(EXPORT)), st.integers(0, len(EXPORT)), st.booleans())
def test_arbitrary_bytes_give_findings_or_a_refusal(tmp_path, noise, start, length, as_keys):
    original = KEYS.read_bytes() if as_keys else EXPORT
    (tmp_path / "whole").write_bytes(EXPORT)
    (tmp_path / "noise").write_bytes(original[:start] + noise + original[start + length :])
    try:
        report = rksv.verify("whole", keys="noise") if as_keys else rksv.verify("noise", keys=KEYS)
    except InputError as error:
        assert "noise" in str(error) and str(error).isprintable()
    else:
        assert report.valid or errors(report)


@settings(max_examples=300)
@given(st.integers(0, 12), st.text("0123456789,.-:T=+/ARU_ \n٣"))
def test_the_parsers_quick_path_agrees_with_its_thorough_one(field, text):
    fields = forge.fields_of(CHAIN[1])
    fields[field] = fields[field][: len(text) % 7] + text
    jws = ".".join((CHAIN[1].split(".")[0], forge.b64url("_".join(fields).encode()), CHAIN[1].split(".")[2]))
    assert parser.parse_jws(jws) == parser._Examination().jws(jws)


def test_the_command_prints_the_contracts_fields(cli):
    (report,) = cli("verify", FIXTURES / "faulty" / "receipt-removed.json", "--keys", KEYS, "--json", status=1).lines
    assert (report["valid"], report["receipts"]) == (False, 8)
    assert report["findings"][0].items() >= {"severity": "error", "code": "chain", "position": 4, "number": "5"}.items()


def test_text_from_an_export_stays_text(cli, tmp_path):
    from lxml import html

    hostile = "<script>alert(1)</script>\x1b[2J\u202e\nValid"
    till = Till(register=hostile).add(123456, 50).add(100, signed=False, number=hostile).add(100, number=hostile).add()
    export, keys = till.add(700, time="2025-05-01T10:00:00").save(tmp_path)
    shown = cli("verify", export, "--keys", keys, "--html", "report.html", status=1, color=True).stdout
    assert not {"\x1b", "\u202e"} & set(shown) and "\nValid" not in shown
    page = html.parse("report.html")
    assert page.xpath("//script | //*[@src] | //*[@href]") == []
    assert "<script>alert(1)</script>" in page.findtext(".//h1")
    assert page.xpath("//*[@id='turnover']//tr[td='2025-03']/td/text()") == [
        "2025-03",
        "1.236,56",
        "0,50",
        "0,00",
        "0,00",
        "0,00",
        "1.237,06",
    ]
    assert page.xpath("//svg/@aria-label") == ["Umsatz nach Monaten", "Ausfälle im Zeitverlauf"]


def test_the_page_never_replaces_what_is_being_read(cli, tmp_path):
    export, keys = Till().save(tmp_path)
    cli("verify", export, "--keys", keys, "--html", os.path.join(".", "dep.json"), status=2)
    assert forge.receipts_in(export)
