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
    report = rksv.verify(save(old=CHAIN[:9], new=CHAIN[:3] + CHAIN[5:]), keys=KEYS)
    assert [(each.position, each.file, each.count) for each in report.findings] == [(4, "old", 2), (4, "new", 1)]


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


def test_a_folder_may_hold_archives_and_a_store(cli):
    os.makedirs("all/2025")
    archive("all/2025/q1.zip", {"dep.json": export(CHAIN[:5])})
    archive("all/2025/q2.ZIP", {"dep.json": export(CHAIN[:8] + CHAIN[9:])})
    cli("init", "K", "--store", "all/shop.db")
    assert found(rksv.verify("all", keys=KEYS)) == [("chain", 9, "all/2025/q2.ZIP/dep.json")]


def test_an_import_names_the_files_that_it_passed_over(card, caplog):
    archive("dep.zip", {"old.json": export(CHAIN[:3]), "new.json.gz": gzip.compress(export(CHAIN))})
    rksv.Register.take_over("shop.db", "dep.zip", keys=KEYS, signer=card).close()
    assert "not read: dep.zip/new.json.gz" in caplog.text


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
