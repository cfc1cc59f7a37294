"""A unit's health is in the store: many processes meet an outage or a wrong password as one."""

import json
import logging
import os
import time
from contextlib import closing
from hashlib import md5, sha1, sha256
from pathlib import Path

import pytest

from rksv import CredentialsError, InputError, RefusedError, Register, Sale, UnavailableError
from rksv.register.health import unit_health
from rksv.register.register import booking_of
from rksv.signers import SoftwareSigner, open_signer
from rksv.signers.contract import SecretRefusedError
from rksv.stores import open_store
from rksv.testing import ATrustHsmSimulator, ATrustOnlineSimulator
from support import Card, run, softhsm, start
from support.checks import assert_register_sound

COFFEE = Sale(normal="3.60")
SECRET, WRONG = "very-s3cret-word", "not-the-word"
LINE = '{"normal": "3.60"}\n'


@pytest.fixture
def online(enter, monkeypatch):
    monkeypatch.setenv("RKSV_SIGNER_SECRET", SECRET)
    return enter(ATrustOnlineSimulator(password=SECRET))


class SlowCard(Card):
    def sign(self, data):
        if self.down:
            time.sleep(0.21)
        return super().sign(data)


def health(register, role="signer"):
    return unit_health(booking_of(register).ledger)[role]


def serial_of(receipt):
    return receipt.code.split("_")[11]


def times_sent(service, secret):
    return sum(secret.encode() in request.body for request in service.requests)


def sell(store, register="K", **options):
    """As a till that opens the register for each sale."""
    with Register.open(store, register, **options) as opened:
        return opened.sign(COFFEE)


def refused(store, register="K", secret=WRONG, match=None):
    with pytest.raises(CredentialsError, match=match):
        sell(store, register, secret=secret)


def test_four_workers_share_one_wait_and_one_collective_receipt(store, online, enter):
    Register.create(store, "K", signer=online.uri + "&timeout=2").close()
    workers = [enter(start("sign", "-", "--json", "--allow-outage", "--store", store, stdin=-1)) for _ in range(4)]

    def sales_of(workers):
        for worker in workers:
            worker.stdin.write(LINE)
            worker.stdin.flush()
        answers = [iter(map(json.loads, worker.stdout)) for worker in workers]
        return [next(each for each in answer if each["kind"] == "sale")["signed"] for answer in answers]

    assert sales_of(workers) == [True] * 4
    online.requests.clear()
    online.fail("hang")
    assert sales_of(workers) + sales_of(workers) == [False] * 8
    assert len(online.requests) == 1
    online.recover()
    with Register.open(store) as register:
        register.zero()
        assert sales_of(workers) + sales_of(workers) == [True] * 8
        assert [each.kind for each in register.receipts()].count("collective") == 1
        assert_register_sound(register)


def test_the_pause_is_shared_and_doubles(store, clock):
    card = SlowCard()
    Register.create(store, "K", signer=card, clock=clock).close()
    Register.create(store, "K2", signer=card, clock=clock).close()
    card.down, card.asked, asked = True, 0, []
    for seconds, register in ((0, "K"), (14, "K2"), (2, "K"), (29, "K"), (2, "K2")):
        clock.advance(seconds=seconds)
        assert not sell(store, register, signer=card, clock=clock).signed
        asked.append(card.asked)
    assert asked == [1, 1, 2, 2, 3]


@pytest.mark.parametrize("card", [Card(), SlowCard()], ids=["quick", "slow"])
def test_nothing_is_unsigned_once_anyone_has_signed(register, store, card, clock):
    card.down = True
    assert not any(register.sign(COFFEE).signed for _ in range(10))
    card.down = False
    assert not register.sign(COFFEE).signed
    with Register.open(store, signer=card, clock=clock) as other:
        other.check_signer()
    assert register.sign(COFFEE).signed


def test_restarts_with_a_wrong_password_do_not_lock_the_account(store, online):
    Register.create(store, "K", signer=online.uri).close()
    wrong = os.environ | {"RKSV_SIGNER_SECRET": WRONG}
    tills = [start("zero", "--store", store, env=wrong) for _ in range(5)]
    errors = [till.communicate()[1] for till in tills]
    assert [till.returncode for till in tills] == [3] * 5
    assert (times_sent(online, WRONG), sum("rksv signer check" in each for each in errors)) == (2, 3)
    online.requests.clear()
    refused(store, secret=SECRET, match="twice in a row")
    assert len(online.requests) == 0
    assert run("signer", "check", "--store", store).returncode == 0
    assert sell(store).signed
    with closing(open_store(store)) as opened:
        stored = json.dumps(opened.execute("SELECT * FROM rksv_values"))
    forms = [form(word.encode()).hexdigest()[:12] for word in (SECRET, WRONG) for form in (md5, sha1, sha256)]
    assert "refusals" in stored and not any(each in stored for each in (SECRET, WRONG, *forms))


@pytest.mark.parametrize("words", [("check",), ("check", "URI"), ("set",), ("set", "URI")], ids=" ".join)
def test_a_command_lifts_the_lock_only_by_succeeding(online, cli, words):
    command = ["signer", *(word.replace("URI", online.uri) for word in words)]
    Register.create("rksv.db", "K", signer=online.uri).close()
    refused("rksv.db")
    cli(*command, env={"RKSV_SIGNER_SECRET": WRONG}, status=3)
    refused("rksv.db", secret=SECRET, match="twice in a row")
    cli(*command)
    assert sell("rksv.db").signed


def test_a_running_till_takes_the_corrected_password_after_a_check(online, cli):
    Path("secret").write_text(SECRET)
    Register.create("rksv.db", "K", signer=online.uri + "&secret-file=secret").close()
    Path("secret").write_text(WRONG)
    with Register.open("rksv.db") as till:
        for _ in range(5):
            with pytest.raises(CredentialsError):
                till.sign(COFFEE)
        assert (times_sent(online, WRONG), health(till).refusals, health(till).locked) == (1, 1, False)
        Path("secret").write_text(SECRET)
        cli("signer", "check")
        assert till.sign(COFFEE).signed


@pytest.mark.parametrize("cure", ["check", "set", "check elsewhere"])
def test_a_signer_given_as_an_object_tries_again_after_a_check(online, enter, cure):
    Register.create("shop.db", "K", signer=online.uri).close()
    signer = enter(closing(open_signer(online.uri)))
    till = enter(Register.open("shop.db", signer=signer))
    online.fail("401", times=1)
    for _ in range(2):
        with pytest.raises(CredentialsError):
            till.sign(COFFEE)
    if cure == "set":
        till.set_signer(signer)
    else:
        (till if cure == "check" else enter(Register.open("shop.db"))).check_signer()
    assert till.sign(COFFEE).signed


def test_a_wrong_pin_is_sent_twice_at_most(token):
    def command(*words, pin):
        return run(*words, env=os.environ | {"RKSV_SIGNER_SECRET": pin})

    assert command("init", "K", "--signer", token, pin=softhsm.PIN).returncode == 0
    errors = [command("zero", pin=pin).stderr for pin in ("000000", "000000", "000000", softhsm.PIN)]
    assert ["twice in a row" in each for each in errors] == [False, False, True, True]
    assert all("PinIncorrect" in each for each in errors)
    assert "rksv signer check" in errors[-1]
    assert [command(*words, pin=softhsm.PIN).returncode for words in (("signer", "check"), ("zero",))] == [0, 0]


def test_a_good_worker_resets_the_count_at_the_provider_too(online):
    with Register.create("shop.db", "K", signer=online.uri) as good:
        for _ in range(6):
            refused("shop.db")
            assert good.sign(COFFEE).signed
        assert times_sent(online, SECRET) == 7


def test_registers_with_one_account_share_the_count(store, online, enter):
    Register.create(store, "K", signer=online.uri).close()
    online.renew()
    Register.create(store, "RENEWED", signer=online.uri + "&session=off").close()
    Register.create(store, "OTHER", signer=enter(ATrustOnlineSimulator(password=SECRET)).uri).close()
    for register in ("K", "RENEWED", "K", "RENEWED"):
        refused(store, register)
    assert times_sent(online, WRONG) == 2
    assert sell(store, "OTHER").signed


def test_new_registers_count_as_well(online):
    Register.create("shop.db", "K", signer=online.uri).close()
    for _ in range(4):
        with pytest.raises(CredentialsError):
            Register.create("shop.db", "NEW", signer=online.uri, secret=WRONG)
    assert times_sent(online, WRONG) == 2


def test_changing_the_password_counts_as_well(online, cli):
    Register.create("rksv.db", "K", signer=online.uri).close()
    for _ in range(4):
        cli("signer", "password", env={"RKSV_SIGNER_SECRET": WRONG, "RKSV_NEW_SECRET": "new"}, status=3)
    assert times_sent(online, WRONG) == 2


def test_a_last_try_is_left_for_a_person(register, card, monkeypatch):
    def sign(data):
        error = SecretRefusedError("wrong PIN")
        error.tries_left = 1
        raise error

    monkeypatch.setattr(card, "sign", sign)
    for cause in ("wrong PIN", "rksv signer check"):
        with pytest.raises(CredentialsError, match=cause):
            register.sign(COFFEE)


def test_another_makers_signer_is_spared_too_and_not_quoted(register, card, monkeypatch):
    def sign(data):
        card.asked += 1
        raise CredentialsError("the PIN 4711 is wrong")

    card.asked = 0
    monkeypatch.setattr(card, "sign", sign)
    for _ in range(4):
        with pytest.raises(CredentialsError):
            register.sign(COFFEE)
    assert (card.asked, health(register).locked, "4711" in health(register).problem) == (2, True, False)
    assert not register.sign(COFFEE, outage="force").signed


def test_a_lock_says_what_was_answered_since_the_password_may_be_right(online):
    Register.create("shop.db", "K", signer=online.uri).close()
    online.fail("403")
    for _ in range(2):
        refused("shop.db", secret=SECRET)
    with Register.open("shop.db") as register:
        with pytest.raises(CredentialsError) as caught:
            register.sign(COFFEE)
        for message in (str(caught.value), register.status().warnings[0].message):
            assert "firewall" in message and "If it is wrong" in message and "try left" not in message


def test_a_missing_password_is_no_refusal(online, monkeypatch):
    Register.create("shop.db", "K", signer=online.uri).close()
    monkeypatch.delenv("RKSV_SIGNER_SECRET")
    for _ in range(3):
        refused("shop.db", secret=None, match="needs its password")
    assert sell("shop.db", secret=SECRET).signed


def test_a_healthy_sale_reads_health_once_and_writes_none(register, card, clock, monkeypatch):
    register.set_standby(Card())
    card.down = True
    register.sign(COFFEE)
    card.down = False
    register.sign(COFFEE)
    store, statements = booking_of(register).ledger.store, []
    execute = type(store).execute
    monkeypatch.setattr(type(store), "execute", lambda *each: statements.append(each[1]) or execute(*each))
    register.sign(COFFEE)
    assert [each.split()[0] for each in statements if "rksv_values" in each] == ["SELECT"]


def test_the_standby_signs_when_the_signer_refuses(online, caplog):
    standby = Card()
    with Register.create("shop.db", "K", signer=online.uri) as register:
        register.set_standby(standby)
    for _ in range(4):
        assert serial_of(sell("shop.db", secret=WRONG, standby=standby)) == standby.identity().serial
    assert times_sent(online, WRONG) == 2
    assert ["cannot sign" in each.message for each in caplog.records if each.levelno == logging.WARNING] == [True] * 4
    standby.down = True
    with pytest.raises(CredentialsError):
        sell("shop.db", standby=standby)


@pytest.mark.parametrize("lack", ["password", "right password", "key file", "object"])
def test_a_standby_that_cannot_sign_blocks_nothing(online, card, caplog, lack):
    SoftwareSigner().save("key.pem")
    with Register.create("shop.db", "K", signer=card) as register:
        register.set_standby({"key file": "software:key.pem", "object": Card()}.get(lack, online.uri), secret=SECRET)
    os.remove("key.pem")
    with Register.open("shop.db", signer=card, standby_secret=WRONG if lack == "right password" else None) as register:
        assert register.sign(COFFEE).signed
        card.down = True
        assert not any(register.sign(COFFEE).signed for _ in range(3))
        assert sum(each.message.startswith("the standby") for each in caplog.records) == 1
        with pytest.raises(UnavailableError, match="the card is out; standby: "):
            register.zero()
        assert health(register, "standby").failing_since


def test_a_missing_key_file_is_an_outage_but_a_mistyped_path_is_not(caplog):
    SoftwareSigner().save("key.pem")
    Register.create("shop.db", "K", signer="software:key.pem").close()
    with pytest.raises(InputError, match=r"kye\.pem"):
        sell("shop.db", signer="software:kye.pem")
    os.rename("key.pem", "elsewhere.pem")
    assert not sell("shop.db").signed
    assert "key.pem" in caplog.text
    os.rename("elsewhere.pem", "key.pem")
    assert sell("shop.db").signed


def test_a_foreign_tls_certificate_is_an_outage_in_a_sale_and_a_refusal_elsewhere(enter, caplog):
    service = enter(ATrustHsmSimulator(password=SECRET, tls=True))
    Register.create("shop.db", "K", signer=service.uri, secret=SECRET).close()
    untrusting = service.uri.partition("&ca=")[0] + service.uri.partition(str(service.ca))[2]
    service.requests.clear()
    with Register.open("shop.db", signer=untrusting, secret=SECRET) as register:
        assert not register.sign(COFFEE).signed
        assert "TLS certificate" in caplog.text
        for attempt in (
            register.check_signer,
            lambda: register.set_signer(untrusting, secret=SECRET),
            lambda: Register.create("shop.db", "K2", signer=untrusting, secret=SECRET),
        ):
            with pytest.raises(RefusedError, match="TLS certificate"):
                attempt()
    assert len(service.requests) == 0


def test_a_unit_that_fails_behind_its_standby_is_seen_and_remembered(register, card, clock):
    register.set_standby(Card())
    register.sign(COFFEE)
    last_success, card.down = clock.instant, True
    clock.advance(hours=1)
    began = clock.instant
    for _ in range(3):
        assert all(each.signed for each in register.sign_many([COFFEE] * 60))
        clock.advance(days=1)
    seen = health(register)
    assert (seen.failing_since, seen.last_failure, seen.last_success) == (began, began + 2 * 86400, last_success)
    assert (seen.problem, health(register, "standby").failing_since) == ("the card is out", None)
    (warning,) = register.status().warnings
    assert "behind its standby" in warning.message and "the card is out" in warning.message
    card.down = False
    register.sign(COFFEE)
    assert not register.status().warnings
    assert (health(register).failing_since, health(register).long_failures) == (None, ((began, clock.instant),))


def test_a_signer_that_was_adopted_as_an_object_can_be_checked(register, card):
    register.set_standby(standby := Card())
    assert register.check_signer().identity == card.identity()
    assert register.check_signer(standby=True).identity == standby.identity()
