"""Calls outside a sale that send a secret: a start receipt, a check, a new signer, a new password."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from rksv._internal.files import Path
from rksv.errors import CredentialsError, StoreError, UnavailableError
from rksv.receipt.identity import Identity
from rksv.register.health import (
    Change,
    Keys,
    by_key,
    combined,
    count_accepted,
    counting,
    keys_of,
    read,
    store_if_any,
    warning_if_lost,
    write,
)
from rksv.register.secret_queue import OthersFailure, Place
from rksv.signers.card_generations import OnCard
from rksv.signers.contract import Signer, secret_timeout
from rksv.signers.health import locked_error
from rksv.signers.units import failure_of
from rksv.stores import named_locks
from rksv.stores.contract import Store
from rksv.stores.ledger import Ledger


@contextmanager
def sending_secret(
    place: Ledger | Path,
    signer: Signer,
    identity: Identity | None,
    uri: str | None,
    clock: Callable[[], float],
    *,
    despite_lock: bool = False,
    tries_restored: bool = False,
) -> Iterator[None]:
    """Around a call outside a sale that may send the secret. It queues with the sales, and its refusal counts.

    ``despite_lock`` is for the calls that lift a lock. They still keep a card's last try, unless ``tries_restored``.
    """
    keys, timeout = keys_of(identity, uri), secret_timeout(signer)
    if timeout is None or not any(keys):
        yield
        return
    with store_if_any(place) as store:
        if store is None:
            yield
            return
        with _first_in_queue(store, keys, timeout) as changes:
            health = combined(read(store, [keys]), keys)
            if health.locked and not despite_lock:
                raise locked_error(health)
            try:
                with _keeping_last_try(signer, identity, health.tries_left == 1, tries_restored):
                    yield
            except CredentialsError as error:
                failure, now = failure_of(error, signer), clock()
                if failure.refusals:
                    changes.update(by_key(keys, lambda own: own.failed(failure, now), counting(failure, now)))
                raise


@contextmanager
def _first_in_queue(store: Store, keys: Keys, timeout: float) -> Iterator[dict[str, list[Change]]]:
    """Yields a place for changes, which are stored however the block ends. A store that is read-only has no queue."""
    place, is_queued = Place(store, keys), True
    changes: dict[str, list[Change]] = {}
    has_ended_well, scope = False, ExitStack()
    try:
        try:
            scope.enter_context(named_locks.scope(store))
            place.wait(timeout, read(store, [keys]), lambda: read(store, [keys]))
        except OthersFailure as outage:
            raise UnavailableError(str(outage)) from None
        except StoreError:
            is_queued = False
        yield changes
        has_ended_well = True
    finally:
        with warning_if_lost(), scope:
            if has_ended_well and is_queued and place.is_watched():
                changes = by_key(keys, count_accepted, count_accepted)
            write(store, changes)


@contextmanager
def _keeping_last_try(signer: Signer, identity: Identity | None, is_last: bool, restored: bool) -> Iterator[None]:
    if not isinstance(signer, OnCard) or identity is None:
        yield
        return
    if restored:
        signer._forget_tries()  # noqa: SLF001
    signer._note_last_try(identity, is_last and not restored)  # noqa: SLF001
    try:
        yield
    finally:
        signer._note_last_try(identity, False)  # noqa: SLF001
