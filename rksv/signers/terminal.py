"""The person at the terminal, if there is one. Only the command line sets this."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from typing import NamedTuple


class Terminal(NamedTuple):
    #: Asks for the named secret; None if nobody can be asked.
    ask: Callable[[str], str | None]
    #: Shows an address that needs a person's approval.
    show: Callable[[str], None]


terminal: ContextVar[Terminal | None] = ContextVar("terminal", default=None)
