"""``rksv sign``: a file, or a pipe."""

from __future__ import annotations

import sys
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from heapq import merge
from operator import add
from typing import TYPE_CHECKING, NamedTuple

import click

from rksv import files
from rksv.cli import receipts
from rksv.cli.frame import BAD_INPUT, exit_status, json_option, register_options, say, say_json, tell, warn
from rksv.errors import InputError, RksvError, UnavailableError
from rksv.receipt.amounts import FIELDS, NO_AMOUNTS, format_cents, to_euros
from rksv.receipt.model import Receipt
from rksv.receipt.sale import SALE_KINDS
from rksv.register.chain import OutagePolicy, check_open
from rksv.register.register import Register
from rksv.text import counted, printable, quoted

if TYPE_CHECKING:
    from rksv.batch.reading import Batch
    from rksv.batch.records import Strangers
    from rksv.register.rehearsal import Verdict

_PROGRESS_SECONDS = 2


class _Output(NamedTuple):
    as_json: bool
    qr_dir: str | None

    def show(self, made: Iterable[Receipt]) -> list[Receipt]:
        every = receipts.with_automatic(made)
        try:
            if self.qr_dir:  # first, so that a till which reads a line finds its picture
                receipts.save_images(every, self.qr_dir)
        finally:  # they are stored, and a till that is not told might sell again
            receipts.list_receipts(every, self.as_json)
        return every


@click.command()
@click.argument("file")
@click.option("--qr-dir", metavar="DIR", help="Write each receipt's QR code there as NUMBER.png.")
@click.option("--allow-outage", is_flag=True, help="If the signer is down, make outage receipts instead of stopping.")
@click.option(
    "--force-outage",
    is_flag=True,
    help="Make outage receipts without asking the signer, as when it refuses the password.",
)
@click.option("--dry-run", is_flag=True, help="Show what would be signed, with totals.")
@click.option("--again", is_flag=True, help="Sign anew a file that was signed before.")
@click.option("--ignore-column", "ignored", multiple=True, metavar="NAME", help="Leave a column out. May be repeated.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@register_options
@json_option
def sign(
    file: str,
    qr_dir: str | None,
    allow_outage: bool,
    force_outage: bool,
    dry_run: bool,
    again: bool,
    ignored: tuple[str, ...],
    sheet: str | None,
    store: str,
    register_id: str | None,
    as_json: bool,
) -> None:
    """Sign the sales in a CSV, TSV, xlsx, JSON or JSON Lines file.

    Columns: normal, reduced1, reduced2, zero and special (gross euros), and optionally kind (sale,
    storno, training), number, reference and time. One bad row signs nothing. Running a file again
    resumes it.

    With - as FILE it reads JSON Lines and answers each line at once.
    """
    from rksv.batch.reading import read_batch

    outage: OutagePolicy = "force" if force_outage else "allow" if allow_outage else "refuse"
    output = _Output(as_json, qr_dir)
    if file == "-" and (dry_run or again or sheet):
        raise InputError("--dry-run, --again and --sheet are for files, not for a pipe")
    with Register.open(store, register_id) as register:
        if file == "-":
            if qr_dir:
                files.make_directory(qr_dir)
            sys.exit(_answer_lines(register, ignored, outage, output))
        with closing(read_batch(file, ignored, sheet)) as batch:
            prefix = _reference_prefix(register, batch, again)
            _check(register, batch, prefix)
            if dry_run:
                _preview(_rehearse(register, batch, prefix), batch, as_json)
                return
            if qr_dir:
                files.make_directory(qr_dir)
            _sign_batch(register, batch, prefix, outage, output)


def _reference_prefix(register: Register, batch: Batch, again: bool) -> str:
    """Each --again is a new run of the file; without it, the latest run is resumed."""
    first = batch.first_keyless
    run = 0
    while first and register.find(reference=f"file:{batch.fingerprint}:{run + 1}:{first}"):
        run += 1
    return f"file:{batch.fingerprint}:{run + 1 if again else max(run, 1)}:"


def _rehearse(register: Register, batch: Batch, prefix: str) -> Iterator[Verdict]:
    from rksv.register.rehearsal import rehearse

    return rehearse(register._ledger, batch.orders(prefix), register._cashier.now, distinct=not batch.has_own_keys)


def _stranger_problems(strangers: Strangers) -> list[str]:
    return [
        f"the column {quoted(name)} holds amounts but is no VAT field;"
        f" rename it, or pass --ignore-column {quoted(name)}"
        for name in strangers.of_amounts()
    ]


def _check(register: Register, batch: Batch, prefix: str) -> None:
    head = register._ledger.read()[0]
    if head.closed and any(isinstance(each, InputError) for each in _rehearse(register, batch, prefix)):
        check_open(register.id, head)
    for remark in batch.remarks:
        warn(remark)
    for name in batch.strangers.of_text():
        warn(f"{batch.name}: the column {quoted(name)} is ignored")
    count = 0
    for count, problem in enumerate(_stranger_problems(batch.strangers), 1):  # noqa: B007
        tell(f"{batch.name}: {problem}")
    verdicts = zip(batch.places(), _rehearse(register, batch, prefix), strict=True)
    for place, problem in merge(
        batch.problems, ((at, str(each)) for at, each in verdicts if isinstance(each, InputError))
    ):
        count += 1
        tell(f"{batch.name}, {batch.unit} {place}{', ' if problem.startswith('column ') else ': '}{problem}")
    if count:
        raise InputError(f"{counted(count, 'problem')}; nothing was signed")


def _preview(verdicts: Iterator[Verdict], batch: Batch, as_json: bool) -> None:
    totals, new = NO_AMOUNTS, 0
    if not as_json:
        say(f"{'number':>8}  {'time':<19}  {'kind':<10}{''.join(f'{name:>12}' for name in FIELDS)}")
    for verdict in verdicts:
        if isinstance(verdict, InputError):
            raise verdict
        sale, stored = verdict
        new += not stored
        if not stored and sale.kind != "training":
            totals = tuple(map(add, totals, sale.cents))
        if as_json:
            amounts = {name: str(to_euros(cents)) for name, cents in zip(FIELDS, sale.cents, strict=True)}
            head = {"number": sale.number, "reference": sale.reference, "kind": sale.kind, "time": sale.time}
            say_json({**head, **amounts, "replayed": stored})
        else:
            amounts_text = "".join(f"{format_cents(cents):>12}" for cents in sale.cents)
            say(f"{printable(sale.number):>8}  {sale.time}  {sale.kind:<10}{amounts_text}{'  already stored' * stored}")
    sums = ", ".join(f"{name} {format_cents(cents)}" for name, cents in zip(FIELDS, totals, strict=True))
    (tell if as_json else say)(
        f"Dry run: {new:,} of {counted(len(batch), 'row')} would be signed, after any zero receipts that are due.\n"
        f"Totals without training: {sums}; together {format_cents(sum(totals))}."
    )


def _sign_batch(register: Register, batch: Batch, prefix: str, outage: OutagePolicy, output: _Output) -> None:
    tally: Counter[str] = Counter()
    done, reported = 0, time.monotonic()
    try:
        for turn in register._cashier.book_all(batch.orders(prefix), outage):
            tally.update(map(_category, output.show(turn)))
            done += len(turn)
            if time.monotonic() - reported > _PROGRESS_SECONDS:
                tell(f"{done:,} of {len(batch):,} ({100 * done // len(batch)} %)")
                reported = time.monotonic()
    except RksvError as error:
        otherwise = ", or pass --allow-outage" if isinstance(error, UnavailableError) and outage == "refuse" else ""
        progress = f"{done:,} of {counted(len(batch), 'row')} done"
        raise type(error)(f"{error}\n{progress}; run the file again to resume{otherwise}") from None
    summary = ", ".join(f"{count:,} {name}" for name, count in tally.items()) or "it holds no sales"
    tell(f"{batch.name}: {summary}.")
    if tally["already stored"] and batch.first_keyless:
        tell("This file was run before, so it was resumed. To sign its rows anew, pass --again.")


def _category(receipt: Receipt) -> str:
    if receipt.replayed:
        return "already stored"
    if receipt.kind not in SALE_KINDS:
        return f"{receipt.kind} (automatic)"
    return "signed" if receipt.signed else "unsigned in an outage"


def _answer_lines(register: Register, ignored: Sequence[str], outage: OutagePolicy, output: _Output) -> int:
    """A bad line gets an error for its answer, and the pipe stays open. Any other error ends it."""
    from rksv.batch.pipe import orders_from

    status, warned = 0, set[str]()
    for number, order, strangers in orders_from(sys.stdin.buffer, ignored):
        try:
            if isinstance(order, InputError):
                raise order
            if problems := _stranger_problems(strangers):
                raise InputError("; ".join(problems))
            for name in set(strangers.of_text()) - warned:
                warned.add(name)
                warn(f"the key {quoted(name)} is ignored")
            receipt = register._cashier.book(order, outage)
        except RksvError as error:
            if output.as_json:
                say_json({"error": str(error), "line": number, "status": exit_status(error)})
            if not isinstance(error, InputError):
                raise
            tell(f"error: line {number}: {error}")
            status = BAD_INPUT
        else:
            output.show([receipt])
    return status
