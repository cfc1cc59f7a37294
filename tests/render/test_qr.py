import json
import shutil
import subprocess
import sys
from types import SimpleNamespace

import pytest
from PIL import Image

from rksv import InputError, qr
from rksv.render import qr as rendering
from support import FIXTURES

WITH_UMLAUT = json.loads((FIXTURES / "receipts.json").read_text("utf-8"))["receipts"][3]["code"]
PLAIN = WITH_UMLAUT.replace("É", "E").replace("ü", "u")


def tool(name):
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def zbar(path):
    # QR alone: now and then zbar also sees a Codabar among the modules.
    options = ["-q", "--raw", "--oneshot", "-Sdisable", "-Sqrcode.enable", "-Sbinary"]
    return subprocess.run([tool("zbarimg"), *options, path], capture_output=True).stdout.decode()


def draw(rows, path):
    picture = Image.new("L", (len(rows[0]), len(rows)))
    picture.putdata([0 if dark else 255 for row in rows for dark in row])
    picture.resize((picture.width * 4, picture.height * 4), Image.Resampling.NEAREST).save(path)


@pytest.mark.parametrize(("code", "fast"), [(PLAIN, True), (PLAIN, False), (WITH_UMLAUT, True)])
def test_an_independent_reader_decodes_every_form(tmp_path, monkeypatch, code, fast):
    if not fast:
        monkeypatch.setattr(rendering, "_fast_encoder", lambda: rendering._with_qrcode)
    (tmp_path / "png.png").write_bytes(qr.png(code, scale=3))
    subprocess.run([tool("rsvg-convert"), "-w", "400", "-o", "svg.png"], input=qr.svg(code).encode(), check=True)
    draw(qr.matrix(code), "matrix.png")
    for name, invert in (("text.png", False), ("inverted.png", True)):
        lines = qr.text(code, invert=invert).split("\n")
        draw([[(char in half) != invert for char in line] for line in lines for half in ("▀█", "▄█")], name)
    assert {zbar(path) for path in tmp_path.glob("*.png")} == {code}


def test_a_zxing_without_the_newer_writer_is_passed_over(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "zxingcpp", SimpleNamespace())
    monkeypatch.setattr(rendering, "_fast_encoder", rendering._fast_encoder.__wrapped__)
    (tmp_path / "code.png").write_bytes(qr.png(PLAIN))
    assert zbar(tmp_path / "code.png") == PLAIN


def test_the_quiet_zone_can_be_left_to_the_printer():
    bare = qr.matrix(PLAIN, border=0)
    assert len(qr.matrix(PLAIN)) == len(bare) + 8
    assert bare[0][:8] == [True] * 7 + [False]


@pytest.mark.parametrize("arguments", [{"code": ""}, {"code": b"x"}, {"code": "x" * 3000}, {"code": "x", "scale": 0}])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(InputError):
        qr.png(**arguments)


def test_numbers_stay_inside_the_folder_and_never_share_a_file(cli, tmp_path):
    numbers = ["../evil", "/abs", "..", "a/b", "a\\b", "a-b", "A-B", "CON", "ü", "u\u0308", "x" * 200, "C:x", "7", "7."]
    cli("init", "K")
    lines = cli(
        "sign",
        "-",
        "--json",
        "--qr-dir",
        "out/qr",
        input="".join(json.dumps({"number": n, "normal": "1"}) + "\n" for n in numbers),
    ).lines
    pictures = list(tmp_path.rglob("*.png"))
    assert {path.parent for path in pictures} == {tmp_path / "out" / "qr"}
    assert len({path.name.casefold() for path in pictures}) == len(numbers)
    assert not (tmp_path / "out/qr/CON.png").exists()
    assert {zbar(path) for path in pictures} == {line["code"] for line in lines}
    assert zbar("out/qr/7.png") == lines[-2]["code"]
