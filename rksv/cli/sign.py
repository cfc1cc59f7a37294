"""``rksv sign``: a file, or a pipe."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import click

import rksv
from rksv._internal import files
from rksv._internal.text import counted, printable
from rksv.cli import receipts
from rksv.cli.frame import exit_status, json_option, register_options, say, say_json, tell
from rksv.errors import InputError, RefusedError, RksvError, UnavailableError
from rksv.receipt.amounts import FIELDS, format_cents, to_cents

if TYPE_CHECKING:
    from rksv.chain.rules import OutagePolicy

_PROGRESS_SECONDS = 2


class _Output(NamedTuple):
    as_json: bool
    qr_dir: str | None

    def show(self, made: Iterable[rksv.Receipt]) -> None:
        every = receipts.with_automatic(made)
        try:
            if self.qr_dir:  # first, so that a till which reads a line finds its picture
                receipts.save_images(every, self.qr_dir)
        finally:  # they are stored, and a till that is not told might sell again
            receipts.list_receipts(every, self.as_json)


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
    outage: OutagePolicy = "force" if force_outage else "allow" if allow_outage else "refuse"
    output = _Output(as_json, qr_dir)
    if file == "-" and (dry_run or again or sheet):
        raise InputError("--dry-run, --again and --sheet are for files, not for a pipe")
    with rksv.Register.open(store, register_id) as register:
        if file == "-":
            if qr_dir:
                files.make_directory(qr_dir)
            sys.exit(_answer_lines(register, ignored, outage, output))
        with rksv.Batch(register, file, ignore_columns=ignored, sheet=sheet, again=again) as batch:
            count = 0
            for count, problem in enumerate(batch.problems(), 1):  # noqa: B007
                tell(problem)
            if count:
                raise InputError(f"{counted(count, 'problem')}; nothing was signed")
            if dry_run:
                _preview(batch, as_json)
                return
            if qr_dir:
                files.make_directory(qr_dir)
            _sign_batch(batch, printable(file), outage, output)


def _preview(batch: rksv.Batch, as_json: bool) -> None:
    totals, new = dict.fromkeys(FIELDS, 0), 0
    if not as_json:
        say(f"{'number':>8}  {'time':<19}  {'kind':<10}{''.join(f'{name:>12}' for name in FIELDS)}")
    for sale in batch.preview():
        cents = {name: to_cents(sale[name]) for name in FIELDS}
        new += not sale["replayed"]
        if not sale["replayed"] and sale["kind"] != "training":
            totals = {name: totals[name] + cents[name] for name in FIELDS}
        if as_json:
            say_json(sale)
        else:
            amounts = "".join(f"{format_cents(each):>12}" for each in cents.values())
            remark = "  already stored" * sale["replayed"]
            say(f"{printable(sale['number']):>8}  {sale['time']}  {sale['kind']:<10}{amounts}{remark}")
    sums = ", ".join(f"{name} {format_cents(each)}" for name, each in totals.items())
    (tell if as_json else say)(
        f"Dry run: {new:,} of {counted(len(batch), 'row')} would be signed, after any zero receipts that are due.\n"
        f"Totals without training: {sums}; together {format_cents(sum(totals.values()))}."
    )


def _sign_batch(batch: rksv.Batch, name: str, outage: OutagePolicy, output: _Output) -> None:
    done, reported = 0, time.monotonic()

    def show(turn: list[rksv.Receipt]) -> None:
        nonlocal done, reported
        output.show(turn)
        done += len(turn)
        if time.monotonic() - reported > _PROGRESS_SECONDS:
            tell(f"{done:,} of {len(batch):,} ({100 * done // len(batch)} %)")
            reported = time.monotonic()

    try:
        tally = batch.sign(outage=outage, on_stored=show)
    except UnavailableError as error:
        raise UnavailableError(f"{error}{', or pass --allow-outage' * (outage == 'refuse')}") from None
    tell(f"{name}: {', '.join(f'{count:,} {what}' for what, count in tally.items()) or 'it holds no sales'}.")
    if batch.resumed:
        tell("This file was run before, so it was resumed. To sign its rows anew, pass --again.")


def _answer_lines(register: rksv.Register, ignored: Sequence[str], outage: OutagePolicy, output: _Output) -> int:
    """A bad line or a refusing signer is answered with an error, and the pipe stays open. Any other error ends it."""
    from rksv.batch.pipe import requests_from

    status = 0
    for number, request in requests_from(sys.stdin.buffer, ignored):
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
