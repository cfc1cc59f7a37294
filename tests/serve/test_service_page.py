"""The owner's page, in a browser."""

import re

import pytest

from rksv import Register, Sale, UnavailableError, finanzonline
from rksv.serve import german, overview
from support import ROOT
from support.browser import chromium, overflows
from support.serving import new_token

ODD = "<img src=x> Süd/1"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def page(browser, till, shop):
    """Logged in as the owner would be, at the browser's own prompt."""
    login = {"username": "Chefin", "password": new_token(shop, "owner", read_only=True)}
    with browser.new_context(http_credentials=login, base_url=till.url) as context:
        page, asked, errors = context.new_page(), [], []
        page.on("request", lambda request: asked.append(request.url))
        page.on("console", lambda message: message.type == "error" and errors.append(message.text))
        yield page
        assert errors == [] and all(url.startswith(till.url) for url in asked)


def test_it_shows_state_health_duties_turnover_and_receipts(page, till, shop, clock, card):
    with Register.create(shop, ODD, signer=card, clock=clock) as register:
        for euros in ("1200.00", "600.00", "-300.00"):
            clock.advance(days=4)
            register.sign(Sale(normal=euros))
        register.sign(Sale(normal="77.00", kind="training", number="x" * 200))
        card.down = True
        register.sign(Sale(normal="0.50", kind="training"))
        with pytest.raises(UnavailableError):
            register.zero()
    page.goto("/")
    assert page.locator("html").get_attribute("lang") == "de"
    assert page.locator("h2").all_inner_texts() == ["KASSE-1", "KASSE-2", ODD]
    assert page.locator("img, script, form, button").count() == 0
    healthy, section = page.locator("section").first, page.locator("section").last
    assert "In Ordnung" in healthy.locator(".unit").inner_text()
    assert section.locator(".state").inner_text() == "Ausfall seit 15.03.2025, 08:00"
    assert "Gestört seit 15.03.2025, 08:00" in section.locator(".unit").inner_text()
    assert section.locator("dd").all_inner_texts() == ["-300,00 €", "1.500,00 €", "1.500,00 €", "6"]
    assert "Sammelbeleg erstellen" in section.locator(".due").inner_text()
    bars = [each.bounding_box() for each in section.locator("svg rect").all()]
    assert {day: bar["height"] for day, bar in enumerate(bars) if bar["height"]} == {5: 96, 9: 48, 13: 24}
    assert bars[5]["y"] + 96 == bars[9]["y"] + 48 == bars[13]["y"]
    rows = section.locator(".latest tbody tr").all_inner_texts()
    assert "ohne Signatur" in rows[0] and "1.200,00 €" in rows[4] and "Startbeleg" in rows[5]
    for width in (1200, 360):
        page.set_viewport_size({"width": width, "height": 800})
        assert not overflows(page)
    section.get_by_role("link", name="2", exact=True).click()
    assert "600,00" in page.locator("body").inner_text()


def test_a_till_that_is_recorded_as_failed_is_not_shown_as_running(page, shop, clock):
    clock.advance(hours=1)
    with Register.open(shop, "KASSE-2", clock=clock) as register:
        finanzonline.till_failed(register, clock())
    page.goto("/")
    assert page.locator(".state").all_inner_texts() == ["In Betrieb", "Kasse ausgefallen"]


def test_many_registers_are_shown_page_by_page(page, monkeypatch):
    monkeypatch.setattr(overview, "REGISTERS_ON_A_PAGE", 1)
    page.goto("/")
    assert page.locator("h2").all_inner_texts() == ["KASSE-1"]
    page.get_by_role("link", name="Weiter").click()
    assert page.locator("h2").all_inner_texts() == ["KASSE-2"] and "Seite 2 von 2" in page.locator("nav").inner_text()


def test_every_duty_and_warning_has_german_words():
    source = "".join(
        path.read_text("utf-8") for path in [*ROOT.glob("rksv/duties/*.py"), ROOT / "rksv/register/warnings.py"]
    )
    codes = set(re.findall(r'\b(?:Duty|\w*Warning)\(\s*"([a-z-]+)"', source))
    assert {"check-annual", "unit-failing"} <= codes <= {*german.DUTIES, *german.WARNINGS}


def test_a_receipt_that_no_browser_can_ask_for_has_no_link(page, shop, clock):
    with Register.create(shop, "..", clock=clock), Register.open(shop, "KASSE-1", clock=clock) as register:
        register.sign(Sale(normal="1.00", number="."))
    page.goto("/")
    assert sorted(page.locator("td.number").all_inner_texts()) == [".", "N-1", "N-1", "N-1"]
    assert page.locator("td.number a").all_inner_texts() == ["N-1", "N-1"]
