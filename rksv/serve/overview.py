"""The owner's page, in German: what each register has sold, and what needs looking after."""

from __future__ import annotations

from collections.abc import Mapping
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, NamedTuple
from urllib.parse import quote

from fastapi import Response

from rksv import Due, Receipt, Register, Status, StoreError
from rksv.receipt import vienna
from rksv.receipt.amounts import format_cents, to_cents
from rksv.register.health import UnitHealth, unit_health
from rksv.register.register import booking_of
from rksv.render.page import render
from rksv.serve import german
from rksv.serve.problems import problem_of
from rksv.serve.reading import DOT_SEGMENTS
from rksv.serve.registers import Registers
from rksv.serve.service import Call

REGISTERS_ON_A_PAGE = 20
_DAYS = 14
_LATEST = 10
_CHART_HEIGHT = 120


class _Line(NamedTuple):
    text: str
    #: good, notice or bad.
    tone: str


class _Bar(NamedTuple):
    day: date
    weekday: str
    euros: str
    top: int
    height: int
    negative: bool


def _euros(amount: Decimal) -> str:
    whole, cents = format_cents(to_cents(amount)).split(",")
    return f"{'-' * (amount < 0)}{abs(int(whole)):,}".replace(",", ".") + f",{cents} €"


def _moment(instant: int) -> str:
    return f"{vienna.moment(instant):%d.%m.%Y, %H:%M}"


def _chart(turnover: Mapping[date, Decimal]) -> dict[str, Any]:
    cents = {day: to_cents(total) for day, total in turnover.items()}
    highest, lowest = max(0, *cents.values()), min(0, *cents.values())
    span = highest - lowest
    axis = highest * _CHART_HEIGHT // span if span else _CHART_HEIGHT
    bars = []
    for day, amount in cents.items():
        height = max(abs(amount) * _CHART_HEIGHT // span, 1) if amount else 0
        top = axis if amount < 0 else axis - height
        bars.append(_Bar(day, german.WEEKDAYS[day.weekday()], _euros(turnover[day]), top, height, amount < 0))
    return {"bars": bars, "axis": axis, "height": _CHART_HEIGHT, "highest": _euros(max(turnover.values()))}


def _state(status: Status, healths: list[_Line]) -> _Line:
    if status.closed:
        return _Line("Außer Betrieb", "notice")
    if any(each.what == "till-failed" for each in status.warnings):
        return _Line("Kasse ausgefallen", "bad")
    if status.outage_since:
        return _Line(f"Ausfall seit {status.outage_since:%d.%m.%Y, %H:%M}", "bad")
    if any(each.tone == "bad" for each in healths):
        return _Line("Signatur gestört", "bad")
    if any(each.overdue for each in status.due):
        return _Line("In Betrieb, Frist versäumt", "bad")
    return _Line("In Betrieb", "good")


def _health(health: UnitHealth) -> _Line:
    if health.locked:
        return _Line("Gesperrt: Passwort oder PIN wurde abgelehnt", "bad")
    if health.refusals:
        return _Line("Passwort oder PIN wurde abgelehnt", "bad")
    if health.failing_since is not None:
        return _Line(f"Gestört seit {_moment(health.failing_since)}", "bad")
    if health.last_success is None:
        return _Line("Keine Störung bekannt", "good")
    return _Line(f"In Ordnung, zuletzt am {_moment(health.last_success)}", "good")


def _due(due: Due) -> dict[str, Any]:
    return {"text": german.duty(due.what, due.subject), "by": f"{due.by:%d.%m.%Y}", "overdue": due.overdue}


def _receipt(receipt: Receipt) -> dict[str, Any]:
    register, number = quote(receipt.register, safe=""), quote(receipt.number, safe="")
    has_path = register not in DOT_SEGMENTS and number not in DOT_SEGMENTS
    return {
        "number": receipt.number,
        "link": f"v1/registers/{register}/receipts/{number}?format=html" if has_path else None,
        "time": f"{receipt.time:%d.%m.%Y, %H:%M}",
        "kind": german.KINDS[receipt.kind],
        "signed": receipt.signed,
        "euros": _euros(receipt.total),
    }


def _section(register: Register) -> dict[str, Any]:
    booking, status = booking_of(register), register.status()
    now = booking.now()
    days = [vienna.moment(now).date() - timedelta(back) for back in reversed(range(_DAYS))]
    totals = register.totals(first_day=days[0], last_day=days[-1])
    turnover = {day: totals.days[day].total if day in totals.days else Decimal(0) for day in days}
    units = [(german.ROLES[role], each.serial, _health(each)) for role, each in unit_health(booking.ledger).items()]
    latest = list(register.receipts(after=max(status.receipts - _LATEST, 0)))[-_LATEST:]
    return {
        "id": register.id,
        "readable": True,
        "now": _moment(now),
        "business": register.business,
        "state": _state(status, [health for _, _, health in units]),
        "test": status.test,
        "figures": {
            "Umsatz heute": _euros(turnover[days[-1]]),
            f"Letzte {_DAYS} Tage": _euros(totals.total),
            "Umsatzzähler": _euros(status.total),
            "Belege": f"{status.receipts:,}".replace(",", "."),
        },
        "units": units,
        "due": list(map(_due, status.due)),
        "warnings": [german.warning(each.what, each.subject) for each in status.warnings],
        "chart": _chart(turnover),
        "latest": list(map(_receipt, reversed(latest))),
    }


def _section_or_failure(registers: Registers, register_id: str) -> dict[str, Any]:
    try:
        with registers.using(register_id) as register:
            return _section(register)
    except StoreError as error:
        problem_of(error, register_id)
        return {"id": register_id, "readable": False}


async def overview(call: Call) -> Response:
    wanted = call.query.number("page", 1, 1, 1_000_000)

    def write(register_ids: list[str]) -> Response:
        pages = max(-(-len(register_ids) // REGISTERS_ON_A_PAGE), 1)
        page = min(wanted, pages)
        shown = register_ids[(page - 1) * REGISTERS_ON_A_PAGE : page * REGISTERS_ON_A_PAGE]
        sections = [_section_or_failure(call.service.registers, each) for each in shown]
        return Response(render("overview.html", registers=sections, page=page, pages=pages), media_type="text/html")

    return await call.read_all(write)
