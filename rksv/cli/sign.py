"""``rksv sign``: a file, or a pipe."""

from __future__ import annotations

import re
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import click

import rksv
from rksv._internal import files
from rksv._internal.text import counted, printable, quoted
from rksv.cli import receipts, windows
from rksv.cli.frame import exit_status, json_option, register_options, say, say_json, tell
from rksv.errors import InputError, RefusedError, RksvError, UnavailableError
from rksv.receipt.amounts import FIELDS, format_cents, to_cents
from rksv.receipt.taxes import RATE_OF_FIELD, rate_label
from rksv.render import columns

if TYPE_CHECKING:
    from rksv.batch.choices import PositiveStornos
    from rksv.chain.rules import OutagePolicy
    from rksv.cli.long_listing import LongListing

_PROGRESS_SECONDS = 2
#: From so many sales on, it pays to start a worker.
_LONG_BATCH = 5000


class _Output(NamedTuple):
    as_json: bool
    qr_dir: str | None
    long_listing: LongListing | None = None

    def show(self, made: Iterable[rksv.Receipt]) -> None:
        every = receipts.with_automatic(made)
        try:
            if self.qr_dir:  # first, so that a till which reads a line finds its picture
                receipts.save_images(every, self.qr_dir)
        finally:  # they are stored, and a till that is not told might sell again
            if self.long_listing:
                self.long_listing.add(every)
            else:
                receipts.list_receipts(every, self.as_json)

    @contextmanager
    def for_batch(self, sales: int) -> Iterator[_Output]:
        if not (self.as_json and sales >= _LONG_BATCH and _can_list_on_another_core()):
            yield self
            return
        from rksv.cli.long_listing import LongListing

        with closing(LongListing()) as listing:
            yield self._replace(long_listing=listing)


def _can_list_on_another_core() -> bool:
    from rksv._internal.workers import usable_cores

    return usable_cores() > 1 and not windows.is_terminal(sys.stdout)


def _roles(_: click.Context, __: click.Parameter, given: Sequence[str]) -> dict[str, str]:
    roles: dict[str, str] = {}
    for each in given:
        header, _equals, role = each.rpartition("=")
        if not header or roles.setdefault(header, role) != role:
            raise click.BadParameter(f"{quoted(each)}: give each header one role, as in Wert=amount")
    return roles


def _places(_: click.Context, __: click.Parameter, given: Sequence[str]) -> list[range]:
    places = []
    for part in ",".join(given).split(",") if given else ():
        match = re.fullmatch("([0-9]{1,12})(?:-([0-9]{1,12}))?", part.strip())
        if not match or not (rows := range(int(match[1]), int(match[2] or match[1]) + 1)):
            raise click.BadParameter(f"{quoted(part)} is no row or range of rows, such as 7 or 7-9")
        places.append(rows)
    return places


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
@click.option(
    "--column",
    "roles",
    multiple=True,
    metavar="HEADER=ROLE",
    callback=_roles,
    help="Say what a column is, as in Wert=amount or Wein=13%. May be repeated.",
)
@click.option(
    "--skip-row", "skipped", multiple=True, metavar="ROWS", callback=_places, help="Leave rows out, as in 7 or 7-9,12."
)
@click.option(
    "--confirm-row",
    "confirmed",
    multiple=True,
    metavar="ROWS",
    callback=_places,
    help="Sign rows that were refused as doubtful.",
)
@click.option(
    "--positive-stornos", type=click.Choice(["negate", "keep"]), help="What to do with stornos whose total is positive."
)
@click.option("--encoding", metavar="NAME", help="A legacy encoding, such as mac-roman or cp850.")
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
    roles: dict[str, str],
    skipped: list[range],
    confirmed: list[range],
    positive_stornos: PositiveStornos | None,
    encoding: str | None,
    sheet: str | None,
    store: str,
    register_id: str | None,
    as_json: bool,
) -> None:
    """Sign the sales in a CSV, TSV, xlsx, JSON or JSON Lines file.

    Columns: normal, reduced1, reduced2, zero and special (gross euros), and optionally kind (sale,
    storno, training), number, reference and time. A file with a row for each item has text, rate,
    and amount or quantity and price instead. One bad or doubtful row signs nothing. Running a file
    again resumes it.

    With - as FILE it reads JSON Lines and answers each line at once.
    """
    outage: OutagePolicy = "force" if force_outage else "allow" if allow_outage else "refuse"
    output = _Output(as_json, qr_dir)
    if file == "-" and (dry_run or again or sheet or skipped or confirmed or positive_stornos or encoding):
        raise InputError(
            "--dry-run, --again, --sheet, --encoding, --positive-stornos and the flags for rows"
            " are for files, not for a pipe"
        )
    with rksv.Register.open(store, register_id) as register:
        if file == "-":
            if qr_dir:
                files.make_directory(qr_dir)
            sys.exit(_answer_lines(register, ignored, roles, outage, output))
        with rksv.Batch(
            register,
            file,
            ignore_columns=ignored,
            sheet=sheet,
            again=again,
            columns=roles,
            skip_rows=skipped,
            confirm_rows=confirmed,
            positive_stornos=positive_stornos,
            encoding=encoding,
        ) as batch:
            count = 0
            for count, problem in enumerate(batch.problems(), 1):
                if count == 1:
                    _explain(batch.explain(), tell)
                tell(problem)
            if count:
                raise InputError(f"{counted(count, 'problem')}; nothing was signed")
            if dry_run:
                _preview(batch, as_json)
                return
            if qr_dir:
                files.make_directory(qr_dir)
            _sign_batch(batch, printable(file), outage, output)


def _explain(lines: Iterable[str], out: Callable[[str], None]) -> None:
    for line in map(printable, lines):
        out(line if columns.width(line) <= receipts.SCREEN else "\n".join(columns.wrap(line, receipts.SCREEN)))


def _show_totals(batch: rksv.Batch, out: Callable[[str], None]) -> None:
    cents = {rate_label(rate): to_cents(gross) for rate, gross in batch.totals.items()}
    rows = (
        f"  {name:<12}{format_cents(each):>14}" for name, each in {**cents, "together": sum(cents.values())}.items()
    )
    out("\n".join(["Totals without training:", *rows]))


def _preview(batch: rksv.Batch, as_json: bool) -> None:
    out, new = tell if as_json else say, 0
    _explain(batch.explain(), out)
    if not as_json:
        say(f"\n{'number':>8}  {'time':<19}  {'kind':<8}{'total':>10}  by rate")
    for sale in batch.preview():
        new += not sale["replayed"]
        say_json(sale) if as_json else say("\n".join(_preview_rows(sale)))
    out(f"\nDry run: {new:,} of {counted(len(batch), 'sale')} would be signed, after any due zero receipts.")
    _show_totals(batch, out)


def _preview_rows(sale: dict[str, Any]) -> Iterator[str]:
    by_line = [(line["rate"], line["amount"]) for line in sale["lines"]]
    cents: Counter[str] = Counter()
    for rate, amount in by_line or zip(RATE_OF_FIELD, map(sale.get, FIELDS), strict=True):
        cents[rate] += to_cents(amount)
    shares = [f"{format_cents(each)} at {rate_label(rate)}" for rate, each in cents.items() if each]
    number = printable(sale["number"])
    if columns.width(number) > 8:
        yield from columns.cut(number, receipts.SCREEN)
        number = ""
    left = f"{number:>8}  {sale['time']}  {sale['kind']:<8} {format_cents(to_cents(sale['total'])):>9}"
    for share in shares + ["already stored"] * sale["replayed"] or [""]:
        yield f"{left}  {share}".rstrip()
        left = " " * len(left)


@contextmanager
def _progress(sales: int) -> Iterator[Callable[[int], None]]:
    """A bar at a terminal, and in a log a line now and then."""
    if windows.is_terminal(sys.stderr):
        with click.progressbar(length=sales, label="Signing", show_pos=True, file=sys.stderr) as bar:
            yield bar.update
        return
    done, reported = 0, time.monotonic()

    def report(more: int) -> None:
        nonlocal done, reported
        done += more
        if time.monotonic() - reported > _PROGRESS_SECONDS:
            tell(f"{done:,} of {sales:,} ({100 * done // sales} %)")
            reported = time.monotonic()

    yield report


def _sign_batch(batch: rksv.Batch, name: str, outage: OutagePolicy, output: _Output) -> None:
    _explain(batch.explain(brief=True), tell)
    shares_screen = windows.is_terminal(sys.stdout) and windows.is_terminal(sys.stderr)

    def show(turn: list[rksv.Receipt]) -> None:
        if shares_screen:  # the receipts take the bar's line, and it is drawn again below them
            click.echo(f"\r{' ' * (receipts.SCREEN - 1)}\r", nl=False, err=True)
        batch_output.show(turn)
        advance(len(turn))

    try:
        with _progress(len(batch)) as advance, output.for_batch(len(batch)) as batch_output:
            tally = batch.sign(outage=outage, on_stored=show)
    except UnavailableError as error:
        raise UnavailableError(f"{error}{', or pass --allow-outage' * (outage == 'refuse')}") from None
    tell(f"{name}: {', '.join(f'{count:,} {what}' for what, count in tally.items()) or 'it holds no sales'}.")
    if batch.resumed:
        tell("This file was run before, so it was resumed. To sign its rows anew, pass --again.")
    if tally.keys() - {"already stored"}:
        _show_totals(batch, tell)


def _answer_lines(
    register: rksv.Register, ignored: Sequence[str], roles: dict[str, str], outage: OutagePolicy, output: _Output
) -> int:
    """A bad line or a refusing signer is answered with an error, and the pipe stays open. Any other error ends it."""
    from rksv.batch.choices import Choices
    from rksv.batch.pipe import requests_from

    status = 0
    for number, request in requests_from(sys.stdin.buffer, Choices(ignored, roles)):
        try:
            if isinstance(request, InputError):
                raise request
            receipt = register.sign(request.sale, outage=request.outage or outage)
        except RksvError as error:
            if output.as_json:
                say_json({"error": str(error), "line": number, "status": exit_status(error)})
            if not isinstance(error, InputError | RefusedError):
                raise
            tell(f"error: line {number}: {error}")
            status = max(status, exit_status(error))
        else:
            output.show([receipt])
    return status


COMMANDS = [sign]
