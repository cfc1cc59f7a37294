"""The export, sent while it is read, and no faster than the client takes it."""

from __future__ import annotations

import asyncio
import io
from typing import IO, TYPE_CHECKING, Any, cast

from fastapi import Response

from rksv import ClockError, InputError, Register
from rksv.serve import limits
from rksv.serve.problems import Problem, bug, problem_of
from rksv.serve.service import Call

if TYPE_CHECKING:
    from starlette.types import Receive, Scope, Send

_CHUNK = 2**16
_HEADERS = [(b"content-type", b"application/json"), (b"content-disposition", b'attachment; filename="dep-export.json"')]


class _Download(io.RawIOBase):
    """A file for a worker thread to write to. The answer begins with its first chunk, so that an early error
    still gets its status."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._loop = asyncio.get_running_loop()
        self._pending = bytearray()
        self.begun = False
        self.abandoned = False

    def writable(self) -> bool:
        return True

    def write(self, data: Any) -> int:
        self._pending += data
        if len(self._pending) >= _CHUNK:
            asyncio.run_coroutine_threadsafe(self.send_pending(more=True), self._loop).result()
        return len(data)

    async def send_pending(self, *, more: bool) -> None:
        if self.abandoned:
            raise Problem("timeout", "the client has gone")
        if not self.begun:
            self.begun = True
            await self._send({"type": "http.response.start", "status": 200, "headers": list(_HEADERS)})
        message = {"type": "http.response.body", "body": bytes(self._pending), "more_body": more}
        self._pending.clear()
        await asyncio.wait_for(self._send(message), limits.SEND_SECONDS)

    async def watch(self, receive: Receive) -> None:
        while (await receive())["type"] != "http.disconnect":
            pass
        self.abandoned = True


class _Export(Response):
    def __init__(self, call: Call) -> None:
        super().__init__()
        self._call = call
        self._period = call.query.period()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        download = _Download(send)

        def write(register: Register) -> None:
            if scope["method"] == "HEAD":  # which must not count as an export that was made
                return
            try:
                register.export(cast("IO[bytes]", download), **self._period)
            except ClockError:
                raise
            except InputError as error:  # not the client's: all that it gave has been checked
                raise bug(error, f"register {register.id}: ") from None

        watching = asyncio.create_task(download.watch(receive))
        try:
            await self._call.run_in(self._call.service.exports, write)
            await download.send_pending(more=False)
        except (asyncio.TimeoutError, asyncio.CancelledError):
            pass  # An answer that is left unfinished ends the connection, so the client knows it is not whole.
        except Exception as error:
            problem = problem_of(error, self._call.register_id)
            if not download.begun:
                await problem.response()(scope, receive, send)
        finally:
            download.abandoned = True
            watching.cancel()


async def export(call: Call) -> Response:
    return _Export(call)
