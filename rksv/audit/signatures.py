"""Checking many signatures on all cores."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import closing
from functools import lru_cache
from hashlib import sha256
from itertools import chain, islice
from typing import TypeVar

from rksv._internal.workers import Workers, usable_cores
from rksv.receipt.ecdsa import der_signature, load_key, verifies_digest

T = TypeVar("T")
#: Candidate public keys, the signed text and the signature. That has 64 bytes, or there are no keys.
Job = tuple[tuple[bytes, ...], str, bytes]

INVALID, UNCHECKED = -1, -2
_MAX_WORKERS = 8
#: Starting workers pays off only for more than this many batches.
_BATCHES_ALONE = 4
_key = lru_cache(maxsize=256)(load_key)


def check(jobs: list[Job]) -> list[int]:
    """For each job, the index of the key that made the signature, ``INVALID``, or ``UNCHECKED`` if it has none."""
    # One step at a time for the whole batch is measurably faster: each keeps its code and tables in the cache.
    digests = [sha256(text.encode()).digest() for _, text, _ in jobs]
    ders = [der_signature(signature) for _, _, signature in jobs]
    results = []
    for (keys, _, _), digest, der in zip(jobs, digests, ders, strict=True):
        found = INVALID if keys else UNCHECKED
        for index, key in enumerate(keys):
            if verifies_digest(_key(key), digest, der):
                found = index
                break
        results.append(found)
    return results


def check_all(batches: Iterator[tuple[T, list[Job]]]) -> Iterator[tuple[T, list[int]]]:
    """Each batch's own label with its results, in order."""
    first = list(islice(batches, _BATCHES_ALONE + 1))
    count = min(usable_cores(), _MAX_WORKERS) if len(first) > _BATCHES_ALONE else 1
    if count == 1:
        yield from ((label, check(jobs)) for label, jobs in chain(first, batches))
        return
    pending: deque[tuple[T, Future[list[int]]]] = deque()
    with closing(Workers(check, count)) as workers:
        for label, jobs in chain(first, batches):
            pending.append((label, workers.submit(jobs)))
            if len(pending) > 3 * count:
                label, future = pending.popleft()
                yield label, future.result()
        for label, future in pending:
            yield label, future.result()
