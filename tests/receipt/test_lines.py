"""A sale's lines: their arithmetic, what is refused, and how they are kept and cancelled."""

import decimal
from decimal import Decimal

import pytest

from rksv import ConflictError, InputError, Line, Register, Sale
from rksv.render.audit_page import audit_page
from support.checks import assert_sound
from support.databases import execute

MELANGE = Line("Melange", rate=20, price="4.20", quantity=2)
CHEESE = Line("Käse", rate=10, amount="4.48", quantity="0.347", unit="kg")
DISCOUNT = Line("Rabatt", rate=20, amount="-0.40")


@pytest.mark.parametrize(
    ("given", "amount"),
    [
        ({"price": "4.20", "quantity": 2}, "8.40"),
        ({"price": "4,2", "quantity": "-3"}, "-12.60"),
        ({"price": Decimal("1E+1"), "quantity": Decimal("0.250")}, "2.50"),
        ({"price": Decimal("1.659"), "quantity": 10}, "16.59"),
        ({"price": "1.659", "quantity": 10}, "16.59"),
        ({"price": "0.659", "quantity": 10}, "6.59"),
        ({"price": "1.659", "quantity": "30,14", "amount": "50.00"}, "50.00"),
        ({"price": "12.90", "quantity": "0.347", "amount": "4.47"}, "4.47"),
        ({"price": "1.290", "amount": "1.29"}, "1.29"),
        ({"price": "-0.50", "quantity": 100}, "-50.00"),
        ({"price": "0"}, "0.00"),
        ({"price": "123456789.12", "quantity": 1001}, "123580245909.12"),
    ],
)
def test_a_lines_amount_is_exact_in_any_decimal_context(given, amount):
    with decimal.localcontext() as context:
        context.prec = 3
        line = Line("x", rate=20, **given)
        assert str(line.amount) == amount
        assert Line(**line.to_dict()) == line


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"rate": 21}, "Austria has no VAT rate"),
        ({"rate": "1.2"}, "Austria has no VAT rate"),
        ({"rate": "0.2"}, "Austria has no VAT rate"),
        ({"rate": None}, "Austria has no VAT rate"),
        ({"rate": False}, "Austria has no VAT rate"),
        ({"price": None}, "needs a price or an amount"),
        ({"price": 4.2}, "float"),
        ({"price": 420}, "euros or cents"),
        ({"price": "1.290"}, "thousands or decimals; give the line's amount"),
        ({"price": "1.650", "quantity": 10}, "thousands"),
        ({"price": " -12,500"}, "thousands"),
        ({"price": Decimal("NaN")}, "not an amount"),
        ({"price": "12.90", "quantity": "0.347"}, "no whole number of cents"),
        ({"amount": "1.01"}, "is not the amount"),
        ({"price": None, "amount": "1.001"}, "fraction of a cent"),
        ({"price": None, "amount": "5.00", "quantity": -1}, "is a return"),
        ({"quantity": 0}, "quantity is 0"),
        ({"quantity": 0.5}, "float"),
        ({"quantity": True}, "no number"),
        ({"quantity": 10**5000}, "no number"),
        ({"quantity": "1" * 21}, "15 digits"),
        ({"quantity": "0.1234567"}, "6 decimals"),
        ({"text": " "}, "empty"),
        ({"text": "\u200b \0"}, "empty"),
        ({"text": 7}, "must be a str"),
        ({"text": "x" * 201}, "longer than 200"),
        ({"text": "\ud800"}, "Unicode"),
        ({"unit": "x" * 21}, "longer than 20"),
    ],
    ids=lambda value: value if isinstance(value, str) else next(iter(value)),
)
def test_a_doubtful_line_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        Line(**{"text": "x", "rate": 20, "price": "1.00"} | given)


def test_each_rate_goes_to_its_field():
    rates = ["20 %", 10, Decimal("13.00"), 0, 19, "4,9"]
    sale = Sale.of(Line("x", rate=rate, price=f"{2**index}.00") for index, rate in enumerate(rates))
    assert sale.amounts == {"normal": 1, "reduced1": 2, "reduced2": 4, "zero": 8, "special": 48}
    assert [str(line.rate) for line in sale.lines] == ["20", "10", "13", "0", "19", "4.9"]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [([], "at least one"), ([MELANGE] * 1001, "at most 1,000"), (MELANGE, "a list"), ([MELANGE, {}], "line 2")],
)
def test_a_sale_needs_a_bounded_list_of_lines(lines, cause):
    with pytest.raises(InputError, match=cause):
        Sale.of(lines)


def test_lines_are_kept_and_a_retry_must_repeat_them(register, store):
    odd = Line("\0<b>\n🍰", rate=0, price="0.10")
    receipt = register.sign(Sale.of([MELANGE, CHEESE, odd], reference="a"))
    assert "_8,40_4,48_0,00_0,10_0,00_" in receipt.code
    with Register.open(store) as again:
        assert (again.find(1).lines, again.find(1).total) == ((MELANGE, CHEESE, odd), Decimal("12.98"))
    respelt = Line("Melange", rate="20%", price="4,2", quantity="2.0")
    assert register.sign(Sale.of([respelt, CHEESE, odd], reference="a")).replayed
    renamed = Line("Verlängerter", rate=20, price="4.20", quantity=2)
    sums = Sale(normal="8.40", reduced1="4.48", zero="0.10", reference="a")
    for other in (Sale.of([renamed, CHEESE, odd], reference="a"), sums):
        for attempt in (register.sign, lambda sale: register.sign_many([sale])):
            with pytest.raises(ConflictError, match="other lines"):
                attempt(other)


def test_a_sale_is_cancelled_whole_and_once(register, store, caplog):
    sale = register.sign(Sale.of([MELANGE, DISCOUNT, CHEESE]))
    storno = register.cancel(sale, reference="back")
    assert "_-8,00_-4,48_0,00_0,00_0,00_U1RP_" in storno.code
    assert (storno.kind, storno.cancels, storno.replayed) == ("storno", "1", False)
    back = [(str(line.quantity), str(line.amount)) for line in storno.lines]
    assert back == [("-2", "-8.40"), ("-1", "0.40"), ("-0.347", "-4.48")]
    for again in (register.cancel(1), register.cancel("1", reference="back")):
        assert (again, again.replayed) == (storno, True)
    with pytest.raises(ConflictError, match="already been cancelled"):
        register.cancel("1", reference="other")
    refund = register.sign(Sale(normal="-5"))
    with pytest.raises(ConflictError):
        register.cancel(refund, reference="back")
    assert (register.cancel(refund).total, register.status().total, caplog.messages) == (5, 0, [])
    assert_sound(store)


def test_only_a_sale_of_this_register_can_be_cancelled(register, tmp_path):
    with Register.create(tmp_path / "other.db", "KASSE-1") as other:
        foreign = other.sign(Sale(normal="1"))
    storno = register.cancel(register.sign(Sale(normal="1")))
    training = register.sign(Sale(normal="1", kind="training"))
    refused = {storno: "is a storno", training: "is a training", register.zero(): "is a zero receipt"}
    for receipt, cause in (refused | {foreign: "not the one", 99: "has no receipt", None: "expected"}).items():
        with pytest.raises(InputError, match=cause):
            register.cancel(receipt)
    assert register.status().receipts == 5


def test_a_storno_that_raises_turnover_is_signed_with_a_warning(register, caplog):
    assert register.sign(Sale(normal="5", kind="storno")).signed
    assert "raises turnover by 5.00" in caplog.text


@pytest.mark.parametrize(
    ("change", "number", "cause"),
    [
        ("lines = replace(lines, '840', '740')", "1", "add up to 7,40 in the field normal, but 8,40 was signed"),
        ("lines = replace(lines, '\"10\"', '\"13\"')", "2", "add up to 0,00 in the field reduced1"),
        ("lines = '[1]'", "1", "unreadable"),
        ("lines = replace(lines, 'Melange', 'Tee')", "3", "does not negate its lines"),
        ("cancels = '2'", "3", "does not negate its amounts"),
        ("cancels = 'N-1'", "3", "no earlier sale"),
        ("cancels = '9'", "2", "is no storno"),
    ],
)
def test_an_audit_finds_lines_and_links_that_are_not_what_was_signed(change, number, cause):
    with Register.create("shop.db", "K") as register:
        register.sign_many([Sale.of([MELANGE]), Sale.of([CHEESE])])
        register.cancel(1)
        assert register.verify().valid
        execute("shop.db", "DROP TRIGGER rksv_receipts_no_update")
        execute("shop.db", f"UPDATE rksv_receipts SET {change} WHERE number = '{number}'")
        report = register.verify()
    (finding,) = [each for each in report.findings if each.code == "lines"]
    assert (report.valid, finding.number) == (False, number) and cause in finding.message


def test_an_audit_counts_the_sales_that_have_no_lines_to_check():
    with Register.create("shop.db", "K") as register:
        register.sign_many([Sale.of([MELANGE]), Sale.of([CHEESE])])
        whole = register.verify()
        register.sign(Sale(normal="1.00"))
        execute("shop.db", "DROP TRIGGER rksv_receipts_no_update")
        execute("shop.db", "UPDATE rksv_receipts SET lines = NULL WHERE number = '1'")
        report = register.verify()
    assert report.valid and report.findings == whole.findings
    assert set(report.unchecked) - set(whole.unchecked) == {"the lines of 2 sales: only sums are stored"}
    assert "die Positionen von 2 Verkäufen" in audit_page(report).decode()
    assert "the lines of 2 sales" in audit_page(report, "en").decode()
    assert "the lines of" not in audit_page(whole, "en").decode() + "".join(whole.unchecked)
