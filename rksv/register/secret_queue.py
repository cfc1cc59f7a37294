"""The registers of a store send an unproven secret one at a time, so that each sees the refusals before its own."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence

from rksv.errors import UnavailableError
from rksv.signers.health import Health
from rksv.stores import holding, named_locks
from rksv.stores.contract import Store

_POLL_SECONDS = 0.01
_REREAD_SECONDS = 0.25
Known = Mapping[str | None, Health]


class OthersFailure(UnavailableError):
    """The register ahead has met this outage, and has stored it."""


class Place:
    """One register's place in the queue for a unit and its account. Needs a turn, or a scope of named locks."""

    def __init__(self, store: Store, keys: Sequence[str | None]) -> None:
        self._store = store
        self._keys = sorted(filter(None, keys))
        self._has_waited = False

    def wait(self, timeout: float, known: Known, reread: Callable[[], Known]) -> None:
        """Until the secret may be sent, and ``reread`` has seen all earlier answers.

        The ``timeout`` begins anew with each answer that another register gets: a long queue is no outage.
        """
        moved = read = time.monotonic()
        while True:
            is_first = all(named_locks.try_to_take(self._store, key) for key in self._keys)
            now = time.monotonic()
            is_late = now - moved > timeout or not holding.seconds_left()
            if is_first or is_late or now - read > _REREAD_SECONDS:
                before, known, read = known, reread(), now
                for key in self._keys:
                    if known[key].has_stalled_since(before[key]):
                        raise OthersFailure(known[key].problem)
                if is_first:
                    return
                if holding.seconds_left() and any(known[key] != before[key] for key in self._keys):
                    moved = now
                elif is_late:
                    raise UnavailableError(f"the signer has not answered another register within {timeout:g} s")
            self._has_waited = True
            self._show_waiting()
            time.sleep(_POLL_SECONDS)

    def is_watched(self) -> bool:
        """Whether others may be waiting. Only then is a good answer worth a write."""
        return self._has_waited or not self._show_waiting()

    def _show_waiting(self) -> bool:
        return all([named_locks.try_to_take(self._store, f"waiting for {key}") for key in self._keys])  # noqa: C419
