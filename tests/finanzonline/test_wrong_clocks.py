"""No duty takes its date from a clock that is years behind."""

from datetime import date

import pytest
from portal import COFFEE, Shop, certified, due

from rksv import ClockError, Sale
from rksv.chain import timing

LAST, BEHIND = "2025-03-04T10:00:00", "2020-01-01T00:00:00"


@pytest.fixture
def shop(enter, clock):
    return Shop(enter, clock)


@pytest.fixture
def till(shop, clock):
    till = shop.till()
    clock.set(LAST)
    till.sign(COFFEE)
    clock.set(BEHIND)
    return till


def follow_the_advice(till):
    with pytest.raises(ClockError, match=f"give each sale the time {LAST}"):
        till.sign(COFFEE)
    assert not till.sign(Sale(normal="1", time=LAST), outage="force").signed


@pytest.mark.parametrize("stored_the_clock", [False, True], ids=["today", "as version 0.1.0 did"])
@pytest.mark.parametrize("end", ["2025-03-04T10:10:00", "2025-03-07T10:00:00"])
def test_an_outage_is_timed_from_its_receipt(shop, till, clock, monkeypatch, stored_the_clock, end):
    with monkeypatch.context() as patch:
        if stored_the_clock:
            patch.setattr(timing, "_from_given", lambda candidates, now, head: (head.time, now))
        follow_the_advice(till)
    status = till.status()
    assert [each.what for each in status.warnings] == ["future-receipt"]
    assert [(each.what, each.by) for each in status.due] == [("collective-receipt", date(2025, 3, 4))]
    assert status.outage_since.isoformat()[:19] == LAST
    clock.set(end)
    is_long = end > "2025-03-05"
    assert [each.by for each in due(till, "outage-start")] == [date(2025, 3, 11)] * is_long
    till.sign(Sale(normal="1", time=end))
    assert [each.by for each in due(till)] == [date(2025, 3, 11), date(2025, 3, 14)] * is_long
    assert shop.left(till) == {}
    assert (
        shop.service.time_line("se 161")[1:]
        == [("03-04 10:00:01", "AUSFALL"), ("03-07 09:59:59", "IN_BETRIEB")] * is_long
    )


def test_a_unit_is_not_adopted_before_the_register_was_made(till, clock):
    till.set_signer(certified(0xA2))
    clock.set(LAST)
    assert [(each.what, each.overdue) for each in due(till)] == [("register-unit", False), ("decommission-unit", False)]
