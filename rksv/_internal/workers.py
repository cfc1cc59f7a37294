"""Running a pure function on other cores.

The workers are plain child interpreters. ``multiprocessing`` would run the caller's script again
where processes are spawned, and threads would share one interpreter lock.
"""

from __future__ import annotations

import marshal
import os
import queue
import subprocess
import sys
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import IO, Generic, TypeVar

Job = TypeVar("Job")
Result = TypeVar("Result")
_START = f"import sys; sys.path[:] = sys.argv[3:]; from {__name__} import serve; serve(*sys.argv[1:3])"


def usable_cores() -> int:
    """1 where no child interpreter can be started."""
    is_python = os.path.basename(sys.executable or "").lower().startswith("python")
    if getattr(sys, "frozen", False) or not is_python:  # the executable is the till itself
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _send(pipe: IO[bytes], data: bytes) -> None:
    pipe.write(len(data).to_bytes(8, "big") + data)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes:
    return pipe.read(int.from_bytes(pipe.read(8), "big"))


def serve(module: str, name: str) -> None:
    function = getattr(import_module(module), name)
    while data := _receive(sys.stdin.buffer):
        _send(sys.stdout.buffer, marshal.dumps(function(marshal.loads(data))))


class Workers(Generic[Job, Result]):
    """``function`` stands at the top of its module, and gives one result for each job. Both must suit ``marshal``.

    The jobs of a worker that has died, or could not start, are done in this process.
    """

    def __init__(self, function: Callable[[list[Job]], list[Result]], count: int) -> None:
        self._function = function
        self._processes: list[subprocess.Popen[bytes]] = []
        self._idle: queue.SimpleQueue[subprocess.Popen[bytes]] = queue.SimpleQueue()
        paths = map(os.path.abspath, sys.path)
        command = [sys.executable, "-I", "-c", _START, function.__module__, function.__name__, *paths]
        flags = getattr(subprocess, "CREATE_NO_WINDOW", 0)
        with suppress(OSError):
            for _ in range(count):
                pipe = subprocess.PIPE
                process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, creationflags=flags
                )
                self._processes.append(process)
                self._idle.put(process)
        self._threads = ThreadPoolExecutor(max(len(self._processes), 1))

    def submit(self, jobs: list[Job]) -> Future[list[Result]]:
        return self._threads.submit(self._ask if self._processes else self._function, jobs)

    def _ask(self, jobs: list[Job]) -> list[Result]:
        process = self._idle.get()
        assert process.stdin and process.stdout
        try:
            _send(process.stdin, marshal.dumps(jobs))
            results: list[Result] = marshal.loads(_receive(process.stdout))
            if len(results) == len(jobs):
                return results
        except (OSError, EOFError, ValueError):
            pass
        finally:
            self._idle.put(process)
        return self._function(jobs)

    def close(self) -> None:
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            with suppress(OSError), process:
                process.kill()
