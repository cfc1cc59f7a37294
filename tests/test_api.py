"""The library as a till written from the manual meets it."""

import io
import json
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

import rksv
from rksv import Batch, ChainState, InputError, Register, Sale, qr
from rksv.signers import SoftwareSigner, open_signer
from support import FIXTURES, ROOT, forge

HUGE = 10**5000
WRONG = [HUGE, -HUGE, 1.5, b"x", ["x", 1.5], {1.5: 1.5}, object(), True, "\0", "\udcff\ud800"]


def test_a_report_is_true_only_if_it_is_valid():
    assert not rksv.verify(FIXTURES / "faulty" / "receipt-removed.json", keys=FIXTURES / "keys.json")
    with Register.create("shop.db", "K") as register:
        assert register.verify()


@pytest.mark.parametrize(
    ("reference", "text"), [(4711, "4711"), (uuid.UUID(int=1), "00000000-0000-0000-0000-000000000001")]
)
def test_a_reference_may_be_an_int_or_a_uuid(register, reference, text):
    receipt = register.sign(Sale(normal="1", reference=reference))
    assert (receipt.reference, register.find(reference=reference)) == (text, receipt)
    assert register.sign(Sale.by_rate({20: "1"}, reference=text)).replayed


def test_an_export_goes_to_binary_file_objects(register):
    export, keys = io.BytesIO(), io.BytesIO()
    assert register.export(export, keys=keys) == 1
    assert json.loads(export.getvalue())["Belege-Gruppe"][0]["Belege-kompakt"] == [register.start_receipt.jws]
    assert json.loads(keys.getvalue())["base64AESKey"] == register.aes_key
    for path, container in ((io.StringIO(), None), (export, export)):
        with pytest.raises(InputError):
            register.export(path, keys=container)


def test_a_store_in_memory_is_refused(tmp_path):
    Register.create("shop.db", "K").close()
    for attempt in (lambda: Register.create(":memory:", "K"), lambda: rksv.backup("shop.db", ":memory:")):
        with pytest.raises(InputError, match="outlive"):
            attempt()
    assert list(tmp_path.glob("*memory*")) == []


def calls(register):
    """Each public call with arguments that work."""
    signer, sale = SoftwareSigner(), Sale(normal="1")
    state, code = ChainState.start("K", signer)[1], register.start_receipt.code
    keys = {"number": "9", "reference": "r", "time": None, "kind": "sale"}
    days = {"first_day": None, "last_day": None}
    setup = {"aes_key": None, "counter_bytes": 8}
    access = {"signer": None, "secret": None, "clock": None}
    yield Sale, {"normal": "1", **keys}
    yield Sale.by_rate, {"amounts": {20: "1"}, **keys}
    yield (lambda rate, amount: Sale.by_rate({rate if rate.__hash__ else None: amount})), {"rate": 20, "amount": "1"}
    yield Register.create, {"store": "shop.db", "id": "K", "at": None, **setup, **access}
    yield Register.open, {"store": "shop.db", "id": "K", "standby": None, "standby_secret": None, **access}
    yield Register.take_over, {"store": "shop.db", "exports": "dep.json", "keys": "keys.json", **access}
    yield register.sign, {"sale": sale, "outage": "allow"}
    yield register.sign_many, {"sales": [sale], "outage": "allow"}
    yield register.zero, {"kind": "control", "reference": None, "time": None}
    yield register.find, {"number": 1}
    yield register.find, {"reference": "r"}
    yield register.receipts, days
    yield register.export, {"path": "out.json", "keys": None, **days}
    yield register.set_signer, {"signer": signer, "secret": None}
    yield register.set_standby, {"signer": signer}
    yield Batch, {"register": register, "path": FIXTURES / "cafe-day.csv", "ignore_columns": (), "sheet": None}
    yield rksv.verify, {"exports": "dep.json", "keys": None, "roots": None}
    yield rksv.backup, {"store": "shop.db", "destination": "shop.db"}
    yield ChainState.start, {"register": "K", "signer": signer, "now": None, **setup}
    yield ChainState.from_json, {"text": state.to_json()}
    yield rksv.step, {"state": state, "sale": sale, "signer": signer, "now": None, "outage": "allow"}
    yield open_signer, {"uri": "software:none.pem", "secret": None}
    yield qr.png, {"code": code, "scale": 1, "border": 4}


def test_a_wrong_type_or_a_huge_int_is_never_a_bare_exception():
    bare = []
    with Register.create("shop.db", "K") as register:
        register.export("dep.json", keys="keys.json")
        for function, arguments in calls(register):
            for name in arguments:
                for place, wrong in enumerate(WRONG):
                    try:
                        getattr(function(**arguments | {name: wrong}), "close", str)()
                    except InputError:
                        pass
                    except Exception as error:
                        bare.append((function.__name__, name, place, type(error).__name__))
    assert not bare, str(bare)


TILL = """
from decimal import Decimal
from typing import Literal
from rksv import Sale

sums: dict[Decimal, Decimal] = {Decimal(20): Decimal("1.00")}
Sale.by_rate(sums)
kind: Literal["sale", "storno", "training"] = Sale.by_rate({20: "12.90", "4.9": "2.10"}, reference=4711).kind
"""


def test_a_till_written_from_the_manual_passes_mypy(tmp_path):
    Path("till.py").write_text(TILL)
    checked = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "till.py"], cwd=ROOT, capture_output=True, text=True
    )
    assert checked.returncode == 0, checked.stdout


def test_python_has_the_commands_json(cli):
    cli("init", "K")
    shown = cli("sign", FIXTURES / "cafe-day.csv", "--json").lines[-1]
    with Register.open("rksv.db") as register:
        assert register.find(shown["number"]).to_dict() == shown
        assert register.status().to_dict() == cli("status", "--json").lines[0]
        assert register.verify().to_dict() == cli("verify", "--json").lines[0]


def test_python_signs_a_file_once(register):
    Path("day.csv").write_text("normal\n1.00\n2.50\n")
    stored = []
    for tally in ({"signed": 2}, {"already stored": 2}):
        with Batch(register, "day.csv") as batch:
            assert batch.sign(on_stored=stored.extend) == tally
    assert [each.number for each in stored] == ["1", "2", "1", "2"]
    Path("day.csv").write_text("normal\n7.00\n1.005\n")
    with Batch(register, "day.csv") as batch, pytest.raises(InputError, match="row 3"):
        batch.sign()
    assert str(register.status().total) == "3.50"
    forge.assert_sound([each.jws for each in register.receipts()], register.aes_key)
