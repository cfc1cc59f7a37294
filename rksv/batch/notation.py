"""Amounts and times as spreadsheets write them. Where a cell is ambiguous, the rest of its file decides."""

from __future__ import annotations

import re
from collections.abc import Hashable
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from typing import Any

from rksv._internal.text import quoted
from rksv.errors import InputError
from rksv.receipt import vienna
from rksv.receipt.amounts import CLEAN_AMOUNT, to_cents

#: Trimmed text, a number that the file stores as one, or None for nothing.
Cell = str | Decimal | None

_EXPONENT = re.compile(r"[-+]?[0-9](?:[.,][0-9]{1,20})?[eE][-+]?[0-9]{1,2}")
_DASHES = str.maketrans("−–—‐‑‒", "------")
_CURRENCY = re.compile(r"€|euro?", re.IGNORECASE)
_SIGNED = re.compile(
    r"\((?P<bracketed>.+)\)|(?P<before>[-+]?) ?(?P<digits>[0-9.,'’ ]*[0-9](?:[.,]-{0,2})?) ?(?P<after>-?)"
)
_GROUPED = re.compile(r"[0-9]*|[1-9][0-9]{0,2}([.,'’ ])[0-9]{3}(?:\1[0-9]{3})*")
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}[.,][0-9]{3}")

_CLEAN_TIME = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ][0-9]{2}:[0-9]{2}:[0-9]{2}")
#: A spreadsheet's count of days, for the years 2009 to 2091, and its fraction of a day.
_SERIAL = re.compile(r"([4-6][0-9]{4})(?:[.,]([0-9]{1,20}))?")
_DAY_ZERO = datetime(1899, 12, 30)
_MONTHS = "jan|jän feb mar|mär|mrz apr may|mai jun jul aug sep oct|okt nov dec|dez".split()  # noqa: SIM905
_WEEKDAY = re.compile(r"^(?:mo|di|mi|do|fr|sa|so|tu|we|th|su)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:(?<=[0-9])t|(?<![0-9:+]))(?P<h>[0-9]{1,2}):(?P<m>[0-9]{2})(?::(?P<s>[0-9]{2})(?:[.,][0-9]+)?)?"
    r" ?(?P<half>[ap]\.?m\.?)? ?(?:uhr)? ?(?P<zone>z|utc|gmt|cest|cet|mesz|mez)?"
    r" ?(?P<offset>[-+][0-9]{2}(?::?[0-5][0-9])?)?$"
)
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}
_DATE = re.compile(r"([0-9]{1,4}) ?([-./]) ?([0-9]{1,2}) ?\2 ?([0-9]{1,4})")
_DAY_MONTH = re.compile(r"(?P<day>[0-9]{1,2})(?:st|nd|rd|th)?[-. /]*(?P<month>[a-zä]{3,9})[-., /]+(?P<year>[0-9]{2,4})")
_MONTH_DAY = re.compile(r"(?P<month>[a-zä]{3,9})\.? (?P<day>[0-9]{1,2})(?:st|nd|rd|th)?,? (?P<year>[0-9]{4})")


class Notation:
    """Gathers evidence as it reads. If it has met ambiguity that the evidence settles, read again with ``settled``."""

    def __init__(self, decimal_mark: str | None = None, day_first: bool | None = None) -> None:
        self._decimal_mark = decimal_mark
        self._day_first = day_first
        self._marks: set[str] = set()
        self._orders: set[bool] = set()
        self._doubts: set[str] = set()
        #: What the cells of some items have turned out to mean in this notation.
        self.items: dict[Hashable, Any] = {}

    def settled(self) -> Notation | None:
        mark = next(iter(self._marks)) if len(self._marks) == 1 and "amount" in self._doubts else None
        order = next(iter(self._orders)) if len(self._orders) == 1 and "date" in self._doubts else None
        return None if mark is None and order is None else Notation(mark, order)

    def cents(self, cell: object) -> int:
        if isinstance(cell, str) and CLEAN_AMOUNT.fullmatch(cell):
            self._marks.add(cell[-3])
            return int(cell[:-3] + cell[-2:])
        value = self.number(cell)
        try:
            return to_cents(value)
        except InputError as error:
            raise InputError(quoted(cell) + str(error).rpartition("'")[2]) from None

    def number(self, cell: object) -> Decimal:
        """With any number of decimals, as a quantity or a price may have."""
        if not isinstance(cell, str):
            if isinstance(cell, Decimal) and (not cell or abs(cell.adjusted()) < 100):
                return cell
            raise InputError(f"{quoted(cell)} is not an amount")
        if CLEAN_AMOUNT.fullmatch(cell):
            self._marks.add(cell[-3])
            return Decimal(cell.replace(",", "."))
        if cell.isdigit() and cell.isascii() and len(cell) < 100:
            return Decimal(cell)
        if _EXPONENT.fullmatch(cell):
            value = Decimal(cell.replace(",", "."))
            if not value or int(value.as_tuple().exponent) <= 0:
                return value
            raise InputError(f"{quoted(cell)} may have been rounded by a spreadsheet; write the amount out")
        parts = _split_amount(cell)
        if parts is None:
            raise InputError(f"{quoted(cell)} is not an amount in euros")
        sign, digits = parts
        mark = self._mark_of(digits, cell)
        whole, _, fraction = digits.partition(mark)
        if not _GROUPED.fullmatch(whole) or not re.fullmatch("[0-9]*", fraction):
            raise InputError(f"{quoted(cell)} is not an amount: its separators are in odd places")
        return Decimal(f"{sign}0{re.sub('[^0-9]', '', whole)}.{fraction}")

    def _mark_of(self, digits: str, cell: str) -> str:
        marks = re.findall("[.,]", digits)
        if not marks:
            return "."
        if _AMBIGUOUS.fullmatch(digits):
            if self._decimal_mark is None:
                self._doubts.add("amount")
                raise InputError(f"{quoted(cell)} could mean thousands or decimals; write it with two decimals")
            return self._decimal_mark
        last: str = marks[-1]
        mark = last if marks.count(last) == 1 else ".,".replace(last, "")
        self._marks.add(mark)
        return mark

    def time(self, cell: str | Decimal, clock: str | Decimal | None = None) -> datetime:
        """From one cell, or from a date and a time of day."""
        if clock is not None:
            cell = _joined(_from_serial(str(cell)), _from_serial(str(clock)))
        elif _SERIAL.fullmatch(str(cell)):
            cell = _from_serial(str(cell))
        if not isinstance(cell, str):
            raise InputError(f"{quoted(cell)} is a number, not a date and time like 21.12.2026 14:05")
        try:
            if _CLEAN_TIME.fullmatch(cell):
                return vienna.to_time(datetime.fromisoformat(cell))
            if re.fullmatch(r"[0-9]{8}T[0-9]{4}.*", cell):
                return vienna.to_time(cell)
            return vienna.to_time(self._spelled_time(cell))
        except (ValueError, OverflowError):
            raise InputError(f"{quoted(cell)} is not a date and time like 21.12.2026 14:05") from None

    def _spelled_time(self, cell: str) -> datetime:
        text = _WEEKDAY.sub("", " ".join(cell.lower().split()))
        clock = _CLOCK.search(text)
        day = re.sub(r"(,| um| at| -)$", "", text[: clock.start()].strip()) if clock else text
        if not day:
            raise InputError(f"{quoted(cell)} has no date; add it, or pass --ignore-column to sign at today's time")
        year, month, day_of_month = self._date(day, cell)
        if clock is None:
            raise InputError(
                f"{quoted(cell)} has no time of day; add it, or pass --ignore-column to sign at today's time"
            )
        hour = int(clock["h"])
        if clock["half"]:
            if not 1 <= hour <= 12:
                raise ValueError
            hour = hour % 12 + 12 * clock["half"].startswith("p")
        zone = None
        if offset := clock["offset"]:
            minutes = int(offset[1:3]) * 60 + int(offset[3:].lstrip(":") or 0)
            zone = timezone(timedelta(minutes=-minutes if offset[0] == "-" else minutes))
        elif clock["zone"]:
            zone = timezone(timedelta(hours=_ZONE_HOURS[clock["zone"]]))
        year += 2000 if year < 100 else 0
        return datetime(year, month, day_of_month, hour, int(clock["m"]), int(clock["s"] or 0), tzinfo=zone)

    def _date(self, text: str, cell: str) -> tuple[int, int, int]:
        if named := _DAY_MONTH.fullmatch(text) or _MONTH_DAY.fullmatch(text):
            month = [named["month"][:3] in names.split("|") for names in _MONTHS].index(True) + 1
            return int(named["year"]), month, int(named["day"])
        match = _DATE.fullmatch(text)
        if match is None:
            raise ValueError
        first, second, third = int(match[1]), int(match[3]), int(match[4])
        if len(match[1]) == 4:
            return first, second, third
        if match[2] == "-" and len(match[4]) < 4:  # 26-12-21 may begin with the year
            raise ValueError
        day_first: bool | None = True
        if match[2] != "." and first != second:
            if max(first, second) > 12:
                day_first = first > 12
                self._orders.add(day_first)
            else:
                day_first = self._day_first
        if day_first is None:
            self._doubts.add("date")
            raise InputError(f"{quoted(cell)} could be day/month or month/day; write it like 2026-04-03 or 03.04.2026")
        return (third, second, first) if day_first else (third, first, second)


def _from_serial(text: str) -> str:
    """A date or a time of day that has lost its format in a spreadsheet, written out. Other text stays as it is."""
    if re.fullmatch(r"0[.,][0-9]{1,20}", text):
        return str(timedelta(seconds=min(round(float(text.replace(",", ".")) * 86400), 86399)))
    if (serial := _SERIAL.fullmatch(text)) is None:
        return text
    moment = _DAY_ZERO + timedelta(int(serial[1]), round(float(f"0.{serial[2] or 0}") * 86400))
    return moment.isoformat() if int(serial[2] or 0) else moment.date().isoformat()


def _joined(day: str, clock: str) -> str:
    """Spreadsheets give a bare date the time 00:00, and some repeat the date beside the time."""
    day = re.sub(r"[T ]0?0:00(:00)?$", "", day)
    return clock if clock.startswith(day) else f"{day} {clock}"


def _split_amount(cell: str) -> tuple[str, str] | None:
    """The sign and the digits with their separators."""
    text = " ".join(_CURRENCY.sub("", cell.translate(_DASHES), 1).split())
    if text == "-":  # the accounting format's zero
        return "", "0"
    match = _SIGNED.fullmatch(text) if len(text) < 100 else None
    if match and match["bracketed"]:
        inner = _split_amount(match["bracketed"])
        return ("-", inner[1]) if inner and not inner[0] else None
    if match is None or (match["before"] and match["after"]):
        return None
    return "-" * ("-" in (match["before"], match["after"])), match["digits"].rstrip("-")


def looks_like_amount(cell: object) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, Decimal)
    if _EXPONENT.fullmatch(cell):
        return True
    parts = _split_amount(cell.strip("$£"))
    return bool(parts) and cell != "-" and not re.fullmatch(r"[0-9]{1,2}\.[0-9]{1,2}\.[0-9]{2,4}|\+?[0-9 ]{9,}", cell)
