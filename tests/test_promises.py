"""What a release offered keeps working, and what it stored still opens."""

import importlib
import json
from pathlib import Path

import pytest

import rksv
from rksv import ChainState, Register, Sale
from rksv.signers import open_signer
from support import FIXTURES, forge, formats, surface
from support.checks import assert_sound
from support.databases import execute


def can_import(module, name):
    return hasattr(importlib.import_module(module), name)


@pytest.mark.parametrize("record", sorted(FIXTURES.glob("surface-*.txt")), ids=lambda path: path.stem)
def test_nothing_that_was_released_has_vanished(record):
    released = record.read_text("utf-8").splitlines()
    gone = sorted(set(released) - set(surface.facts()))
    assert len(released) > 1000
    assert [fact for fact in gone if not (fact.startswith("import ") and can_import(*fact.split()[1:]))] == []


@pytest.fixture
def format_1(store):
    return formats.load(store, 1)


def test_a_store_of_format_1_opens_and_signs_on(format_1, clock):
    clock.set("2026-02-02T09:00:00")
    with Register.open(format_1, "CAFE-1", clock=clock) as register:
        assert register.sign(Sale(normal="3.60", reference="order-1")).replayed
        receipt = register.sign(Sale(normal="1"))
        assert (receipt.number, [each.kind for each in receipt.preceded_by]) == ("6", ["collective", "monthly"])
        assert str(register.status().total) == "14.00"
        assert "check-start" not in [due.what for due in register.status().due]
    assert_sound(format_1, "CAFE-1")


def test_a_chain_state_of_format_1_signs_on(clock):
    saved = json.loads((FIXTURES / "chain-state-format-1.json").read_bytes())
    Path("key.pem").write_text(saved["test_key"])
    clock.set("2025-12-01T09:00:00")
    state = ChainState.from_json(saved["state"])
    receipt, state = rksv.step(state, Sale(normal="1"), open_signer("software:key.pem"), now=clock())
    made = [*receipt.preceded_by, receipt]
    assert [(each.number, each.kind) for each in made] == [("N-2", "collective"), ("N-3", "monthly"), ("3", "sale")]
    forge.assert_sound([*saved["receipts"], *(each.jws for each in made)], state.aes_key)


def test_a_backup_of_format_1_is_not_migrated_by_verifying_it_or_restoring_from_it(format_1, cli):
    cli("verify", "--store", format_1, "--register", "CAFE-1")
    assert [(sum(rksv.restore(format_1, "restored.db").values()),)] == execute(
        format_1, "SELECT COUNT(*) FROM rksv_receipts"
    )
    assert execute(format_1, "SELECT version FROM rksv_format") == [(1,)]
    assert_sound("restored.db", "CAFE-1")
