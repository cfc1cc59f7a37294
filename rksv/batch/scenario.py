"""The ministry's test scenarios."""

from __future__ import annotations

import json
from decimal import Decimal
from typing import Any, NamedTuple

from rksv._internal import files
from rksv._internal.text import clipped, printable
from rksv.errors import InputError
from rksv.receipt import ids, vienna
from rksv.receipt.amounts import to_cents
from rksv.receipt.model import Kind
from rksv.receipt.sale import Order

_AMOUNTS = ("taxSetNormal", "taxSetErmaessigt1", "taxSetErmaessigt2", "taxSetNull", "taxSetBesonders")
_KINDS: dict[str, Kind] = {
    "START_BELEG": "start",
    "NULL_BELEG": "control",
    "STANDARD_BELEG": "sale",
    "STORNO_BELEG": "storno",
    "TRAINING_BELEG": "training",
}
_MAX_UNITS = 100


class Instruction(NamedTuple):
    order: Order
    time: str
    unit: int
    outage: bool


class Scenario(NamedTuple):
    register: str
    aes_key: str
    company: str
    units: int
    instructions: list[Instruction]


def read_scenario(path: files.Path) -> Scenario:
    place = printable(path)
    text = files.read_text(path)
    try:
        data = json.loads(text, parse_float=Decimal)
        units = data["numberOfSignatureDevices"]
        if type(units) is not int or not 0 < units <= _MAX_UNITS:
            raise InputError(f"it must have 1 to {_MAX_UNITS} signing units")
        scenario = Scenario(data["cashBoxId"], data["base64AesKey"], str(data["companyID"]), units, [])
        for count, item in enumerate(data["cashBoxInstructionList"], 1):
            place = f"{printable(path)}, instruction {count}"
            scenario.instructions.append(_instruction(item, units))
    except KeyError as error:
        raise InputError(f"{place}: {clipped(error)} is missing or unknown; is this a test scenario?") from None
    except (ValueError, TypeError, ArithmeticError, RecursionError, InputError) as error:
        raise InputError(f"{place} is no valid scenario: {clipped(error)}") from None
    return scenario


def _instruction(item: dict[str, Any], units: int) -> Instruction:
    unit, outage = item["usedSignatureDevice"], item["signatureDeviceDamaged"]
    if type(unit) is not int or not 0 <= unit < units or type(outage) is not bool:
        raise InputError("its signing unit or outage flag is not possible")
    cents = tuple(to_cents(Decimal(item["simplifiedReceipt"][name])) for name in _AMOUNTS)
    order = Order(_KINDS[item["typeOfReceipt"]], cents, ids.check_any_number(item["receiptIdentifier"]))
    time = vienna.to_time(item["dateToUse"])
    wall = vienna.wall(int(time.timestamp())) if time.tzinfo else time.isoformat()[:19]
    return Instruction(order, wall, unit, outage)
