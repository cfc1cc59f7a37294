"""A long batch's JSON lines are made by a worker, and must be those that ``list`` gives."""

from concurrent.futures import Future
from pathlib import Path

import pytest

from rksv import StoreError
from rksv._internal import workers
from rksv.cli import long_listing, sign
from rksv.receipt.model import Receipt
from rksv.stores.ledger import Ledger

SALES = 300


@pytest.fixture(autouse=True)
def long_batch(cli, monkeypatch):
    monkeypatch.setattr(sign, "_LONG_BATCH", SALES)
    monkeypatch.setattr(workers, "usable_cores", lambda: 2)
    cli("init", "K", "--at", "2025-01-01T00:00:00")
    rows = (f"{each};{1 + each // 100}.{1 + each // 100}.2025 9:00;Käse;10;{each},50" for each in range(1, SALES + 1))
    Path("sales.csv").write_text("\n".join(["Nr;Datum;Text;Satz;Betrag", *rows]), "utf-8")


def test_the_worker_prints_every_receipt_in_order(cli, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Receipt, "to_dict", lambda _: pytest.fail("the worker did not answer"))
        printed = cli("sign", "sales.csv", "--json").lines
    assert [each["kind"] for each in printed].count("monthly") == 3
    assert printed == cli("list", "--json").lines[1:]


def test_so_does_this_process_if_the_worker_dies(cli, monkeypatch):
    monkeypatch.setattr(workers, "_START", "raise SystemExit")
    assert cli("sign", "sales.csv", "--json").lines == cli("list", "--json").lines[1:]


def test_what_was_stored_before_an_error_is_printed(cli, monkeypatch):
    append = Ledger.append

    def failing(ledger, entries, head):
        if head.position > 100:
            raise StoreError("the disk is full")
        append(ledger, entries, head)

    monkeypatch.setattr(Ledger, "append", failing)
    printed = cli("sign", "sales.csv", "--json", status=4).lines
    assert printed and printed == cli("list", "--json").lines[1:]


def test_nothing_follows_a_line_that_ctrl_c_has_cut_short(cli, monkeypatch):
    written = []

    def write(text):
        written.append(text)
        if len(written) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(long_listing, "write", write)
    monkeypatch.setattr(Future, "done", lambda _: False)  # so that several turns are waiting
    monkeypatch.setattr(long_listing, "_MAX_BEHIND", 2)
    cli("sign", "sales.csv", "--json", status=130)
    assert len(written) == 1
