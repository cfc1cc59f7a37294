import json

import pytest
from PIL import Image, ImageFilter

from rksv import qr
from support import FIXTURES

KEYS = FIXTURES / "keys.json"
RECEIPTS = json.loads((FIXTURES / "receipts.json").read_text("utf-8"))["receipts"]
SALE = RECEIPTS[1]


@pytest.mark.parametrize(("field", "form"), [("code", "qr"), ("ocr", "ocr"), ("jws", "jws")])
def test_each_form_is_explained(cli, field, form):
    (facts,) = cli("inspect", SALE[field], "--keys", KEYS, "--json").lines
    assert (
        facts.items()
        >= {"form": form, "register": "CAFÉ-1", "number": "1", "total": "17.40", "signature": "valid"}.items()
    )
    assert facts["amounts"]["reduced1"] == "4.50"


def test_without_keys_nothing_counts_as_checked(cli):
    (facts,) = cli("inspect", SALE["code"], "--json").lines
    assert (facts["valid"], facts["signature"], facts["total"]) == (True, "unchecked", None)
    assert "outage" in cli("inspect", RECEIPTS[5]["ocr"]).stdout


@pytest.mark.parametrize(
    ("code", "words"),
    [
        (SALE["code"].replace("12,90", "2,90"), "signature is not valid"),
        (SALE["code"].replace("12,90", "13"), "'13'"),
        ("hello", "3 parts"),
    ],
)
def test_what_is_wrong_is_named(cli, code, words):
    assert words in cli("inspect", code, "--keys", KEYS, status=1).stdout


def test_a_text_file_and_a_photo_are_read(cli, tmp_path):
    (tmp_path / "code.txt").write_text(SALE["code"] + "\r\n", "utf-16")
    (tmp_path / "code.png").write_bytes(qr.png(SALE["code"]))
    with Image.open("code.png") as picture:
        picture.convert("L").rotate(17, expand=True, fillcolor=200).filter(ImageFilter.GaussianBlur(1)).save(
            "photo.jpg"
        )
    for name in ("code.txt", "photo.jpg"):
        assert cli("inspect", name, "--keys", KEYS, "--json").lines[0]["signature"] == "valid"


def test_a_picture_with_no_code_is_refused(cli, tmp_path):
    Image.new("L", (50, 50)).save("blank.png")
    (tmp_path / "broken.png").write_bytes(qr.png("x")[:40])
    for name, cause in (("blank.png", "no readable"), ("broken.png", "damaged"), ("absent.png", "no file")):
        assert cause in cli("inspect", name, status=2).stderr
