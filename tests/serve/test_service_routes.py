"""What a till can do over HTTP."""

import io
import json
from pathlib import Path
from urllib.parse import quote

import pytest
import zxingcpp
from PIL import Image

from rksv import Register, Sale
from rksv.serve import limits
from support.checks import assert_sound
from support.serving import in_thread

LINES = [
    {"text": "Melange", "rate": 20, "price": "4.20", "quantity": 2},
    {"text": "Käse", "rate": 10, "amount": "4.48", "quantity": "0.347", "unit": "kg"},
]


def test_a_sale_is_signed_once_whichever_instance_gets_it(store, clock, cli, enter):
    Register.create(store, "KASSE-1", clock=clock).close()
    one, other = enter(in_thread(store, clock)), enter(in_thread(store, clock))
    first = one.post("sales", reference="order-1", lines=LINES)
    assert (first["number"], first["total"], first["signed"]) == ("1", "12.88", True)
    assert "_8,40_4,48_0,00_0,00_0,00_" in first["code"]
    assert other.post("sales", 200, reference="order-1", lines=LINES) == first | {"replayed": True}
    assert other.sell("order-1", 409)["code"] == "conflict"
    assert [first] == [each | {"preceded_by": []} for each in cli("show", 1, "--store", store, "--json").lines]
    assert len(assert_sound(store)) == 1


def test_a_register_that_is_added_is_served_without_a_restart(store, cli):
    cli("init", "KASSE-1", "--store", store)
    with in_thread(store) as till:
        till.at("NEU").sell("a", 404)
        cli("init", "NEU", "--store", store)
        assert till.at("NEU").sell("a")["register"] == "NEU"
        assert [each["register"] for each in till.get("/v1/registers")["registers"]] == ["KASSE-1", "NEU"]


def test_amounts_that_no_float_can_hold_are_exact(till):
    answer = till.ask("POST", "sales", 201, data='{"number": 7, "normal": 90071992547409.93, "zero": 0.1}').json()
    assert "_90071992547409,93_0,00_0,00_0,10_" in answer["code"]
    assert answer["total"] == till.get("totals")["total"] == "90071992547410.03"


@pytest.mark.parametrize("name", ["a/b", "50%", "%2F", "Kassa Süd", "a+b?c#d", "x/receipts/1", "/", "sales", "日本;1"])
def test_any_id_and_number_works_in_a_path(till, shop, clock, name):
    Register.create(shop, name, clock=clock).close()
    odd = till.at(name)
    made = odd.post("sales", number=name, reference=name, normal="1.00")
    assert (made["register"], made["number"], odd.get()["register"]) == (name, name, name)
    assert odd.get(f"receipts/{quote(name, safe='')}") == made
    assert odd.get("receipts", reference=name)["receipts"] == [made]
    assert odd.post("cancellations", receipt=name)["cancels"] == name


def test_bad_input_is_named_and_signs_nothing(till):
    for path, body, cause in [
        ("sales", '{"normal": "1.00"}', "needs a reference or a number"),
        ("sales", '{"reference": "", "normal": "1.00"}', "reference"),
        ("sales", '{"reference": "a", "normal": "1.00", "note": "hi"}', "'note' is unknown"),
        ("sales", '{"reference": "a", "lines": [{"text": "x", "rate": 20, "amount": "1", "vat": 1}]}', "'vat'"),
        ("sales", '{"reference": "a", "normal": "1.00", "normal": "2.00"}', "normal"),
        ("sales", '{"reference": "a", "normal": 1.005}', "1.005"),
        ("sales", '{"reference": "a", "normal": NaN}', "NaN"),
        ("sales", '{"reference": "a\\ud800", "normal": "1.00"}', "invisible"),
        ("sales", '{"reference": "a", "normal": "1.00", "outage": "maybe"}', "outage"),
        ("sales", "", "JSON"),
        ("sales", b'{"reference": "\xe4"}', "UTF-8"),
        ("cancellations", '{"number": "1"}', "needs the key receipt"),
        ("cancellations", '{"receipt": "N-1"}', "only a sale"),
        ("cancellations", '{"receipt": 1.5}', "text or a whole number"),
        ("cancellations", '{"receipt": "1", "receipt": "2"}', "twice"),
        ("cancellations", '{"receipt": "1", "normal": null}', "'normal' is unknown"),
        ("cancellations", "[]", "object"),
        ("zero-receipts", "{}", "needs a reference"),
        ("zero-receipts", '{"reference": "a", "kind": "closing"}', "only the command closes"),
    ]:
        problem = till.ask("POST", path, 400, data=body).json()
        assert problem["code"] == "bad-input" and cause in problem["detail"], body
    for path in [
        "receipts?limit=0",
        "receipts?limit=1001",
        "receipts?after=-1",
        "receipts?after=1&after=2",
        "receipts?reference=a&after=1",
        "totals?form=2025-03-03",
        "totals?from=2025-02-30",
        "export?from=2025-03-04&to=2025-03-03",
        "export?keys=1",
        "receipts/N-1?format=pdf",
        "receipts/N-1?format=text&columns=5",
    ]:
        till.ask("GET", path, 400)
    assert till.get()["receipts"] == 1


def test_what_does_not_exist_is_a_problem_too(till):
    for path in ("receipts/9", "receipts/%FF%00", "/v1/registers/%FF%00", "/v1/registers/", "/docs", "/redoc"):
        assert till.get(path, 404)["code"] == "not-found"
    assert till.post("cancellations", 404, receipt="9")["code"] == "not-found"
    assert till.ask("DELETE", "sales", 405).headers["Allow"] == "POST"


def test_cancellations_and_zero_receipts_are_safe_to_repeat(till, clock):
    till.post("sales", reference="a", lines=LINES)
    storno = till.post("cancellations", receipt=1)
    assert (storno["kind"], storno["total"], storno["cancels"]) == ("storno", "-12.88", "1")
    assert till.post("cancellations", 200, receipt="1")["jws"] == storno["jws"]
    zero = till.post("zero-receipts", reference="z")
    assert zero["kind"] == "control" and till.post("zero-receipts", 200, reference="z")["jws"] == zero["jws"]
    assert till.post("zero-receipts", reference="m", kind="monthly")["kind"] == "monthly"


def test_a_second_cashier_learns_that_the_sale_was_cancelled_already(till):
    till.sell("a")
    storno = till.post("cancellations", receipt="1", reference="first")
    for other in ({"reference": "second"}, {"number": "S9"}, {"reference": "first", "number": "S9"}):
        assert (
            "already been cancelled by receipt '2'" in till.post("cancellations", 409, receipt="1", **other)["detail"]
        )
    for same in ({}, {"reference": "first"}, {"number": "2"}):
        assert till.post("cancellations", 200, receipt="1", **same)["jws"] == storno["jws"]
    till.post("cancellations", receipt=till.sell("b")["number"])
    till.post("cancellations", 409, receipt="3", reference="late")


def test_the_zero_receipts_that_a_sale_sets_off_come_with_it(till, clock):
    assert till.sell("a", outage="force")["notices"] == ["Sicherheitseinrichtung ausgefallen"]
    clock.set("2025-04-01T09:00:00")
    for status in (201, 200):
        assert [each["kind"] for each in till.sell("b", status)["preceded_by"]] == ["collective", "monthly"]


def test_pages_hold_every_receipt_once(till, clock, monkeypatch):
    for day in range(3):
        clock.advance(days=1)
        for count in range(3):
            till.sell(f"{day}-{count}")

    def pages(**query):
        page = till.get("receipts", **query)
        rest = [] if page["next"] is None else pages(**query | {"after": page["next"]})
        return [[each["position"] for each in page["receipts"]], *rest]

    assert pages(limit=5) == [[1, 2, 3, 4, 5], [6, 7, 8, 9, 10]]
    assert pages(limit=2, **{"from": "2025-03-05", "to": "2025-03-05"}) == [[5, 6], [7]]
    assert pages(after=10) == pages(reference="none") == [[]]
    monkeypatch.setattr(limits, "PAGE_BYTES", 1)
    assert pages(after=8) == [[9], [10]]
    totals = till.get("totals", **{"from": "2025-03-05"})
    assert (totals["total"], [each["day"] for each in totals["days"]]) == ("6.00", ["2025-03-05", "2025-03-06"])


def test_a_receipt_comes_in_the_form_that_is_asked_for(till):
    made = till.post("sales", reference="a", lines=[*LINES, {"text": "<b>Tee</b>", "rate": 20, "amount": "1.00"}])
    forms = {"json": "application/json", "text": "text/plain", "html": "text/html", "png": "image/png"}
    answers = {}
    for name, media_type in (forms | {"svg": "image/svg+xml"}).items():
        answers[name] = till.ask("GET", f"receipts/1?format={name}", 200)
        assert answers[name].headers["Content-Type"].split(";")[0] == media_type
        accept = {"Accept": f"application/json;q=0.5, {media_type}, */*;q=0.1"}
        assert till.ask("GET", "receipts/1", 200, accept).content == answers[name].content
    assert till.ask("GET", "receipts/1", 200, {"Accept": "application/json, text/plain, */*"}).json() == made
    assert till.ask("GET", "receipts/1", 200, {"Accept": "text/html;q=.2, application/json;q=.5"}).json() == made
    assert "Käse" in answers["text"].text and "13,88" in answers["text"].text
    assert "&lt;b&gt;Tee" in answers["html"].text
    assert zxingcpp.read_barcode(Image.open(io.BytesIO(answers["png"].content))).text == made["code"]
    assert max(map(len, till.ask("GET", "receipts/1?format=text&columns=32").text.splitlines())) == 32


def test_the_export_is_the_commands_and_is_streamed(till, shop, clock, cli):
    with Register.open(shop, "KASSE-1", clock=clock) as register:
        register.sign_many([Sale(normal="1.00")] * 500)
        key = register.aes_key
    answer = till.ask("GET", "export", 200)
    cli("export", "--store", shop, "--register", "KASSE-1", "-o", "dep.json")
    assert answer.content == Path("dep.json").read_bytes()
    assert len(json.loads(answer.content)["Belege-Gruppe"][0]["Belege-kompakt"]) == 501
    assert answer.headers["Transfer-Encoding"] == "chunked" and key not in answer.text
    assert till.get("export", to="2025-03-02") == {"Belege-Gruppe": []}


def test_only_a_download_counts_as_the_export_that_is_due(till, clock):
    clock.set("2025-04-02T09:00:00")
    till.post("zero-receipts", reference="march", kind="monthly")
    till.ask("HEAD", "export", 200)
    assert "export" in [each["what"] for each in till.get()["due"]]
    till.get("export")
    assert "export" not in [each["what"] for each in till.get()["due"]]


def test_registers_that_were_closed_to_make_room_sell_on(shop, clock):
    with in_thread(shop, clock, most_open=1) as till:
        numbers = [till.at(f"KASSE-{1 + turn % 2}").sell(f"r{turn}")["number"] for turn in range(6)]
        assert numbers == ["1", "1", "2", "2", "3", "3"]
        assert list(till.service.registers._open) == ["KASSE-2"]
