"""The routes that need a token. Each reads its request, makes one call to the library and writes the answer."""

from __future__ import annotations

import json
from itertools import islice
from typing import Any

from fastapi import Response

from rksv import InputError, Receipt, Register, RksvError, qr
from rksv._internal.text import quoted
from rksv.serve import bodies, limits
from rksv.serve.exporting import export
from rksv.serve.overview import overview
from rksv.serve.problems import Problem, problem_of
from rksv.serve.reading import from_path, preferred, read_body
from rksv.serve.service import Call, Route, json_response

_MEDIA_TYPES = {
    "json": "application/json",
    "text": "text/plain",
    "html": "text/html",
    "png": "image/png",
    "svg": "image/svg+xml",
}
_FORMATS = {media_type: name for name, media_type in _MEDIA_TYPES.items()}
_LAST_POSITION = 2**53 - 1


def _receipt(receipt: Receipt) -> dict[str, Any]:
    return receipt.to_dict() | {"preceded_by": [_receipt(each) for each in receipt.preceded_by]}


def _made(receipt: Receipt) -> Response:
    return json_response(_receipt(receipt), 200 if receipt.replayed else 201)


def _found(register: Register, number: str) -> Receipt:
    if receipt := register.find(number):
        return receipt
    raise Problem("not-found", f"the register has no receipt {quoted(number)}")


async def sell(call: Call) -> Response:
    fields = bodies.fields_of(await read_body(call.request), bodies.SALE)
    sale, outage = bodies.sale_from(fields), fields.get("outage", "allow")
    if sale.reference is None and sale.number is None:
        raise InputError("a sale needs a reference or a number, so that sending it again cannot sign it twice")
    return _made(await call.sign(lambda register: register.sign(sale, outage=outage)))


async def cancel(call: Call) -> Response:
    fields = bodies.fields_of(await read_body(call.request), bodies.CANCELLATION)
    if (original := fields.pop("receipt", None)) is None:
        raise InputError("a cancellation needs the key receipt, with the number of the receipt to take back")
    return _made(await call.sign(lambda register: register.cancel(_found(register, original), **fields)))


async def zero(call: Call) -> Response:
    fields = bodies.fields_of(await read_body(call.request), bodies.ZERO_RECEIPT)
    if fields.get("kind", "control") not in ("control", "monthly"):
        raise InputError("the kind must be control or monthly; only the command closes a register")
    if "reference" not in fields:
        raise InputError("a zero receipt needs a reference, so that sending it again cannot sign it twice")
    return _made(await call.sign(lambda register: register.zero(**fields)))


async def statuses(call: Call) -> Response:
    def read(register_ids: list[str]) -> Response:
        readable, unreadable = [], []
        for register_id in register_ids:
            try:
                with call.service.registers.using(register_id) as register:
                    readable.append(register.status().to_dict())
            except RksvError as error:
                if (problem := problem_of(error, register_id)).code != "store":
                    raise problem from None
                unreadable.append(register_id)
        return json_response({"registers": readable, "unreadable": unreadable})

    return await call.read_all(read)


async def status(call: Call) -> Response:
    return await call.read(lambda register: json_response(register.status().to_dict()))


async def receipts(call: Call) -> Response:
    period, reference = call.query.period(), call.query.text("reference")
    after = call.query.number("after", 0, 0, _LAST_POSITION)
    limit = call.query.number("limit", limits.DEFAULT_PAGE, 1, limits.LONGEST_PAGE)
    if reference is not None and (after or any(period.values())):
        raise InputError("a reference names one receipt, so it goes without after, from and to")

    def read(register: Register) -> Response:
        if reference is None:
            rest = register.receipts(after=after, **period)
        else:
            rest = filter(None, [register.find(reference=reference)])
        page, size, last = [], 0, None
        for receipt in islice(rest, limit):
            page.append(json.dumps(_receipt(receipt)))
            size, last = size + len(page[-1]), receipt.position
            if size > limits.PAGE_BYTES:
                break
        more = json.dumps(last if next(rest, None) else None)
        return Response(f'{{"receipts": [{", ".join(page)}], "next": {more}}}', media_type="application/json")

    return await call.read(read)


async def receipt(call: Call) -> Response:
    number = from_path(call.request, "number")
    wanted = call.query.choice("format", _MEDIA_TYPES) or _FORMATS[preferred(call.request, list(_FORMATS))]
    columns = call.query.number("columns", 42, 24, 80)

    def read(register: Register) -> str | bytes:
        found = _found(register, number)
        match wanted:
            case "text":
                return register.as_text(found, columns=columns)
            case "html":
                return register.as_html(found)
            case "png":
                return qr.png(found.code)
            case "svg":
                return qr.svg(found.code)
        return json.dumps(_receipt(found))

    return Response(await call.read(read), media_type=_MEDIA_TYPES[wanted], headers={"Vary": "Accept"})


async def totals(call: Call) -> Response:
    period = call.query.period()
    return await call.read(lambda register: json_response(register.totals(**period).to_dict()))


_REGISTER = "/v1/registers/{id}"
ROUTES = (
    Route("POST", f"{_REGISTER}/sales", sell),
    Route("POST", f"{_REGISTER}/cancellations", cancel),
    Route("POST", f"{_REGISTER}/zero-receipts", zero),
    Route("GET", "/v1/registers", statuses),
    Route("GET", _REGISTER, status),
    Route("GET", f"{_REGISTER}/receipts", receipts, ("after", "limit", "from", "to", "reference")),
    Route("GET", f"{_REGISTER}/receipts/{{number}}", receipt, ("format", "columns"), for_browsers=True),
    Route("GET", f"{_REGISTER}/totals", totals, ("from", "to")),
    Route("GET", f"{_REGISTER}/export", export, ("from", "to")),
    Route("GET", "/", overview, ("page",), for_browsers=True),
)
