"""Running a job once on each of Vienna's days, among all instances that share a store."""

from __future__ import annotations

import json
import logging
import secrets
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from rksv.errors import RksvError
from rksv.receipt import vienna
from rksv.serve.problems import log_unexpected
from rksv.stores.contract import Store

log = logging.getLogger("rksv")

_PLACE = ("service", "maintenance")
_LOOK_SECONDS = 60.0
#: An instance that has not renewed its claim for this long is taken for dead.
_CLAIM_SECONDS = 600
_RETRY_SECONDS = 3600
_STOP_SECONDS = 10


class _Claim(NamedTuple):
    #: The last day whose run was completed.
    done: str = ""
    #: Until then nobody else begins.
    until: int = 0
    holder: str = ""


class Daily:
    """``job`` returns False if it should be tried again in an hour."""

    def __init__(
        self,
        store: Store,
        job: Callable[[], bool],
        clock: Callable[[], float] = time.time,
    ) -> None:
        self._store = store
        self._job = job
        self._clock = clock
        self._name = secrets.token_hex(8)
        self._stopped = threading.Event()
        self._running = threading.Lock()

    def __enter__(self) -> None:
        threading.Thread(target=self._keep_looking, daemon=True).start()

    def __exit__(self, *_: object) -> None:
        self.stop(_STOP_SECONDS)

    def stop(self, seconds: float) -> None:
        """A run that takes longer is given up, and the next instance begins it anew."""
        self._stopped.set()
        if self._running.acquire(timeout=seconds):
            self._running.release()
        else:
            self._update(lambda claim: _Claim(claim.done))

    def _keep_looking(self) -> None:
        while not self._stopped.is_set():
            try:
                self.run_if_due()
            except RksvError as error:
                log.error("maintenance: %s", error)
            except Exception as error:
                log_unexpected(error, "maintenance: ")
            self._stopped.wait(_LOOK_SECONDS)

    def run_if_due(self) -> None:
        with self._running:
            now = int(self._clock())
            today = vienna.wall(now)[:10]
            if self._stopped.is_set() or not self._take(today, now):
                return
            ended, done = threading.Event(), False
            renewing = threading.Thread(target=self._renew, args=(ended,), daemon=True)
            renewing.start()
            try:
                done = self._job()
            finally:
                ended.set()
                renewing.join()
                retry = int(self._clock()) + _RETRY_SECONDS
                self._update(lambda claim: _Claim(today) if done else _Claim(claim.done, retry))

    def _take(self, today: str, now: int) -> bool:
        stored = self._store.value(*_PLACE)
        claim = _claim_of(stored)
        # Instances may disagree about midnight, but a claim from the far future was made by a wrong clock.
        tomorrow = vienna.wall(now + _RETRY_SECONDS)[:10]
        if today <= claim.done <= tomorrow or now < claim.until <= now + 2 * _RETRY_SECONDS:
            return False
        return self._store.swap(*_PLACE, stored, json.dumps(_Claim(claim.done, now + _CLAIM_SECONDS, self._name)))

    def _renew(self, ended: threading.Event) -> None:
        while not ended.wait(_LOOK_SECONDS):
            self._update(lambda claim: claim._replace(until=int(self._clock()) + _CLAIM_SECONDS))

    def _update(self, change: Callable[[_Claim], _Claim]) -> None:
        """Only while the claim is still ours."""
        try:
            stored = self._store.value(*_PLACE)
            if (claim := _claim_of(stored)).holder == self._name:
                self._store.swap(*_PLACE, stored, json.dumps(change(claim)))
        except RksvError as error:
            log.error("maintenance: %s", error)


def _claim_of(stored: str | None) -> _Claim:
    return _Claim(*json.loads(stored or "[]"))
