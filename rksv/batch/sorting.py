"""Telling sales from the rows that add them up. A row is left out only where its sums and its shape both say so."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from itertools import accumulate, takewhile
from typing import NamedTuple

from rksv._internal.text import counted, quoted
from rksv.batch import grouping, keys, remarks
from rksv.batch.findings import Findings
from rksv.batch.grouping import FileSale
from rksv.batch.rows import Row
from rksv.batch.sums import Match, Sums, Tally
from rksv.batch.unread import Unread, objection
from rksv.receipt.amounts import NO_AMOUNTS, format_cents
from rksv.receipt.lines import MAX_LINES

_MAX_WAITING = 24
_TOP = 8


class _Waiting(NamedTuple):
    """A row that is no sale and is not explained yet. It may be the total of the sales below it."""

    row: Row
    below: Tally


def _shape(row: Row) -> tuple[str, ...]:
    return tuple(column.name for column, _ in row.filled() if column.field < 0)


def _has_several_rates(row: Row) -> bool:
    return sum(map(bool, row.cents or ())) > 1


def _best_match(tallies: list[Tally], row: Row) -> Match | None:
    matches = [found for tally in tallies if (found := tally.match(row))]
    return max(matches, key=lambda each: each.is_whole) if matches else None


class Sorter:
    """Takes a file's rows in order, and hands on its sales."""

    def __init__(
        self, pattern: keys.Pattern, findings: Findings, unread: Unread, on_sale: Callable[[FileSale], None]
    ) -> None:
        self._pattern, self._findings, self._unread, self._on_sale = pattern, findings, unread, on_sale
        self._is_table = findings.unit == "row"
        #: The rows of the latest receipt, which the next row may still add to.
        self._open: list[Row] = []
        self.whole = Tally()
        #: The whole, and the sales since the last total.
        self._tallies = [self.whole]
        self._waiting: list[_Waiting] = []
        #: What the last total added up, until the next sale.
        self._total: Sums | None = None
        self._shapes_of_totals: set[tuple[str, ...]] = set()
        #: The first sales, for a total on top that looks like one of them.
        self._top: list[tuple[Row, int]] = []
        #: The last sales, as long as nothing shows that they are any.
        self._ending: deque[Row] = deque(maxlen=_TOP)
        #: The latest row that began a sale without key or time, and the latest with a key unlike the others.
        self._unproven_place = self._odd_place = 0
        self._unproven: set[int] = set()
        #: Rows with nothing to show that they are sales, below the last total.
        self._below_total: list[int] | None = None
        self._has_gathered = False
        self._largest = 0
        #: How many sales in a row have had text, and their sum.
        self._described = self._described_gross = 0
        self._last: FileSale | None = None
        self._last_row: Row | None = None

    def add(self, row: Row) -> None:
        standing = self._pattern.standing(row)
        if row.kind == "control":
            return self._zero_receipt(row)
        if standing == "apart" and not row.key and (not self._is_table or (row.kind and not row.text)):
            standing = "open"
        if row.gross is None and standing != "sale" and not row.time and self._is_remark(row, standing):
            return remarks.check(row.place, row.cells, row.columns, self._findings)
        joins = bool(self._open) and self._joins(row)
        if joins and (row.place in self._findings.confirmed or self._is_item(row)):
            return self._open.append(row)
        if joins:
            return self._item_or_total(row)
        self._close()
        if standing == "sale" and row.key and self._may_be_counted_total(row):
            standing = "open"
        is_only_a_kind = standing == "open" and row.kind and not (row.others or row.text or row.key or row.time)
        if standing == "sale" or is_only_a_kind or row.gross is None or row.place in self._findings.confirmed:
            self._open = [row]
        else:
            self._sale_or_total(row, standing)

    def finish(self) -> None:
        self._close(is_last=True)
        self._settle_heads()
        for each in self._waiting:
            self._give_up(each.row)
        whole = self.whole.all
        grosses = list(accumulate(gross for _, gross in self._top))
        for at, (row, gross) in enumerate(self._top):
            rests = [whole.gross - above for count, above in enumerate(grosses, 1) if at < count < whole.sales - 1]
            if row.place in self._unproven and gross and gross in rests:
                self._findings.doubt(row.place, "it is the sum of the rows below")
        self._doubt_ending()
        if self._below_total:
            first, last = self._below_total[0], self._below_total[-1]
            rows = f"{first}-{last}" if first < last else first
            self._findings.refuse(
                first,
                "it stands below the last total, and has no number or time to show that it is a sale;"
                f" pass --skip-row {rows} if that is no turnover, or --confirm-row {rows} if it is",
            )

    def _doubt_ending(self) -> None:
        """The last rows of a file without keys may give its turnover once more, in parts or as a balance."""
        whole, rows, below = self.whole, list(self._ending), 0
        for count, row in enumerate(reversed(rows), 1):
            below += row.gross or 0
            above, sales = whole.all.gross - below, whole.all.sales - count
            if sales < 2 or row.place in self._findings.confirmed or self._pattern.is_usual(row):
                return None
            if count > 1 and below and whole.has_gross(2 * below):
                places = f"{row.place}-{rows[-1].place}"
                return self._findings.refuse(
                    row.place,
                    f"the last {count} rows add up to all those above; pass --skip-row {places} if they only repeat"
                    f" the turnover, or --confirm-row {places} if they are sales",
                )
            is_near = sales > 2 and abs(below - above) * 50 <= abs(above)
            if count == 1 and above and (is_near or below == above + self._findings.left_out != above):
                return self._findings.doubt(row.place, "it is nearly the sum of the rows above, or their balance")

    def _may_be_counted_total(self, row: Row) -> bool:
        """A total may have the count of receipts, or a number of its own, where the sales have theirs."""
        last = self._last
        if last is None or row.stored_lines or row.gross is None:
            return False
        counts = [each.all.sales for each in self._tallies]
        if not self._pattern.breaks_series(row, last.number or last.reference or "", bool(last.time), counts):
            return False
        return bool(self._total) or any(each.may_match(row) for each in self._tallies)

    def _is_remark(self, row: Row, standing: keys.Standing) -> bool:
        is_item = any(column.role in ("rate", "quantity") for column, _ in row.filled()) and len(row.filled()) > 1
        has_money_elsewhere = row.others and any(objection(column, str(cell)) == "money" for column, cell in row.others)
        return (
            self._is_table
            and not is_item
            and not has_money_elsewhere
            and remarks.reads_like_one(row, standing == "apart")
        )

    def _zero_receipt(self, row: Row) -> None:
        if any(row.cents or ()) or row.gross:
            self._findings.refuse(
                row.place, f"a zero receipt has no amounts; pass --skip-row {row.place} to leave it out"
            )
        else:
            self._findings.skip(row.place, "a zero receipt; the register makes its own")

    def _joins(self, row: Row) -> bool:
        """It may be a further item of the latest receipt."""
        first = self._open[0]
        if not first.key or first.stored_lines or row.stored_lines or not (self._is_table or row.lines):
            return False
        if len(self._open) > MAX_LINES + 2:
            return False
        if row.key:
            return row.key == first.key or (not row.number and row.key in (first.reference, first.id))
        return (
            bool(row.lines or (row.text and row.cents))
            and not (row.after_gap or self._pattern.repeats_keys or not self._is_table)
            and row.time in (None, first.time)
            and row.kind in (None, first.kind or "sale")
        )

    def _is_item(self, row: Row) -> bool:
        """It surely belongs to the latest receipt."""
        if row.key and (row.lines or row.cents is None):
            return True
        if row.lines and self._pattern.is_bare_item(row):
            return False
        stated, so_far = self._open[0].totals, sum(grouping.added(self._open))
        if stated and stated[0][1] != so_far and row.totals[:1] in ((), stated[:1]):
            return True  # the receipt's own total says that more is to come, and will be checked
        if row.text in self._pattern.articles and not (row.key and self._open[0].time and not row.time):
            return True
        return bool(row.lines and row.lines[0].price and keys.has_quantity(row)) and keys.label(row) != "total"

    def _item_or_total(self, row: Row) -> None:
        """The row would join the receipt above, but a total or a row for tax could stand there too."""
        label, so_far = keys.label(row), grouping.added(grouping.items_of(self._open))
        tallies = [each.with_sale(self._open[0].kind or "sale", so_far) for each in self._tallies]
        match = _best_match(tallies, row)
        if row.cents == so_far and (row.key or (label == "total" and not match)):
            return self._open.append(row)  # perhaps the receipt's foot, which is judged with the receipt
        is_bare = bool(row.lines) and self._pattern.is_bare_item(row)
        is_labelled = label == "total" or (label and not row.key and not (row.lines and label == "like a total"))
        adds_up_others = match and match.terms > 1 and (not row.key or (match.is_whole and row.cents != so_far))
        if is_bare or is_labelled or adds_up_others:
            self._close()
            self._sale_or_total(row, "apart", could_be_item=not is_bare)
        elif not row.lines and not row.key and self._is_unlike_an_item(row, tallies[0].all):
            self._close()
            self._wait(row)
        else:
            self._open.append(row)

    def _is_unlike_an_item(self, row: Row, above: Sums) -> bool:
        if _has_several_rates(row):
            return True
        return not self._has_gathered and (
            _shape(row) in self._shapes_of_totals or (above.sales > 1 and above.is_part(row))
        )

    def _close(self, is_last: bool = False) -> None:
        if not (rows := self._open):
            return
        self._open = []
        problems = len(self._findings.problems) if len(rows) > 1 else 0
        sale = grouping.sale_of(rows, self._findings)
        for row in rows:
            if row.others:
                self._unread.see(row)
        if len(rows) > 1:
            self._check_keyless_items(rows, is_last)
            self._check_odd_receipt(rows, sum(sale.cents))
            is_sound = problems == len(self._findings.problems)
        else:
            is_sound = not rows[0].faults and rows[0].cents is not None
        for tally in self._tallies:
            tally.add(sale.kind, sale.cents)
        for each in self._waiting:
            each.below.add(sale.kind, sale.cents)
        self._total, self._last, self._last_row = None, sale, rows[-1]
        gross = sum(sale.cents)
        self._described, self._described_gross = (
            (self._described + 1, self._described_gross + gross) if rows[0].others else (0, 0)
        )
        if rows[0].place == self._unproven_place:
            self._ending.append(rows[0])
        elif self._ending:
            self._ending.clear()
        self._watch_top(rows[0], gross)
        if is_sound:
            self._on_sale(sale)

    def _check_keyless_items(self, rows: list[Row], is_last: bool) -> None:
        keyless = [row for row in rows if not row.lines and not row.key and row.place not in self._findings.confirmed]
        if keyless and len(grouping.items_of(rows)) == len(rows) and not rows[0].totals:
            gross = sum(grouping.added(keyless))
            above = [each.all.gross + sum(grouping.added(rows)) - gross for each in self._tallies if each.all.sales]
            if gross in above or (is_last and above and not self._has_gathered):
                for row in keyless:
                    self._findings.doubt(
                        row.place, "it has no number, and may be an item of the receipt above or no sale at all"
                    )
        self._has_gathered = True

    def _check_odd_receipt(self, rows: list[Row], gross: int) -> None:
        """A total may take a row for each rate, and have the count of receipts where they have their key."""
        is_odd = gross and rows[0].place == self._odd_place
        if is_odd and any(each.all.sales > 1 and each.has_gross(gross) for each in self._tallies):
            for row in rows:
                self._findings.doubt(row.place, "with the other rows of its key, it is the sum of the rows above")

    def _watch_top(self, row: Row, gross: int) -> None:
        """The first row may be the total of those below it, and the second its tax."""
        top, whole = self._top, self.whole.all
        if gross > self._largest and not self._pattern.lacks_text(row):
            self._largest = gross
        if len(top) < _TOP:
            top.append((row, gross))
        first, its_gross = top[0]
        if first.place not in self._unproven or abs(whole.gross) > _TOP * abs(its_gross) or not its_gross:
            return None
        own = Tally()
        own.add("sale", first.cents or NO_AMOUNTS)
        beside = [each for _, each in takewhile(lambda pair: own.has_part(pair[0]), top[1:])]
        for count, above in enumerate(accumulate([its_gross, *beside]), 1):
            if self.whole.has_gross(above + its_gross) and whole.sales > count + 1:
                self._unproven.remove(first.place)
                return self._findings.doubt(first.place, f"it is the sum of {whole.sales - count} rows below")

    def _stands_apart(self, row: Row) -> bool:
        """For a row whose number or time, if it has one, proves nothing."""
        if row.cents is None or (row.key and self._total and not row.time):
            return True
        if row.time or row.key:
            return False
        if not row.others and self._described > 1 and sum(row.cents) == self._described_gross:
            return True
        return self._pattern.lacks_text(row) and len(self._top) > 1 and sum(row.cents) > self._largest > 0

    def _sale_or_total(self, row: Row, standing: keys.Standing, could_be_item: bool = False) -> None:
        label, is_apart = keys.label(row), standing == "apart" or self._stands_apart(row)
        if self._waiting and (is_apart or label):
            self._settle_heads()
        match = _best_match(self._tallies, row)
        if self._total and (is_apart or label):
            self._skip_total(row, match) if match and match.is_whole else self._wait(row)
        elif match and self._is_total(row, match, label, is_apart and not could_be_item, could_be_item):
            self._skip_total(row, match)
        elif match and row.gross and (match.terms > 1 or self._may_total_one_sale(row, match)):
            self._findings.doubt(row.place, "it is the sum of the rows above")
            self._end_section(match.sums)
        elif is_apart and not any(row.cents or ()) and not row.gross and not row.key:
            self._findings.skip(row.place, "it has no number and no amount but 0")
        elif row.cents is None and (label or not row.text) and self._last and row.gross == sum(self._last.cents):
            self._findings.skip(row.place, "the total of the receipt above")
        elif is_apart or (label and not (row.key or row.lines) and (label == "total" or not row.time)):
            self._wait(row)
        else:
            self._open = [row]
            self._odd_place = row.place if row.key else 0
            self._unproven_place = 0 if row.key or row.time else row.place
            if len(self._top) < _TOP:
                self._unproven.add(row.place)
            if self._below_total is not None and not row.time and not row.key:
                self._below_total[1:] = [row.place]

    def _may_total_one_sale(self, row: Row, match: Match) -> bool:
        if row.key:
            return match.is_whole and self.whole.all.sales > 1
        return match.is_whole and _has_several_rates(row) and bool(self._last_row and self._last_row.text != row.text)

    def _is_total(self, row: Row, match: Match, label: str | None, is_apart: bool, could_be_item: bool) -> bool:
        if row.time and not is_apart and not (row.key and label == "total"):
            return False
        if label == "total" or row.cents is None:  # but an item that has lost its rate may cost what the one above did
            return bool(label) or not row.text or match.terms > 1
        several_rates = _has_several_rates(row)
        if could_be_item or (row.text and not row.key and not row.faults):
            return (is_apart or could_be_item) and several_rates and match.terms > 1
        hardly_chance = row.after_gap or match.terms >= (2 if several_rates or row.key else 3)
        return is_apart and (hardly_chance or bool(row.faults) or _shape(row) in self._shapes_of_totals)

    def _skip_total(self, row: Row, match: Match, where: str = "above") -> None:
        self._findings.skip(row.place, f"the total of {counted(match.terms, 'sale')} {where}")
        self._shapes_of_totals.add(_shape(row))
        if where == "above":
            self._below_total = []
            if (last := self._last_row) and not last.key and last.lines and row.text and last.text == row.text:
                self._findings.doubt(last.place, "it is called like the total below it")
            self._end_section(match.sums)

    def _end_section(self, sums: Sums) -> None:
        self._tallies, self._total = [self.whole, Tally()], sums
        self._explain(sums, 0)

    def _wait(self, row: Row) -> None:
        self._waiting.append(_Waiting(row, Tally()))
        if self._total:
            self._explain(self._total, 0)
        if len(self._waiting) > _MAX_WAITING:
            self._give_up(self._waiting.pop(0).row)

    def _settle_heads(self) -> None:
        for each in list(self._waiting):
            row, match = each.row, each.below.match(each.row)
            if match and match.is_whole and each in self._waiting:
                is_known = keys.label(row) == "total" or row.cents is None or _shape(row) in self._shapes_of_totals
                if is_known or (match.terms > 1 and (not row.text or match.terms > 2 or row.key)):
                    self._waiting.remove(each)
                    self._skip_total(row, match, "below")
                    self._explain(match.sums, each.below.all.sales)

    def _explain(self, sums: Sums, sales_since: int) -> None:
        """Beside a total stand its tax, its net, and its parts by means of payment."""
        beside = [each for each in self._waiting if each.below.all.sales == sales_since]
        others = [each for each in beside if not sums.is_part(each.row) and each.row.gross]
        for first in range(len(others)):
            parts = list(accumulate(each.row.gross or 0 for each in others[first:]))
            if sums.gross in parts:
                del others[first : first + parts.index(sums.gross) + 1]
                break
        for each in beside:
            if each not in others:
                self._waiting.remove(each)
                self._findings.skip(each.row.place, f"tax, net or a part of the total {format_cents(sums.gross)}")

    def _give_up(self, row: Row) -> None:
        self._unread.see(row)
        if keys.label(row) in ("total", "like a total"):
            cause = "it looks like a totals row, but the sales add up to something else, so one may be missing"
        elif row.faults or row.cents is None:
            return self._findings.refuse(
                row.place, *(f"{each}; or pass --skip-row {row.place}" for each in grouping.faults_of(row))
            )
        elif row.key:
            cause = f"{quoted(row.key)} is no number like those of the sales, and the row is not their total"
        elif keys.label(row):
            cause = "it looks like a row for tax or a means of payment, but goes with no total"
        else:
            cause = "it lacks the number, time or text that the sales have, and is not their total"
        self._findings.doubt(row.place, cause)
