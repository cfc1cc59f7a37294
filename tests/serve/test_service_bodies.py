"""A body holds the fields of the OpenAPI file and no others."""

import pytest

from rksv.serve import bodies
from support.serving import described

TEA = {"text": "Tee", "rate": "20", "amount": "1.00"}


def refusal(till, path="sales", **body):
    detail = till.post(path, 400, **body)["detail"]
    assert "column" not in detail and "--" not in detail
    return detail


@pytest.mark.parametrize(
    ("schema", "keys"),
    [("Sale", "SALE"), ("SaleLine", "LINE"), ("Cancellation", "CANCELLATION"), ("ZeroReceipt", "ZERO_RECEIPT")],
)
def test_the_keys_that_are_read_are_those_that_are_described(schema, keys):
    assert set(described()["components"]["schemas"][schema]["properties"]) == set(getattr(bodies, keys))


def test_a_spreadsheets_names_are_unknown_keys_whatever_their_value(till):
    names = [
        "Normal",
        "Satz-Normal",
        "20%",
        "Belegnummer",
        "Reference",
        "total",
        "date",
        " zero",
        "reducd1",
        "name",
        "",
    ]
    for key in [*names, "simplifiedReceipt"]:
        for value in ("1", "", None, []):
            assert f"{key!r} is unknown" in refusal(till, reference="a", normal="1.00", **{key: value})
            assert f"line 2: the key {key!r} is unknown" in refusal(
                till, reference="a", lines=[TEA, TEA | {key: value}]
            )
    assert till.get()["receipts"] == 1


def test_a_wrong_value_is_named_in_the_words_of_the_service(till):
    for body, cause in [
        ({"normal": "€ 1.234,50"}, "normal: '€ 1.234,50' is not an amount"),
        ({"normal": "1.00", "zero": ""}, "zero: '' is not an amount"),
        ({"normal": True}, "normal must be text or a number"),
        ({"normal": "1.00", "kind": "Stornobuchung"}, "none of sale, storno, training"),
        ({"normal": "1.00", "time": "23.12.2026 10:00"}, "'23.12.2026 10:00' is not a date and time"),
        ({"normal": "1.00", "time": "2020-01-01"}, "is not a date and time"),
        ({"normal": "1.00", "outage": ""}, "outage"),
        ({"normal": "1.00", "number": 1.5}, "number must be text or a whole number"),
        ({"normal": "1.00", "number": ".."}, "path"),
        ({"lines": []}, "needs lines or"),
        ({"lines": TEA}, "lines must be a list"),
        ({"lines": ["Tee"]}, "line 1: it must be a JSON object"),
        ({"lines": [{"text": "Tee", "amount": "1.00"}]}, "line 1: it has no rate"),
        ({"lines": [TEA | {"amount": "1,00 €"}]}, "line 1: amount: '1,00 €' is not an amount"),
        ({"lines": [TEA | {"text": 5}]}, "line 1: the value of text must be text"),
        ({"lines": [TEA], "zero": "1.00"}, "do not add up"),
    ]:
        assert cause in refusal(till, reference="a", **body)
    twice = till.ask("POST", "sales", 400, data='{"reference": "a", "normal": "1.00", "normal": null}').json()
    assert twice["detail"] == "the key normal is given twice"
    assert "path" in refusal(till, "cancellations", receipt=till.sell("a")["number"], number=".")
    assert till.get()["receipts"] == 2


def test_what_a_generated_client_leaves_empty_counts_as_not_given(till):
    nulls = dict.fromkeys(described()["components"]["schemas"]["Sale"]["properties"])
    assert till.post("sales", **nulls | {"reference": "a", "normal": "1.00", "lines": []})["total"] == "1.00"
    line = TEA | {"price": None, "quantity": None, "unit": None}
    assert till.post("sales", **nulls | {"reference": "b", "normal": 1, "lines": [line]})["lines"][0]["text"] == "Tee"
