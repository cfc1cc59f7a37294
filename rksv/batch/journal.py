"""What a register notes about the files without keys that it has signed, beyond their receipts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from hashlib import sha256
from typing import NamedTuple

from rksv._internal import files
from rksv.stores.contract import Note
from rksv.stores.ledger import Ledger

_TOPIC = "file"
#: Of a file with more sales, the single sales are not noted.
MAX_SALES = 500


class Signed(NamedTuple):
    #: The reference of its first sale without a key, which shows whether the run began.
    reference: str
    #: Hashes of its titles, of its bytes, and of each sale.
    titles: str
    content: str
    sales: tuple[str, ...]

    def note(self, instant: int) -> Note:
        return Note(instant, _TOPIC, self.reference, self.titles, " ".join([self.content, *self.sales]))

    def is_within(self, sales: Iterable[str]) -> bool:
        """One sale alone is in too many files, so it must be their last."""
        missing, last = Counter(self.sales), ""
        for last in sales:
            if last in missing:
                missing[last] -= 1
        return bool(self.sales) and not +missing and (len(self.sales) > 1 or last == self.sales[0])


def signed_files(ledger: Ledger) -> list[Signed]:
    parts = ((note, note.detail.split(" ")) for note in ledger.notes(_TOPIC))
    return [Signed(note.subject, note.outcome, hashes[0], tuple(hashes[1:])) for note, hashes in parts]


def content_of(path: files.Path) -> str:
    digest = sha256()
    with files.open_binary(path) as file:
        while block := file.read(2**18):
            digest.update(block)
    return digest.hexdigest()[:20]
