import json
import zipfile
from datetime import date, datetime, time
from pathlib import Path

import openpyxl
import pytest

from support import FIXTURES

CLEAN = [
    ("R-1", "sale", "2025-03-14T14:05:00", "1234.50", "4.00", "0.00"),
    ("Ä 2", "storno", "2025-03-14T14:06:00", "-3.60", "0.00", "0.00"),
    ("3", "training", "2025-04-03T09:00:00", "0.00", "0.00", "2.10"),
]
ENGLISH = """number,kind,time,normal,reduced1,special
R-1,sale,2025-03-14T14:05:00,1234.50,4.00,
Ä 2,storno,2025-03-14T14:06:00,-3.60,,
3,training,2025-04-03T09:00:00,,,2.10
"""
AUSTRIAN = """Tagesabschluss Café;;;;;;;;\r
Datum:;14.03.2025;;;;;;;\r
;;;;;;;;\r
 Belegnummer ;ART;Datum;Uhrzeit;Betrag-Satz-Normal;Betrag-Satz-Ermäßigt-1;4,9%;Summe;Notiz\r
R-1;Verkauf;14.03.2025;14:05;1.234,50;€ 4,00;;1.238,50 €;"zwei;\r\nZeilen"\r
\r
Ä 2;Stornobuchung;14.3.25;14:06:00;–3,6; -   € ;;-3,60;Total falsch\r
3;TRAINING;03.04.2025;9:00 Uhr;;;2,10;2,10;\r
Summe;;;;1.230,90;4,00;2,10;1.237,00;\r
Erstellt mit der Kassa\r
"""
AMERICAN = """sep=,
Number,Kind,Time,20 %,10%,19 % (EUR),Table
R-1,Sale,3/14/2025 2:05 PM,"1,234.50",4,,12
Ä 2,Storno,3/14/2025 2:06 PM,(3.60),,,7
="3",Training,4/3/2025 9:00 AM,,,EUR 2.1,7
,,,"1,230.90",4,,
"""
ZONED = (
    ENGLISH.replace("14:05:00", "13:05:00Z")
    .replace("T14:06:00", " 14:06:00.250+01:00")
    .replace("2025-04-03T09:00:00", "3 Apr 2025 09:00 CEST")
)
OBJECTS = [
    {"number": "R-1", "time": CLEAN[0][2], "normal": 1234.5, "reduced1": 4, "zero": None, "items": [{"a": 1}]},
    {"Number": "Ä 2", "kind": "storno", "time": CLEAN[1][2], "normal": "−3,60"},
    {"number": 3, "kind": "training", "time": CLEAN[2][2], "special": "2.10"},
]


@pytest.fixture(autouse=True)
def till(cli):
    cli("init", "K", "--at", "2025-01-01T00:00:00")


@pytest.fixture
def read(cli):
    def preview(content, *options, name="sales.csv"):
        if content is not None:
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        fields = ("number", "kind", "time", "normal", "reduced1", "special")
        return [
            tuple(line[each] for each in fields) for line in cli("sign", name, "--dry-run", "--json", *options).lines
        ]

    return preview


@pytest.fixture
def refusal(cli):
    def attempt(content, name="sales.csv"):
        if content is not None:
            Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        result = cli("sign", name, status=2)
        assert cli("status", "--json").lines[0]["receipts"] == 1
        return result.stderr

    return attempt


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        ENGLISH,
        AUSTRIAN,
        AMERICAN,
        ZONED,
        ENGLISH.replace(",", "\t"),
        ENGLISH.replace(",", " , "),
        ENGLISH.replace("\n", "\r"),
        ENGLISH.replace("\n", ",\n"),
    ],
    ids=["clean", "austrian", "american", "zoned", "tabs", "spaces", "mac", "trailing"],
)
def test_a_table_however_it_was_saved(read, text, encoding):
    assert read(text.encode(encoding)) == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [json.dumps(OBJECTS), json.dumps(OBJECTS, indent=2, ensure_ascii=False), "\r\n\r\n".join(map(json.dumps, OBJECTS))],
    ids=["compact", "indented", "lines"],
)
def test_json_however_it_was_saved(read, text, encoding):
    assert read(text.encode(encoding), name="sales.txt") == CLEAN


@pytest.mark.parametrize("name", ["libreoffice-de.csv", "libreoffice.xlsx"])
def test_files_that_libreoffice_wrote(read, name):
    assert read(None, name=FIXTURES / name) == CLEAN


def workbook(*rows, more_sheets=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for title, header in more_sheets:
        book.create_sheet(title).append(header)
    return book


def test_a_workbook_with_typed_cells(read):
    book = workbook(
        ["Kassa März"],
        [],
        ["Belegnummer", "Art", "Datum", "Uhrzeit", 0.2, 0.1, 0.049],
        ["R-1", None, date(2025, 3, 14), time(14, 5), 1234.5, 4],
        ["Ä 2", "storno", datetime(2025, 3, 14), time(14, 5, 59, 999000), -1.2 * 3],
        [3, "training", "03.04.2025", "9:00", None, None, 0.7 * 3],
        more_sheets=[("Notes", ["nothing here"])],
    )
    for cell in book.active[3][4:]:
        cell.number_format = "0.0%"
    book.save("sales.xlsx")
    assert read(None, name="sales.xlsx") == CLEAN


def test_workbooks_that_cannot_be_read_safely(read, refusal):
    workbook(["normal", "zero"], [1, "=A2*2"]).save("formula.xlsx")
    assert "cell B2: the formula has no stored result" in refusal(None, "formula.xlsx")
    workbook(["normal"], [1], more_sheets=[("April", ["normal"])]).save("two.xlsx")
    assert "Sheet, April" in refusal(None, "two.xlsx")
    assert len(read(None, "--sheet", "Sheet", name="two.xlsx")) == 1
    workbook(["normal"], [1.005]).save("fraction.xlsx")
    assert "fraction of a cent" in refusal(None, "fraction.xlsx")
    with zipfile.ZipFile("other.ods", "w") as archive:
        archive.writestr("mimetype", "x")
    assert "save it as xlsx or CSV" in refusal(None, "other.ods")


@pytest.mark.parametrize(
    ("text", "amounts"),
    [
        ("normal\n1.234\n2,50\n", ["1234.00", "2.50"]),
        ("normal\n1,234\n2.50\n", ["1234.00", "2.50"]),
        ("normal\n1,230\n2,5\n", ["1.23", "2.50"]),
        (
            "normal\n1 234,5\n1'000.00\n4,-\n7,50-\n,5\n1.000.000\n",
            ["1234.50", "1000.00", "4.00", "-7.50", "0.50", "1000000.00"],
        ),
        ("kind,normal\nsale,1.00\nsale,2.00\nsale,3.00\n", ["1.00", "2.00", "3.00"]),
        ("normal\n1.234500E+03\n", ["1234.50"]),
        ("reference;normal\na;1\nb;2\n# 4;4\n# done;\n-----\n", ["1.00", "2.00", "4.00"]),
        ("normal\n5.00\n5.00\n", ["5.00", "5.00"]),
        ("normal,note\n5.00,x\n5.00,Totally new\n", ["5.00", "5.00"]),
    ],
)
def test_amounts_and_what_the_rest_of_the_file_says_about_them(read, text, amounts):
    assert [row[3] for row in read(text)] == amounts


@pytest.mark.parametrize(("other", "first"), [("13/04/2025", "2025-04-03"), ("04/13/2025", "2025-03-04")])
def test_another_row_settles_day_and_month(read, other, first):
    assert read(f"time;normal\n03/04/2025 10:00;1\n{other} 10:00;1\n")[0][2] == f"{first}T10:00:00"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("normal\n1.234\n", "row 2, column 'normal': '1.234' could mean thousands"),
        ("normal\n1.234\n1,5\n1.5\n", "row 2, column 'normal': '1.234' could mean thousands"),
        ("normal\n1.234\n1.50\n", "row 2, column 'normal': '1.234' has a fraction of a cent"),
        ("normal\n12.34.56\n", "odd places"),
        ("normal\n$4.00\n", "not an amount in euros"),
        ("normal\n1,23E+03\n", "may have been rounded"),
        ("number,normal\nÄ,1\n".encode() + b"\xe4,2\n", "damaged at line 3"),
        ('[\n{"number": "Ä", "normal": 1},\n'.encode() + b'"\xe4"]', "damaged at line 3"),
        ("time,normal\n03/04/2026 10:00,1\n", "row 2, column 'time': '03/04/2026 10:00' could be day/month"),
        ("Datum;normal\n14.03.2025;1\n", "no time of day"),
        ("Uhrzeit;normal\n14:05;1\n", "no date"),
        ("time;normal\n30.02.2025 10:00;1\n", "not a date and time"),
        ("time;normal\n4.3.2025 9:00;1\n5.3.2025 9:00;1\n3.3.2025 9:00;1\n", "row 4: the time 2025-03-03T09:00:00 is"),
        ("normal;Trinkgeld\n1;0,50\n", "--ignore-column 'Trinkgeld'"),
        ("normal;USt 20 %\n5;1\n", "is not the tax of 20 %"),
        ("normal;\n6;1,00\n", "'#2' holds amounts"),
        ("normal;zero;total\n1;2;4\n", "column 'total': the total is 4,00, but the row's amounts add up to 3,00"),
        ("number;normal\n1;1\n2;2\nSumme;4\n", "row 4: it looks like a totals row"),
        ("normal;zero\n1;2\n3;4\n4;6\n", "row 4: it is the sum of the rows above"),
        ("reference;normal\na;1\nb;2\n;3\n", "row 4: it is the sum of the rows above"),
        ("normal\n12,50 Euro in bar\n", "not an amount"),
        ("normal,zero\n12,50,\n", "unquoted comma"),
        ("normal;zero\n1;2;3\n", "3 cells"),
        ('normal,note\n1,"open\n2,x\n', "row 2: a quotation mark is never closed"),
        ("number;normal\n17;\n", "no amount"),
        ("number;normal\n1,23457E+11;1\n", "rounded by a spreadsheet"),
        ("normal;20 %\n1;1\n", "mean the same"),
        ("amount\n1\n", "no header row"),
        ("", "empty"),
        ("normal\n" + "1" * 2**20 + "1\n", "longer than 1 MiB"),
        ('{"normal": 1}\n{"normal": 1,}\n', "line 2: it is not valid JSON"),
        ('{"normal": 1, "normal": 2}', "mean the same"),
        ('[{"normal": 1}, {"normal": 0.30000000000000004}]', "item 2, column 'normal'"),
        ('[{"normal": 1, "nromal": "2.00"}]', "'nromal' holds amounts"),
        ('[{"normal": true}]', "text or a number"),
        ('[{"normal": NaN}]', "not valid JSON"),
        ('[{"normal": 1}, {"norm', "cut off"),
        (b"\xd0\xcf\x11\xe0....", "save it as xlsx or CSV"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_what_is_ambiguous_or_wrong_is_named_and_nothing_is_signed(refusal, text, message):
    assert message in refusal(text)


def test_every_bad_row_is_named(refusal):
    lines = refusal("kind,number,normal\nsale,1,1.00\nswap,2,x\nsale,1,2.00\nsale,a_b,1.00\n").splitlines()
    places = [line.split(", ")[1][:5] for line in lines if line.startswith("sales.csv, ")]
    assert sorted(places) == ["row 3", "row 3", "row 4", "row 5"]
    assert lines[-1] == "error: 4 problems; nothing was signed"


def test_harmless_columns_give_one_quiet_line(cli, tmp_path):
    (tmp_path / "sales.csv").write_text("normal;Kellner;Tisch;Trinkgeld\n1;Anna;4;0,50\n")
    result = cli("sign", "sales.csv", "--ignore-column", "trinkgeld", "--json")
    assert result.stderr.startswith("Not signed, and holding no money: 'Kellner', 'Tisch'.\n")
    assert "warning" not in result.stderr and "_1,00_0,00_0,00_0,00_0,00_" in result.lines[-1]["code"]


def test_a_dry_run_explains_the_file_in_80_columns_and_signs_nothing(cli, tmp_path):
    (tmp_path / "sales.csv").write_text(AUSTRIAN.replace("R-1", "R-1" * 30), "utf-8")
    shown = cli("sign", "sales.csv", "--dry-run", "--qr-dir", "qr").stdout
    assert max(map(len, shown.splitlines())) <= 80
    words = " ".join(shown.split())
    assert "'Betrag-Satz-Ermäßigt-1' gross at 10 %" in words and "'Notiz' not read" in words
    assert "Row 10 is not signed: the total of 3 sales above." in words
    assert "1238,50 1234,50 at 20 % 4,00 at 10 %" in words
    assert words.endswith("20 % 1230,90 10 % 4,00 together 1234,90")
    assert cli("status", "--json").lines[0]["receipts"] == 1 and not (tmp_path / "qr").exists()


def test_a_refusal_explains_the_file_too(refusal):
    words = " ".join(refusal("Nr;20%;Trinkgeld\n1;4,20;0,50\nSumme;4,20;0,50\n").split())
    assert "'Nr' number '20%' gross at 20 % 'Trinkgeld' not read Row 3 is not signed: the total of 1 sale" in words


def test_a_run_shows_a_bar_at_a_terminal_and_ends_with_its_totals(cli, tmp_path, monkeypatch):
    (tmp_path / "sales.csv").write_text("Nr;Text;Satz;Betrag\n1;Tee;19;3,00\n1;Brot;4,9;2,00\n2;Tee;19;3,00\n")
    monkeypatch.setattr("click._termui_impl.isatty", lambda _: True)
    monkeypatch.setattr("rksv.cli.windows.is_terminal", lambda _: True)
    words = " ".join(cli("sign", "sales.csv").stderr.split())
    assert "####] 2/2" in words and words.endswith("19 % 6,00 4,9 % 2,00 together 8,00")


def test_running_a_file_again_resumes_it_unless_told_otherwise(cli, tmp_path):
    def sales(*options):
        result = cli("sign", "sales.csv", "--json", *options)
        return [(line["number"], line["replayed"]) for line in result.lines if line["kind"] == "sale"], result.stderr

    (tmp_path / "sales.csv").write_text("normal\n1.50\n1.50\n")
    assert sales()[0] == [("1", False), ("2", False)]
    (tmp_path / "sales.csv").write_text("Normal\r\n1,5\r\n1,5\r\n", "utf-16")
    receipts, summary = sales()
    assert receipts == [("1", True), ("2", True)] and "--again" in summary
    assert sales("--again")[0] == [("3", False), ("4", False)]
    assert sales()[0] == [("3", True), ("4", True)]
