"""Signing a file: checking all of it first, and resuming where an earlier run stopped."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from decimal import Decimal
from heapq import merge
from itertools import chain, islice, tee
from typing import Any

from rksv._internal.files import Path
from rksv._internal.text import counted, quoted
from rksv.batch import layout
from rksv.batch.choices import Choices, Places, PositiveStornos
from rksv.batch.history import History
from rksv.batch.reading import read_sales
from rksv.batch.totals import Totals
from rksv.chain import rules
from rksv.errors import ConflictError, InputError, RksvError
from rksv.receipt.amounts import FIELDS, to_euros
from rksv.receipt.lines import decode
from rksv.receipt.model import Receipt
from rksv.register.precheck import Verdict, precheck
from rksv.register.register import Register, booking_of

_SHOWN = 20


class Batch:
    """The sales in a CSV, TSV, xlsx, JSON or JSON Lines file, read for one register. Close it.

    A file that was begun is resumed, and with ``again`` signed anew. Raises ``InputError`` if it cannot be read.
    """

    def __init__(
        self,
        register: Register,
        path: Path,
        *,
        ignore_columns: Sequence[str] = (),
        sheet: str | None = None,
        again: bool = False,
        columns: Mapping[str, str] | None = None,
        skip_rows: Sequence[int | range] = (),
        confirm_rows: Sequence[int | range] = (),
        positive_stornos: PositiveStornos | None = None,
        encoding: str | None = None,
    ) -> None:
        self._booking = booking_of(register)
        ledger, roles = self._booking.ledger, {} if columns is None else columns
        choices = Choices(
            ignore_columns, roles, sheet, encoding, Places(skip_rows), Places(confirm_rows), positive_stornos
        )
        # Only a chain that began in store format 1 can hold what version 0.1.0 signed.
        self._file = read_sales(path, choices, as_released=ledger.entry_at(1).numbered_by is None)
        try:
            self._history = History(self._file, ledger, again)
        except BaseException:
            self.close()
            raise
        self._checked = False
        self._totals = Totals(self._file.columns)
        #: Rows without a number or reference were signed by an earlier run.
        self.resumed = self._history.resumed

    def __len__(self) -> int:
        return len(self._file.sales)

    @property
    def totals(self) -> dict[str, Decimal]:
        """Gross euros by VAT rate of the new sales that ``preview`` or ``sign`` last gave, without training."""
        return self._totals.by_rate()

    def explain(self, *, brief: bool = False) -> Iterator[str]:
        """How each column and each row that is not signed was understood. ``brief`` names only what is left out."""
        file = self._file
        if not brief:
            yield f"Columns of {file.name}:"
            yield from layout.described(file.columns)
        elif harmless := file.unread.harmless():
            yield f"Not signed, and holding no money: {', '.join(map(quoted, harmless))}."
        if file.sales.is_newest_first:
            yield "The file runs newest first, so it is signed from its end."
        if (first := file.sales.first_joined) and not layout.has_items(file.columns):
            sales = counted(file.sales.joined, "sale")
            yield f"Rows are joined into {sales}, beginning with rows {first.place}-{first.last_place}."
        skipped, unit = file.findings.skipped, file.findings.unit.capitalize()
        for place, what in islice(skipped, _SHOWN if brief else None):
            yield f"{unit} {place} is not signed: {what}." if place else f"{what}."
        if brief and len(skipped) > _SHOWN:
            yield f"{len(skipped) - _SHOWN:,} more are not signed; a dry run names them all."

    def _verdicts(self) -> Iterator[Verdict]:
        booking, sales = self._booking, self._file.sales
        distinct = sales.with_number in (0, len(sales))
        return precheck(booking.ledger, self._history.orders(), booking.now, distinct=distinct)

    def problems(self) -> Iterator[str]:
        """All that keeps the file from being signed, each with its place."""
        file, ledger = self._file, self._booking.ledger
        head = ledger.read().head
        if head.closed and any(isinstance(each, InputError) for each in self._verdicts()):
            rules.check_open(ledger.setup.register, head)
        sound = True
        for place, problem in chain(file.unread.problems(), merge(file.findings.problems, self._refused())):
            sound = False
            where = f"{file.name}, {file.findings.unit} {place}" if place else file.name
            yield f"{where}{', ' if problem.startswith('column ') else ': '}{problem}"
        self._checked = sound

    def _refused(self) -> Iterator[tuple[int, str]]:
        sales, done, advice = iter(self._file.sales), 0, self._advice_on_ids()
        for count, verdict in enumerate(self._verdicts()):
            if isinstance(verdict, InputError):
                sale, done = next(islice(sales, count - done, None)), count + 1
                yield sale.place, f"{verdict}{advice if isinstance(verdict, ConflictError) else ''}"

    def _advice_on_ids(self) -> str:
        """An order's id is only taken to be a key."""
        columns = {each.role: each.name for each in self._file.columns}
        if "id" not in columns or columns.keys() & {"number", "reference"}:
            return ""
        return f"; if these ids begin anew each day, pass --ignore-column {quoted(columns['id'])}"

    def _check(self) -> None:
        if not self._checked and (problems := list(islice(self.problems(), _SHOWN))):
            raise InputError("\n".join([*islice(self.explain(), 5 * _SHOWN), *problems, "nothing was signed"]))

    def preview(self) -> Iterator[dict[str, Any]]:
        """What each sale would become, as ``rksv sign --dry-run --json`` prints it."""
        self._check()
        self._totals = Totals(self._file.columns)
        for order, verdict in zip(self._history.orders(), self._verdicts(), strict=True):
            if isinstance(verdict, InputError):
                raise verdict
            sale = verdict.receipt
            self._totals.add([] if verdict.replayed else [order])
            amounts = {name: str(to_euros(cents)) for name, cents in zip(FIELDS, sale.cents, strict=True)}
            keys = {"number": sale.number, "reference": sale.reference, "kind": sale.kind, "time": sale.time}
            lines = [line.to_dict() for line in decode(order.lines)]
            yield {
                **keys,
                **amounts,
                "replayed": verdict.replayed,
                "total": str(to_euros(sum(sale.cents))),
                "lines": lines,
            }

    def sign(
        self, *, outage: rules.OutagePolicy = "refuse", on_stored: Callable[[list[Receipt]], object] | None = None
    ) -> dict[str, int]:
        """Sign all, or nothing if there are ``problems``. Returns how many were signed, already stored and so on.

        ``on_stored`` gets the sales' receipts, some at a time, once they are on disk.
        """
        rules.check_policy(outage)
        self._check()
        self._totals = Totals(self._file.columns)
        tally: Counter[str] = Counter()
        orders, booked = tee(self._history.orders())
        done = 0
        try:
            self._history.remember(self._booking.now())
            for turn in self._booking.book_all(orders, outage):
                if on_stored:
                    on_stored(turn)
                tally.update([each for receipt in turn for each in _categories(receipt)])
                self._totals.add([order for receipt, order in zip(turn, booked, strict=False) if not receipt.replayed])
                done += len(turn)
        except RksvError as error:
            progress = f"{done:,} of {counted(len(self), 'row')} done"
            raise type(error)(f"{error}\n{progress}; run the file again to resume") from None
        return dict(tally)

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Batch:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _categories(receipt: Receipt) -> list[str]:
    if receipt.replayed:
        return ["already stored"]
    automatic = [f"{each.kind} (automatic)" for each in receipt.preceded_by]
    return [*automatic, "signed" if receipt.signed else "unsigned in an outage"]
