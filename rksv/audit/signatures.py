"""Checking many signatures on all cores.

The workers are plain child interpreters. ``multiprocessing`` would run the caller's script again
where processes are spawned, and threads would share one interpreter lock.
"""

from __future__ import annotations

import marshal
import os
import queue
import subprocess
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import lru_cache
from hashlib import sha256
from itertools import chain, islice
from typing import IO, TypeVar

from rksv.receipt.identity import der_signature, load_key, verifies_digest

T = TypeVar("T")
#: Candidate public keys, the signed text and the signature. That has 64 bytes, or there are no keys.
Job = tuple[tuple[bytes, ...], str, bytes]

INVALID, UNCHECKED = -1, -2
_MAX_WORKERS = 8
#: Starting workers pays off only for more than this many batches.
_BATCHES_ALONE = 4
_START = "import sys; sys.path[:] = sys.argv[1:]; from rksv.audit.signatures import serve; serve()"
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


def _send(pipe: IO[bytes], data: bytes) -> None:
    pipe.write(len(data).to_bytes(8, "big") + data)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    return pipe.read(int.from_bytes(pipe.read(8), "big"))


def serve() -> None:
    while data := _receive(sys.stdin.buffer):
        _send(sys.stdout.buffer, marshal.dumps(check(marshal.loads(data))))


def _worker_count() -> int:
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if getattr(sys, "frozen", False) or not is_python:  # the executable is the till itself
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MAX_WORKERS) if cores > 1 else 0


class _Workers:
    def __init__(self, count: int) -> None:
        self._processes: list[subprocess.Popen[bytes]] = []
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        command = [sys.executable, "-I", "-c", _START, *(os.path.abspath(each) for each in sys.path)]
        flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
        with suppress(OSError):
            for _ in range(count):
                pipe = subprocess.PIPE
                process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, creationflags=flags
                )
                self._processes.append(process)
                self._idle.put(process)
        self.count = len(self._processes)
        self._threads = ThreadPoolExecutor(max(self.count, 1))

    def submit(self, jobs: list[Job]) -> Future[list[int]]:
        return self._threads.submit(self._ask, jobs) if self.count else self._threads.submit(check, jobs)

    def _ask(self, jobs: list[Job]) -> list[int]:
        process = self._idle.get()
        assert process.stdin and process.stdout
        try:
            _send(process.stdin, marshal.dumps(jobs))
            results: list[int] = marshal.loads(_receive(process.stdout))
            if len(results) == len(jobs):
                return results
        except (OSError, EOFError, ValueError):
            pass
        finally:
            self._idle.put(process)
        return check(jobs)  # the worker has died

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            with suppress(OSError), process:
                process.kill()


def check_all(batches: Iterator[tuple[T, list[Job]]]) -> Iterator[tuple[T, list[int]]]:
    """Each batch's own label with its results, in order."""
    first = list(islice(batches, _BATCHES_ALONE + 1))
    count = _worker_count() if len(first) > _BATCHES_ALONE else 0
    if not count:
        yield from ((label, check(jobs)) for label, jobs in chain(first, batches))
        return
    pending: deque[tuple[T, Future[list[int]]]] = deque()
    with closing(_Workers(count)) as workers:
        for label, jobs in chain(first, batches):
            pending.append((label, workers.submit(jobs)))
            if len(pending) > 3 * count:
                label, future = pending.popleft()
                yield label, future.result()
        for label, future in pending:
            yield label, future.result()
