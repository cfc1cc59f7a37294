"""The receipt's page in Chromium, as a phone shows it and as a roll prints it."""

import io
import re
import shutil
import subprocess

import pytest
import zxingcpp
from PIL import Image, ImageOps

from rksv import Line, Register, Sale
from support.browser import chromium, overflows, showing
from support.shop import AWKWARD, BREAKFAST, real_signer

#: Rows whose parts overlap or leave the receipt.
COLLISIONS = """() => [...document.querySelectorAll('.row, tr')].filter(row => {
    const sheet = document.querySelector('main').getBoundingClientRect()
    const parts = [...row.children].map(part => part.getBoundingClientRect())
    return parts.some((part, place) => part.left < sheet.left || part.right > sheet.right + 0.5
        || place && part.left < parts[place - 1].right - 0.5 && part.top < parts[place - 1].bottom - 0.5)
}).map(row => row.innerText)"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def shop(clock):
    with Register.create("shop.db", "KÄSSE-1", signer=real_signer(), clock=clock) as register:
        register.set_business("Café Beispiel", address="Musterplatz 1\n1010 Wien", vat_id="ATU12345675")
        yield register


def codes_in(picture):
    """Only QR codes: now and then a row of one also reads as a bar code."""
    return [each.bytes.decode() for each in zxingcpp.read_barcodes(picture, formats=zxingcpp.BarcodeFormat.QRCode)]


def printed_pages(page, tmp_path):
    """At the 8 dots a millimetre of a thermal printer, which knows no grey."""
    if not shutil.which("pdftoppm"):
        pytest.skip("poppler is not installed")
    page.pdf(path="receipt.pdf", prefer_css_page_size=True)
    subprocess.run(["pdftoppm", "-r", "203", "-mono", "receipt.pdf", "page"], check=True)
    pages = [Image.open(path).convert("L") for path in sorted(tmp_path.glob("page*.pbm"))]
    for each in pages:
        left, _, right, _ = ImageOps.invert(each).getbbox()
        assert abs(each.width - 80 * 8) < 5 and left >= 3.7 * 8 and right <= 76.3 * 8
    return pages


@pytest.mark.parametrize("width", [320, 390])
def test_a_phone_shows_the_whole_receipt_and_its_code_scans(browser, shop, width):
    receipt = shop.sign(Sale.of(BREAKFAST))
    with showing(
        browser, shop.as_html(receipt), width=width, height=700, device_scale_factor=2, is_mobile=True
    ) as page:
        assert not overflows(page) and page.evaluate(COLLISIONS) == []
        assert codes_in(Image.open(io.BytesIO(page.screenshot(full_page=True)))) == [receipt.code]
        assert " ".join(page.inner_text("body").split()) == (
            "Café Beispiel Musterplatz 1 1010 Wien UID ATU12345675"
            " 2 x Melange je 4,20 20 % 8,40 0,347 kg Käse je 12,90/kg 10 % 4,48"
            " 1 x Bauernbrot zum Mitnehmen 4,9 % 10,49 1 x Bier 19 % 5,95 1 x Rabatt 20 % -1,20 Summe EUR 28,12"
            " Satz Netto USt Brutto 20 % 6,00 1,20 7,20 19 % 5,00 0,95 5,95 10 % 4,07 0,41 4,48 4,9 % 10,00 0,49 10,49"
            " Beleg-Nr. 1 Datum 03.03.2025 08:00:00 Kassen-ID KÄSSE-1"
        )


@pytest.mark.parametrize(("times", "sheets"), [(1, 1), (8, 2)])
def test_it_prints_on_a_roll_and_the_printed_code_scans(browser, shop, tmp_path, times, sheets):
    receipt = shop.sign(Sale.of(BREAKFAST * times))
    with showing(browser, shop.as_html(receipt)) as page:
        pages = printed_pages(page, tmp_path)
    assert len(pages) == sheets and codes_in(pages[-1]) == [receipt.code]


def test_a_notice_is_printed_with_both_its_sides(browser, shop, tmp_path):
    with showing(browser, shop.as_html(shop.sign(Sale.of(BREAKFAST, kind="training")))) as page:
        printed_pages(page, tmp_path)
    subprocess.run(["pdftoppm", "-r", "1200", "-gray", "-H", "2400", "-singlefile", "receipt.pdf", "top"], check=True)
    ink = Image.open("top.pgm").point(lambda grey: 255 * (grey < 128))
    left, _, right, _ = ink.getbbox()
    # Just below the box's upper edge, which is the first thing to span the roll.
    below = ink.crop((left, 0, left + 1, ink.height)).getbbox()[1] + 25
    sides = re.findall(b"\xff+", ink.crop((left, below, right, below + 1)).tobytes())
    assert len(sides) == 2 and abs(len(sides[0]) - len(sides[1])) <= 2


@pytest.mark.parametrize("media", ["screen", "print"])
def test_rates_stay_in_one_column_beside_large_amounts(browser, shop, media):
    lines = [Line("Zimmer", rate=13, amount=amount) for amount in ("4.20", "1234.50", "-12345.50")]
    with showing(browser, shop.as_html(shop.sign(Sale.of(lines))), width=320) as page:
        page.emulate_media(media=media)
        edges = [rate.bounding_box()["x"] for rate in page.locator(".rate").all()]
        assert len(edges) == 3 and max(edges) - min(edges) < 0.5 and page.evaluate(COLLISIONS) == []


def test_awkward_texts_stay_text_and_break_no_layout(browser, shop, tmp_path):
    shop.set_business(AWKWARD[2], address="\n".join(AWKWARD[:1] + AWKWARD[2:5]))
    lines = [Line(text, rate=20, price="1.00", quantity=2, unit=text[:20]) for text in AWKWARD]
    lines.append(Line("Schloss", rate=10, amount="999999999999999.99"))
    receipt = shop.sign(Sale.of(lines, number='"><b>' + "9" * 195))
    with showing(browser, shop.as_html(receipt), width=320, device_scale_factor=2) as page:
        assert not overflows(page) and page.evaluate(COLLISIONS) == []
        assert page.locator("script, img, b").count() == 0 and page.locator("li").count() == len(lines)
        shown = page.locator("li bdi.text").all_inner_texts()
        assert shown[:3] == AWKWARD[:3] and page.inner_text("h1") == AWKWARD[2]
        assert not re.search("[\0-\x1f\u202e]", "".join(shown))
        assert codes_in(Image.open(io.BytesIO(page.locator(".code").screenshot()))) == [receipt.code]
        assert codes_in(printed_pages(page, tmp_path)[-1]) == [receipt.code]
