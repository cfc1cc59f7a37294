import shutil

import pytest

import rksv
from rksv import ConflictError, InputError, Register, Sale, UnavailableError
from rksv.signers import SoftwareSigner
from support import FIXTURES, forge
from support.forge import Till

ENDINGS = {
    "outage": Till(size=5).sell(2).add(100, signed=False),
    "sale after outage": Till(size=16).add(100, signed=False).add(100),
    "storno": Till(size=6).sell(1).add(-9999, kind="storno", number="N-4"),
    "training": Till().sell(1).add(500, kind="training", number="2025/0007"),
    "lenient amount": Till().add(123456, amounts="1.234,56_0,00_0,00_0,00_0,00", number="0099"),
}


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_continued_chain_passes_the_ministry(ministry, tmp_path, card, ending):
    till = ENDINGS[ending]
    export, keys = till.save(tmp_path)
    with Register.take_over("shop.db", export, keys=keys, signer=card) as register:
        receipt = register.sign(Sale(normal="1"))
        assert [each.jws for each in register.receipts()][: len(till.receipts)] == till.receipts
        assert len(forge.unb64url(receipt.code.split("_")[10])) == till.size
        assert register.status().total * 100 == till.total + 100
        assert ministry.register_failures(register, tmp_path) == []


def test_numbering_goes_on_and_old_numbers_stay_used(store, tmp_path, card, clock):
    export, keys = Till().add(100, number="41").add(number="N-7").add(100, number="X").save(tmp_path)
    clock.advance(hours=1)
    with Register.take_over(store, export, keys=keys, signer=card, clock=clock) as register:
        assert (register.sign(Sale(normal="1")).number, register.zero().number) == ("42", "N-8")
        with pytest.raises(ConflictError):
            register.sign(Sale(normal="2", number="X"))


def test_no_outage_receipt_is_made_where_only_the_collective_one_may_follow(tmp_path, card):
    export, keys = ENDINGS["sale after outage"].save(tmp_path)
    with Register.take_over("shop.db", export, keys=keys, signer=card) as register:
        card.down = True
        with pytest.raises(UnavailableError, match="collective receipt next"):
            register.sign(Sale(normal="1"))


def test_an_export_with_errors_stores_nothing(cli, tmp_path):
    SoftwareSigner().save("key.pem")
    faulty = FIXTURES / "faulty" / "receipt-removed.json"
    result = cli("import", faulty, "--keys", FIXTURES / "keys.json", "--signer", "software:key.pem", status=1)
    assert "position 4" in result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["key.pem"]


def test_it_needs_the_aes_key_and_a_signer_of_the_same_system(tmp_path, card):
    export, keys = Till().save(tmp_path)
    (tmp_path / "unit.pem").write_bytes(forge.Key().pem)
    for options, cause in (
        ({"keys": "unit.pem", "signer": card}, "AES key"),
        ({"keys": keys}, "name a signer"),
        ({"keys": keys, "signer": SoftwareSigner(key_id="U:ATU1-K1")}, "closed one"),
    ):
        with pytest.raises(InputError, match=cause):
            Register.take_over("shop.db", export, **options)
    assert not (tmp_path / "shop.db").exists()


def test_a_restored_backup_catches_up(store, clock, card):
    with Register.create("live.db", "K", signer=card, clock=clock) as live:
        live.sign(Sale(normal="1", reference="before"))
        rksv.backup("live.db", store)
        live.sign(Sale(normal="2"), outage="force")
        clock.advance(days=40)
        live.sign(Sale(normal="3"))
        live.export("dep.json", keys="keys.json")
        expected = [(each.jws, each.kind) for each in live.receipts()]
    for _ in range(2):
        Register.take_over(store, "dep.json", keys="keys.json", clock=clock).close()
    with Register.open(store, signer=card, clock=clock) as restored:
        assert [(each.jws, each.kind) for each in restored.receipts()] == expected
        assert restored.sign(Sale(normal="1", reference="before")).replayed
        following = restored.sign(Sale(normal="4"))
        assert (following.number, following.preceded_by) == ("4", ())
        assert restored.verify().valid


def test_a_fork_is_refused_with_its_position(cli):
    cli("init", "K")
    cli("zero")
    shutil.copy("rksv.db", "stale.db")
    for store, count in (("rksv.db", 2), ("stale.db", 1)):
        cli("sign", "-", "--store", store, input=f'{{"normal": {count}}}\n' * count)
    cli("export", "-o", "dep.json", "--keys-out", "keys.json")
    assert "at position 3" in cli("import", "dep.json", "--keys", "keys.json", "--store", "stale.db", status=2).stderr
    assert cli("status", "--store", "stale.db", "--json").lines[0]["receipts"] == 3
