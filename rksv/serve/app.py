"""The routes as an ASGI application."""

from __future__ import annotations

from functools import partial
from importlib import resources
from typing import TYPE_CHECKING, Any

from fastapi import FastAPI, Request, Response

from rksv.serve import tokens
from rksv.serve.problems import Problem, problem_of
from rksv.serve.routes import ROUTES
from rksv.serve.service import Service, answer, json_response

if TYPE_CHECKING:
    from starlette.types import ASGIApp, Message, Receive, Scope, Send

_POLICY = b"default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'"
_HEADERS = [
    (b"cache-control", b"no-store"),
    (b"x-content-type-options", b"nosniff"),
    (b"content-security-policy", _POLICY),
]
#: Newer releases of FastAPI report to OpenTelemetry when the environment asks for it. Older ones ignore this.
_NO_TELEMETRY: Any = dict.fromkeys(("tracing", "metrics", "logs", "operation_spans", "auto_configure"), False)


async def _health(service: Service, _: Request) -> Response:
    try:
        await service.ask_store(lambda store: tokens.look_up(store, ""))
    except Exception as error:
        return problem_of(error).response()
    return json_response({"status": "ok"})


async def _openapi(_: Request) -> Response:
    return Response(resources.files("rksv.serve").joinpath("openapi.json").read_bytes(), media_type="application/json")


async def _no_route(_: Request, error: Any) -> Response:
    if error.status_code == 405:
        return Problem("method-not-allowed", "this route does not take that method", error.headers).response()
    return Problem("not-found", "there is no such route; a / in an id or number is written %2F").response()


def build_app(service: Service) -> ASGIApp:
    # FastAPI's documentation pages load their scripts from other hosts.
    api = FastAPI(openapi_url=None, docs_url=None, redoc_url=None, redirect_slashes=False, telemetry=_NO_TELEMETRY)
    for route in ROUTES:
        api.add_route(route.path, partial(answer, service, route), [route.method])
    api.add_route("/health", partial(_health, service), ["GET"])
    api.add_route("/openapi.json", _openapi, ["GET"])
    for status in (404, 405):
        api.add_exception_handler(status, _no_route)

    async def app(scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        # Routes are matched before unescaping, since an id may hold a /.
        await api({**scope, "path": scope["raw_path"].decode("ascii")}, receive, send_with_headers)

    return app
