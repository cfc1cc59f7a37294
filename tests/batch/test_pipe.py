import json
from decimal import Decimal

import pytest

from rksv import CredentialsError, InputError, Line, Sale
from rksv.batch.request import read_request
from rksv.signers.software import SoftwareSigner

LINES = [
    {"text": "Melange", "rate": 20, "price": "4.20", "quantity": 2},
    {"text": "Käse", "rate": 10, "amount": 4.48, "quantity": 0.347, "unit": "kg"},
]


@pytest.fixture(autouse=True)
def till(cli):
    cli("init", "K")


def jsonl(*sales):
    return "".join(json.dumps(each) + "\n" for each in sales)


def test_a_request_is_read_exactly():
    sale, outage = read_request(jsonl({"lines": LINES, "reference": "a", "outage": "force"}).encode())
    cheese = Line("Käse", rate=10, amount=Decimal("4.48"), quantity="0.347", unit="kg")
    assert sale == Sale.of([Line("Melange", rate=20, price="4.20", quantity=2), cheese], reference="a")
    assert outage == "force"


@pytest.mark.parametrize(
    ("sale", "message"),
    [
        ({"normal": "1.00", "refrence": "a"}, "'refrence' is unknown"),
        ({"normal": "1.00", "outage": "maybe"}, "allow, refuse or force"),
        ({"normal": "1.00", "lines": LINES}, "do not add up"),
        ({"total": "1.00", "lines": LINES}, "the total is 1,00"),
        ({"lines": [{**LINES[0], "discount": "1.00"}]}, "line 1 of the sale.*'discount'"),
        ({"lines": [LINES[0], {**LINES[0], "rate": 21}]}, "line 2 of the sale.*no VAT rate"),
        ({"lines": [{"text": "Tee", "amount": "1.00"}]}, "no rate"),
        ({"lines": []}, "at least one line"),
        ({"lines": [{**LINES[0], "price": "1.500"}]}, "thousands or decimals; give the line's amount"),
        ({"lines": [{**LINES[0], "price": "1.500", "amount": "3000.00"}]}, "is not the amount"),
        ({"lines": ["Tee"]}, "not an object"),
    ],
)
def test_a_bad_request_is_named(sale, message):
    with pytest.raises(InputError, match=message):
        read_request(json.dumps(sale).encode())


@pytest.mark.parametrize("source", ["-", "sales.jsonl", "sales.json"])
def test_lines_in_the_pipe_and_in_files(cli, tmp_path, source):
    (tmp_path / "sales.jsonl").write_text(jsonl({"lines": LINES}))
    (tmp_path / "sales.json").write_text(json.dumps([{"lines": LINES}], indent=1))
    (receipt,) = cli("sign", source, "--json", input=jsonl({"lines": LINES})).lines
    assert "_8,40_4,48_0,00_0,00_0,00_" in receipt["code"]
    assert [line["quantity"] for line in receipt["lines"]] == ["2", "0.347"]


@pytest.mark.parametrize("source", ["-", "sales.jsonl"])
def test_a_price_of_three_decimals_is_read_beside_its_amount_or_as_a_number(cli, tmp_path, source):
    prices = [{"price": "1.500", "amount": "15.00"}, {"price": "1.659", "amount": "16.59"}, {"price": 1.659}]
    fuel = [{"text": "Diesel", "rate": 20, "quantity": "10.000", **each} for each in prices]
    sales = jsonl({"lines": fuel}, {"lines": [], "normal": "1.00"})
    (tmp_path / "sales.jsonl").write_text(sales)
    first, second = cli("sign", source, "--json", input=sales).lines
    assert [line["price"] for line in first["lines"]] == ["1.50", "1.659", "1.659"]
    assert (first["total"], second["total"]) == ("48.18", "1.00")


def test_the_pipe_stays_open_when_the_signer_refuses_and_a_line_may_ask_for_an_outage_receipt(cli, monkeypatch):
    def refuse(*_):
        raise CredentialsError("wrong password")

    monkeypatch.setattr(SoftwareSigner, "sign", refuse)
    sales = jsonl({"normal": "1.00"}, {"normal": "1.00", "outage": "force"})
    refusal, receipt = cli("sign", "-", "--json", input=sales, status=3).lines
    assert (refusal["line"], refusal["status"]) == (1, 3)
    assert (receipt["number"], receipt["signed"]) == ("1", False)


def test_a_positive_storno_is_signed_with_a_warning(cli):
    result = cli("sign", "-", "--json", input=jsonl({"normal": "1.00", "kind": "storno"}))
    assert result.lines[0]["total"] == "1.00" and "raises turnover" in result.stderr


def test_csv_on_the_pipe_is_called_that(cli):
    assert "looks like CSV" in cli("sign", "-", input="Nr;20%\n1;4,20\n", status=2).stderr
