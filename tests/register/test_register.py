import os
from datetime import date, datetime, timezone
from decimal import Decimal

import pytest

import rksv
from rksv import ChainState, ClockError, ConflictError, CredentialsError, InputError, Register, Sale, UnavailableError
from rksv.signers import SoftwareSigner
from support import Card, forge, run

COFFEE = Sale(normal="3.60")


def kinds(register):
    return [receipt.kind for receipt in register.receipts()]


def sold(register, sale=COFFEE):
    receipt = register.sign(sale)
    return [each.kind for each in (*receipt.preceded_by, receipt)]


def test_sales_and_zero_receipts_have_their_own_series(register):
    register.sign(COFFEE)
    register.zero()
    register.sign(Sale(normal="1", number="RE-9"))
    register.sign(COFFEE)
    register.sign(Sale(normal="1", number=100))
    register.sign(COFFEE)
    assert [each.number for each in register.receipts()] == ["N-1", "1", "N-2", "RE-9", "2", "100", "101"]


def test_storno_moves_the_total_and_training_does_not(register):
    register.sign(Sale(normal="10"))
    storno = register.sign(Sale(normal="-25", kind="storno"))
    training = register.sign(Sale(normal="99", kind="training"))
    assert (storno.notices, training.notices) == (("Stornobuchung",), ("Trainingsbuchung",))
    assert (storno.code.split("_")[10], training.code.split("_")[10]) == ("U1RP", "VFJB")
    assert register.status().total == Decimal("-15.00")


@pytest.mark.parametrize("key", [{"reference": "order-1"}, {"number": "7"}, {"reference": "order-1", "number": "7"}])
def test_a_retry_returns_the_stored_receipt(register, clock, key):
    first = register.sign(Sale(normal="1.00", **key))
    clock.advance(days=40)
    again = register.sign(Sale(normal="1", **key))
    assert (again.jws, again.replayed, first.replayed) == (first.jws, True, False)
    assert kinds(register) == ["start", "sale"]


@pytest.mark.parametrize(
    "other",
    [
        {"normal": "2", "reference": "a"},
        {"reduced1": "1", "number": "7"},
        {"normal": "1", "reference": "a", "kind": "storno"},
        {"normal": "1", "reference": "a", "number": "8"},
        {"normal": "1", "reference": "b", "number": "7"},
        {"normal": "1", "reference": "a", "time": "2025-03-03T08:00:01"},
    ],
)
def test_a_used_key_with_other_content_is_a_conflict(register, other):
    register.sign(Sale(normal="1", reference="a", number="7"))
    with pytest.raises(ConflictError, match="already belongs to receipt '7'"):
        register.sign(Sale(**other))
    assert kinds(register) == ["start", "sale"]


def test_the_monthly_receipt_comes_before_a_later_months_first_sale(register, clock):
    register.sign(COFFEE)
    clock.set("2025-06-10T09:00:00")
    receipt = register.sign(COFFEE)
    assert [(each.kind, each.time) for each in receipt.preceded_by] == [("monthly", receipt.time)]
    assert sold(register) == ["sale"]


@pytest.mark.parametrize("last_sale", ["2025-12-31T23:59:59", "2025-09-30T12:00:00"])
def test_the_years_last_monthly_receipt_is_the_annual_one(register, clock, last_sale):
    clock.set(last_sale)
    register.sign(COFFEE)
    clock.set("2026-01-01T00:00:00")
    assert sold(register) == ["annual", "sale"]


def test_a_month_closed_by_hand_is_not_closed_again_unless_it_sells_on(register, clock):
    register.zero("monthly")
    register.zero("control")
    clock.set("2025-04-30T20:00:00")
    assert sold(register) == ["sale"]
    register.zero("monthly")
    register.sign(COFFEE)
    clock.set("2025-05-01T08:00:00")
    assert sold(register) == ["monthly", "sale"]


def test_asking_for_the_monthly_receipt_makes_the_one_that_is_due(register, clock):
    clock.set("2026-01-01T06:00:00")
    annual = register.zero("monthly", reference="year-end")
    assert (annual.kind, annual.preceded_by) == ("annual", ())
    assert register.zero("monthly", reference="year-end").replayed
    assert sold(register) == ["sale"]


def test_an_outage_sells_on_and_ends_with_a_collective_receipt(register, card, clock):
    card.down = True
    first = register.sign(COFFEE)
    clock.advance(minutes=5)
    register.sign(Sale(normal="-1", kind="storno"))
    assert (first.signed, first.notices) == (False, ("Sicherheitseinrichtung ausgefallen",))
    assert first.code.split("_")[11] == card.identity().serial
    card.down = False
    clock.advance(minutes=5)
    (collective,) = register.sign(COFFEE).preceded_by
    assert collective.notices == (
        "Sammelbeleg: Ausfall von Beleg 1 (2025-03-03T08:00:00) bis Beleg 2 (2025-03-03T08:05:00)",
    )


def test_due_receipts_wait_out_an_outage(register, card, clock):
    card.down = True
    for time in ("2025-11-30T10:00:00", "2025-12-31T10:00:00", "2026-01-02T10:00:00"):
        clock.set(time)
        assert sold(register) == ["sale"]
    card.down = False
    clock.advance(hours=1)
    assert sold(register) == ["collective", "monthly", "monthly", "annual", "sale"]


def test_a_signer_that_fails_again_after_the_collective_receipt_begins_a_new_outage(register, card, clock):
    register.sign(COFFEE, outage="force")
    assert card.asked == 1
    card.good_for = 1
    clock.set("2025-04-01T08:00:00")
    assert sold(register) == ["collective", "sale"]
    card.down = False
    assert sold(register) == ["collective", "monthly", "sale"]


def test_a_zero_receipt_is_never_unsigned(register, card):
    card.down = True
    for attempt in (
        register.zero,
        lambda: register.sign(Sale(normal="0")),
        lambda: register.sign(COFFEE, outage="refuse"),
    ):
        with pytest.raises(UnavailableError, match="the card is out"):
            attempt()
    assert kinds(register) == ["start"]


@pytest.mark.parametrize("error", [CredentialsError("wrong PIN"), ZeroDivisionError(), OSError()])
def test_other_failures_are_no_outage(register, card, monkeypatch, error):
    def sign(data):
        raise error

    monkeypatch.setattr(card, "sign", sign)
    with pytest.raises(type(error)):
        register.sign(COFFEE)
    assert kinds(register) == ["start"]
    assert not register.sign(COFFEE, outage="force").signed


def test_the_standby_signs_before_any_outage_receipt(register, card, clock, tmp_path):
    standby = Card()
    register.set_standby(standby)
    card.down = True
    assert register.sign(COFFEE).code.split("_")[11] == standby.identity().serial
    standby.down = True
    unsigned = register.sign(COFFEE)
    assert (unsigned.signed, unsigned.code.split("_")[11]) == (False, card.identity().serial)
    card.down = False
    clock.advance(minutes=1)
    assert sold(register) == ["collective", "sale"]
    assert register.verify().valid
    register.set_standby(None)
    assert register.status().standby is None


def test_another_process_follows_a_change_of_signer(store):
    signer = SoftwareSigner()
    signer.save("new.pem")
    with Register.create(store, "K") as one, Register.open(store) as other:
        other.sign(COFFEE)
        one.set_signer("software:new.pem")
        os.chdir("..")
        assert other.sign(COFFEE).code.split("_")[11] == signer.identity().serial


def test_a_register_stays_open_or_closed(register):
    with pytest.raises(InputError, match="open system and a closed one"):
        register.set_signer(SoftwareSigner(key_id="U:ATU12345678-K1"))


def test_a_key_id_cannot_be_given_to_another_key():
    with Register.create("shop.db", "K", signer=SoftwareSigner(key_id="S:123456789-1")) as register:
        assert register.start_receipt.code.startswith("_R1-AT0_K_N-1_")
        with pytest.raises(InputError, match="another key"):
            register.set_signer(SoftwareSigner(key_id="S:123456789-1"))


def test_a_stranger_cannot_sign_for_a_register(register, store, clock):
    for signer, cause in ((SoftwareSigner(), "rksv signer set"), (None, "given as an object")):
        with Register.open(store, signer=signer, clock=clock) as other, pytest.raises(CredentialsError, match=cause):
            other.sign(COFFEE)
    assert kinds(register) == ["start"]


def test_a_closed_register_only_reprints(register):
    sale = Sale(normal="1", reference="last")
    register.sign(sale)
    register.zero("closing")
    for attempt in (register.zero, lambda: register.sign(COFFEE), lambda: register.set_signer(SoftwareSigner())):
        with pytest.raises(InputError, match="closed for good"):
            attempt()
    assert register.sign(sale).replayed


def test_time_holds_through_the_repeated_autumn_hour(register, clock):
    times = []
    for time, fold in (("02:50:00", 0), ("02:10:00", 1), ("02:55:00", 1)):
        clock.set(f"2025-10-26T{time}", fold)
        times.append(register.sign(COFFEE).code.split("_")[4][11:])
    assert times == ["02:50:00", "02:50:00", "02:55:00"]


def test_given_times_in_the_repeated_hour_hold_too_and_can_be_retried(register, clock):
    clock.set("2025-10-27T00:00:00")
    sales = [Sale(normal="1", reference=time, time=f"2025-10-26T{time}") for time in ("02:50", "02:10", "03:00")]
    assert [f"{each.time:%H:%M}" for each in register.sign_many(sales)] == ["02:50", "02:50", "03:00"]
    assert all(each.replayed for each in register.sign_many(sales))


def test_a_small_correction_holds_the_time_and_a_large_one_names_the_way_out(register, clock):
    clock.advance(minutes=-10)
    assert f"{register.sign(COFFEE).time:%H:%M}" == "08:00"
    clock.advance(days=-3)
    with pytest.raises(ClockError, match="give each sale the time 2025-03-03T08:00:00"):
        register.sign(COFFEE)
    assert register.sign(Sale(normal="1", time="2025-03-03T08:00:00")).signed


def test_a_clock_that_has_leapt_ahead_needs_one_given_time(register, clock):
    clock.set("2028-03-03T08:00:00")
    with pytest.raises(ClockError, match="over a year after"):
        register.sign(COFFEE)
    register.sign(Sale(normal="1", time=clock()))
    assert sold(register) == ["sale"]


@pytest.mark.parametrize(
    ("time", "cause"),
    [("2025-03-03T07:59:59", "earlier"), ("2025-05-01T08:01:00", "future"), ("2025-03-30T02:30:00", "does not exist")],
)
def test_impossible_times_are_refused(register, clock, time, cause):
    clock.set("2025-05-01T08:00:00")
    with pytest.raises(InputError, match=cause):
        register.sign(Sale(normal="1", time=time))


def test_a_time_with_a_zone_is_signed_as_viennas(register, clock):
    clock.set("2025-08-01T00:00:00")
    assert (
        "_2025-07-01T00:30:00_"
        in register.sign(Sale(normal="1", time=datetime(2025, 6, 30, 22, 30, tzinfo=timezone.utc))).code
    )


def test_the_machines_zone_does_not_matter():
    made = run("init", "K", "--at", "2025-07-01T12:00:00Z", env=os.environ | {"TZ": "Pacific/Auckland"})
    assert "_2025-07-01T14:00:00_" in made.stdout


def test_one_bad_sale_of_many_signs_nothing_and_each_is_named(register):
    sales = [COFFEE, Sale(normal="2", number="1"), COFFEE, Sale(normal="1", time="2030-01-01T00:00")]
    with pytest.raises(InputError, match=r"sale 2: the number '1' .*\nsale 4: .*future"):
        register.sign_many(sales)
    assert kinds(register) == ["start"]


def test_a_clash_far_apart_in_a_batch_is_found(register):
    sales = [Sale(normal="1", reference=f"r{index}") for index in range(1200)]
    with pytest.raises(ConflictError, match="sale 1201"):
        register.sign_many([*sales, Sale(normal="2", reference="r3")])


def test_a_batch_that_fails_part_way_says_what_is_stored(register, card):
    sales = [Sale(normal="1", reference=f"r{index}") for index in range(50)]
    card.good_for = 20
    with pytest.raises(UnavailableError) as caught:
        register.sign_many(sales, outage="refuse")
    assert list(caught.value.receipts) == list(register.receipts())[1:]
    card.down = False
    assert [each.replayed for each in register.sign_many(sales, outage="refuse")] == [True] * 20 + [False] * 30


def test_look_up(register):
    receipt = register.sign(Sale(normal="1", reference="order-1"))
    assert register.find(1) == register.find(reference="order-1") == receipt
    assert register.find("2") is register.find("\0") is register.find("\udcff") is None


def test_a_period_is_a_run_of_the_chain(register, clock, tmp_path):
    for time in ("03-31T23:59:59", "04-01T00:00:00", "04-30T23:59:59", "05-01T00:00:00"):
        clock.set(f"2025-{time}")
        register.sign(COFFEE)
    april = {"first_day": date(2025, 4, 1), "last_day": date(2025, 4, 30)}
    assert [each.number for each in register.receipts(**april)] == ["N-2", "2", "3"]
    assert register.export("april.json", keys="keys.json", **april) == 3
    assert rksv.verify("april.json", keys="keys.json", partial=True).valid
    assert not rksv.verify("april.json", keys="keys.json").valid
    assert (
        register.export("none.json", first_day=date(2025, 6, 1)) == len(forge.receipts_in(tmp_path / "none.json")) == 0
    )


def test_registers_in_one_store_are_apart(register, store):
    with Register.create(store, "KASSE-2") as second:
        assert second.aes_key != register.aes_key
        assert (
            second.sign(Sale(normal="1", reference="a")).number == register.sign(Sale(normal="2", reference="a")).number
        )
    with pytest.raises(InputError, match="name one of KASSE-1, KASSE-2"):
        Register.open(store)
    with pytest.raises(InputError, match="exists already"):
        Register.create(store, "KASSE-1")


def test_a_failed_start_leaves_no_store(card, tmp_path):
    card.down = True
    with pytest.raises(UnavailableError):
        Register.create("shop.db", "K", signer=card)
    assert list(tmp_path.iterdir()) == []


def test_the_pure_step_makes_a_sound_chain_through_json(card, clock):
    start, state = ChainState.start("K", card, now=clock())
    chain = [start]
    for days, down, sale in ((0, False, COFFEE), (1, True, COFFEE), (40, False, COFFEE), (0, False, "closing")):
        clock.advance(days=days)
        card.down, before = down, state.to_json()
        receipt, following = rksv.step(ChainState.from_json(before), sale, card, now=clock())
        assert state.to_json() == before
        state = following
        chain += [*receipt.preceded_by, receipt]
    assert [each.kind for each in chain] == ["start", "sale", "sale", "collective", "monthly", "sale", "closing"]
    forge.assert_sound([each.jws for each in chain], state.aes_key)
    assert state.aes_key not in repr(state)


def test_the_pure_step_takes_a_new_signer_only_when_told(card):
    state, successor = ChainState.start("K", card)[1], SoftwareSigner()
    with pytest.raises(CredentialsError):
        rksv.step(state, COFFEE, successor)
    assert rksv.step(state.with_signer(successor), COFFEE, successor)[0].signed
    with pytest.raises(InputError, match="not what"):
        ChainState.from_json(state.to_json().replace('"total": 0', '"total": "0"'))
