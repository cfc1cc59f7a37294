"""The JSON lines of a long batch, which a second core writes while the first goes on signing."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Future
from typing import Any

from rksv._internal.workers import Workers
from rksv.cli.frame import write
from rksv.cli.receipts import json_line
from rksv.receipt.model import Receipt

#: Turns that may wait to be printed. The worker needs a few to start.
_MAX_BEHIND = 8


def json_lines(receipts: list[dict[str, Any]]) -> list[str]:
    return [json_line(Receipt(**fields)) for fields in receipts]


class LongListing:
    """Close it, also after an error: the last receipts are stored, and not yet printed."""

    def __init__(self) -> None:
        self._workers = Workers(json_lines, 1)
        self._pending: deque[Future[list[str]]] = deque()

    def add(self, receipts: Sequence[Receipt]) -> None:
        self._pending.append(self._workers.submit([vars(each) | {"preceded_by": ()} for each in receipts]))
        while self._pending and (self._pending[0].done() or len(self._pending) > _MAX_BEHIND):
            self._print_oldest()

    def _print_oldest(self) -> None:
        text = "".join(self._pending[0].result())
        # If the writing is interrupted, nothing may follow its half line.
        later, self._pending = self._pending, deque()
        later.popleft()
        write(text)
        self._pending = later

    def close(self) -> None:
        try:
            while self._pending:
                self._print_oldest()
        finally:
            self._workers.close()
