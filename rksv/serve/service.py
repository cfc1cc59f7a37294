"""What all requests share: the registers, the queues in front of them, and the check of a token."""

from __future__ import annotations

import asyncio
import base64
import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

from fastapi import Request, Response

from rksv import InputError, Register
from rksv.serve import limits, tokens
from rksv.serve.problems import Problem, problem_of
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
        #: By token, what the store has last said that it allows.
        self.known: dict[str, Grant] = {}

    def look_up(self, token: str) -> Grant | None:
        """Asks the store, and so blocks."""
        if grant := tokens.look_up(self.registers.store, token):
            self.known[token] = grant
        else:
            self.known.pop(token, None)
        return grant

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
    token: str = field(repr=False)
    grant: Grant
    #: Empty for a route that is about all registers.
    register_id: str

    async def sign(self, work: Callable[[Register], T]) -> T:
        """The token must still be good when its turn has come."""

        def run() -> T:
            if not self.service.look_up(self.token):
                raise _unauthorized()
            return self._with_register(work)

        return await self.service.signing.run(self.register_id, run)

    async def read(self, work: Callable[[Register], T]) -> T:
        return await self.run_in(self.service.reading, work)

    async def run_in(self, queues: Queues, work: Callable[[Register], T]) -> T:
        return await queues.run(self.register_id, lambda: self._with_register(work))

    def _with_register(self, work: Callable[[Register], T]) -> T:
        with self.service.registers.using(self.register_id) as register:
            return work(register)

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


def _unauthorized(is_browser: bool = False) -> Problem:
    how = "give it as the password, with any name" if is_browser else "send it as Authorization: Bearer TOKEN"
    challenge = {"WWW-Authenticate": f'{"Basic" if is_browser else "Bearer"} realm="rksv"'}
    return Problem("unauthorized", f"this needs a valid token; {how}", challenge)


async def _grant(service: Service, token: str, is_browser: bool) -> Grant:
    if tokens.TOKEN.fullmatch(token) and (grant := await service.ask_store(lambda _: service.look_up(token))):
        return grant
    raise _unauthorized(is_browser)


def _call(service: Service, request: Request, route: Route, token: str, grant: Grant) -> Call:
    register_id = from_path(request, "id") if "id" in request.path_params else ""
    if register_id and not grant.covers(register_id):
        raise no_such_register()
    if grant.read_only and route.method != "GET":
        raise Problem("read-only", "this token may only read")
    return Call(service, request, Query(request, route.parameters), token, grant, register_id)


async def answer(service: Service, route: Route, request: Request) -> Response:
    """The store is asked about the token each time, so that one that was revoked anywhere ends here at once.

    ``Call.sign`` asks in any case. To spare a sale a second trip to a thread, a known token gets that far unasked.
    """
    token, call = _token(request, route), None
    is_browser = route.for_browsers and "text/html" in request.headers.get("accept", "")
    known = service.known.get(token) if route.method == "POST" else None
    try:
        try:
            call = _call(service, request, route, token, known or await _grant(service, token, is_browser))
            return await route.answer(call)
        except (Problem, InputError):
            if known:
                await _grant(service, token, is_browser)
            raise
    except asyncio.CancelledError:
        return Problem("stopping", "the service has stopped; send the same request again").response()
    except Exception as error:
        return problem_of(error, call.register_id or None if call else None).response()
