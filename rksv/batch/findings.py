"""What is wrong with a file, and which of its rows are not signed."""

from __future__ import annotations

from hashlib import sha256

from rksv._internal.spool import Spool
from rksv.batch import words
from rksv.batch.choices import Places


class Findings:
    """Kept on disk. Close it."""

    def __init__(self, confirmed: Places) -> None:
        #: What a place in this file is called.
        self.unit = "row"
        #: The place 0 stands for the whole file.
        self.problems: Spool[tuple[int, str]] = Spool()
        self.skipped: Spool[tuple[int, str]] = Spool()
        #: Of the titles and remarks, which may be all that tells one day's file from another's.
        self._titles = b""
        self.confirmed = confirmed
        #: The cents of the rows that the user has left out.
        self.left_out = 0

    def refuse(self, place: int, *causes: str) -> None:
        for cause in causes:
            self.problems.append((place, cause))

    def doubt(self, place: int, cause: str, if_not: str = "it is no turnover", if_so: str = "it is") -> None:
        """Refuse a row, unless the user has confirmed it."""
        if place not in self.confirmed:
            self.refuse(place, f"{cause}; pass --skip-row {place} if {if_not}, or --confirm-row {place} if {if_so}")

    def skip(self, place: int, what: str) -> None:
        self.skipped.append((place, what))

    def add_title(self, text: str) -> None:
        self._titles = sha256(self._titles + words.gist(text).encode()).digest()

    def titles(self) -> str:
        """A hash of them; empty if there are none."""
        return self._titles[:10].hex()

    def close(self) -> None:
        self.problems.close()
        self.skipped.close()
