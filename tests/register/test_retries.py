"""Telling a retry from a new sale, and keeping the automatic series of numbers sane."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from rksv import ConflictError, InputError, Register, Sale
from rksv.chain.series import Series
from support.checks import assert_sound

BARCODE = "9001234567896"


def numbers(register, *given):
    return [register.sign(Sale(normal="1", number=number)).number for number in given]


@pytest.mark.parametrize("first", [{}, {"reference": "a"}])
@pytest.mark.parametrize("second", [{}, {"reference": "new"}])
def test_a_number_that_the_register_gave_out_is_no_retry(register, first, second):
    assert register.sign(Sale(normal="1", **first)).number == "1"
    with pytest.raises(ConflictError, match="number '1' already belongs"):
        register.sign(Sale(normal="1", number=1, **second))
    with pytest.raises(ConflictError, match=r"sale 2: the number '2' .* of this batch"):
        register.sign_many([Sale(normal="1"), Sale(normal="1", number=2, **second)])


def test_a_tills_own_number_is_a_retry_unless_the_reference_is_new(register):
    register.sign_many([Sale(normal="1", number=1), Sale(normal="1", number=2, reference="b")])
    register.sign(Sale(normal="1", reference="c"))
    retries = [{"number": 1}, {"number": 2}, {"reference": "b"}, {"number": 3, "reference": "c"}]
    assert [register.sign(Sale(normal="1", **keys)).replayed for keys in retries] == [True] * 4
    for number in (1, 2):
        with pytest.raises(ConflictError, match="reference"):
            register.sign(Sale(normal="1", number=number, reference="new"))


def test_an_imported_receipt_answers_its_number_under_any_reference(register, card, clock):
    register.sign(Sale(normal="1"))
    register.export("dep.json", keys="keys.json")
    with Register.take_over("new.db", "dep.json", keys="keys.json", signer=card, clock=clock) as moved:
        assert moved.sign(Sale(normal="1", number=1, reference="a")).replayed
        moved.sign(Sale(normal="1"))
        with pytest.raises(ConflictError):
            moved.sign(Sale(normal="1", number=2))


def test_a_retry_hands_over_the_zero_receipts_of_its_first_answer(register, clock):
    register.sign(Sale(normal="1"), outage="force")
    clock.set("2026-01-02T08:00:00")
    first = register.sign(Sale(normal="2", reference="a"))
    again = register.sign(Sale(normal="2", reference="a"))
    assert [(each.kind, each.replayed) for each in again.preceded_by] == [("collective", True), ("annual", True)]
    assert again.preceded_by == first.preceded_by
    register.zero("monthly")
    register.sign(Sale(normal="3", reference="b"))
    assert register.sign(Sale(normal="3", reference="b")).preceded_by == ()


def test_a_barcode_as_a_number_does_not_move_the_series(register, store):
    assert numbers(register, None, BARCODE, None, "90311017", 500, None) == [
        "1",
        BARCODE,
        "2",
        "90311017",
        "500",
        "501",
    ]
    register.sign(Sale(normal="1", number="9001234567902"))
    assert len(assert_sound(store)) == 7


@pytest.mark.parametrize(
    "given", [[20250001], [90311017], [None, 20250001], [None, 2025000001], [None, 202512230001, 202512230002]]
)
def test_a_tills_own_long_series_is_followed(register, given):
    assert numbers(register, *given, None)[-1] == str(given[-1] + 1)


@given(
    st.lists(
        st.none()
        | st.builds(lambda a, b: a + b, st.sampled_from([0, 90311014, 10**9, 10**12, 10**13]), st.integers(1, 6))
    )
)
def test_the_series_never_gives_a_number_that_is_taken(script):
    series, taken = Series(1), set()
    for number in script:
        assert series.next_number not in taken
        taken.add(made := number or series.next_number)
        series = series.after(str(made), given=number is not None)
        assert series.has_seen(str(made))


def test_amounts_end_where_the_ministrys_verifier_does(ministry, tmp_path):
    most = "92233720368547758.07"
    with Register.create("shop.db", "K", counter_bytes=16) as register:
        register.sign_many([Sale(normal=most), Sale(zero=f"-{most}")])
        for kind in ("sale", "training"):
            with pytest.raises(InputError, match="an amount can be"):
                register.sign(Sale(normal="100000000000000000.00", zero="-100000000000000000.00", kind=kind))
        assert ministry.register_failures(register, tmp_path) == []
