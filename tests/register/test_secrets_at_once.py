"""Registers of one store that use a secret at the same moment."""

import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from rksv import CredentialsError, Register, RksvError, Sale, UnavailableError
from rksv.testing import ATrustHsmSimulator, ATrustOnlineSimulator, CardSimulator
from support import Card, start
from support.pcsc import until

COFFEE = Sale(normal="3.60")
SECRET, WRONG = "very-s3cret-word", "not-the-word"
NAMES = "ABCDEF"


def slowed(service, seconds=0.1):
    """Each request is on its way for so long that all who do not wait for one another overlap."""
    respond = service._respond
    service._respond = lambda *each: time.sleep(seconds) or respond(*each)
    return service


@pytest.fixture
def online(enter):
    return enter(ATrustOnlineSimulator(password=SECRET))


def create_all(store, signer, secret=SECRET):
    for name in NAMES:
        Register.create(store, name, signer=signer, secret=secret).close()


def at_once(calls):
    """What each returned or raised."""
    line = threading.Barrier(len(calls))

    def run(call):
        line.wait()
        try:
            return call()
        except RksvError as error:
            return error

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))


@pytest.fixture
def sales(store, enter):
    def of_all(outage="allow", **options):
        return [partial(enter(Register.open(store, name, **options)).sign, COFFEE, outage=outage) for name in NAMES]

    return of_all


def times_sent(service, secret):
    return sum(secret.encode() in request.body for request in service.requests)


def test_threads_send_a_wrong_password_twice(store, online, sales):
    create_all(store, online.uri)
    slowed(online)
    assert [type(each) for each in at_once(sales(secret=WRONG))] == [CredentialsError] * 6
    assert times_sent(online, WRONG) == 2
    with Register.open(store, "A", secret=SECRET) as register:
        register.check_signer()
        assert register.sign(COFFEE).signed


def test_processes_send_a_wrong_password_twice(store, online, enter):
    create_all(store, online.uri + "&timeout=30")
    slowed(online, 0.3)
    options = {"stdin": -1, "env": os.environ | {"RKSV_SIGNER_SECRET": WRONG}}
    tills = [enter(start("sign", "-", "--json", "--store", store, "--register", name, **options)) for name in NAMES]
    for line, answer in (("no sale\n", "error"), ('{"normal": "1"}\n', "refused")):  # the first shows that all are up
        for till in tills:
            till.stdin.write(line)
            till.stdin.flush()
        assert all(answer in till.stdout.readline() for till in tills)
    assert times_sent(online, WRONG) == 2


@pytest.mark.parametrize("tells", [True, False])
@pytest.mark.parametrize(("tries", "sent"), [(5, 2), (3, 2), (2, 1)])
def test_a_card_gets_a_wrong_pin_twice_and_keeps_its_last_try(store, enter, tells, tries, sent):
    card = CardSimulator(tries=tries, tells_tries=tells)
    create_all(store, card.signer(), None)
    tills = [enter(Register.open(store, name, signer=card.signer("1111"))) for name in NAMES]
    assert [type(each) for each in at_once([partial(each.sign, COFFEE) for each in tills])] == [CredentialsError] * 6
    assert card.tries_left == tries - sent


@pytest.mark.parametrize("simulator", [ATrustOnlineSimulator, partial(ATrustHsmSimulator, authenticate=True)])
def test_new_registers_send_a_wrong_password_twice(store, enter, simulator):
    service = enter(simulator(password=SECRET))
    Register.create(store, "K", signer=service.uri, secret=SECRET).close()
    slowed(service).requests.clear()
    errors = at_once([partial(Register.create, store, name, signer=service.uri, secret=WRONG) for name in NAMES])
    assert [type(each) is not Register for each in errors] == [True] * 6
    assert sum(WRONG.encode() in each.body or "Authorization" in each.headers for each in service.requests) == 2


def test_checks_at_once_keep_the_last_try(store, enter):
    card = CardSimulator(tries=3, tells_tries=False)
    create_all(store, card.signer(), None)
    at_once([enter(Register.open(store, name, signer=card.signer("1111"))).check_signer for name in NAMES])
    assert card.tries_left == 1


def test_running_tills_send_a_password_twice_that_was_changed_here(store, online, sales, cli):
    create_all(store, online.uri + "&session=off")
    running = sales(secret=SECRET)
    assert all(each().signed for each in running)
    secrets = {"RKSV_SIGNER_SECRET": SECRET, "RKSV_NEW_SECRET": "another"}
    cli("signer", "password", online.uri, "--store", store, env=secrets)
    slowed(online).requests.clear()
    at_once(running)
    assert times_sent(online, SECRET) == 2


def test_a_queue_that_moves_is_no_outage_though_it_outlasts_the_timeout(store, online, sales):
    create_all(store, online.uri + "&timeout=2")
    slowed(online, 0.3)
    assert [each.signed for each in at_once(sales(secret=SECRET))] == [True] * 6


@pytest.mark.parametrize("outage", ["allow", "refuse"])
def test_those_who_wait_for_a_hanging_signer_share_its_one_timeout(store, online, sales, outage):
    create_all(store, online.uri)
    online.requests.clear()
    online.fail("hang")
    results = at_once(sales(outage, signer=online.uri + "&timeout=1", secret=SECRET))
    assert all(isinstance(each, UnavailableError) if outage == "refuse" else not each.signed for each in results)
    assert len(online.requests) == 1


def test_nobody_waits_beyond_his_own_timeout_and_a_proven_secret_not_at_all(store, online, enter):
    create_all(store, online.uri)
    proven = enter(Register.open(store, "A", secret=SECRET))
    proven.sign(COFFEE)
    patient = enter(Register.open(store, "B", signer=online.uri + "&timeout=600", secret=SECRET))
    hasty = enter(Register.open(store, "C", signer=online.uri + "&timeout=0.5", secret=SECRET))
    other = enter(Register.create(store, "OTHER", signer=Card()))
    online.requests.clear()
    online.fail("hang", times=1)
    with ThreadPoolExecutor() as pool:
        hanging = pool.submit(patient.sign, COFFEE)
        try:
            until(lambda: online.requests, "the login hangs")
            assert proven.sign(COFFEE).signed and other.sign(COFFEE).signed
            assert not hasty.sign(COFFEE).signed
            assert not hanging.done() and times_sent(online, SECRET) == 1
        finally:
            online.drop_connections()


def test_a_process_that_dies_in_its_login_holds_nobody_up(store, online, enter):
    create_all(store, online.uri + "&timeout=30")
    online.requests.clear()
    online.fail("hang", times=1)
    till = enter(start("zero", "--store", store, "--register", "A", env=os.environ | {"RKSV_SIGNER_SECRET": SECRET}))
    until(lambda: online.requests, "the login hangs")
    till.kill()
    assert enter(Register.open(store, "B", secret=SECRET)).sign(COFFEE).signed
