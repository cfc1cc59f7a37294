"""Titles, remarks and other text that is no sale. It must hold no amount, and change the meaning of none."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress

from rksv._internal.text import quoted
from rksv.batch import layout, objects, words
from rksv.batch.choices import Choices
from rksv.batch.columns import Column, column, holds_counts
from rksv.batch.findings import Findings
from rksv.batch.notation import Cell, Notation, looks_like_amount
from rksv.batch.rows import Row
from rksv.batch.sums import Tally
from rksv.batch.unread import objection
from rksv.errors import InputError

_PROSE = re.compile(r"[^\W\d_]{4}.* | .*[^\W\d_]{4}|^[-=*_]{2,}$|^#|:$")


def reads_like_one(row: Row, stands_apart: bool) -> bool:
    """For a row without money. If not, it is a sale that lacks its amount or has a bad one."""
    filled = [(column, str(cell)) for column, cell in row.filled()]
    if not filled:
        return False
    first = filled[0][1]
    for each, text in filled:
        is_figure = re.search(r"[0-9]|^#[A-Z]|euro|€", words.DATE.sub("", text), re.IGNORECASE)
        if (
            each.role in layout.MONEY
            and is_figure
            and (words.mentions_amount(text) or not _PROSE.search(text[:200]) or text[0] == "#")
            and not words.DATE.match(text)
            and not first.startswith("# ")
        ):
            return False
    if (
        stands_apart
        or first.startswith("# ")
        or first.endswith(":")
        or all(re.fullmatch("[-=*_]+", text) for _, text in filled)
    ):
        return True
    return len(filled) == 1 and bool(_PROSE.search(first[:200]) or words.DATE.fullmatch(first))


def check(
    place: int, cells: Sequence[Cell], columns: Sequence[Column], findings: Findings, is_title: bool = False
) -> None:
    texts = [str(cell) for cell in cells if cell is not None]
    if cause := _objection(cells, texts, columns, is_title):
        where = "it stands above the header and" if is_title else "it is no sale, but"
        findings.refuse(place, f"{where} {cause}; correct the file, or pass --skip-row {place} to leave it out")
    elif not texts[0].lower().startswith("sep="):
        findings.add_title(" ".join(texts))
        findings.skip(place, f"the {'title' if is_title else 'remark'} {quoted(' '.join(texts))}")


def _objection(cells: Sequence[Cell], texts: list[str], columns: Sequence[Column], is_title: bool) -> str | None:
    is_count = (holds_counts(texts[0]) and not texts[0][0].isdigit()) or texts[0].endswith(":")
    says_gross = all(re.search("brutto|gross|in[ck]l", each.name.lower()) for each in columns if each.role == "gross")
    may_be_net = not any(each.role == "net" for each in columns) and (layout.has_items(columns) or not says_gross)
    for at, cell in enumerate(cells):
        text = str(cell or "")
        under_money = at < len(columns) and columns[at].role in layout.MONEY
        is_whole = under_money and looks_like_amount(text) and not is_count and not re.fullmatch("20[0-9]{2}", text)
        is_whole_row = len(texts) == 1 and re.fullmatch(r"[^ ]*[;,\t|](.*[;,\t|])?-?[0-9]+([;,\t|].*)?", text)
        if words.mentions_amount(text) or is_whole or is_whole_row:
            return f"holds an amount in {quoted(text)}"
        if words.NOT_GROSS.search(text) and may_be_net and (under_money or len(text) > 7 or "net" in text.lower()):
            return f"says {quoted(text)}, so the amounts may not be gross euros"
        if words.FOREIGN_CURRENCY.search(text):
            return f"names another currency than euros in {quoted(text)}"
        if (
            len(text.split()) <= 2
            and len(texts) <= 2
            and words.mentions_kind(text)
            and not re.fullmatch("(?i).*(test|demo|probe)", text)
        ):
            return f"says {quoted(text)}, so the rows below may be no plain sales"
    if not is_title and layout.header_score(cells, Choices()):
        return "is another header, so the columns below may mean something else"
    return None


def check_beside_list(beside: objects.Members, whole: Tally, choices: Choices, findings: Findings) -> None:
    """What a JSON object holds beside its list of sales may add them up, but must hold no other money."""
    for name, member in beside:
        if type(member) is list and member and objects.is_sale(member[0], name, choices) and not choices.ignores(name):
            findings.refuse(
                0, f"{quoted(name)} is a second list of sales; put all of them into one list, with their kinds"
            )
            continue
        for key, text in () if choices.ignores(name) else objects.leaves(name, member):
            row, own = Row(0, (), ()), column(key)
            is_sum = type(member) is not list and (own.role in layout.MONEY or words.label_of(key))
            if is_sum and looks_like_amount(text):
                with suppress(InputError):
                    row.totals = ((own, Notation().cents(text)),)
            if row.gross == 0 or (row.totals and (whole.match(row) or (own.role != "total" and whole.has_part(row)))):
                findings.skip(0, f"{quoted(key)} beside the list adds up its sales")
                continue
            if own.role in ("number", "reference", "id") or key.lower() == "version" or text == str(whole.all.sales):
                text = f"no. {text}"
            found = objection(Column(key, "unread"), text)
            denies_tax = text.lower() in words.NO and re.search("in[ck]l|gross|brutto", key.lower())
            if found or denies_tax or words.NOT_GROSS.search(text):
                what = (
                    "an amount that is not the sales' sum"
                    if found in ("money", "rate")
                    else "which may change what the sales mean"
                )
                findings.refuse(
                    0,
                    f"beside the list, {quoted(key)} is {quoted(text)}, {what}; correct the file,"
                    f" or pass --ignore-column {quoted(name)} if it says nothing about turnover",
                )
                break
            findings.add_title(text)
