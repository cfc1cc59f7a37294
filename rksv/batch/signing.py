"""Signing a file: checking all of it first, and resuming where an earlier run stopped."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from heapq import merge
from itertools import islice
from typing import Any

from rksv._internal.files import Path
from rksv._internal.text import counted, quoted
from rksv.batch.reading import read_sales
from rksv.chain import rules
from rksv.errors import InputError, RksvError
from rksv.receipt.amounts import FIELDS, to_euros
from rksv.receipt.model import Receipt
from rksv.receipt.sale import SALE_KINDS
from rksv.register.precheck import Verdict, precheck
from rksv.register.register import Register, booking_of

log = logging.getLogger("rksv")
_SHOWN_PROBLEMS = 20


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
    ) -> None:
        self._booking = booking_of(register)
        if not isinstance(ignore_columns, list | tuple | set) or not all(type(each) is str for each in ignore_columns):
            raise InputError("ignore_columns must be a list of headers")
        self._file = file = read_sales(path, ignore_columns, sheet)
        self._checked = False
        # Each ``again`` is a new run of the file; without it, the latest run is resumed.
        run = 0
        while file.first_keyless and register.find(reference=f"file:{file.fingerprint}:{run + 1}:{file.first_keyless}"):
            run += 1
        self._prefix = f"file:{file.fingerprint}:{run + 1 if again else max(run, 1)}:"
        #: Rows without a number or reference were signed by an earlier run.
        self.resumed = run > 0 and not again
        for remark in file.remarks:
            log.warning("%s", remark)
        for name in file.strangers.of_text():
            log.warning("%s: the column %s is ignored", file.name, quoted(name))

    def __len__(self) -> int:
        return len(self._file)

    def _verdicts(self) -> Iterator[Verdict]:
        booking, file = self._booking, self._file
        return precheck(booking.ledger, file.orders(self._prefix), booking.now, distinct=not file.has_own_keys)

    def problems(self) -> Iterator[str]:
        """All that keeps the file from being signed, each with its place."""
        file, ledger = self._file, self._booking.ledger
        head = ledger.read().head
        if head.closed and any(isinstance(each, InputError) for each in self._verdicts()):
            rules.check_open(ledger.setup.register, head)
        columns = file.strangers.problems()
        yield from (f"{file.name}: {problem}" for problem in columns)
        verdicts = zip(file.places(), self._verdicts(), strict=True)
        refused = ((place, str(each)) for place, each in verdicts if isinstance(each, InputError))
        sound = not columns
        for place, problem in merge(file.problems, refused):
            sound = False
            yield f"{file.name}, {file.unit} {place}{', ' if problem.startswith('column ') else ': '}{problem}"
        self._checked = sound

    def _check(self) -> None:
        if not self._checked and (problems := list(islice(self.problems(), _SHOWN_PROBLEMS))):
            raise InputError("\n".join([*problems, "nothing was signed"]))

    def preview(self) -> Iterator[dict[str, Any]]:
        """What each sale would become, as ``rksv sign --dry-run --json`` prints it."""
        self._check()
        for verdict in self._verdicts():
            if isinstance(verdict, InputError):
                raise verdict
            sale = verdict.receipt
            amounts = {name: str(to_euros(cents)) for name, cents in zip(FIELDS, sale.cents, strict=True)}
            keys = {"number": sale.number, "reference": sale.reference, "kind": sale.kind, "time": sale.time}
            yield {**keys, **amounts, "replayed": verdict.replayed}

    def sign(
        self, *, outage: rules.OutagePolicy = "refuse", on_stored: Callable[[list[Receipt]], object] | None = None
    ) -> dict[str, int]:
        """Sign all, or nothing if there are ``problems``. Returns how many were signed, already stored and so on.

        ``on_stored`` gets the sales' receipts, some at a time, once they are on disk.
        """
        rules.check_policy(outage)
        self._check()
        tally: Counter[str] = Counter()
        done = 0
        try:
            for turn in self._booking.book_all(self._file.orders(self._prefix), outage):
                if on_stored:
                    on_stored(turn)
                tally.update(_category(each) for receipt in turn for each in (*receipt.preceded_by, receipt))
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


def _category(receipt: Receipt) -> str:
    if receipt.replayed:
        return "already stored"
    if receipt.kind not in SALE_KINDS:
        return f"{receipt.kind} (automatic)"
    return "signed" if receipt.signed else "unsigned in an outage"
