"""What all requests share: the registers, the queues in front of them, and the check of a token."""

from __future__ import annotations

import base64
import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

from fastapi import Request, Response

from rksv import Register
from rksv.serve import limits, tokens
from rksv.serve.problems import Problem
from rksv.serve.queues import Queues
from rksv.serve.reading import Query, from_path
from rksv.serve.registers import Registers, no_such_register
from rksv.serve.tokens import Grant
from rksv.stores.contract import Store

T = TypeVar("T")


def json_response(value: object, status: int = 200) -> Response:
    return Response(json.dumps(value), status, media_type="application/json")


class Service:
    def __init__(self, registers: Registers) -> None:
        self.registers = registers
        self.signing = Queues("requests to sign for this register", running=1, waiting=limits.WAITING)
        self.reading = Queues("requests to read this register", running=2, waiting=limits.WAITING)
        self.exports = Queues("exports of this register", running=limits.EXPORTS, waiting=0)
        self.overviews = Queues("requests of this token for all its registers", running=1, waiting=limits.WAITING)
        # Every request passes here, so a limit would let a flood on one register shut out the others.
        self._lookups = Queues("requests to the store", running=4, waiting=None)
        self._queues = (self.signing, self.reading, self.exports, self.overviews, self._lookups)

    async def ask_store(self, question: Callable[[Store], T]) -> T:
        return await self._lookups.run("", lambda: question(self.registers.store))

    def stop(self) -> None:
        """What runs may finish, and what has not begun is refused."""
        for each in self._queues:
            each.stopping = True

    def close(self) -> None:
        for each in self._queues:
            each.close()
        self.registers.close()


@dataclass(frozen=True)
class Call:
    """A request whose token allows it."""

    service: Service
    request: Request
    query: Query
    grant: Grant
    #: Empty for a route that is about all registers.
    register_id: str

    async def sign(self, work: Callable[[Register], T]) -> T:
        return await self.run_in(self.service.signing, work)

    async def read(self, work: Callable[[Register], T]) -> T:
        return await self.run_in(self.service.reading, work)

    async def run_in(self, queues: Queues, work: Callable[[Register], T]) -> T:
        def run() -> T:
            with self.service.registers.using(self.register_id) as register:
                return work(register)

        return await queues.run(self.register_id, run)

    async def read_all(self, work: Callable[[list[str]], T]) -> T:
        """``work`` gets the ids of the token's registers."""
        every = await self.service.ask_store(Store.register_ids)
        return await self.service.overviews.run(self.grant.name, lambda: work(list(filter(self.grant.covers, every))))


class Route(NamedTuple):
    method: Literal["GET", "POST"]
    path: str
    answer: Callable[[Call], Awaitable[Response]]
    parameters: tuple[str, ...] = ()
    #: A browser cannot send a bearer token, so the token may be the password of HTTP Basic. Browsers repeat
    #: that unasked, also for another site's form, so it must never be enough for a route that changes anything.
    for_browsers: bool = False


def _token(request: Request, route: Route) -> str:
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "basic" and route.for_browsers:
        try:
            user, _, password = base64.b64decode(credentials).decode().partition(":")
        except ValueError:
            return ""
        return (password or user).strip()
    return credentials.strip() if scheme.lower() == "bearer" else ""


async def admit(service: Service, request: Request, route: Route) -> Call:
    """The store is asked each time, so that a token that was revoked anywhere ends here at once."""
    token = _token(request, route)
    grant = (
        await service.ask_store(lambda store: tokens.look_up(store, token)) if tokens.TOKEN.fullmatch(token) else None
    )
    if grant is None:
        is_browser = route.for_browsers and "text/html" in request.headers.get("accept", "")
        how = "give it as the password, with any name" if is_browser else "send it as Authorization: Bearer TOKEN"
        challenge = {"WWW-Authenticate": f'{"Basic" if is_browser else "Bearer"} realm="rksv"'}
        raise Problem("unauthorized", f"this needs a valid token; {how}", challenge)
    register_id = from_path(request, "id") if "id" in request.path_params else ""
    if register_id and not grant.covers(register_id):
        raise no_such_register()
    if grant.read_only and route.method != "GET":
        raise Problem("read-only", "this token may only read")
    return Call(service, request, Query(request, route.parameters), grant, register_id)
