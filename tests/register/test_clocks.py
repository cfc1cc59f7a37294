"""A machine whose clock is wrong."""

import time
from datetime import datetime, timedelta

import pytest

from rksv import ChainState, ClockError, InputError, Register, Sale, step
from rksv.register import clock as clocks
from support import VIENNA

HOUR, DAY = 3600, 86400


class Machine:
    """Its clock can be set, and it can sleep."""

    def __init__(self, monkeypatch):
        self.set_by = self.slept = 0
        wall, elapsed = time.time, clocks._elapsed
        monkeypatch.setattr(time, "time", lambda: wall() + self.set_by + self.slept)
        monkeypatch.setattr(clocks, "_elapsed", lambda: elapsed() + self.slept)


@pytest.fixture
def machine(monkeypatch):
    return Machine(monkeypatch)


def sell(register, **options):
    return register.sign(Sale(normal="1", **options))


def test_a_till_that_passes_its_wrong_clock_with_every_sale_is_stopped(register, clock):
    clock.set("2099-01-01T08:00:00")
    for given in (None, clock()):
        with pytest.raises(ClockError, match="over three years"):
            sell(register, time=given)
    clock.set("2025-03-03T09:00:00")
    assert sell(register).position == 2


def test_a_given_time_ends_a_sleep_of_three_years_and_a_longer_one_needs_the_option(register, card, clock):
    clock.set("2028-03-01T08:00:00")
    assert sell(register, time=clock()).signed and sell(register).signed
    clock.set("2031-06-01T08:00:00")
    with pytest.raises(ClockError, match="long_pause"):
        register.zero(time=clock())
    assert register.zero(long_pause=True).signed and sell(register).time == clock()


def test_the_pure_step_has_the_same_guard(card, clock):
    _, state = ChainState.start("K", card, now=clock())
    later = clock() + timedelta(days=1200)
    with pytest.raises(ClockError, match="over three years"):
        step(state, Sale(normal="1", time=later), card, now=later)
    assert step(state, Sale(normal="1"), card, now=later, long_pause=True)[0].signed


def test_the_command_has_the_option(cli, machine):
    cli("init", "K")
    machine.set_by = 1200 * DAY
    assert "long_pause" in cli("zero", status=2).stderr
    cli("zero", "--long-pause")


@pytest.mark.parametrize("gives_time", [False, True])
def test_a_clock_that_leaps_ahead_in_a_running_till_stores_nothing(machine, gives_time):
    with Register.create("shop.db", "K") as register:
        machine.set_by = 90 * DAY
        with pytest.raises(ClockError, match="since the register was opened"):
            sell(register, time=datetime.fromtimestamp(time.time(), VIENNA) if gives_time else None)
        machine.set_by = 0
        assert sell(register).position == 2


@pytest.mark.parametrize(("set_by", "slept"), [(HOUR - 60, 0), (0, 90 * DAY)])
def test_a_small_correction_and_a_long_sleep_are_no_leap(machine, set_by, slept):
    with Register.create("shop.db", "K") as register:
        machine.set_by, machine.slept = set_by, slept
        assert sell(register).signed


def test_a_till_that_started_with_its_clock_behind_sells_once_that_is_set(machine):
    Register.create("shop.db", "K").close()
    machine.set_by = -2000 * DAY
    with Register.open("shop.db") as register:
        with pytest.raises(ClockError, match="Set the clock"):
            sell(register)
        machine.set_by = 0
        assert sell(register).signed


def test_postgresql_is_a_witness_unless_the_clock_is_given_or_the_check_is_off(server, machine, monkeypatch):
    url = server.new_database()
    Register.create(url, "K").close()
    machine.set_by = 2 * HOUR
    with pytest.raises(ClockError, match="by the database shop"):
        Register.create(url, "NEW")
    with Register.open(url) as register:
        with pytest.raises(ClockError, match=r"by the database shop.*RKSV_CLOCK_WITNESSES=off"):
            sell(register)
        assert register.status().receipts == 1
    with Register.open(url, clock=lambda: datetime.fromtimestamp(time.time(), VIENNA)) as register:
        assert sell(register).signed
    monkeypatch.setenv("RKSV_CLOCK_WITNESSES", "off")
    with Register.open(url) as register:
        assert sell(register).signed
    monkeypatch.setenv("RKSV_CLOCK_WITNESSES", "no")
    with pytest.raises(InputError, match="on or off"):
        Register.open(url)


def test_following_the_advice_with_a_clock_that_is_years_behind_leaves_no_trace_of_it(register, card, clock):
    last = sell(register)
    clock.set("2020-01-01T08:00:00")
    with pytest.raises(ClockError, match="give each sale the time 2025-03-03T08:00:00"):
        sell(register)
    card.down = True
    assert not sell(register, time=last.time).signed
    card.down = False
    clock.set("2025-03-03T08:10:00")
    assert sell(register).signed
    assert not [due for due in register.status().due if "outage" in due.what or due.overdue]
