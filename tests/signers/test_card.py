"""The card signer's commands and its care for the PIN, with a reader in memory."""

import logging
import socket
import sys
import threading
import traceback
from hashlib import sha256

import pytest

from rksv import CredentialsError, InputError, RefusedError, RksvError, UnavailableError
from rksv.signers import card_pin
from rksv.signers.card import from_uri
from rksv.signers.card_generations import card_facts, generation_of
from rksv.signers.contract import SecretRefusedError
from rksv.signers.uri import SignerURI
from rksv.testing.card import CardSimulator
from support import forge
from support.checks import DATA, assert_signed
from support.pcsc import card_threads, impatient, until

PIN = "0020008A08"
SIGN = "002A9E9A"
HASH = sha256(DATA).hexdigest().upper()
ROOT = "00A4000C023F00"


def signs(signer):
    signature = signer.sign(DATA)
    assert_signed(signer.identity().certificate, signature)
    return True


@pytest.mark.parametrize(
    ("atr", "name"),
    [
        ("3BBF11008131FE45455041000000000000000000000000F1", "ACOS"),
        ("3BBF11008131FE454D434100000000", "ACOS"),
        ("3BBF13008131FE4545504100000000", "ACOS"),
        ("3BDF18008131FE588031905241016405C903AC73B7B1D444", "CardOS 5.3"),
        ("3BDF18008131FE588031B05202046405C903AC73B7B1D422", "CardOS 5.3"),
        ("3BDF96FF910131FE4680319052410264050200AC73D622C017", "ACOS-ID 2.1"),
        ("3BDF18FF910131FE4680319052410264050200AC73D622C099", "ACOS-ID 2.1"),
        ("3BDF97008131FE4680319052410364050201AC73D622C0F8", "ACOS-ID 3"),
        ("3BDF97008131FE4680319052410464050401AC73D622C0F9", "ACOS-ID 4.1"),
        ("3BDF97008131FE468031905241026405C903AC73D622C030", "ACOS-ID (test)"),
        ("3BDF18FF918131FE468031905241026405C903AC73D622C0D1", "ACOS-ID (test)"),
        ("3BDF96FF918131FE468031905241026405C903AC73D622C05F", "ACOS-ID (test)"),
        ("3BDF97008131FE4680319052410564050401AC73D622C0F8", "ACOS-ID (unknown version)"),
        ("3BD218008131FE58C90316", None),
        ("3BDE18008131FE588062C903595072696D655369676ED1", None),
        ("", None),
    ],
)
def test_each_published_atr_is_recognised(atr, name):
    assert getattr(generation_of(bytes.fromhex(atr)), "name", None) == name


@pytest.mark.parametrize(
    ("generation", "folder", "file", "steps"),
    [
        (
            "ACOS",
            "DF70",
            "C002",
            f"00200081 002241B606840188800144 00200081083132333435360000 002A908120{HASH} 002A9E9A00",
        ),
        ("CardOS 5.3", "DF01", "C000", f"00200081 002000810826123456FFFFFFFF 002A9E9A20{HASH}40"),
        *(
            (f"ACOS-ID {version}", "DF01", "C000", f"0020008A 0020008A0826123456FFFFFFFF 002A9E9A20{HASH}40")
            for version in ("2.1", "3", "4.1")
        ),
    ],
)
def test_a_signature_takes_the_commands_of_the_manual(generation, folder, file, steps):
    card = CardSimulator(generation)
    signer = card.signer()
    identity = signer.identity()
    assert (identity.provider, identity.serial, card.pins_received) == ("AT1", card.serial, 0)
    card.commands.clear()
    assert_signed(identity.certificate, signer.sign(DATA))
    enter = [ROOT, f"00A4000C02{folder}"]
    compare = [*enter, f"00A4000C02{file}", f"00B0{len(identity.certificate) - 64:04X}00"]
    assert [each.hex().upper() for each in card.commands] == [*compare, *enter, *steps.split()]


@pytest.mark.parametrize(("generation", "pin"), [("ACOS", "0042"), ("ACOS-ID 3", "00042"), ("CardOS 5.3", "9" * 12)])
def test_other_lengths_of_pin_work(generation, pin):
    assert signs(CardSimulator(generation, pin=pin).signer())


@pytest.mark.parametrize("pin", ["", "123", "123456 ", "123456\n", "12345a", "１２３４５６", "1" * 13, "1" * 9])
def test_what_can_be_no_pin_is_not_sent(pin):
    card = CardSimulator("ACOS")
    with pytest.raises(CredentialsError, match="not sent") as caught:
        card.signer(pin).sign(DATA)
    assert (type(caught.value), card.pins_received) == (CredentialsError, 0)


@pytest.mark.parametrize("tells", [True, False])
@pytest.mark.parametrize("generation", CardSimulator.GENERATIONS)
def test_a_wrong_pin_is_sent_once_and_its_tries_are_told(generation, tells):
    card = CardSimulator(generation, tells_tries=tells)
    signer = card.signer("654321")
    with pytest.raises(SecretRefusedError, match="9 tries left") as caught:
        signer.sign(DATA)
    assert caught.value.tries_left == 9
    with pytest.raises(CredentialsError, match="not sent again") as caught:
        signer.expecting(signer.identity()).sign(DATA)
    assert (type(caught.value), card.pins_received) == (CredentialsError, 1)
    assert signs(card.signer()) and card.tries_left == 10


def test_a_refused_pin_is_sent_again_only_on_request():
    card = CardSimulator()
    signer = card.signer("654321")
    with pytest.raises(SecretRefusedError):
        signer.sign(DATA)
    card._chip.pin = "654321"
    with pytest.raises(CredentialsError, match="not sent again"):
        signer.sign(DATA)
    signer.forget_refusal()
    assert signs(signer) and card.pins_received == 2


def test_threads_with_a_wrong_pin_send_it_once():
    card, errors = CardSimulator(), []
    signer = card.signer("654321")

    def sign():
        with pytest.raises(CredentialsError) as caught:
            signer.sign(DATA)
        errors.append(caught.type)

    threads = [threading.Thread(target=sign) for _ in range(8)]
    [each.start() for each in threads]
    [each.join() for each in threads]
    assert (len(errors), errors.count(SecretRefusedError), card.pins_received) == (8, 1, 1)


def test_the_last_try_is_never_spent():
    card = CardSimulator(tries=3)
    for pin, told in (("1111", "2 tries left"), ("2222", "1 try left"), ("3333", "never"), (card.secret, "never")):
        with pytest.raises(CredentialsError, match=told):
            card.signer(pin).sign(DATA)
    assert (card.tries_left, card.pins_received) == (1, 2)


@pytest.mark.parametrize("tells", [True, False])
def test_a_blocked_card_is_named(tells):
    card = CardSimulator(tells_tries=tells)
    card._chip.tries_left = 0
    with pytest.raises(CredentialsError, match="blocked"):
        card.signer().sign(DATA)
    assert card.pins_received == (0 if tells else 1)


@pytest.mark.parametrize("tells", [True, False])
def test_a_pin_that_the_card_has_accepted_is_repeated_after_a_lost_answer(tells):
    card = CardSimulator(tells_tries=tells)
    signer = card.signer()
    assert signs(signer)
    card.fail("lost-answer", times=1, only=PIN)
    assert signs(signer)


def test_a_lost_answer_to_a_new_pin_is_judged_by_the_tries():
    card = CardSimulator()
    card.fail("lost-answer", times=1, only=PIN)
    assert signs(card.signer())
    card.fail("lost-answer", only=PIN)
    with pytest.raises(SecretRefusedError, match="9 tries left"):
        card.signer("654321").sign(DATA)
    assert card.tries_left == 9


def test_a_new_pin_is_held_back_if_a_card_that_tells_nothing_loses_its_answers(monkeypatch):
    card = CardSimulator(tells_tries=False)
    card.fail("lost-answer", only=PIN)
    signer, sent = card.signer(), []
    for _ in range(4):
        with pytest.raises(UnavailableError):
            signer.sign(DATA)
        sent.append(card.pins_received)
    assert sent == [1, 2, 2, 2]
    card.recover()
    monkeypatch.setattr(card_pin, "_PAUSE_AFTER_LOST_ANSWERS", 0)
    assert signs(signer)


def hang(card, signer, only):
    """Gives up on the card after it has got that command, however slow the machine is."""
    card.fail("hang", only=only)

    def has_got_it():
        with impatient(signer, 0.2), pytest.raises(UnavailableError, match=r"within 0\.2 s"):
            signer.sign(DATA)
        return any(each.startswith(bytes.fromhex(only)) for each in list(card.commands))

    until(has_got_it, "the card hangs")


def test_a_refusal_that_comes_too_late_is_counted_by_the_next_call():
    card = CardSimulator()
    signer = card.signer("654321")
    hang(card, signer, only=PIN)
    card.recover()
    until(lambda: card.tries_left == 9, "the card has answered")
    with pytest.raises(SecretRefusedError):
        signer.sign(DATA)
    assert card.pins_received == 1


def test_a_card_that_hangs_holds_one_thread_and_gets_no_late_pin():
    card = CardSimulator()
    signer = card.signer()
    until(lambda: not card_threads(), "earlier calls have ended")
    for _ in range(5):
        hang(card, signer, only="0020")
    until(lambda: card_threads() == 1, "only the first call waits")
    card.recover()
    until(lambda: not card_threads(), "the first call has ended")
    assert card.pins_received == 0 and signs(signer)


@pytest.mark.parametrize("generation", ["ACOS", "ACOS-ID 4.1"])
@pytest.mark.parametrize(
    ("fault", "only"),
    [
        *((fault, only) for fault in ("lost-answer", "broken") for only in ("00A4", "00B0", SIGN)),
        *(("reset", SIGN), ("6F03", SIGN), ("short-signature", ""), ("long-signature", "")),
    ],
)
def test_a_fault_gets_one_more_attempt_and_then_is_an_outage(generation, fault, only):
    card = CardSimulator(generation)
    signer = card.signer()
    card.fail(fault, times=1, only=only)
    assert signs(signer)
    card.fail(fault, times=2, only=only)
    with pytest.raises(UnavailableError):
        signer.sign(DATA)
    assert signs(signer)


@pytest.mark.parametrize("only", [PIN, SIGN])
@pytest.mark.parametrize("word", ["6984", "6985", "6A88", "6700", "6D00", "9615"])
def test_a_refused_command_is_no_outage_and_no_wrong_pin(word, only):
    card = CardSimulator()
    card.fail(word, only=only)
    with pytest.raises(RefusedError, match=word) as caught:
        card.signer().sign(DATA)
    assert (type(caught.value), card.pins_received) == (RefusedError, 1)


@pytest.mark.parametrize(
    "content",
    [None, bytes(600), b"\x30\x82\x7f\xff" + bytes(300), b"\x30\x82\x01\x00" + bytes(256), b"\x30", "personal"],
    ids=["no file", "blank", "cut off", "no certificate", "one byte", "without the OID"],
)
def test_a_health_or_bank_card_gets_no_pin(content):
    card = CardSimulator("CardOS 5.3")
    card._chip.certificate = forge.Key().der if content == "personal" else content
    with pytest.raises(RefusedError, match="no activated RKSV card"):
        card.signer().sign(DATA)
    assert not any(command[1] == 0x20 for command in card.commands)


def test_a_card_that_changes_unnoticed_gets_no_pin_until_it_has_been_named():
    card = CardSimulator()
    signer, old = card.signer(), card.serial
    assert signs(signer)
    settled = signer.expecting(signer.identity())
    card.renew()
    for call in (lambda: signer.sign(DATA), lambda: settled.sign(DATA), settled.identity):
        with pytest.raises(UnavailableError, match=f"{old} cannot be reached: there is the card {card.serial}"):
            call()
    assert card.pins_received == 1
    assert signer.identity().serial == card.serial and signs(signer)


def test_a_key_that_is_not_p256_is_refused():
    card = CardSimulator()
    card.renew(p256=False)
    with pytest.raises(RefusedError, match="P-256"):
        card.signer().sign(DATA)
    assert card.pins_received == 0


@pytest.mark.parametrize("generation", CardSimulator.GENERATIONS)
def test_the_facts_name_the_generation_and_its_end(generation):
    card = CardSimulator(generation, tries=7)
    facts = card_facts(card.signer()).to_dict()
    assert (facts["generation"], facts["tries_left"], card.pins_received) == (generation, 7, 0)
    assert ("May 2027" in (facts["warning"] or "")) == (generation in ("CardOS 5.3", "ACOS-ID 2.1", "ACOS-ID 3"))
    assert card_facts(CardSimulator(generation, tells_tries=False).signer()).tries_left is None


def test_the_pin_is_in_no_error_log_or_repr(caplog):
    caplog.set_level(logging.DEBUG)
    card, shown = CardSimulator(), []
    pin = "86420975"
    for fault in ("broken", "6A80", "lost-answer", "reset"):
        card.fail(fault, only=PIN)
        signer = card.signer(pin)
        with pytest.raises(RksvError) as caught:
            signer.sign(DATA)
        shown += [*traceback.format_exception(caught.value), repr(signer)]
    assert pin not in "".join(shown) + caplog.text


@pytest.mark.parametrize("uri", ["card:123456", "card:?timeout=soon", "card:?reader=1", "card:?pin=123456"])
def test_a_bad_uri_is_refused_without_showing_a_pin(uri):
    with pytest.raises(InputError) as caught:
        from_uri(SignerURI(uri, "123456"))
    assert "123456" not in str(caught.value)


def test_the_simulator_connects_to_a_port_and_speaks_as_vpcd_expects():
    with socket.create_server(("127.0.0.1", 0)) as server, CardSimulator("ACOS-ID 3") as card:
        card.insert(server.getsockname()[1])
        with server.accept()[0] as reader, reader.makefile("rb") as answers:
            reader.sendall(bytes.fromhex(f"000101 000104 0007{ROOT}"))
            assert answers.read(30) == bytes.fromhex("0018 3BDF97008131FE4680319052410364050201AC73D622C0F8 00029000")
            card.remove()
            assert answers.read() == b""


def test_without_pyscard_the_extra_is_named_and_the_simulator_works(monkeypatch):
    monkeypatch.setitem(sys.modules, "smartcard", None)
    with pytest.raises(InputError, match="'card' extra"):
        from_uri(SignerURI("card:"))
    assert signs(CardSimulator().signer())
