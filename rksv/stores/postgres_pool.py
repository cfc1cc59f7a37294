"""A process's connections to one PostgreSQL database. None keeps any state, so PgBouncer may stand between."""

from __future__ import annotations

import logging
import math
import os
import threading
import time
from collections.abc import Generator, Sequence
from typing import Any

import psycopg
from psycopg import waiting
from psycopg.pq import TransactionStatus
from psycopg_pool import ConnectionPool, PoolClosed, PoolTimeout

from rksv._internal.text import clipped
from rksv.errors import InputError, StoreError
from rksv.stores import holding
from rksv.stores.sharing import Shared

_DEFAULT_SIZE = 36
_NAME = "rksv-pool"
_POLL_SECONDS = 0.1
_SERVER_FULL = ("too many", "connection slots", "no more connections")


class _NoAnswer(psycopg.OperationalError):
    pass


class Disconnected(StoreError):
    """The connection has ended, and with it any transaction that was not being committed."""


class _Connection(psycopg.Connection[Any]):
    limit = math.inf

    def wait(self, gen: Any, *_: Any, **__: Any) -> Any:
        """With a time limit, and no attempt to cancel on Ctrl-C: such a connection is closed."""
        return waiting.wait(self._until_limit(gen), self.pgconn.socket, interval=_POLL_SECONDS)

    def _until_limit(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        try:
            wanted = next(steps)
            while True:
                ready = yield wanted
                if not ready and time.monotonic() > self.limit:
                    raise _NoAnswer("it gave no answer in time")
                wanted = steps.send(ready)
        except StopIteration as done:
            return done.value


def _is_not_ours(record: logging.LogRecord) -> bool:
    """Our callers get these failures as errors."""
    return not any(isinstance(each, _Connection) or _NAME in str(each) for each in record.args or ())


logging.getLogger("psycopg.pool").addFilter(_is_not_ours)


def _size() -> int:
    size = os.environ.get("RKSV_POOL_SIZE") or str(_DEFAULT_SIZE)
    if not (size.isascii() and size.isdigit() and 0 < len(size) < 5 and int(size)):
        raise InputError("RKSV_POOL_SIZE must be a whole number from 1 to 9999")
    return int(size)


class Pool(Shared):
    def __init__(self, options: dict[str, Any], name: str) -> None:
        super().__init__()
        self._options, self._name, self.size = options, name, _size()
        self._refusal: tuple[float, str] = (-math.inf, "")
        self._renewing = threading.RLock()
        #: ``lease`` is the one that the thread's transaction runs on.
        self.thread = threading.local()
        self._seats = [holding.Lock() for _ in range(self.size - self.size // 9)]
        self.connections = self._new_connections()

    def take_seat(self) -> None:
        """A turn needs one. There are fewer than connections, so slow signers cannot hold up every read."""
        holding.wait_for(lambda: any(seat.try_to_take() for seat in self._seats), 0.01)

    def _new_connections(self) -> ConnectionPool[Any]:
        pool = self

        class Connection(_Connection):
            @classmethod
            def connect(cls, *arguments: Any, **options: Any) -> Any:
                """The pool connects in a thread of its own, and would keep the reason to itself."""
                try:
                    return super().connect(*arguments, **options)
                except psycopg.Error as error:
                    pool.refused(error)
                    raise psycopg.OperationalError(_NAME) from None

        return ConnectionPool(
            connection_class=Connection,
            kwargs={**self._options, "autocommit": True, "prepare_threshold": None},
            min_size=0,
            max_size=self.size,
            max_idle=5,
            reconnect_timeout=0,
            num_workers=1,
            name=_NAME,
            open=True,
        )

    def refused(self, error: Exception) -> None:
        self._refusal = (time.monotonic(), self.explain(error))

    def explain(self, error: Exception) -> str:
        if isinstance(error, psycopg.errors.LockNotAvailable):
            return holding.BUSY
        # Only the first line: the details may quote a row, and with it the AES key.
        message = (str(error).strip().splitlines() or [type(error).__name__])[0]
        if password := self._options.get("password"):
            message = message.replace(password, "...")
        return f"{self._name} failed: {clipped(message)}"

    def give_up_after(self, began: float, limit: float) -> None:
        """Raises if a wait for a connection is in vain. A server that is full may soon have room."""
        when, refusal = self._refusal
        is_late = time.monotonic() > limit
        if when >= began and (is_late or not any(words in refusal for words in _SERVER_FULL)):
            raise StoreError(refusal)
        if is_late:
            raise StoreError(f"{self._name} gave no connection in time; RKSV_POOL_SIZE allows {self.size} at once")

    def renew(self, broken: ConnectionPool[Any]) -> None:
        """After an interrupt within the pool's own code, its books cannot be trusted."""
        with self._renewing:
            if self.connections is broken and not self.problem:
                self.connections = self._new_connections()
                threading.Thread(target=broken.close, daemon=True).start()

    def close(self) -> None:
        self.problem = f"{self._name} has been closed"
        self.connections.close(timeout=1)


class Lease:
    """The use of one connection, until the scope or guarded call ends."""

    def __init__(self, pool: Pool) -> None:
        self._pool, self._source = pool, pool.connections
        self._connection: _Connection | None = None
        self._within_pool = self._within_statement = False
        #: No limit on a statement's time: migrations and imports may take long.
        self.patient = False
        holding.hold(self._release)
        began = time.monotonic()
        limit = began + max(holding.seconds_left(), holding.grace())
        while not self._take():
            pool.give_up_after(began, limit)

    def _take(self) -> bool:
        if self._pool.problem:
            raise StoreError(self._pool.problem)
        self._source, self._within_pool = self._pool.connections, True
        try:  # noqa: SIM105
            self._connection = self._source.getconn(_POLL_SECONDS)
        except (PoolTimeout, PoolClosed):
            pass
        self._within_pool = False
        return self._connection is not None

    def run(self, sql: str, parameters: Sequence[object] = (), seconds: float | None = None) -> psycopg.Cursor[Any]:
        connection = self._connection
        assert connection is not None
        if seconds is None:
            seconds = math.inf if self.patient else holding.seconds_left() + holding.grace()
        connection.limit = time.monotonic() + seconds
        self._within_statement = True
        try:
            cursor = connection.execute(sql.replace("?", "%s"), parameters or None)
        except psycopg.Error as error:
            is_gone = connection.closed or error.sqlstate in ("25P03", "57P01")
            self._within_statement = is_gone or isinstance(error, _NoAnswer)
            if self._within_statement:
                connection.pgconn.finish()
            failure = (Disconnected if is_gone else StoreError)(self._pool.explain(error))
        else:
            self._within_statement = False
            return cursor
        raise failure

    def _release(self) -> None:
        if getattr(self._pool.thread, "lease", None) is self:
            self._pool.thread.lease = None
        connection = self._connection
        if self._within_pool:
            self._pool.renew(self._source)
        elif connection is not None:
            if not self._within_statement and connection.info.transaction_status != TransactionStatus.IDLE:
                try:  # noqa: SIM105
                    self.run("ROLLBACK", seconds=1)
                except StoreError:
                    pass
            if self._within_statement:
                connection.pgconn.finish()
            self._within_pool = True
            self._source.putconn(connection)
        self._connection, self._within_pool = None, False
