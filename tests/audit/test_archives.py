import gzip
import io
import json
import os
import random
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing
from itertools import pairwise
from pathlib import Path

import pytest

import rksv
from rksv import InputError
from rksv.audit import sources
from support import FIXTURES, forge
from support.forge import Till

KEYS = FIXTURES / "keys.json"
CHAIN = Till().sell(11).receipts


def export(receipts):
    return json.dumps({"Belege-Gruppe": [{"Belege-kompakt": receipts}]}).encode()


def save(**contents):
    for name, receipts in contents.items():
        Path(name).write_bytes(export(receipts))
    return list(contents)


def archive(name, members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(name, "w", method) as file:
        for member, content in members.items():
            file.writestr(member, content)
    return name


def found(report):
    return [(each.code, each.position, each.file) for each in report.findings]


@pytest.mark.parametrize("seed", range(25))
def test_any_files_that_cover_the_chain_are_that_chain(seed):
    chance, till = random.Random(seed), Till()
    for _ in range(11):
        till.add(100, time=till.time.isoformat() if seed % 2 else None)  # all in one second, so that only links tell
    cuts = sorted({0, 12, *chance.sample(range(12), 4)})
    parts = [till.receipts[chance.choice([a, a, chance.randint(0, a)]) : b] for a, b in pairwise(cuts)]
    chance.shuffle(parts)
    report = rksv.verify(save(**{f"f{index}": part for index, part in enumerate(parts)}), keys=KEYS)
    assert (found(report), report.receipts, report.signatures_checked) == ([], 12, 12)


def test_a_gap_between_files_is_found_in_the_later_one():
    assert found(rksv.verify(save(c=CHAIN[8:], a=CHAIN[:4], b=CHAIN[:6]), keys=KEYS)) == [("chain", 7, "c")]


def test_an_older_backup_must_agree_with_the_newer(cli):
    names = save(old=Till().sell(3).add(1).sell(2).receipts, new=CHAIN)
    shown = cli("verify", *names, "--keys", KEYS, status=1).stdout
    assert "error at 5 (receipt 5) in old: old and new differ here" in shown and "12 receipts, 1 error" in shown


def test_a_receipt_that_one_backup_lacks_is_one_finding_there():
    (finding,) = rksv.verify(save(old=CHAIN[:3] + CHAIN[5:9], new=CHAIN), keys=KEYS).findings
    assert (finding.position, finding.file, finding.count) == (4, "old", 1) and "lacks 2 receipts" in finding.message


def changed(jws):
    header, payload, signature = jws.split(".")
    return ".".join((header, forge.b64url(forge.unb64url(payload).replace(b"_0,00_", b"_9,00_", 1)), signature))


DAMAGE = {
    "removed": lambda chain, at: chain[:at] + chain[at + 1 :],
    "three removed": lambda chain, at: chain[:at] + chain[at + 3 :],
    "changed": lambda chain, at: [*chain[:at], changed(chain[at]), *chain[at + 1 :]],
    "unreadable": lambda chain, at: [*chain[:at], "x", *chain[at + 1 :]],
    "inserted": lambda chain, at: [*chain[:at], changed(chain[at]), *chain[at:]],
    "repeated": lambda chain, at: chain[:at] + chain[at - 1 :],
    "swapped": lambda chain, at: [*chain[:at], chain[at + 1], chain[at], *chain[at + 2 :]],
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize(("sound", "damaged"), [(12, 12), (9, 12), (12, 9)])
@pytest.mark.parametrize("name", ["a", "z"])
def test_only_the_damaged_copy_is_blamed_and_the_sound_one_is_audited(damage, sound, damaged, name):
    for at in (1, 4):
        names = save(**{name: DAMAGE[damage](CHAIN[:damaged], at)}, m=CHAIN[:sound], n=CHAIN[:sound])
        report = rksv.verify(names, keys=KEYS)
        assert [(each.code, each.file) for each in report.findings] == [("chain", name)]
        assert (report.receipts, report.counters_checked) == (12, 12)
        assert rksv.verify(names[::-1], keys=KEYS) == report


@pytest.mark.parametrize(
    ("one", "other", "expected"),
    [
        ([*CHAIN[:11], changed(CHAIN[11])], CHAIN, [(12, "a")]),
        ([changed(CHAIN[0]), *CHAIN[1:]], CHAIN, [(1, "a")]),
        (DAMAGE["changed"](CHAIN, 6), CHAIN[:7], [(7, "a")]),
        (CHAIN[:6] + CHAIN[7:], CHAIN[:7], [(7, "a")]),
        (CHAIN[:6] + CHAIN[7:], CHAIN[6:], [(7, "a")]),
        (CHAIN[:3] + CHAIN[4:], CHAIN[:4] + CHAIN[5:], [(4, "a"), (5, "b")]),
        (CHAIN[:2] + CHAIN[4:], CHAIN[:8] + CHAIN[9:], [(3, "a"), (9, "b")]),
    ],
)
def test_copies_in_two_archives_mend_each_other_also_at_their_ends(one, other, expected):
    names = [archive("a", {"dep": export(one)}), archive("b", {"dep": export(other)})]
    report = rksv.verify(names, keys=KEYS)
    assert [(each.position, each.file[0]) for each in report.findings] == expected
    assert (report.receipts, report.counters_checked) == (12, 12)


def test_without_a_key_the_next_receipt_tells_which_copy_was_changed():
    report = rksv.verify(save(a=DAMAGE["changed"](CHAIN, 4), b=CHAIN))
    assert [each for each in found(report) if each[0] == "chain"] == [("chain", 5, "a")]


@pytest.mark.parametrize(("cuts", "words"), [((8, 4, 0), "newest first"), ((4, 0, 8), "out of order")])
def test_groups_in_the_wrong_order_are_one_finding(cuts, words):
    Path("a").write_text(json.dumps({"Belege-Gruppe": [{"Belege-kompakt": CHAIN[at : at + 4]} for at in cuts]}))
    for names in (["a"], ["a", *save(b=CHAIN[:7])]):
        report = rksv.verify(names, keys=KEYS)
        assert (found(report), report.counters_checked) == ([("chain", 1, "a")], 12)
        assert words in report.findings[0].message


def test_an_empty_group_or_file_is_reported_where_it_stands():
    Path("a").write_text(json.dumps({"Belege-Gruppe": [{"Belege-kompakt": x} for x in (CHAIN[:4], [], CHAIN[4:])]}))
    assert found(rksv.verify("a", keys=KEYS)) == [("export-format", 5, "a")]
    assert found(rksv.verify(save(a=CHAIN, b=[]), keys=KEYS)) == [("export-format", 12, "b")]


def test_a_list_beside_the_exports_may_hold_only_some_receipts():
    names = [*save(q1=CHAIN[:4], q2=CHAIN[4:8], q3=CHAIN[8:]), "annual.txt"]
    Path("annual.txt").write_text("\n".join(forge.qr_of(CHAIN[index]) for index in (0, 6, 10)))
    report = rksv.verify(names, keys=KEYS)
    assert (found(report), report.receipts) == ([], 12)
    Path("annual.txt").write_text("\n".join(map(forge.qr_of, Till().add(1).receipts)))
    assert found(rksv.verify(names, keys=KEYS)) == [("chain", 2, "annual.txt")]


def test_another_registers_numbers_are_its_own():
    assert found(rksv.verify(save(a=CHAIN, b=Till("BAR").sell(2).receipts), keys=KEYS)) == [("register", 13, "b")]


@pytest.mark.parametrize(
    ("receipts", "words"), [(CHAIN[:4] + CHAIN, "same start receipt"), (CHAIN[4:] + CHAIN[:4], "out of order")]
)
def test_files_that_were_joined_wrongly_are_no_restart_of_the_till(receipts, words):
    messages = " ".join(each.message for each in rksv.verify(save(a=receipts), keys=KEYS).findings)
    assert words in messages and "second start" not in messages


@pytest.mark.parametrize("length", [2, 3, 12, 1100])
def test_a_list_that_runs_newest_first_is_one_finding(length):
    report = rksv.verify(save(a=Till().sell(length - 1).receipts[::-1]), keys=KEYS)
    assert (found(report), report.counters_checked) == ([("chain", 1, "a")], length)
    assert "newest first" in report.findings[0].message


MEMBERS = {
    "2025/Q2.json": export(CHAIN[5:]),
    "../../Q1.json": export(CHAIN[:6]),
    "codes.json": json.dumps(list(map(forge.qr_of, CHAIN))),
    "__MACOSX/._Q1.json": b"\0\5\26\7",
    "Liesmich.txt": "Grüße",
    "Bericht.pdf": b"%PDF\x81\x8d\0",
    "settings.json": '{"a": [1]}',
    "numbers.json": "[1, 2]",
    "keys.json": KEYS.read_bytes(),
}


def test_an_archive_is_read_in_place_and_its_other_files_are_named(tmp_path):
    report = rksv.verify(archive("dep.zip", MEMBERS), keys=KEYS)
    assert (found(report), report.receipts) == ([], 12)
    assert "5 other files: dep.zip/Bericht.pdf, dep.zip/Liesmich.txt" in report.unchecked[-1]
    assert os.listdir(tmp_path) == ["dep.zip"]


def test_an_archives_own_key_container_confirms_nothing():
    report = rksv.verify(archive("dep.zip", MEMBERS))
    assert ([each.code for each in report.findings], report.counters_checked) == (["certificate-unconfirmed"], 12)
    assert "AES key are from dep.zip/keys.json" in report.findings[0].message


def test_a_folder_may_hold_archives_and_a_store(cli):
    os.makedirs("all/2025")
    archive("all/2025/q1.zip", {"dep.json": export(CHAIN[:5])})
    archive("all/2025/q2.ZIP", {"dep.json": export(CHAIN[:8] + CHAIN[9:])})
    cli("init", "K", "--store", "all/shop.db")
    assert found(rksv.verify("all", keys=KEYS)) == [("chain", 9, str(Path("all/2025/q2.ZIP")) + "/dep.json")]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("new", bytes(512) + export(CHAIN)[512:]),
        ("new.txt", b"Export of today\n" + export(CHAIN)),
        ("new.txt", b'{"data": %s}' % export(CHAIN)),
        ("new.JSON", bytes(5000)),
        ("new.json", b""),
        ("new.json", b'{"Bel'),
        ("new.json", b"<html>Gateway Timeout</html>"),
        ("new.export", b""),
        ("new.zip", bytes(5000)),
        ("new.json.gz", gzip.compress(export(CHAIN))),
        ("new.7z", b"7z\xbc\xaf\x27\x1c\0\4"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_may_be_the_newest_export_is_never_passed_over(card, name, content):
    os.mkdir("all")
    for each, data in {"old.export": export(CHAIN[:3]), name: content}.items():
        Path("all", each).write_bytes(data)
    with pytest.raises(InputError, match=name):
        rksv.verify("all", keys=KEYS)
    with pytest.raises(InputError, match=name):
        rksv.Register.take_over("shop.db", "all", keys=KEYS, signer=card, accept_findings=True)
    assert not os.path.exists("shop.db")


@pytest.mark.parametrize("form", [str, forge.qr_of])
def test_later_receipts_in_a_file_of_another_form_stop_an_import(card, caplog, form):
    members = {"old.json": export(CHAIN[:5]), "old.json.md5": "0" * 32, "empty.log": ""}
    archive("dep.zip", members | {"till.csv": f"code;\n{form(CHAIN[4])};\n{form(CHAIN[5])};"})
    assert found(rksv.verify("dep.zip", keys=KEYS)) == [("export-format", 5, "dep.zip/till.csv")]
    with pytest.raises(InputError, match=r"till\.csv holds a later receipt"):
        rksv.Register.take_over("shop.db", "dep.zip", keys=KEYS, signer=card, accept_findings=True)
    archive("dep.zip", members | {"till.csv": f"code;\n{form(CHAIN[4])};"})
    rksv.Register.take_over("shop.db", "dep.zip", keys=KEYS, signer=card).close()
    assert "not read: dep.zip/empty.log" in caplog.text


def test_a_refusal_names_its_cause():
    os.mkdir("all")
    Path("cut.zip").write_bytes(
        Path(archive("dep.zip", {"a": export(CHAIN), "b": export(Till("B").receipts)})).read_bytes()[:-30]
    )
    for name, words in (("all", "there are no files"), ("cut.zip", "cut off"), ("dep.zip", "no file is of .*'K-9'")):
        with pytest.raises(InputError, match=words):
            rksv.verify(name, keys=KEYS, register="K-9")


def test_several_registers_are_not_taken_for_one(cli):
    archive("dep.zip", {"a": export(CHAIN), "b": export(Till("BAR").sell(1).receipts)})
    assert "'KASSE-1' in dep.zip/a, 'BAR' in dep.zip/b" in cli("verify", "dep.zip", "--keys", KEYS, status=2).stderr
    assert "Valid: 2 receipts" in cli("verify", "dep.zip", "--keys", KEYS, "--register", "BAR").stdout


@pytest.mark.parametrize(
    ("members", "method", "cause"),
    [
        ({}, zipfile.ZIP_STORED, "no DEP-7 export"),
        ({"a.txt": "text"}, zipfile.ZIP_STORED, "no DEP-7 export .* dep.zip/a.txt"),
        ({"a": export(CHAIN[:3]), "b": export(CHAIN)[:-9]}, zipfile.ZIP_STORED, "dep.zip/b is cut off"),
        ({"a": b" " * 17 * 2**20}, zipfile.ZIP_DEFLATED, "too large"),
        (dict.fromkeys(map(str, range(sources.MAX_FILES + 1)), ""), zipfile.ZIP_STORED, "too many"),
        ({"a": export(CHAIN)}, zipfile.ZIP_BZIP2, "Deflate"),
        ({"a.zip": "PK"}, zipfile.ZIP_STORED, "archive in an archive"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_archive_that_cannot_be_audited_is_refused(members, method, cause):
    with pytest.raises(InputError, match=cause):
        rksv.verify(archive("dep.zip", members, method), keys=KEYS)


def test_a_damaged_archive_is_refused_or_still_whole():
    data = Path(archive("dep.zip", {"old": export(CHAIN[:2]), "new": export(CHAIN[:3])})).read_bytes()
    for at in range(0, len(data), 3):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 0x41]) + data[at + 1 :]):
            try:
                report = rksv.verify(io.BytesIO(damaged), keys=KEYS)
            except InputError as error:
                assert "the file" in str(error)
            else:
                assert report.receipts == 3, at


def test_binary_file_objects_are_read_and_left_open():
    reading, writing = os.pipe()
    os.write(writing, export(CHAIN[6:]))
    os.close(writing)
    with open(reading, "rb") as pipe, open(archive("a.zip", {"a": export(CHAIN[:6])}), "rb") as file:
        report = rksv.verify([pipe, file], keys=io.BytesIO(KEYS.read_bytes()))
        assert (found(report), report.receipts, pipe.closed, file.closed) == ([], 12, False, False)
    for wrong, cause in ((io.StringIO("[]"), "binary mode"), (file, "closed"), (7, "not int"), ([], "no export")):
        with pytest.raises(InputError, match=cause):
            rksv.verify(wrong)


def test_a_store_is_refused_as_an_export_and_keeps_its_locks():
    rksv.Register.create("shop.db", "K").close()
    other = "import sqlite3; sqlite3.connect('shop.db', timeout=0).execute('BEGIN IMMEDIATE')"
    with closing(sqlite3.connect("shop.db")) as writer:
        writer.execute("BEGIN IMMEDIATE")
        for exports, keys in (("shop.db", None), ("shop.db-shm", None), (save(a=CHAIN), "shop.db")):
            with pytest.raises(InputError, match="is a database"):
                rksv.verify(exports, keys=keys)
        assert rksv.verify(".", keys=KEYS).valid
        assert b"locked" in subprocess.run([sys.executable, "-c", other], capture_output=True).stderr
    with pytest.raises(InputError, match="not a URL") as refusal:
        rksv.verify("postgresql://till:secret@127.0.0.1/shop")
    assert "secret" not in str(refusal.value)
