"""What rows and columns are taken for, and the flags that settle doubt."""

import json
import shlex
from pathlib import Path

import openpyxl
import pytest


@pytest.fixture(autouse=True)
def till(cli):
    cli("init", "K", "--at", "2025-01-01T00:00:00")


@pytest.fixture
def dry_run(cli):
    def run(content, flags="", status=0):
        content = json.dumps(content) if isinstance(content, dict | list) else content
        Path("sales.txt").write_bytes(content if isinstance(content, bytes) else content.replace("|", "\n").encode())
        return cli("sign", "sales.txt", "--dry-run", "--json", *shlex.split(flags), status=status)

    return run


def totals(result):
    return " ".join(line["total"] for line in result.lines)


def short(value):
    return ascii(str(value)[:40])


@pytest.mark.parametrize(
    ("text", "sales"),
    [
        ("Nr;20%;10%|1;4,20;|2;;2,20|Kassa Ende;4,20;2,20|MwSt;0,70;0,20", "4.20 2.20"),
        ("Nr;20%;10%|;4,20;2,20|11;4,20;|12;;2,20", "4.20 2.20"),
        ("Nr;20%|1;1,00|2;2,00|Montag;3,00|3;4,00|4;5,00|Dienstag;9,00|Woche;12,00", "1.00 2.00 4.00 5.00"),
        ("Nr;20%|1;4,80|2;2,20|3;3,00|Summe;10,00|Lade;7,00|Terminal;3,00", "4.80 2.20 3.00"),
        ("Datum;20%|1.3.25 8:00;1,00|1.3.25 9:00;2,00|1.3.25 10:00;3,00|1.3.25;6,00", "1.00 2.00 3.00"),
        ("Nr;Text;20%|1;Summe;4,20|2;Total;4,20|3;Tageslosung;8,40", "4.20 4.20 8.40"),
        ("Nr;Text;20%;10%|1;;4,20;2,20|;Melange;4,20;|;Kipferl;;2,20|2;Tee;3,00;", "6.40 3.00"),
        ("Nr;Text;Satz;Betrag|1;Tee;20;3,00|1;Saft;20;2,00|1;Summe;;5,00|2;Tee;20;3,00|;Gesamt;;8,00", "5.00 3.00"),
        ("Nr;Text;USt %;Netto;USt|1;Tee;20;2,50;0,50|1;Brot;10;2,00;0,20", "5.20"),
        ("Bon;Artikel;Menge;Preis;MwSt|7;Tee;2;3,00;20%|7;Rabatt;1;-1,00;20%|8;Tee;-1;3,00;20%", "5.00 -3.00"),
        ("Bon;Artikel;Menge;Preis;Gesamt;MwSt|7;Käse;0,347 kg;12,90;4,48;10%", "4.48"),
        ("Artikel;Menge;Preis;Satz|Melange;1;4,20;20|Tee;1;3,00;20|Summe;2;7,20;", "4.20 3.00"),
        ("Referenz;20%|Maier;4,20|Berger;3,00|Huber;7,20", "4.20 3.00 7.20"),
        ("Nr;Text;Satz;Betrag|1;Melange;20;4,20|1;Tee;20;3,00|1;Toast;20;7,20", "14.40"),
        ({"meta": {"per_page": 50, "total": 1}, "data": [{"order_id": "a", "normal": "4.20"}]}, "4.20"),
        ([{"total": 12, "tax": "1.38", "lines": [{"text": "Rose", "price": 12, "rate": 13}]}], "12.00"),
        ([{"order_id": "A", "lines": [{"text": "Rose", "count": 3, "price": 12, "rate": 13}]}], "36.00"),
        ("Nr;Text;Betrag;Satz|7;Rose;7,50;13|7;Vase;14,90;20|7;Summe;22,40;0", "22.40"),
        ("Nr;Art;Text;Betrag;Satz|1;Verkauf;a;5,00;20|1;Verkauf;b;3,00;20|1;Storno;b;-3,00;20", "5.00"),
        ("Nr;20%;Gruppe;Art.Nr.;Status|1;12,00;Trainingshosen;10.22;bezahlt|2;8,00;Saft;11.05;ok", "12.00 8.00"),
        ("Text;20%|Tee;3,00|Tee;3,00|Tee;3,00|Tee;3,00", "3.00 3.00 3.00 3.00"),
        ("Nr;Art;20%|1;Verkauf;-5,00|2;Storno;5,00|3;Rückerstattung;-1,00", "-5.00 5.00 -1.00"),
        ("Nr;Storno;20%|1;nein;5,00|2;ja;-5,00", "5.00 -5.00"),
        ("Datum;Art;20%|2.3.25 9:00;Storno;5,00|2.3.25 8:00;Verkauf;-5,00", "-5.00 5.00"),
        ("Nr;Datum;20%|1;45717,5;1,00|2;45717,75;2,00", "1.00 2.00"),
        ({"day": "2025-03-01", "count": 2, "total": "3.00", "sales": [{"normal": 1}, {"normal": 2.0}]}, "1.00 2.00"),
        ({"data": {"receipts": [{"id": 7, "items": [{"name": "Tee", "vat_rate": 20, "price": "3.00"}]}]}}, "3.00"),
    ],
    ids=short,
)
def test_what_is_certain_is_signed(dry_run, text, sales):
    assert totals(dry_run(text)) == sales


@pytest.mark.parametrize(
    ("text", "cause", "flags", "sales"),
    [
        ("20%|1,00|2,00|3,00", "row 4: it is the sum", "--confirm-row 4", "1.00 2.00 3.00"),
        ("20%|1,00|2,00|3,00", "--skip-row 4", "--skip-row 4", "1.00 2.00"),
        ("Nr;20%|1;1,00|2;2,00|;7,00", "row 4: it lacks the number", "--confirm-row 4", "1.00 2.00 7.00"),
        ("Nr;20%|1;1,00|2;2,00|Summe;4,00", "one may be missing", "--skip-row 4", "1.00 2.00"),
        ("Nr;20%|1;1,00|2;2,00|1;1,00", "row 4: it repeats the number '1' of row 2", "--skip-row 4", "1.00 2.00"),
        ("Nr;20%|7;1,00|8;2,00|007;4,00", "row 4: it repeats the number '7' of row 2", "--skip-row 4", "1.00 2.00"),
        ("Nr;Ref;20%|1;a1;1,00|2;b2;2,00|3;a1;4,00", "repeats the reference 'a1'", "--skip-row 4", "1.00 2.00"),
        ("Text;20%;10%|Menü;2,00;2,20|Ende;2,00;2,20", "row 3: it is the sum", "--skip-row 3", "4.20"),
        (
            "Nr;Text;Satz;Betrag|1;Bon 1;20;5,00|;Saft;20;2,00|;Tee;20;3,00",
            "may be its total",
            "--skip-row 2",
            "2.00 3.00",
        ),
        ("Nr;Text;Betrag;Satz|7;Rose;7,50;13|7;Vase;2,50;20|7;Lade;10,00;0", "row 4", "--skip-row 4", "10.00"),
        ("Nr;Text;Betrag;Satz|7;Rose;7,50;13|7;Lade;-5,00;0|7;POS;-2,50;0", "row 3", "--skip-row 3-4", "7.50"),
        ("Nr;Text;Betrag;Satz|7;Menü;12,90;10|;Suppe;3,90;10|;Braten;9,00;10", "row 2", "--skip-row 3-4", "12.90"),
        ("Nr;20%|101;1,00|102;2,00|103;4,00|3;7,00", "row 5: it is the sum", "--skip-row 5", "1.00 2.00 4.00"),
        ("Nr;20%|B101;1,00|B102;2,00|Z17;3,00", "row 4: it is the sum", "--skip-row 4", "1.00 2.00"),
        ("Nr;Zeit;Text;20%|1;1.3.25 9:00;a;1|2;1.3.25 9:10;b;2|2;;Belege;3", "row 4", "--skip-row 4", "1.00 2.00"),
        ("Text;20%|a;5,00|b;2,00|c;4,00|Lade;7,50|POS;3,50", "--skip-row 5-6", "--skip-row 5-6", "5.00 2.00 4.00"),
        ("Text;20%|a;5,00|b;2,00|c;4,00|Kassasturz;11,10", "nearly the sum", "--skip-row 5", "5.00 2.00 4.00"),
        ("Nr;Text;Gäste;Preis;Satz|7;Menü;3;12,00;10", "'Gäste=quantity'", "--column Gäste=quantity", "36.00"),
        ("Nr;Text;Nächte;Preis;Satz|7;Bett;3;12,00;10", "'Nächte=quantity'", "--column Nächte=quantity", "36.00"),
        ("Nr;Text;Gewicht;Preis;Satz|7;Käse;1,5 kg;24;10", "=quantity", "--column Gewicht=quantity", "36.00"),
        ("Nr;Text;Menge;Preis;Satz;Aktion|7;Rose;1;10;13;-10%", "a discount", "--ignore-column Aktion", "10.00"),
        ("Nr;Testbon;20%|1;;1,00|2;x;5,00", "--skip-row 3", "--skip-row 3", "1.00"),
        ("Nr;Gültig;20%|1;ja;1,00|2;nein;5,00|3;nein;5,00", "--skip-row 3,4", "--skip-row 3,4", "1.00"),
        ("Nr;Status;20%|1;completed;1,00|2;declined;5,00", "--skip-row 3", "--skip-row 3", "1.00"),
        ("Nr;S/H;20%|1;H;1,00|2;S;5,00", "--skip-row 3", "--skip-row 3", "1.00"),
        ("Nr;Modus;20%|1;Echt;1,00|2;Schulung;5,00", "'Modus=kind'", "--column Modus=kind", "1.00 5.00"),
        ("Nr;Art;20%|1;Verkauf;1,00|2;Abschluss;1,00", "--skip-row 3", "--skip-row 3", "1.00"),
        ("Nr;20%;Whg|1;12,00;Kč|2;8,00;", "receipts are in euros", "--skip-row 2", "8.00"),
        ("All amounts before tax|Nr;20%|1;10", "may not be gross", "--skip-row 1", "10.00"),
        ([{"normal": 1}, {"normal": 2, "meta": {"training": True}}], "no plain sale", "--skip-row 2", "1.00"),
        ([{"kind": "refund", "normal": 1}], "raises turnover", "--positive-stornos negate", "-1.00"),
        ({"unit": "cents", "sales": [{"normal": 1}]}, "beside the list", "--ignore-column unit", "1.00"),
        ({"tax_included": False, "sales": [{"normal": 1}]}, "beside the list", "--ignore-column tax_included", "1.00"),
        ("Nr;Stück;20%\n1;1;2,20\n".encode("cp850"), "--encoding cp850", "--encoding cp850", "2.20"),
        ("Nr;20%|1;1,00|1;1,00", "row 3: it repeats the key", "--confirm-row 3", "2.00"),
        ("Nr;Art;20%|1;Storno;5,00", "--positive-stornos", "--positive-stornos negate", "-5.00"),
        ("Nr;Art;20%|1;Storno;5,00", "raises turnover by 5,00", "--positive-stornos keep", "5.00"),
        ("Nr;Art;Text;Satz;Preis|1;Retoure;Tee;20;3,00", "raises turnover", "--positive-stornos negate", "-3.00"),
        ("Nr;Modus;20%|1;Verkauf;5,00|2;Storno;-1,00", "--column 'Modus=kind'", "--column Modus=kind", "5.00 -1.00"),
        ("Nr;20%;Wein 13%|1;1,00;12", "has a VAT rate in its header", "--column 'Wein 13%=amount'", "13.00"),
        ("Nr;20%;Speisen|1;1,00;2,00", "--column 'Speisen=20%'", "--column Speisen=10%", "3.00"),
        ("Nr;20%;Währung|1;1,00;EUR|2;2,00;CHF", "receipts are in euros", "--skip-row 3", "1.00"),
        ("Nr;20%|1;1,00|Dazu 12,50 in bar", "row 3: it is no sale, but holds an amount", "--skip-row 3", "1.00"),
        ("Vortag 99,00|Nr;20%|1;1,00", "row 1: it stands above the header", "--skip-row 1", "1.00"),
        (";Netto|Nr;20%|1;1,00", "may not be gross", "--skip-row 1", "1.00"),
        ("Nr;Wert|1;1,00", "no header row", "--column Wert=normal", "1.00"),
        ("Nr;Ermäßigt 1\r1;2,20\r".encode("mac-roman"), "Mac Roman", "--encoding mac-roman", "2.20"),
        ("Nr;20%;Ermäßigt 1\n1;1;2,20\n".encode("cp850"), "CP850", "--encoding cp850", "3.20"),
        ({"tips": "2.00", "sales": [{"normal": 1}]}, "beside the list", "--ignore-column tips", "1.00"),
        ({"training": True, "sales": [{"normal": 1}]}, "beside the list", "--ignore-column training", "1.00"),
    ],
    ids=short,
)
def test_what_is_doubtful_is_refused_until_a_flag_settles_it(dry_run, text, cause, flags, sales):
    assert cause in dry_run(text, status=2).stderr
    assert totals(dry_run(text, flags)) == sales


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Nr;Text;Satz;Betrag;Bonsumme|1;Tee;20;3,00;9,00|1;Saft;20;2,00;", "the receipt's rows add up to 5,00"),
        ("Nr;Text;Satz;Betrag|1;Tee;21;3,00", "Austria has no VAT rate '21'"),
        ("Nr;Text;Satz;Betrag|1;Tee;20;3,00|1;Saft;;2,00", "row 3: it has no VAT rate"),
        ("Nr;Text;Satz;Betrag|1;Tee;20;3,00|1;Saft;;3,00", "row 3: it has no VAT rate"),
        ("Nr;Text;Satz;Betrag|1;Tee;20;3,00|;Saft;;3,00", "no VAT rate"),
        ("Nr;Text;Satz;Menge;Preis|1;Tee;20;1;3|1;Eis;20;1;2|1;Saft;;2;5", "row 4: it has no VAT rate"),
        ([{"total": 13, "lines": [{"text": "Rose", "price": 12, "rate": 13}]}], "the total is 13,00"),
        ({"sales": [{"normal": 1}], "refunds": [{"normal": -5}]}, "a second list of sales"),
        ("Nr;Text;Satz;Netto|1;Tee;20;2,50", "needs a gross amount, or both net and tax"),
        ("Nr;Text;Satz;Menge;Preis|1;Käse;10;0,347;12,90", "no whole number of cents"),
        ("Nr;Text;Satz;Preis;Rabatt|1;Tee;20;3,00;1,00", "discount"),
        ("Nr;20%;Umsatz Speisen|1;1,00;2,00", "'Umsatz Speisen' holds amounts"),
        ("Nr;20%;Speisen|1;1,00;|2;;2,00", "'Speisen' holds amounts"),
    ],
    ids=short,
)
def test_what_is_wrong_is_named_without_advice_to_ignore_turnover(dry_run, text, cause):
    said = dry_run(text, status=2).stderr
    assert cause in said and "--ignore-column" not in said


@pytest.mark.parametrize(
    "flags", ["--column Wert", "--column Nix=amount", "--column Nr=bunt", "--skip-row 9-3", "--encoding x"]
)
def test_a_flag_that_makes_no_sense_is_refused(dry_run, flags):
    assert flags.split()[1].split("=")[-1 if "bunt" in flags else 0] in dry_run("Nr;20%|1;1,00", flags, status=2).stderr


def test_a_balance_that_counts_a_skipped_row_is_doubtful(dry_run):
    text = "Text;20%|Übertrag Vortag;310,00|a;12,40|b;7,30|Stand;329,70"
    assert "row 5" in dry_run(text, "--skip-row 2", status=2).stderr
    assert totals(dry_run(text, "--skip-row 2,5")) == "12.40 7.30"


def test_another_sheet_with_money_must_be_left_out_by_name(cli):
    book = openpyxl.Workbook()
    for sheet, header in ((book.active, "20%"), (book.create_sheet("Abend"), "Getränke")):
        sheet.append(["Nr", header])
        sheet.append([1, 10.5])
    book.save("sales.xlsx")
    assert "'Abend'" in cli("sign", "sales.xlsx", status=2).stderr
    assert totals(cli("sign", "sales.xlsx", "--sheet", "Sheet", "--dry-run", "--json")) == "10.50"


@pytest.mark.parametrize(
    ("text", "flags", "sales"),
    [
        (
            "Account,Date,Time,Type,Transaction ID,Receipt Number,Payment Method,Quantity,Description,Currency,"
            "Price (Gross),Price (Net),Tax,Tax rate,Transaction refunded"
            "|a@example.com,17.04.25,12:32,Sales,TEAAXAGDE,S20250000303,Card,2,Melange,EUR,8.40,7.00,1.40,20%,"
            "|a@example.com,17.04.25,12:32,Sales,TEAAXAGDE,S20250000303,Card,1,Kipferl,EUR,2.20,2.00,0.20,10%,",
            "",
            "10.60",
        ),
        (
            "Order Ref,Date,Total,Product,Quantity,Unit Price,Taxes,Subtotal w/o Tax,Subtotal with Tax"
            "|Shop/0001,2025-03-01 08:05:00,10.60,Melange,2,4.20,20%,7.00,8.40|,,,Kipferl,1,2.20,10%,2.00,2.20",
            "",
            "10.60",
        ),
        (
            "Order code,Order total,Status,Email,Gross at 20.00 % tax,Net at 20.00 % tax,Tax value at 20.00 % tax,"
            "Gross at 13.00 % tax,Net at 13.00 % tax,Tax value at 13.00 % tax"
            "|AB3CD,23.30,paid,a@example.com,12.00,10.00,2.00,11.30,10.00,1.30"
            "|XYZKQ,11.30,paid,b@example.com,0.00,0.00,0.00,11.30,10.00,1.30",
            "",
            "23.30 11.30",
        ),
        (
            [
                {
                    "training_mode": False,
                    "items": [{"item_name": "Tee", "item_quantity": 2, "item_price": 3, "item_vatRate": 20}],
                }
            ],
            "",
            "6.00",
        ),
        (
            "Name,Financial Status,Currency,Total,Created at,Lineitem quantity,Lineitem name,Lineitem price,Rate"
            "|#1001,paid,EUR,11.40,2025-03-01 10:00:00 +0100,2,Melange,4.20,20"
            "|#1001,,,,2025-03-01 10:00:00 +0100,1,Tee,3.00,20",
            "--column Name=reference",
            "11.40",
        ),
        (
            "Date,Receipt number,Receipt type,Item,Quantity,Gross sales,Discounts,Net sales,Taxes,Status,Rate"
            "|2025-03-01 08:00,1-1001,Sale,Melange,2,8.40,1.20,7.20,1.20,Closed,20",
            "--column 'Net sales=amount' --ignore-column 'Gross sales' --ignore-column Discounts",
            "7.20",
        ),
    ],
    ids=["SumUp", "Odoo", "pretix", "ready2order", "Shopify", "Loyverse"],
)
def test_the_headers_of_real_systems(dry_run, text, flags, sales):
    """The last two have a column of rates added."""
    assert totals(dry_run(text, flags)) == sales


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    ("price", "amount"), [("1.234,50", "-3,6"), ("1,234.50", "(3.60)"), ("€ 1 234,5", "3,60-"), ("1234.5 EUR", "–3.6")]
)
def test_lines_are_read_in_every_encoding_and_notation(dry_run, encoding, price, amount):
    text = f"Nr;Artikel;Stück;Preis;Steuersatz\r\r\n1;Käse;2;{price};10 %\r\r\n1;Rabatt;1;{amount};20,00\r\r\n"
    (sale,) = dry_run(text.encode(encoding)).lines
    assert [(line["text"], line["rate"], line["amount"]) for line in sale["lines"]] == [
        ("Käse", "10", "2469.00"),
        ("Rabatt", "20", "-3.60"),
    ]


def test_merged_cells_of_a_workbook_gather_a_receipt(cli):
    book = openpyxl.Workbook()
    for row in (
        ["Beleg-Nr", "Artikel", "USt-Satz", "Brutto", "Bonsumme"],
        [1, "Tee", 0.2, 3, 5.2],
        [None, "Brot", 0.1, 2.2],
        [2, "Tee", 0.2, 3, 3],
    ):
        book.active.append(row)
    book.active.merge_cells("A2:A3")
    book.active.merge_cells("E2:E3")
    book.save("sales.xlsx")
    assert totals(cli("sign", "sales.xlsx", "--dry-run", "--json")) == "5.20 3.00"


@pytest.mark.parametrize(
    ("header", "cell"), [("MwSt", "20 %"), ("MwSt", "3,00"), ("USt", "inkl."), ("Netto", "nein"), ("Training", "Yoga")]
)
def test_a_column_beside_the_sums_that_is_not_what_its_header_says_names_its_flag(dry_run, header, cell):
    text = f"Nr;20%;{header}|1;8,40;{cell}"
    assert f"--ignore-column '{header}'" in dry_run(text, status=2).stderr
    assert totals(dry_run(text, f"--ignore-column {header}")) == "8.40"


@pytest.mark.parametrize(
    "text",
    [
        "Nr;Netto 20%;USt 20%|1;sieben;1,40",
        "Nr;Netto 20%;USt 20%;10%|1;7,00;x;2,20",
        "Nr;20%;Netto|1;8,40;7,00|2;;5,00",
    ],
)
def test_a_net_or_tax_that_is_turnover_is_never_to_be_ignored(dry_run, text):
    assert "--ignore-column" not in dry_run(text, status=2).stderr


def test_a_real_run_says_when_rows_of_sums_have_become_one_sale(cli):
    Path("sales.csv").write_text("Referenz;Text;20%\nweb-1;Tee;3,00\n;Saft;4,00\n;Brot;2,50\nweb-2;Saft;1,10\n")
    said = "Rows are joined into 1 sale, beginning with rows 2-4."
    assert said in cli("sign", "sales.csv").output
    again = cli("sign", "sales.csv").output
    assert "2 already stored" in again
    assert "Totals" not in again
