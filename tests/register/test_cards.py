"""What a register remembers of its card, and when it goes back to it."""

import subprocess
import sys

import pytest

from rksv import CredentialsError, Register, Sale
from rksv.testing import CardSimulator
from support.pcsc import card_threads, impatient, until

COFFEE = Sale(normal="3.60")


def down_to_the_last_try(store, tells):
    card = CardSimulator(tries=3, tells_tries=tells)
    Register.create(store, "K", signer=card.signer()).close()
    for _ in range(2):
        with Register.open(store, signer=card.signer("1111")) as register, pytest.raises(CredentialsError):
            register.sign(COFFEE)
    return card


@pytest.mark.parametrize("tells", [True, False])
@pytest.mark.parametrize("pin", ["2222", None], ids=["wrong", "right"])
def test_nothing_spends_the_last_try_that_a_refusal_has_named(store, tells, pin):
    card = down_to_the_last_try(store, tells)
    with Register.open(store, signer=card.signer(pin)) as register:
        for attempt in (
            lambda: register.sign(COFFEE),
            register.check_signer,
            lambda: register.set_signer(card.signer(pin)),
            lambda: register.set_standby(card.signer(pin)),
            lambda: Register.create(store, "NEW", signer=card.signer(pin)),
        ):
            with pytest.raises(CredentialsError, match=r"1 try left.*another program.*rksv signer check"):
                attempt()
        assert "another program" in register.status().warnings[0].message
        assert (card.tries_left, card.pins_received) == (1, 3)
        register.set_signer(CardSimulator(name="new", tells_tries=tells).signer())
        assert register.sign(COFFEE).signed


@pytest.mark.parametrize("tells", [True, False])
def test_the_way_out_is_the_right_pin_in_another_program(store, tells):
    card = down_to_the_last_try(store, tells)
    card._chip.tries_left = 3
    with Register.open(store, signer=card.signer()) as register:
        if not tells:
            with pytest.raises(CredentialsError, match="--tries-restored"):
                register.check_signer()
        register.check_signer(tries_restored=not tells)
        assert register.sign(COFFEE).signed


def test_a_card_that_shows_its_last_try_is_believed_before_the_user(store):
    card = down_to_the_last_try(store, tells=True)
    with Register.open(store, signer=card.signer("2222")) as register, pytest.raises(CredentialsError):
        register.check_signer(tries_restored=True)
    assert card.tries_left == 1


def test_a_signer_without_a_store_keeps_the_last_try_too():
    card = CardSimulator(tries=2, tells_tries=False)
    signer = card.signer("1111")
    for _ in range(3):
        with pytest.raises(CredentialsError, match="1 try left"):
            signer.sign(b"x")
        signer.forget_refusal()
    assert card.tries_left == 1


def test_the_first_sale_after_a_long_absence_is_signed(store, clock):
    card = CardSimulator()
    with Register.create(store, "K", signer=card.signer(), clock=clock) as register:
        card.remove()
        assert not any(register.sign(COFFEE).signed for _ in range(10))
        card.insert()
        assert register.sign(COFFEE).signed


def sell_in_a_hang(register, signer, card, only=""):
    card.fail("hang", only=only)
    with impatient(signer, 1):
        assert not register.sign(COFFEE).signed


def recover(card):
    card.recover()
    until(lambda: not card_threads(), "the call that was given up has ended")


@pytest.mark.parametrize("reopened", [False, True])
def test_a_card_that_has_hung_signs_as_soon_as_it_answers(store, clock, enter, reopened):
    card = CardSimulator()
    register = enter(Register.create(store, "K", signer=(signer := card.signer(timeout=600)), clock=clock))
    sell_in_a_hang(register, signer, card)
    if reopened:
        register = enter(Register.open(store, signer=card.signer(timeout=600), clock=clock))
    assert not any(register.sign(COFFEE).signed for _ in range(3))
    recover(card)
    assert card.pins_received == 1
    until(lambda: register.sign(COFFEE).signed, "it signs, though the clock stands still in the pause")


def test_a_card_that_answers_but_hangs_in_signing_gets_its_pause(store, clock):
    card = CardSimulator()
    with Register.create(store, "K", signer=(signer := card.signer()), clock=clock) as register:
        for _ in range(6):
            sell_in_a_hang(register, signer, card, only="002A")
            recover(card)
        assert card.pins_received == 3  # the start receipt, the first hang, and one more


def test_a_simulated_card_is_the_same_in_every_process():
    code = "from rksv.testing import CardSimulator as C; print(C().signer().identity().certificate.hex())"
    theirs = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert theirs.strip() == CardSimulator().signer().identity().certificate.hex()


def test_a_namesake_is_told_apart_by_its_certificate(caplog):
    card = CardSimulator()
    with Register.create("shop.db", "K", signer=card.signer()) as register:
        card._chip.certificate = card._chip.certificate[:-1] + bytes([card._chip.certificate[-1] ^ 1])
        assert not register.sign(COFFEE).signed
    assert "same serial but another certificate" in caplog.text
