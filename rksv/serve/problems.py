"""Errors as problem details (RFC 9457). Tills drop a sale on a 4xx, so only their own mistakes get one."""

from __future__ import annotations

import json
import logging
import traceback
from collections.abc import Mapping
from http import HTTPStatus

from fastapi import Response

from rksv import ClockError, ConflictError, CredentialsError, InputError, RefusedError, StoreError, UnavailableError
from rksv.chain.timing import TimeOutOfOrder
from rksv.serve.tokens import without_tokens
from rksv.signers.units import SignerSetupError

log = logging.getLogger("rksv")

STATUS_OF = {
    "bad-input": 400,
    "unauthorized": 401,
    "read-only": 403,
    "not-found": 404,
    "method-not-allowed": 405,
    "conflict": 409,
    "too-large": 413,
    "internal": 500,
    "busy": 503,
    "clock": 503,
    "credentials": 503,
    "signer": 503,
    "stopping": 503,
    "store": 503,
    "timeout": 503,
}
TIME_ADVICE = "Set the clock that is wrong, and send the request again without its time"
#: The first that fits counts.
_CODES = (
    (ClockError, "clock"),
    (CredentialsError, "credentials"),
    (SignerSetupError | UnavailableError | RefusedError, "signer"),
    (ConflictError, "conflict"),
    (InputError, "bad-input"),
)


class Problem(Exception):
    def __init__(self, code: str, detail: str, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(without_tokens(detail))
        self.code = code
        self.status = STATUS_OF[code]
        self.headers = {"Retry-After": "5"} if self.status == 503 else dict(headers or {})

    def response(self) -> Response:
        title = "Content Too Large" if self.status == 413 else HTTPStatus(self.status).phrase
        body = {"title": title, "status": self.status, "code": self.code, "detail": str(self)}
        return Response(json.dumps(body), self.status, self.headers, "application/problem+json")


def problem_of(error: BaseException, register: str | None = None) -> Problem:
    """Also logs what is not the client's fault."""
    if isinstance(error, Problem):
        return error
    place = "" if register is None else f"register {register}: "
    if isinstance(error, StoreError):
        log.error("%s%s", place, error)
        # Its message names the store, and may name other registers.
        return Problem("store", "the store failed, and the service's log says how; send the same request again")
    if isinstance(error, TimeOutOfOrder):
        error = ClockError(f"{error}. {TIME_ADVICE}")
    for kind, code in _CODES:
        if isinstance(error, kind):
            problem = Problem(code, str(error))
            if problem.status >= 500:
                log.error("%s%s", place, problem)
            return problem
    return bug(error, place)


def bug(error: BaseException, place: str) -> Problem:
    log_unexpected(error, place)
    return Problem("internal", "the service failed, and its log says where; send the same request again")


def log_unexpected(error: BaseException, place: str) -> None:
    """Without its message, since nobody has kept secrets out of that."""
    log.error("%sunexpected %s at\n%s", place, type(error).__name__, "".join(traceback.format_tb(error.__traceback__)))
