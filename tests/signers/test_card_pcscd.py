"""Registers that sign with ``card:``, through a real pcscd and vpcd."""

import os
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

from rksv import CredentialsError, InputError, RefusedError, Register, Sale, UnavailableError
from rksv.signers import open_signer
from rksv.testing.card import CardSimulator
from support import forge, pcsc
from support.checks import DATA, assert_register_sound, assert_signed, assert_sound

pcscd = pcsc.pcscd
COFFEE = Sale(normal="3.60")
PIN = "246813"


@pytest.fixture(autouse=True)
def pin(isolated, monkeypatch):
    monkeypatch.setenv("RKSV_SIGNER_SECRET", PIN)
    monkeypatch.setenv("RKSV_STORE", "shop.db")


def new_card(generation="ACOS-ID 4.1", **options):
    return CardSimulator(generation, pin=PIN, **options)


def create(name="K", signer="card:", **options):
    return Register.create("shop.db", name, signer=signer, **options)


@contextmanager
def other_program(exclusive=False):
    from smartcard import scard

    _, context = scard.SCardEstablishContext(scard.SCARD_SCOPE_USER)
    mode = scard.SCARD_SHARE_EXCLUSIVE if exclusive else scard.SCARD_SHARE_SHARED
    code, handle, _ = scard.SCardConnect(context, "Till reader 00 00", mode, scard.SCARD_PROTOCOL_T1)
    assert code == 0
    try:
        yield scard, handle
    finally:
        scard.SCardDisconnect(handle, scard.SCARD_LEAVE_CARD)
        scard.SCardReleaseContext(context)


def test_vpcd_has_only_a_loopback(pcscd):
    interfaces = Path(f"/proc/{pcscd.keeper.pid}/net/route").read_text().splitlines()[1:]
    listening = f":{pcsc.PORT:04X} 00000000:0000 0A"
    assert interfaces == [] and listening in Path(f"/proc/{pcscd.keeper.pid}/net/tcp").read_text()
    assert os.readlink(f"/proc/{pcscd.keeper.pid}/ns/net") != os.readlink("/proc/self/ns/net")


@pytest.mark.parametrize("generation", CardSimulator.GENERATIONS)
def test_a_chain_from_each_generation_passes_the_ministry(ministry, pcscd, cli, tmp_path, generation):
    card = pcscd.insert(new_card(generation))
    cli("init", "KASSE-1", "--signer", "card:")
    with Register.open("shop.db") as register:
        assert register.start_receipt.code.startswith("_R1-AT1_") and card.serial in register.start_receipt.code
        card.fail("broken")
        assert not register.sign(COFFEE).signed
        card.recover()
        receipts = register.sign_many([COFFEE, Sale(normal="-1", kind="storno"), Sale(zero="2", kind="training")])
        assert all(each.signed for each in receipts)
        assert ministry.register_failures(register, tmp_path) == []


def test_several_cards_are_listed_and_each_register_keeps_to_its_own(pcscd):
    cards = [pcscd.insert(new_card("ACOS")), pcscd.insert(CardSimulator(pin="9999"), 1)]
    with pytest.raises(InputError, match="several cards") as caught:
        create()
    choices = re.findall(r"card:\?serial=(\w+) \((.+?)\) in 'Till reader", str(caught.value))
    assert set(choices) == {(cards[0].serial, "ACOS"), (cards[1].serial, "ACOS-ID 4.1")}
    assert not os.path.exists("shop.db") and [each.pins_received for each in cards] == [0, 0]
    create(signer=f"card:?serial=00{cards[0].serial.upper()}").close()
    pcscd.remove(0)
    create("L", secret="9999").close()
    pcscd.remove(1)
    pcscd.insert(cards[1], 0)
    pcscd.insert(cards[0], 1)
    for name, card in zip("KL", cards, strict=True):
        with Register.open("shop.db", name, secret=card.secret) as register:
            assert card.serial in register.sign(COFFEE).code and register.check_signer().identity.serial == card.serial
    assert [each.tries_left for each in cards] == [10, 10] and [each.pins_received for each in cards] == [3, 3]


def test_a_health_card_beside_it_is_passed_over(pcscd):
    health = new_card("CardOS 5.3")
    health._chip.certificate = forge.Key().der
    pcscd.insert(health)
    card = pcscd.insert(new_card(), 1)
    create().close()
    assert (health.pins_received, card.pins_received) == (0, 1)


def test_another_card_in_its_place_gets_no_pin_until_it_is_adopted(pcscd, cli, caplog):
    pcscd.insert(new_card("ACOS-ID 2.1"))
    with create() as running:
        pcscd.remove()
        other = pcscd.insert(new_card())
        assert not running.sign(COFFEE).signed
    with Register.open("shop.db") as register:
        assert not register.sign(COFFEE).signed
        with pytest.raises(UnavailableError, match=f"{other.serial}.*rksv signer set"):
            register.check_signer()
    assert other.pins_received == 0
    assert "May 2027" in cli("status").output
    cli("signer", "set", "card:")
    assert "May 2027" not in cli("status").output
    with Register.open("shop.db") as register:
        assert other.serial in register.sign(COFFEE).code
        assert_register_sound(register)


def test_init_says_what_is_missing(pcscd, monkeypatch):
    with pytest.raises(UnavailableError, match="no reader holds a card"):
        create()
    card = pcscd.insert(CardSimulator(pin="123456"))
    with pytest.raises(UnavailableError, match=f"the card abc cannot be reached: there is the card {card.serial}"):
        create(signer="card:?serial=abc")
    for option in ("serial=xyz", "timeout=0", "timeout=nan"):
        with pytest.raises(InputError):
            create(signer=f"card:?{option}")
    monkeypatch.delenv("RKSV_SIGNER_SECRET")
    with pytest.raises(CredentialsError, match="RKSV_SIGNER_SECRET"):
        create()
    assert card.pins_received == 0 and not os.path.exists("shop.db")


@pytest.mark.parametrize("fault", ["pulled", "pulled while signing", "unplugged", "no service", "taken", "hang"])
def test_a_fault_is_an_outage_and_signing_resumes(pcscd, clock, fault):
    card = pcscd.insert(new_card())
    create(clock=clock).close()
    signer = open_signer("card:")
    with Register.open("shop.db", signer=signer, clock=clock) as register:
        assert register.sign(COFFEE).signed
        if fault == "taken":
            with other_program(exclusive=True):
                assert not register.sign(COFFEE).signed
        elif fault == "hang":
            card.fail("hang", only="002A")
            with pcsc.impatient(signer, 1):
                assert not register.sign(COFFEE).signed
            card.recover()
        elif fault.startswith("pulled"):
            card.remove() if fault == "pulled" else card.fail("pulled", times=1, only="002A")
            assert not register.sign(COFFEE).signed
            pcscd.remove()
            pcscd.insert(card, 1)
        else:
            pcscd.stop()
            if fault == "unplugged":
                pcscd.start(readers=0)
            assert not register.sign(COFFEE).signed
            pcscd.stop()
            pcscd.start("Renamed reader")
            pcscd.insert(card)
        pcsc.until(lambda: not pcsc.card_threads(), "the call that was given up has ended")
        assert_signed(signer.identity().certificate, signer.sign(DATA))
        pcsc.until(lambda: register.sign(COFFEE).signed, "it signs, though the clock stands still in any pause")
        assert [each.kind for each in register.receipts()].count("collective") == 1
        assert_register_sound(register)


def test_a_restart_or_reset_between_two_sales_is_no_outage(pcscd):
    card = pcscd.insert(new_card("ACOS-ID 2.1"))
    with create() as register:
        with other_program() as (scard, handle):
            arguments = scard.SCARD_SHARE_SHARED, scard.SCARD_PROTOCOL_T1, scard.SCARD_RESET_CARD
            assert scard.SCardReconnect(handle, *arguments)[0] == 0
            assert bytes(scard.SCardStatus(handle)[-1]).hex().startswith("3bdf18")  # its second ATR
            assert register.sign(COFFEE).signed
        pcscd.stop()
        pcscd.start("Renamed reader")
        pcscd.insert(card, 1)
        assert register.sign(COFFEE).signed


def test_a_reset_between_connecting_and_the_transaction_takes_one_reconnect(pcscd, monkeypatch):
    pcscd.insert(new_card())
    with create() as register, other_program() as (scard, handle):
        begin, resets = scard.SCardBeginTransaction, [1]

        def reset_first(card):
            if resets and resets.pop():
                scard.SCardReconnect(handle, scard.SCARD_SHARE_SHARED, scard.SCARD_PROTOCOL_T1, scard.SCARD_RESET_CARD)
            return begin(card)

        monkeypatch.setattr(scard, "SCardBeginTransaction", reset_first)
        assert register.sign(COFFEE).signed and not resets
        resets += [1, 1]
        with pytest.raises(UnavailableError, match="reset the card"):
            register.sign(COFFEE, outage="refuse")


def test_another_program_gets_the_card_between_two_signatures_and_not_during_one(pcscd):
    card = pcscd.insert(new_card("ACOS"))
    stray = bytes.fromhex("00A4000C02DF71")
    with create() as register, other_program() as (scard, handle), ThreadPoolExecutor() as pool:
        card.commands.clear()
        card.fail("hang", times=1, only="0022")
        sale = pool.submit(register.sign, COFFEE)
        pcsc.until(lambda: card.commands and card.commands[-1][1] == 0x22, "the signature is under way")
        meddling = pool.submit(scard.SCardTransmit, handle, scard.SCARD_PCI_T1, list(stray))
        time.sleep(0.3)  # time enough to get in, were there no transaction
        card.recover()
        assert sale.result().signed and meddling.result()[0] == 0
        assert card.commands[-1] == stray and card.pins_received == 2
        assert register.sign(COFFEE).signed


TILL = """
import sys
from rksv import Register, Sale
with Register.open("shop.db", sys.argv[1]) as register:
    print(flush=True)
    sys.stdin.read()
    assert all(register.sign(Sale(normal="1")).signed for _ in range(10))
"""


def test_registers_and_processes_share_one_card(pcscd, enter):
    card = pcscd.insert(new_card("ACOS"))
    for name in "KLM":
        create(name, "card:?timeout=60").close()
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    tills = [enter(subprocess.Popen([sys.executable, "-c", TILL, name], **pipes)) for name in "KKLM"]
    [each.stdout.readline() for each in tills]
    [each.stdin.close() for each in tills]
    assert [each.wait() for each in tills] == [0] * 4
    assert [len(assert_sound("shop.db", name)) for name in "KLM"] == [20, 10, 10]
    assert card.pins_received == 43  # no signature had to start over


BATCH = """
from rksv.signers import open_signer
signer = open_signer("card:")
while True:
    signer.sign(b"one of many")
"""


def test_a_batch_in_another_process_does_not_keep_a_till_from_a_slow_card(pcscd, enter):
    card = pcscd.insert(new_card())
    with create() as register:
        sign = card._chip._sign
        card._chip._sign = lambda digest: time.sleep(0.5) or sign(digest)
        batch = enter(subprocess.Popen([sys.executable, "-c", BATCH]))
        try:
            for _ in range(3):
                pcsc.until(lambda before=card.pins_received: card.pins_received > before, "the batch has the card")
                assert register.sign(COFFEE).signed
        finally:
            batch.kill()


def test_the_store_counts_refusals_for_all_who_use_the_card(pcscd, cli):
    card = pcscd.insert(new_card())
    for name in "KL":
        create(name).close()
    told = []
    for name in "KLKL":
        with Register.open("shop.db", name, secret="1111") as register, pytest.raises(CredentialsError) as caught:
            register.sign(COFFEE)
        told.append(str(caught.value))
    with pytest.raises(CredentialsError):
        create("M", secret="1111")
    assert card.tries_left == 8 and "9 tries left" in told[0] and "8 tries left" in told[1]
    cli("signer", "check", "card:")
    with Register.open("shop.db", "L") as register:
        assert register.sign(COFFEE).signed and card.tries_left == 10


def test_a_check_with_a_wrong_pin_is_counted(pcscd, cli):
    card = pcscd.insert(new_card())
    create().close()
    for left in (9, 8):
        result = cli("signer", "check", "card:", env={"RKSV_SIGNER_SECRET": "1111"}, status=3)
        assert f"{left} tries left" in result.output
    with Register.open("shop.db", secret="1111") as register, pytest.raises(CredentialsError):
        register.sign(COFFEE)
    assert card.tries_left == 8


def test_the_store_keeps_the_last_try_of_a_card_that_tells_only_when_it_refuses(pcscd, cli):
    card = pcscd.insert(new_card(tries=2, tells_tries=False))
    create().close()
    for _ in range(2):
        with Register.open("shop.db", secret="1111") as register, pytest.raises(CredentialsError):
            register.sign(COFFEE)
    for words in (("check",), ("check", "card:"), ("set",), ("set", "card:")):
        assert "--tries-restored" in cli("signer", *words, env={"RKSV_SIGNER_SECRET": "2222"}, status=3).output
    assert card.tries_left == 1


@pytest.mark.parametrize("uri", [(), ("card:",)])
def test_a_check_goes_on_when_told_that_the_tries_are_restored(pcscd, cli, uri):
    card = pcscd.insert(new_card(tries=2, tells_tries=False))
    create().close()
    cli("zero", env={"RKSV_SIGNER_SECRET": "1111"}, status=3)
    card._chip.tries_left = 2
    cli("signer", "check", *uri, "--tries-restored")
    cli("zero")


@pytest.mark.parametrize(("generation", "ends"), [("CardOS 5.3", True), ("ACOS-ID 4.1", False)])
def test_check_names_the_generation_and_status_warns_with_no_card(pcscd, cli, generation, ends):
    card = pcscd.insert(new_card(generation))
    cli("init", "K", "--signer", "card:")
    for uri in ((), ("card:",)):
        shown = cli("signer", "check", *uri).output
        assert generation in shown and ("May 2027" in shown) == ends
        (facts,) = cli("signer", "check", *uri, "--json").lines
        assert (facts["generation"], facts["tries_left"], facts["reader"]) == (generation, 10, "Till reader 00 00")
    pcscd.stop()
    assert ("May 2027" in cli("status").output) == ends
    due = [each for each in cli("status", "--json").lines[0]["due"] if each["what"] == "card-replacement"]
    assert [(each["subject"], each["by"]) for each in due] == [(card.serial, "2027-05-01")] * ends


@pytest.mark.parametrize("fault", ["lost-answer", "broken", "reset", "short-signature", "long-signature", "wrong-key"])
def test_a_bad_answer_is_an_outage(pcscd, clock, fault):
    card = pcscd.insert(new_card())
    with create(clock=clock) as register:
        card.fail(fault, only="002A9E9A")
        assert not register.sign(COFFEE).signed
        card.recover()
        clock.advance(seconds=16)
        assert [each.kind for each in register.sign(COFFEE).preceded_by] == ["collective"]
        assert_register_sound(register)


def test_a_refusal_raises_and_records_nothing(pcscd):
    card = pcscd.insert(new_card())
    with create() as register:
        card.fail("6A88", only="002A")
        with pytest.raises(RefusedError, match="6A88"):
            register.sign(COFFEE)
        assert register.status().receipts == 1
        assert not register.sign(COFFEE, outage="force").signed
        assert_register_sound(register)


def test_a_key_that_is_not_p256_is_refused_before_any_pin(pcscd):
    card = pcscd.insert(new_card())
    card.renew(p256=False)
    with pytest.raises(RefusedError, match="P-256"):
        create()
    assert card.pins_received == 0 and not os.path.exists("shop.db")


def test_a_second_card_can_be_the_standby_with_a_pin_of_its_own(pcscd, cli, monkeypatch, caplog):
    first = pcscd.insert(new_card())
    cli("init", "K", "--signer", "card:")
    second = pcscd.insert(CardSimulator("ACOS-ID 3", pin="9999"), 1)
    monkeypatch.setenv("RKSV_STANDBY_SECRET", "9999")
    cli("signer", "set", "--standby", f"card:?serial={second.serial}")
    pcscd.remove(0)
    with Register.open("shop.db") as register:
        receipt = register.sign(COFFEE)
        assert receipt.signed and second.serial in receipt.code
        assert f"{first.serial} cannot be reached" in caplog.text and "signer set" not in caplog.text
        assert [each.subject for each in register.status().due if each.what == "card-replacement"] == [second.serial]
    assert (first.tries_left, second.tries_left, second.pins_received) == (10, 10, 2)


def test_a_card_that_hangs_does_not_hide_the_one_in_another_reader(pcscd):
    pcscd.stop()
    pcscd.start(readers=2)
    stuck, card = pcscd.insert(new_card(name="stuck")), pcscd.insert(new_card(), 2)
    stuck.fail("hang")
    with create(signer=f"card:?serial={card.serial}") as register:
        assert register.sign(COFFEE).signed

    def names_the_other():
        with pytest.raises(UnavailableError, match="did not answer") as caught:
            open_signer("card:?timeout=1").identity()
        return f"name card:?serial={card.serial}" in str(caught.value)

    pcsc.until(names_the_other, "the working card is read in time")
