"""A known day's sales, written down in a random one of the ways that tills and people have."""

import csv
import io
import json
from typing import NamedTuple

MENU = [
    ("Melange", 20, 420),
    ("Tee", 20, 300),
    ("Toast", 20, 720),
    ("Total Repair Shampoo", 20, 1140),
    ("Kipferl", 10, 220),
    ("Käse", 10, 440),
    ("Gesamtkatalog", 10, 660),
    ("Wein ab Hof", 13, 123450),
    ("Briefmarke", 0, 100),
]
RATES = (20, 10, 13, 0)
LABELS = ["Summe", "Total", "Tageslosung", "Gesamt:", "Kassa Ende", "Erlöse", "Z 17", "Umsatz 14.12.", "Alles", "", ""]
PAYMENTS = [("Bar", "Karte"), ("davon bar", "davon Karte"), ("Lade", "Terminal"), ("", "")]
REMARKS = ["Erstellt mit der Kassa", "Seite 1 von 1", "-----", "Danke für den Besuch", "Kassabuch Dezember 2026"]
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]
#: In these a row is a whole sale, and in the others an item.
WHOLE_SALES = ("sums", "net and tax by rate")
ITEMS = ("items by rate", "amount", "price", "price and amount", "net and tax")


class Sale(NamedTuple):
    kind: str
    #: Text, rate, price in cents and quantity.
    items: list

    def cents(self, rate):
        return sum(price * quantity for _, own, price, quantity in self.items if own == rate)


def day(chance, odd_names):
    def sale():
        kind = chance.choice(["sale"] * 10 + ["storno", "training"]) if has_kinds else "sale"
        sign = -1 if kind == "storno" else 1
        items = chance.sample(menu, chance.choice([1, 1, 2, 3]))
        return Sale(kind, [(*item, sign * chance.choice([1, 1, 1, 2])) for item in items])

    has_kinds, menu = chance.random() < 0.3, chance.choice([MENU, MENU[:4], MENU[:6]])
    menu = [each for each in menu if odd_names or not each[0].startswith("Total")]
    return [sale() for _ in range(chance.choice([2, 3, 3, 4, 6, 12]))]


def tax(cents, rate):
    return round(cents * rate / (100 + rate))


class Layout:
    """``plain`` gives each sale a key, and writes nothing but sales and harmless columns."""

    def __init__(self, chance, plain):
        def perhaps(share):
            return not plain and chance.random() < share

        self.chance, self.plain = chance, plain
        self.form = chance.choice(("sums", *WHOLE_SALES, *ITEMS[plain:]))
        self.key = chance.choice(["Nr", "Belegnummer", "Order ID", "Referenz"])
        self.key = None if self.form in WHOLE_SALES and perhaps(0.4) else self.key
        self.key_form = chance.choice(["{}", "{:04d}", "R-{}", "2026/{}", "Bon {}", "T{}X7"])
        self.key_once = perhaps(0.3)
        self.has_time = chance.random() < 0.4
        self.has_text = self.form in ITEMS or chance.random() < 0.6
        self.has_total = chance.random() < 0.3
        self.extras = chance.sample(["Kellner", "Tisch", "Zahlart"], chance.randrange(3))
        self.has_tips = perhaps(0.1)
        self.receipt_sum = chance.choice(["head", "foot"]) if self.form in ITEMS and perhaps(0.25) else None
        self.total_on_top, self.total_at_end, self.subtotals = perhaps(0.15), perhaps(0.6), perhaps(0.2)
        self.tax_rows, self.payment_rows, self.remarks, self.gaps = (
            perhaps(0.3),
            perhaps(0.3),
            perhaps(0.3),
            perhaps(0.3),
        )
        self.paid_rows, self.only_payments, self.counts_receipts = perhaps(0.15), perhaps(0.1), perhaps(0.15)
        self.quantity_header = chance.choice(["Menge", "Anz."] + ["Personen", "Nächte"] * perhaps(0.2))
        self.label = chance.choice(LABELS)
        self.label_in = chance.choice(["key", "text", "time"])
        self.total_by_rate = chance.random() < 0.5
        self.notation = chance.choice(["1234,50", "1234.50", "1.234,50", "€ 1.234,50", "1,234.50"])
        self.as_json = chance.random() < 0.15 and self.form == "sums"
        self.kind_header = chance.choice(["Art", "Transaktionsart", "Typ"] + ["Modus"] * (not plain))

    def euros(self, cents):
        text = f"{cents / 100:,.2f}" if len(self.notation) > 7 else f"{cents / 100:.2f}"
        text = text.translate(str.maketrans(",.", ".,")) if self.notation[-3] == "," else text
        return f"€ {text}" if "€" in self.notation else text

    def by_rate(self, amounts):
        cells = {}
        for rate, cents in amounts.items():
            if cents and self.form == "net and tax by rate":
                cells |= {
                    f"Netto {rate}%": self.euros(cents - tax(cents, rate)),
                    f"USt {rate}%": self.euros(tax(cents, rate)),
                }
            elif cents:
                cells[f"{rate}%"] = self.euros(cents)
        return cells

    def item(self, text, rate, price, quantity):
        cents = price * quantity
        if self.form == "items by rate":
            return {"Artikel": text, **self.by_rate({rate: cents})}
        cells = {"Artikel": text, "Steuersatz": f"{rate}%"}
        if "price" in self.form:
            cells |= {self.quantity_header: str(quantity), "Einzelpreis": self.euros(price)}
        if "amount" in self.form:
            cells["Betrag"] = self.euros(cents)
        if self.form == "net and tax":
            cells |= {"Netto": self.euros(cents - tax(cents, rate)), "Steuerbetrag": self.euros(tax(cents, rate))}
        return cells

    def summary(self, label, amounts):
        """The rows for a total, or for a figure that goes with one."""
        places = {"key": self.key, "text": self.has_text and "Artikel", "time": self.has_time and "Datum"}
        column = places[self.label_in] or next(filter(None, places.values()), None)
        cells = {column: label} if column and label else {}
        if self.counts_receipts and self.key and label == self.label:
            cells = {self.key: str(self.receipts)} | cells
        if self.form in (*WHOLE_SALES, "items by rate"):
            total = {"Bonsumme": self.euros(sum(amounts.values()))} if self.has_total else {}
            return [cells | self.by_rate(amounts) | total]
        column = "Betrag" if "amount" in self.form else "Einzelpreis" if self.form == "price" else "Netto"
        if self.total_by_rate and label in (self.label, "USt"):
            return [
                cells | {"Steuersatz": f"{rate}%", column: self.euros(cents)}
                for rate, cents in amounts.items()
                if cents
            ]
        return [cells | {column: self.euros(sum(amounts.values()))}]

    def totals(self, sales):
        amounts = {rate: sum(sale.cents(rate) for sale in sales if sale.kind != "training") for rate in RATES}
        self.receipts = len(sales)
        rows = [{}] * self.gaps + self.summary(self.label, amounts)
        if self.tax_rows:
            rows += self.summary(
                "USt" if self.label else "", {rate: tax(cents, rate) for rate, cents in amounts.items()}
            )
        if self.payment_rows:
            cash = {rate: sales[0].cents(rate) for rate in RATES}
            card = {rate: amounts[rate] - cash[rate] for rate in RATES}
            for label, part in zip(self.chance.choice(PAYMENTS), (cash, card), strict=True):
                rows += self.summary(label, part)
        return rows

    def rows_of(self, count, sale, has_kinds):
        amounts = {rate: sale.cents(rate) for rate in RATES}
        own = {self.key: self.key_form.format(count + 11)} if self.key else {}
        if self.has_time:
            own["Datum"] = f"14.12.2025 {8 + count}:{self.chance.randrange(60):02d}"
        if has_kinds:
            own[self.kind_header] = {"sale": "Verkauf", "storno": "Storno", "training": "Training"}[sale.kind]
        if self.has_total:
            own["Bonsumme"] = self.euros(sum(amounts.values()))
        if self.has_tips:
            own["Trinkgeld"] = self.euros(50)
        choices = {"Kellner": ["A", "Theke 2"], "Tisch": ["4", "12"], "Zahlart": ["Bar", "Karte"]}
        own |= {name: self.chance.choice(choices[name]) for name in self.extras}
        if self.form in WHOLE_SALES:
            return [own | self.by_rate(amounts) | ({"Artikel": sale.items[0][0]} if self.has_text else {})]
        rows = [self.item(*item) for item in sale.items]
        if self.paid_rows and self.form != "items by rate":
            paid = sum(amounts.values()) * self.chance.choice([1, -1])
            rows.append(self.item(self.chance.choice(["Bankomat", "Lade", "Summe"]), 0, paid, 1))
        if self.receipt_sum:
            sums = (
                self.by_rate(amounts)
                if self.form == "items by rate"
                else {"Bonsumme": self.euros(sum(amounts.values()))}
            )
            rows = [sums, *rows] if self.receipt_sum == "head" else [*rows, sums | {"Artikel": "Summe"}]
        return [row if at and self.key_once else own | row for at, row in enumerate(rows)]

    def write(self, sales):
        """The file's bytes, and the same as text."""
        has_kinds, half = any(sale.kind != "sale" for sale in sales), len(sales) // 2
        rows = self.totals(sales)[self.gaps :] if self.total_on_top else []
        parts = [sales[:half], sales[half:]] if self.subtotals and half > 1 else [sales]
        count = 0
        for part in parts:
            for sale in part:
                rows += self.rows_of(count := count + 1, sale, has_kinds)
            rows += self.totals(part) if len(parts) > 1 else []
        rows += self.totals(sales) if self.total_at_end else []
        if self.only_payments and not self.total_at_end and self.has_text and self.form in WHOLE_SALES:
            for label, part in (("Lade", sales[:1]), ("Terminal", sales[1:])):
                rows += self.summary(label, {rate: sum(each.cents(rate) for each in part) for rate in RATES})
        if self.as_json:
            text = json.dumps([row for row in rows if row], ensure_ascii=False, indent=1)
        else:
            header = list(dict.fromkeys(name for row in rows for name in row))
            self.chance.shuffle(header)
            table = [header, *([row.get(name, "") for name in header] for row in rows)]
            for _ in range(2 * self.remarks):
                table.insert(self.chance.choice([0, len(table)]), [self.chance.choice(REMARKS)])
            buffer = io.StringIO()
            csv.writer(buffer, delimiter=self.chance.choice(";;,\t")).writerows(table)
            text = buffer.getvalue()
        return text.encode(self.chance.choice(ENCODINGS)), text
