"""The automatic series of receipt numbers, which goes round the numbers that a till gives."""

from __future__ import annotations

from typing import NamedTuple

from rksv.receipt.ids import series_value

#: A given number that is further ahead than this and looks like a barcode does not move the series.
_MAX_JUMP = 1_000_000
_LONG_BARCODE, _EAN_8 = 12, 8


class Series(NamedTuple):
    next_number: int
    #: The lowest and highest of the given numbers that the series has not followed, or 0.
    first_far: int = 0
    last_far: int = 0

    def after(self, number: str, *, given: bool) -> Series:
        """Two far numbers in a row are the till's own series, and are followed."""
        value = series_value(number)
        if value < self.next_number:
            return self
        if given and self._is_far(number, value) and value != self.last_far + 1:
            return Series(self.next_number, min(self.first_far or value, value), max(self.last_far, value))
        if self.first_far > value + 1:
            return Series(value + 1, self.first_far, self.last_far)
        return Series(max(value, self.last_far) + 1)

    def _is_far(self, number: str, value: int) -> bool:
        """Eight digits are also a year and a count, so they need a barcode's check digit and a series in use."""
        if value <= self.next_number + _MAX_JUMP:
            return False
        if len(number) == _EAN_8 and self.next_number > 1:
            return sum(int(digit) * weight for digit, weight in zip(number, (3, 1) * 4, strict=True)) % 10 == 0
        return len(number) >= _LONG_BARCODE

    def has_seen(self, number: str) -> bool:
        value = series_value(number)
        return value < self.next_number or self.first_far <= value <= self.last_far
