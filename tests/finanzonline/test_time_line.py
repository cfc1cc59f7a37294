"""FinanzOnline keeps one time line for each unit and till, and judges by it."""

from datetime import date, timedelta

import pytest
from portal import COFFEE, Shop, certified, due

from rksv import InputError, RefusedError, Register, UnavailableError, finanzonline
from rksv.finanzonline import FinanzOnlineError
from rksv.testing.server import Reply

UP, DOWN = "IN_BETRIEB", "AUSFALL"
REGISTERED = ("03-03 08:00:00", UP)


@pytest.fixture
def shop(enter, clock):
    return Shop(enter, clock)


def at(clock, time):
    clock.set(f"2025-{time}")


def refusal(code, message="", more=""):
    result = f"<result><rkdbMessage><rc>{code}</rc><msg>{message}</msg></rkdbMessage>{more}</result>"
    return Reply(200, f"<Envelope><Body><rkdbResponse>{result}</rkdbResponse></Body></Envelope>".encode(), "text/xml")


def test_the_simulator_judges_a_receipt_by_the_state_at_its_own_time(shop, clock):
    till, client = shop.till(enrolled=False), shop.client
    early = till.zero()
    clock.advance(days=1)
    shop.sync(till)
    receipts = []
    for _ in range(4):
        clock.advance(days=1)
        receipts.append(till.zero())
    before, during, on_the_second, after = receipts
    with pytest.raises(FinanzOnlineError, match="B5"):
        client.report_unit_outage("a1", early.time)
    client.report_unit_outage("a1", during.time - timedelta(hours=1))
    client.recommission_unit("a1", on_the_second.time)
    for receipt, check in ((early, "STATE_CASHBOX"), (during, "STATE_SIGDEVICE"), (on_the_second, "STATE_SIGDEVICE")):
        with pytest.raises(RefusedError, match=f"nicht in Betrieb.*{check}"):
            client.check_receipt(receipt.code)
    with pytest.raises(UnavailableError, match=r"B38.*mehrmals fehlerhaft"):
        client.check_receipt(early.code)
    assert [client.check_receipt(each.code).code for each in (before, after)] == ["0", "0"]
    answer = client.unit_status("a1")
    assert (answer.registered, answer.changed) == (early.time + timedelta(days=1), on_the_second.time)


@pytest.mark.parametrize("second_store", ["shop.db", "other.db"])
@pytest.mark.parametrize("daily", [True, False])
@pytest.mark.parametrize("order", [1, -1])
def test_two_tills_report_one_outage_of_their_unit(shop, clock, second_store, daily, order):
    tills = [shop.till("A"), shop.till("B", second_store)]
    for day in range(4, 10):
        shop.unit.down = day < 8
        for hour, till in zip((10, 11), tills, strict=True):
            at(clock, f"03-{day:02}T{hour}:00:00")
            till.sign(COFFEE)
        if daily or day == 9:
            assert [shop.left(till) for till in tills[::order]] == [{}, {}]
    assert [status for _, status in shop.service.time_line("se 161")] == [UP, DOWN, UP]
    if second_store == "shop.db":
        assert shop.service.time_line("se 161")[-1] == ("03-08 09:59:59", UP)
    for till in tills:
        till.zero("closing")
        assert shop.left(till) == {} and shop.client.till_status(till.id).status is None
    proofs = [line["answer"] for till in tills for line in finanzonline.log(till) if line["what"] == "outage-start"]
    assert any("ts_status" in proof for proof in proofs if proof)


@pytest.mark.parametrize("over", [True, False])
def test_an_outage_that_began_before_enrolment(shop, clock, over):
    till = shop.till(enrolled=False)
    at(clock, "03-03T09:00:00")
    till.sign(COFFEE, outage="force")
    at(clock, "03-06T09:00:00")
    if over:
        till.sign(COFFEE)
    at(clock, "03-07T09:00:00")
    assert shop.left(till) == {}
    at(clock, "03-08T09:00:00")
    till.zero("closing")
    assert shop.left(till) == {}
    outage = [] if over else [("03-07 09:00:00", DOWN), ("03-08 08:59:59", UP)]
    assert shop.service.time_line("se 161") == [("03-07 09:00:00", UP), *outage]


def test_a_time_with_milliseconds_is_rounded_up(shop, clock):
    till = shop.till(enrolled=False)
    till.sign(COFFEE, outage="force")
    at(clock, "03-07T09:00:00")
    finanzonline.enrol(till, shop.client, device="card")
    changes = shop.service._offices["P"]._items["se 161"].changes
    changes[0] = changes[0]._replace(time=clock() + timedelta(milliseconds=250))
    clock.advance(seconds=5)
    assert shop.left(till) == {}
    assert shop.service.time_line("se 161")[1] == ("03-07 09:00:01", DOWN)


def test_an_old_outage_does_not_end_another_stores_newer_one(shop, clock):
    late, other = shop.till("A"), shop.till("B", "other.db")
    for day, till, outage in ((4, late, "force"), (8, late, "allow"), (10, other, "force")):
        at(clock, f"03-{day:02}T10:00:00")
        till.sign(COFFEE, outage=outage)
    at(clock, "03-13T10:00:00")
    assert (shop.left(other), shop.left(late)) == ({}, {})
    assert shop.service.time_line("se 161") == [REGISTERED, ("03-10 10:00:00", DOWN)]


def test_an_outage_that_was_reported_by_hand_with_a_later_time_is_still_ended(shop, clock):
    till = shop.till()
    till.sign(COFFEE, outage="force")
    at(clock, "03-07T10:00:00")
    till.sign(COFFEE)
    at(clock, "03-08T10:00:00")
    shop.client.report_unit_outage("a1", clock())
    finanzonline.confirm(till, "outage-start", production=True)
    clock.advance(hours=1)
    assert shop.left(till) == {} and shop.client.unit_status("a1").status == UP


def test_a_report_that_is_refused_for_good_blocks_no_other(shop, clock):
    till = shop.till()
    at(clock, "12-20T10:00:00")
    till.sign(COFFEE, outage="force")
    clock.set("2026-01-02T10:00:00")
    till.zero("closing")
    shop.service.instead, shop.service.only = refusal("B20", "Die Begründung gilt nicht."), "beginn_ausfall"
    assert shop.left(till).keys() == {"outage-start"}
    assert "Die Begründung gilt nicht." in shop.left(till)["outage-start"]
    assert shop.client.till_status("A").status is None
    shop.service.instead = None
    assert shop.left(till) == {} and shop.client.unit_status("a1").status == UP


def test_another_till_with_our_id_is_not_decommissioned(shop):
    shop.till("A", "other.db")
    ours = shop.till("A", enrolled=False)
    ours.zero("closing")
    assert "decommission" in shop.left(ours) and shop.client.till_status("A").status == UP


def test_one_tills_trouble_does_not_mark_a_unit_that_another_signs_with(shop, clock, store):
    cut_off, working = shop.till("A", store), shop.till("B", store)
    for _ in range(4):
        clock.advance(days=1)
        cut_off.sign(COFFEE, outage="force")
        clock.advance(hours=1)
        working.sign(COFFEE)
    cut_off.sign(COFFEE)
    assert shop.left(cut_off).keys() == {"outage-start"}
    (duty,) = due(cut_off)
    assert duty.manual and "the register B signed with it" in duty.message
    assert shop.service.time_line("se 161") == [REGISTERED]
    finanzonline.confirm(cut_off, "outage-start", production=True)
    assert shop.left(cut_off) == {} and due(cut_off) == []


def test_a_reported_outage_ends_when_any_register_signs_again(shop, clock):
    shut, working = shop.till("A"), shop.till("B")
    at(clock, "03-04T10:00:00")
    shut.sign(COFFEE, outage="force")
    at(clock, "03-07T10:00:00")
    assert shop.left(shut) == {}
    at(clock, "03-08T10:00:00")
    working.sign(COFFEE)
    assert shop.left(shut) == {}
    assert shop.service.time_line("se 161")[1:] == [("03-04 10:00:00", DOWN), ("03-08 09:59:59", UP)]


def test_a_later_zero_receipt_stands_in_for_an_annual_one_that_failed(shop, clock):
    at(clock, "12-29T10:00:00")
    till = shop.till(enrolled=False)
    assert "before the first sale" in due(till, "check-start")[0].hint
    annual = till.zero("monthly")
    clock.set("2026-01-02T10:00:00")
    assert "STATE_CASHBOX" in shop.left(till)["check-annual"]
    for _ in range(3):
        clock.advance(days=1)
        assert "zero receipt" in shop.left(till)["check-annual"]
    later = till.zero()
    till.sign(COFFEE)
    assert shop.left(till) == {} and due(till, "check-annual") == []
    assert shop.service.sent("beleg") == [till.start_receipt.code, annual.code, later.code]


@pytest.mark.parametrize("edge", ["end", "start"])
def test_an_annual_receipt_on_the_very_second_of_an_outages_edge(shop, clock, edge):
    till = shop.till()
    at(clock, "12-28T10:00:00")
    till.sign(COFFEE, outage="force" if edge == "end" else "allow")
    clock.set("2026-01-02T10:00:00")
    shop.unit.good_for = 1 if edge == "start" else None
    annual = till.sign(COFFEE).preceded_by[-1]
    clock.advance(days=3)
    assert shop.left(till) == {}
    assert (annual.kind, shop.service.sent("beleg")[1:]) == ("annual", [annual.code])
    assert DOWN in dict(shop.service.time_line("se 161")).values()


def test_a_receipt_from_the_future_is_tried_again_later(shop, clock):
    ahead = lambda: clock() + timedelta(minutes=30)  # noqa: E731
    till = shop.enter(Register.create("shop.db", "A", signer=shop.unit, clock=ahead))
    for made in (lambda: None, lambda: till.zero("monthly")):
        made()
        for _ in range(3):
            error = shop.sync(till)[-1].error
            assert isinstance(error, UnavailableError) and "in der Zukunft" in str(error)
        clock.advance(hours=1)
        assert shop.left(till) == {}
        at(clock, "12-31T20:00:00")
        till.status().due and till.zero("monthly")


def test_an_annual_receipt_made_after_an_import_is_checked(shop, clock):
    old = shop.till(store="old.db")
    old.sign(COFFEE)
    old.export("dep.json", keys="keys.json")
    clock.set("2026-04-01T10:00:00")
    till = shop.enter(Register.take_over("new.db", "dep.json", keys="keys.json", signer=shop.unit, clock=clock))
    assert due(till, "export") == [] and due(till, "check-annual")[0].by == date(2026, 2, 15)
    (annual,) = till.sign(COFFEE).preceded_by
    assert shop.left(till) == {} and shop.service.sent("beleg")[-1] == annual.code


def test_a_shop_that_is_shut_sees_15_february_from_new_year(shop, clock):
    till = shop.till()
    at(clock, "12-31T23:59:59")
    assert due(till, "check-annual") == []
    clock.advance(seconds=1)
    assert [(each.by, each.overdue) for each in due(till, "check-annual")] == [(date(2026, 2, 15), False)]


def test_session_ids_of_24_and_25_characters_work(shop):
    lengths = set()
    for _ in range(2):
        shop.client.login()
        lengths |= set(map(len, shop.service._sessions))
        assert shop.client.till_status("A").status is None
        shop.client.logout()
    assert lengths == {24, 25}


def test_finanzonlines_sentences_are_passed_on_as_plain_text_without_secrets(shop):
    service = shop.service
    shop.client.login()
    service.instead = refusal("B3", f"Kein\n  Ordnungsbegriff\u202e {service.pin}")
    with pytest.raises(RefusedError, match=r"Kein Ordnungsbegriff\\u202e \.\.\."):
        shop.client.decommission_till("A")
    service.instead = None
    wrong = finanzonline.FinanzOnline(service.participant, service.user, "wrong", maker=service.maker, url=service.url)
    with wrong, pytest.raises(RefusedError, match="Zugangsdaten"):
        wrong.login()


def test_a_replaced_unit_is_a_duty_once_no_register_uses_it(shop, clock, store):
    first, second = shop.till("A", store), shop.till("B", store)
    clock.advance(days=1)
    first.set_signer(certified(0xA2))
    assert shop.left(first) == {} and due(first) == []
    with pytest.raises(InputError, match="'B' still has"):
        finanzonline.deregister_unit(first, shop.client, "a1")
    second.set_signer(certified(0xA2))
    assert shop.left(second) == {}
    for till in (first, second):
        assert [(each.what, each.subject, each.manual) for each in due(till)] == [("decommission-unit", "a1", True)]
    shop.service.fail("lost-answer", only="ausserbetriebnahme", times=1)
    with pytest.raises(UnavailableError):
        finanzonline.deregister_unit(first, shop.client, "A1")
    finanzonline.deregister_unit(first, shop.client, "a1")
    assert (due(first), due(second), shop.client.unit_status("a1").status) == ([], [], None)
    assert set(shop.service.sent("begruendung")) == {"6"}
    clock.advance(days=1)
    first.set_standby(shop.unit)
    assert [each.what for each in due(first)] == ["register-unit"]


def test_a_unit_that_has_long_been_dead_behind_its_standby(shop, clock):
    till, standby = shop.till(), certified(0xA2)
    till.set_standby(standby)
    shop.sync(till)
    shop.unit.down = True
    for day in range(1, 10):
        clock.advance(days=1)
        assert till.sign(COFFEE).signed
        assert [each.subject for each in due(till)] == ["a1"] * (day >= 8)
    till.set_signer(standby)
    finanzonline.deregister_unit(till, shop.client, "a1")
    assert due(till) == [] and shop.service.sent("begruendung") == ["7"]


def test_a_shop_whose_unit_is_dead_closes(shop, clock):
    till = shop.till()
    clock.advance(days=1)
    shop.unit.down = True
    till.sign(COFFEE)
    clock.advance(days=1)
    till.zero("closing", outage="force")
    clock.advance(days=3)
    assert shop.left(till) == {}
    assert {each.what for each in due(till)} == {"decommission-unit", "export"}
    finanzonline.deregister_unit(till, shop.client, "a1")
    till.export("last.json")
    assert due(till) == [] and shop.service.sent("begruendung") == ["7", "7"]


def test_a_failure_of_the_till_is_reported_and_ended(shop, clock):
    till = shop.till()
    at(clock, "12-30T10:00:00")
    for attempt, problem in (
        (lambda: finanzonline.till_repaired(till), "not recorded as failed"),
        (lambda: finanzonline.till_failed(till, "2025-12-31T10:00"), "future"),
        (lambda: finanzonline.till_failed(till, "2025-01-01T10:00"), "start receipt"),
        (lambda: finanzonline.till_failed(till, "2025-12-29T10:00", reason="flood"), "reason"),
    ):
        with pytest.raises(InputError, match=problem):
            attempt()
    for _ in range(2):
        finanzonline.till_failed(till, "2025-12-29T10:00")
    assert [each.what for each in till.status().warnings] == ["till-failed"]
    assert shop.left(till) == {}
    clock.set("2026-01-02T10:00:00")
    with pytest.raises(InputError, match="before"):
        finanzonline.till_repaired(till, "2025-12-28T10:00")
    finanzonline.till_repaired(till)
    till.sign(COFFEE)
    assert shop.left(till) == {} and till.status().warnings == ()
    assert shop.service.time_line("kasse A")[2:] == [("12-29 10:00:00", DOWN), ("01-02 09:59:59", UP)]
    assert shop.service.sent("begruendung") == ["5"]
    finanzonline.till_failed(till, "2026-01-02T10:00")
    clock.advance(hours=48)
    finanzonline.till_repaired(till)
    assert finanzonline.pending(till, production=True) == []
    assert [line["outcome"] for line in finanzonline.log(till) if line["what"] == "till-failure"] == [
        "began",
        "ended",
    ] * 2
