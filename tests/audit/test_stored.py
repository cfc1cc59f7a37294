"""The audit of a store: its lines, and the receipts after a position."""

import sqlite3
from contextlib import closing

import pytest

from rksv import Line, Register, Sale
from rksv.register.auditing import verify_stored
from rksv.stores import open_store
from rksv.stores.ledger import Ledger
from support import forge


@pytest.fixture
def shop(card, clock):
    """Start, two sales of lines, one of sums, the storno of the first, training, an outage receipt, and two more."""
    with Register.create("shop.db", "K", signer=card, clock=clock) as register:
        for text in ("Melange", "Mokka"):
            register.sign(Sale.of([Line(text, rate=20, price="4.20", quantity=2), Line("Brot", rate=10, amount="1")]))
        register.sign(Sale(normal="5"))
        register.cancel("1")
        register.sign(Sale(normal="7", kind="training"))
        register.sign(Sale(normal="2"), outage="force")
        clock.advance(minutes=5)
        register.sign(Sale(normal="3"))


def change(assignment, position, *values):
    with closing(sqlite3.connect("shop.db")) as db, db:
        db.execute("DROP TRIGGER IF EXISTS rksv_receipts_no_update")
        assert db.execute(f"UPDATE rksv_receipts SET {assignment} WHERE position = {position}", values).rowcount == 1


def audit(after=0):
    with closing(open_store("shop.db")) as store:
        return verify_stored(Ledger(store, None), after=after)


def found(report):
    return [(each.code, each.position) for each in report.findings]


@pytest.mark.parametrize(
    ("assignment", "position", "words"),
    [
        ("lines = replace(lines, '840', '841')", 2, "add up to 8,41 in the field normal, but 8,40 was signed"),
        ("lines = replace(lines, '\"10\"', '\"13\"')", 3, "reduced1"),
        ("lines = '[[1]]'", 2, "unreadable"),
        ("lines = replace(lines, 'Melange', 'Tee')", 5, "does not negate its lines"),
        ("lines = NULL", 5, "does not negate its lines"),
        ("cancels = '3'", 5, "does not negate its amounts"),
        ("cancels = '99'", 5, "no earlier sale"),
        ("cancels = '2'", 4, "is no storno"),
    ],
)
def test_stored_lines_must_fit_what_was_signed(shop, assignment, position, words):
    assert found(audit()) == []
    change(assignment, position)
    report = audit()
    assert (report.valid, found(report)) == (False, [("lines", position)])
    assert words in report.findings[0].message


def test_an_audit_can_begin_after_any_position(shop):
    for after in range(10):
        report = audit(after)
        assert (found(report), report.receipts) == ([], 9 - after)
    assert audit(8).counters_checked == audit(8).signatures_checked == 1


def test_it_reads_nothing_before_that_position(shop):
    change("jws = 'gone'", 3)
    assert found(audit()) == [("format", 3)] and found(audit(4)) == []


@pytest.mark.parametrize(
    ("code", "wrong"),
    [("chain", {"chain": "AAAAAAAAAAA="}), ("time", {"time": "2025-03-03T07:00:00"}), ("counter", {"total": 5})],
)
def test_the_first_new_receipt_must_continue_the_last_audited_one(tmp_path, card, code, wrong):
    export, keys = forge.Till().sell(3).save(tmp_path)
    Register.take_over("shop.db", export, keys=keys, signer=card).close()
    change("jws = ?", 4, forge.Till().sell(2).add(370, 120, **wrong).receipts[-1])
    assert found(audit(3)) == [(code, 4)]
