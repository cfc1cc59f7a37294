"""Continuing a chain that has old faults."""

import io
import json
import sqlite3
from contextlib import closing

import pytest

import rksv
from rksv import InvalidExportError, Register, Sale
from support import forge
from support.forge import AES_KEY, Till, b64
from support.mistakes import MISTAKES, edited

UNREADABLE = ["", "no receipt\0", 'eyJ"\\.x', "ü" * 9000]
REFUSED = {"counter-wrong-aes-key": "AES key", "start-receipt-missing": "own start receipt"}
CHAINS = {name: till for name, (till, *_) in MISTAKES.items() if name not in REFUSED} | {
    "one cent": Till().sell(2).add(100, count=False, total=1081).add(-5, kind="storno"),
    "dated 2052 once": Till().add(1, time="2052-01-01T08:00:00").add(1, time="2025-03-04T08:00:00"),
    "dated 2002": Till(time="2002-01-31T08:00:00").sell(2),
    "66 bytes at the end": Till().add(100, trailer=b"\x90\0"),
    "unknown unit": Till().add(100, serial="abc").add(100, serial="x", signed=False).add(),
    "unreadable": edited(lambda receipts: receipts.__setitem__(slice(2, 6), UNREADABLE)),
}


@pytest.fixture
def take(tmp_path, card, clock):
    def take_over(till, store="shop.db", **options):
        export, keys = till.save(tmp_path)
        options = {"keys": keys, "signer": card, "clock": clock, "accept_findings": True} | options
        return Register.take_over(store, export, **options)

    clock.set("2025-11-03T08:00:00")
    return take_over


def counter_of(jws):
    fields = forge.fields_of(jws)
    return int.from_bytes(forge.crypt(AES_KEY, fields[2], fields[3], forge.unb64url(fields[10])), "big", signed=True)


@pytest.mark.parametrize("name", CHAINS)
def test_a_faulty_chain_goes_on_from_its_last_receipt_and_counter(take, cli, name):
    till = CHAINS[name]
    with pytest.raises(InvalidExportError, match=r"--accept-findings.*Do not cut"):
        take(till, accept_findings=False)
    take(till).close()
    with take(till) as register:
        receipt = register.sign(Sale(normal="1"))
        first = (*receipt.preceded_by, receipt)[0]
        assert forge.fields_of(first.jws)[12] == forge.chain_value(till.receipts[-1])
        assert counter_of(receipt.jws) == 100 + (1076 if name == "one cent" else counter_of(till.receipts[-1]))
        report = register.verify()
        assert report.valid and any(each.accepted for each in report.findings)
        assert all(each.position <= len(till.receipts) for each in report.findings if each.accepted)
        assert len([each.to_dict() for each in register.receipts()]) == receipt.position
    rksv.backup("shop.db", "copy.db")
    assert "accepted fault" in cli("verify", "--store", "copy.db", "--html", "report.html").stdout
    for command in (["status"], ["list"], ["totals"], ["export", "-o", "out.json", "--lines-out", "lines.csv"]):
        cli(*command, "--store", "shop.db")
    assert rksv.verify("out.json").receipts == receipt.position


def test_both_stores_hold_repeated_numbers_and_unreadable_receipts(take, store):
    till = Till().sell(5).add(100, number="2")
    till.receipts[1:5] = UNREADABLE
    with take(till, store) as register:
        assert register.status().last_receipt.number == "2"
        assert register.sign(Sale(normal="1")).number == "7"
        assert register.verify().valid


def test_the_ministry_passes_the_continuation(take, ministry, tmp_path):
    with take(Till().add(100, trailer=b"\x90\0").add(100)) as register:
        register.sign(Sale(normal="1"))
        assert ministry.register_failures(register, tmp_path) == []


@pytest.mark.parametrize(
    ("till", "words"),
    [
        *((MISTAKES[name][0], words) for name, words in REFUSED.items()),
        (Till().add(1, time="2025-11-03T09:00:00"), "ends in the future"),
        (edited(lambda receipts: receipts.append("eyJ")), "last receipt cannot be read"),
        (edited(lambda receipts: receipts.clear()), "last receipt cannot be read"),
        (edited(lambda receipts: receipts.reverse()), "oldest first"),
        (Till().add(1, serial="abc"), "no key for abc"),
        (Till().add(1, serial="abc").add(1, signed=False), "no key for abc"),
        (edited(lambda receipts: receipts.append(f"{receipts.pop()[:-20]}{'A' * 20}")), "last signature does not hold"),
        (edited(lambda receipts: receipts.append(receipts.pop(-2))), "which is the last"),
        (Till().add(1, register="K2"), "another register"),
        (Till().add(1, counter=b64(b"any noise")), "counter cannot be read"),
    ],
)
def test_a_chain_that_cannot_be_continued_is_refused_in_any_case(take, tmp_path, till, words):
    with pytest.raises(InvalidExportError, match=words) as refusal:
        take(till)
    assert "partial" not in str(refusal.value) and not (tmp_path / "shop.db").exists()


def files_of(*parts):
    return [io.BytesIO(json.dumps({"Belege-Gruppe": [{"Belege-kompakt": each}]}).encode()) for each in parts]


def test_a_forgotten_file_or_a_fork_is_no_old_fault_but_a_damaged_copy_is(card, tmp_path):
    till = Till().sell(11)
    chain, fork = till.receipts, Till().add(1).receipts
    options = {"keys": till.save(tmp_path)[1], "signer": card, "accept_findings": True}
    for parts, words in (((chain[:3], chain[5:]), "missing between"), ((chain, fork), "which is the last")):
        with pytest.raises(InvalidExportError, match=words):
            Register.take_over("shop.db", files_of(*parts), **options)
    with Register.take_over("shop.db", files_of(chain[:8], chain[:6] + chain[7:]), **options) as register:
        assert [each.jws for each in register.receipts()] == chain
        assert register.verify().valid


def test_a_known_mistake_at_the_seam_of_two_files_is_no_gap(card, tmp_path):
    till = MISTAKES["chain-over-padded-jws"][0]
    parts = files_of(till.receipts[:3], till.receipts[3:])
    Register.take_over("shop.db", parts, keys=till.save(tmp_path)[1], signer=card, accept_findings=True).close()


def test_the_numbers_of_lost_receipts_are_not_given_out_again(take, caplog):
    till = Till().sell(21)
    del till.receipts[3:20]
    with take(till) as register:
        assert register.sign(Sale(normal="1")).number == "23"
    assert "cannot be added later" in caplog.text


def test_a_wrong_certificate_is_no_old_fault(take):
    till = Till().sell(2)
    till.key = forge.Key(0x1234)
    till.key.serial = forge.Key().serial
    with pytest.raises(InvalidExportError, match="last signature does not hold"):
        take(till)


@pytest.mark.parametrize(("position", "code"), [(2, "chain"), (4, "signature"), (8, "signature")])
def test_later_damage_is_told_from_accepted_faults(take, card, position, code):
    with take(Till().add(100, trailer=b"\x90\0").sell(3)) as register:
        for _ in range(3):
            register.sign(Sale(normal="1"))
        jws = list(register.receipts())[position - 1].jws
    with closing(sqlite3.connect("shop.db")) as db, db:
        db.execute("DROP TRIGGER rksv_receipts_no_update")
        db.execute("UPDATE rksv_receipts SET jws = ? WHERE jws = ?", (f"{jws[:-20]}AAAAAA{jws[-14:]}", jws))
    with Register.open("shop.db", signer=card) as register:
        assert [
            (each.code, each.accepted) for each in register.verify().findings if each.code != "monthly-missing"
        ] == [
            ("format", True),
            (code, False),
        ]


def test_white_space_is_not_stored_and_an_imported_receipt_owes_no_export(card, clock):
    till = Till().sell(2)
    export = json.dumps({"Belege-Gruppe": [{"Belege-kompakt": [f"{jws}\r\n" for jws in till.receipts]}]})
    keys = io.BytesIO(json.dumps(till.container()).encode())
    clock.advance(days=200)
    with Register.take_over("shop.db", io.BytesIO(export.encode()), keys=keys, signer=card, clock=clock) as register:
        assert [each.jws for each in register.receipts()] == till.receipts
        assert "export" not in {value for due in register.status().to_dict()["due"] for value in due.values()}
