"""Duties and warnings as lines of text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import rksv

if TYPE_CHECKING:
    from rksv.register.warnings import StatusWarning


def due_line(due: rksv.Due) -> str:
    return f"{'overdue since' if due.overdue else 'by'} {due.by}: {due.message} [{due.what}]"


def open_matters(due: Sequence[rksv.Due], warnings: Sequence[StatusWarning]) -> list[str]:
    lines = [f"  {each.message} [{each.what}]" for each in warnings]
    for each in due:
        lines += [f"  {due_line(each)}", *([f"      {each.hint}"] if each.hint else [])]
    return lines
