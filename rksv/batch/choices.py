"""What the user has said about a file, where the file itself leaves doubt."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from rksv._internal.text import quoted
from rksv.errors import InputError

PositiveStornos = Literal["negate", "keep"]


class Places:
    """Some rows of a file, given as numbers and ranges."""

    def __init__(self, given: Iterable[int | range] = ()) -> None:
        if not isinstance(given, list | tuple | set | range) or any(type(each) not in (int, range) for each in given):
            raise InputError("rows must be given as a list of numbers or ranges")
        self._ranges = [each for each in given if isinstance(each, range)]
        self._numbers = {each for each in given if isinstance(each, int)}

    def __contains__(self, place: int) -> bool:
        return place in self._numbers or (bool(self._ranges) and any(place in each for each in self._ranges))

    def __bool__(self) -> bool:
        return bool(self._numbers or self._ranges)


@dataclass(frozen=True)
class Choices:
    ignored: Iterable[str] = ()
    #: The role of each header.
    roles: Mapping[str, str] = field(default_factory=dict)
    sheet: str | None = None
    encoding: str | None = None
    skipped: Places = field(default_factory=Places)
    confirmed: Places = field(default_factory=Places)
    positive_stornos: PositiveStornos | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.ignored, list | tuple | set) or not all(type(each) is str for each in self.ignored):
            raise InputError("ignore_columns must be a list of headers")
        if not isinstance(self.roles, Mapping) or any(
            type(each) is not str for pair in self.roles.items() for each in pair
        ):
            raise InputError("columns must map headers to roles")
        if self.positive_stornos not in (None, "negate", "keep"):
            raise InputError(f"positive_stornos must be negate or keep, not {quoted(self.positive_stornos)}")
        try:
            if self.encoding is not None:
                "".encode(codecs.lookup(self.encoding).name)
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{quoted(self.encoding)} is no encoding; try mac-roman, cp850 or cp1252") from None

    def ignores(self, name: str, place: int = 0) -> bool:
        return any(names_column(each, name, place) for each in self.ignored)

    def role_of(self, name: str, place: int) -> str | None:
        return next((role for header, role in self.roles.items() if names_column(header, name, place)), None)


def names_column(given: str, name: str, place: int) -> bool:
    return given.strip().casefold() in (name.strip().casefold(), f"#{place}")
