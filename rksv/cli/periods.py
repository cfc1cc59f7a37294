"""``rksv list`` and ``rksv totals``: the receipts and the turnover of a period."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from decimal import Decimal
from itertools import islice

import click

import rksv
from rksv._internal.text import counted, printable
from rksv.cli import receipts
from rksv.cli.frame import DAY, F, json_option, register_options, say, say_json, write
from rksv.render import columns

_HEADINGS = ("Day", "Rate", "Sales", "Stornos", "Gross", "Net", "Tax")


def period_options(command: F) -> F:
    first = click.option("--from", "first", type=DAY, metavar="DATE", help="The period's first day.")
    last = click.option("--to", "last", type=DAY, metavar="DATE", help="The period's last day, included.")
    return first(last(command))


@click.command("list")
@period_options
@click.option("--after", type=click.IntRange(0), default=0, metavar="POSITION", help="Begin after this position.")
@click.option("--limit", type=click.IntRange(1, 10**9), metavar="N", help="Stop after N receipts.")
@register_options
@json_option
def list_period(
    first: datetime | None,
    last: datetime | None,
    after: int,
    limit: int | None,
    store: str,
    register_id: str | None,
    as_json: bool,
) -> None:
    """List receipts in the order of the chain."""
    with rksv.Register.open(store, register_id) as register:
        found = register.receipts(first_day=first and first.date(), last_day=last and last.date(), after=after)
        wanted, listed = islice(found, limit), False
        while page := list(islice(wanted, 500)):
            if not as_json and not listed:
                say(_list_row("Position", "Number", "Time", "Kind", "Total", ""))
            write("".join(map(receipts.json_line if as_json else _listed, page)))
            listed = True
    if not as_json and not listed:
        say("No receipts.")


def _list_row(position: object, number: str, time: str, kind: str, total: str, remarks: str) -> str:
    row = printable(f"{position:>8}  {number:>8}  {time:<19}  {kind:<10} {total:>11}")
    remarks = printable(remarks)
    gap = "  " if columns.width(row + remarks) + 2 <= receipts.SCREEN else "\n" + " " * 10
    return row + gap + remarks if remarks else row


def _listed(receipt: rksv.Receipt) -> str:
    remarks = [f"cancels {receipt.cancels}"] * bool(receipt.cancels) + ["unsigned"] * (not receipt.signed)
    time, total = receipts.wall_time(receipt), _euros(receipt.total)
    return _list_row(receipt.position, receipt.number, time, receipt.kind, total, ", ".join(remarks)) + "\n"


@click.command()
@period_options
@register_options
@json_option
def totals(first: datetime | None, last: datetime | None, store: str, register_id: str | None, as_json: bool) -> None:
    """Add up the turnover by day and VAT rate.

    Stornos are shown apart, and training receipts are left out.
    """
    with rksv.Register.open(store, register_id) as register:
        period = register.totals(first_day=first and first.date(), last_day=last and last.date())
    if as_json:
        say_json(period.to_dict())
        return
    if period.days:
        table = [_HEADINGS, *(row for day, each in period.days.items() for row in _rows(str(day), each))]
        if len(period.days) > 1:
            table += _rows("All days", period)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for day, *cells in table:
            say("  ".join((day.ljust(widths[0]), *map(str.rjust, cells, widths[1:]))).rstrip())
    say(f"{counted(period.sales.receipts, 'sale')} and {counted(period.stornos.receipts, 'storno')}.")


def _rows(name: str, totals: rksv.Totals) -> Iterator[tuple[str, ...]]:
    from rksv.receipt.taxes import rate_label

    sales, stornos, nothing = totals.sales, totals.stornos, Decimal("0.00")
    for rate, gross in totals.gross.items():
        apart = sales.gross.get(rate, nothing), stornos.gross.get(rate, nothing)
        yield name, rate_label(rate), *map(_euros, (*apart, gross, totals.net.get(rate), totals.tax.get(rate)))
        name = ""
    known = totals.tax.keys() == totals.gross.keys()
    parts = (sum(each.values(), nothing) if known else None for each in (totals.net, totals.tax))
    yield name, "all", *map(_euros, (sales.total, stornos.total, totals.total, *parts))


def _euros(amount: Decimal | None) -> str:
    return "" if amount is None else str(amount).replace(".", ",")
