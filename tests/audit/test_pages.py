"""The report and the FinanzOnline sheet."""

import hashlib
import re
import subprocess
from datetime import datetime
from pathlib import Path

import pytest
from lxml import html

from rksv import InputError, Register, Sale, finanzonline
from rksv.audit.report import WARNINGS
from rksv.signers import SoftwareSigner
from support import ROOT, VIENNA
from support.browser import chromium, overflows, showing
from support.forge import Key, Till


def shop():
    till = Till(time="2024-11-04T08:00:00").add(120000, 4500).add(time="2024-11-30T22:00:00")
    till.add(250000, time="2024-12-05T10:00:00").add(-1250, kind="storno").add(time="2025-01-02T08:00:00")
    return till.add(99000, 30000, signed=False).add(time="2025-01-06T08:00:00").add(100, number="W" * 200, total=7)


def rows(page, table):
    return [[cell.text_content() for cell in row] for row in page.xpath(f"//*[@id='{table}']//tr[td]")]


@pytest.fixture
def report(cli, tmp_path):
    def page(till, *options, status=0):
        till.save(tmp_path)
        cli("verify", "dep.json", "--keys", "keys.json", "--html", "report.html", *options, status=status)
        return html.parse("report.html").getroot()

    return page


def test_the_report_has_what_an_adviser_files(report):
    today = datetime.now(VIENNA)
    page, export = report(shop(), status=1), Path("dep.json").read_bytes()
    text = page.body.text_content()
    assert page.get("lang") == "de" and "Nicht gültig" in text and not page.xpath("//*[@id='test']")
    assert "Normal 20\xa0%" in text and "\\" not in text
    assert re.search(f"Geprüft am ({today:%d.%m.%Y}|{datetime.now(VIENNA):%d.%m.%Y})", text)
    assert rows(page, "files")[0][:2] == ["dep.json", hashlib.sha256(export).hexdigest()]
    assert (
        "CN=3a5f01c7" in text and "01.01.2016 bis 01.01.2021" in text and hashlib.sha256(Key().der).hexdigest() in text
    )
    assert rows(page, "milestones") == [
        ["Startbeleg", "", "1", "04.11.2024 08:00:00", "ja", "1", "0,00"],
        ["Monatsbeleg", "2024-11", "3", "30.11.2024 22:00:00", "ja", "3", "1.245,00"],
        ["Jahresbeleg", "2024", "6", "02.01.2025 08:00:00", "ja", "6", "3.732,50"],
    ]
    assert rows(page, "stornos") == [["5", "05.12.2024 10:00:07", "5", "-12,50"], ["1 Stornobeleg", "-12,50"]]
    for code in ("counter", "outage-long"):
        assert re.search(r"Was das bedeutet: \w.*Was zu tun ist: \w", page.get_element_by_id(code).text_content(), re.S)


def test_english_is_given_on_request(report):
    page = report(shop(), "--language", "en", status=1)
    text = page.body.text_content()
    assert page.get("lang") == "en" and "Not valid" in text and "What to do: First compare the AES key" in text
    assert not re.search("[äöüß]|Beleg", text)


def test_every_code_is_explained():
    auditing = ROOT / "rksv/register/auditing.py"
    source = "".join(path.read_text("utf-8") for path in (*ROOT.glob("rksv/audit/*.py"), auditing))
    codes = {*re.findall(r'(?:\bfind|findings\.add)\(\s*"([a-z-]+)"', source), "format", *WARNINGS}
    explained = re.findall(
        r'^  "([a-z-]+)":', (ROOT / "rksv/render/templates/audit-findings.html").read_text("utf-8"), re.M
    )
    assert codes == set(explained)


def test_only_a_sound_chain_with_a_real_key_is_green(report, cli, clock):
    assert report(Till().sell(1)).xpath("//*[contains(@class, 'good')]/strong/text()") == ["Gültig"]
    with Register.create("rksv.db", "K", clock=clock) as register:
        clock.advance(days=40)
        register.sign(Sale(normal="1"))
        register.export("dep.json", keys="keys.json")
    for arguments in ([], ["dep.json", "--keys", "keys.json"]):
        cli("verify", *arguments, "--html", "report.html")
        page = html.parse("report.html").getroot()
        assert "Testschlüssel" in page.find(".//h1").getnext().text_content()
        assert not page.xpath("//*[contains(@class, 'good')]")
        assert [row[:2] for row in rows(page, "milestones")] == [["Startbeleg", ""], ["Monatsbeleg", "2025-03"]]


def test_the_sheet_says_which_serial_to_type(register):
    for language, words in (("de", "die hexadezimale und wählen Sie"), ("en", "Type the hexadecimal one")):
        finanzonline.sheet(register, "sheet.html", language=language)
        assert words in html.parse("sheet.html").getroot().get_element_by_id("serial").text
    with pytest.raises(InputError, match="'de' or 'en'"):
        finanzonline.sheet(register, "sheet.html", language="fr")


def test_both_pages_fit_a_phone_and_a4(report):
    report(shop(), status=1)
    for name, signer in (("open", SoftwareSigner), ("closed", lambda: SoftwareSigner(key_id="U:ATU12345678-K1"))):
        with Register.create(f"{name}.db", "W" * 50, signer=signer()) as register:
            finanzonline.sheet(register, f"{name}.html")
    with chromium() as browser:
        for name in ("report", "open", "closed"):
            with showing(browser, Path(f"{name}.html").read_bytes(), width=390) as page:
                assert not overflows(page)
                page.set_viewport_size({"width": 680, "height": 900})  # A4 within its margins
                page.emulate_media(media="print")
                assert not overflows(page)
                page.pdf(path=f"{name}.pdf", prefer_css_page_size=True)
            facts = subprocess.check_output(["pdfinfo", f"{name}.pdf"], text=True)
            assert "(A4)" in facts and (name == "report" or re.search(r"Pages: +1\n", facts))
