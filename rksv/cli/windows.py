"""What the command must do by itself on Windows, where no shell and no locale does it."""

from __future__ import annotations

import errno
import glob
import io
import os
import re
import sys
from typing import IO, Any

import click

IS_WINDOWS = sys.platform == "win32"
#: A parameter names a file if its placeholder in ``--help`` has one of these words.
_PATH_WORDS = {"BACKUP", "CSV", "DEP", "DESTINATION", "DIR", "FILE", "FOLDER", "KEYS", "PATH", "SCENARIO", "STORE"}
_VIRTUAL_TERMINAL = 4


def console_mode(stream: IO[Any], add: int = 0) -> int | None:
    """None if the stream is no Windows console."""
    if sys.platform != "win32":
        return None
    import ctypes
    import msvcrt

    try:
        handle = ctypes.c_void_p(msvcrt.get_osfhandle(stream.fileno()))
    except (OSError, ValueError, AttributeError):
        return None
    mode = ctypes.c_ulong()
    if not ctypes.windll.kernel32.GetConsoleMode(handle, ctypes.byref(mode)):
        return None
    if add:
        ctypes.windll.kernel32.SetConsoleMode(handle, mode.value | add)
    return mode.value


def is_terminal(stream: IO[Any] | None) -> bool:
    """Windows calls NUL a terminal too, and a prompt would wait there for ever."""
    return stream is not None and stream.isatty() and (not IS_WINDOWS or console_mode(stream) is not None)


def prepare_output() -> None:
    """Files and pipes get UTF-8 in place of the machine's code page; a console is told to understand colours."""
    for stream in (sys.stdout, sys.stderr) if IS_WINDOWS else ():
        is_redirected = console_mode(stream, add=_VIRTUAL_TERMINAL) is None
        if is_redirected and isinstance(stream, io.TextIOWrapper) and not os.environ.get("PYTHONIOENCODING"):
            stream.reconfigure(encoding="utf-8", errors="backslashreplace")


def is_closed_pipe(error: OSError) -> bool:
    return isinstance(error, BrokenPipeError) or (IS_WINDOWS and error.errno == errno.EINVAL)


def expand_paths(command: click.Command) -> None:
    """Have ``~`` and patterns expanded in the parameters that name files. Click would do it to references too."""
    for inner in getattr(command, "commands", {}).values():
        expand_paths(inner)
    for parameter in command.params:
        words = re.findall("[A-Z]+", (parameter.metavar or parameter.name or "").upper())
        takes_text = parameter.type is click.STRING and parameter.callback is None
        if takes_text and _PATH_WORDS.intersection(words):
            parameter.callback = _expanded


def _expanded(context: click.Context, parameter: click.Parameter, value: str | tuple[str, ...] | None) -> object:
    if not IS_WINDOWS or value is None:
        return value
    if isinstance(value, tuple):
        return tuple(path for each in value for path in _matches(each))
    if not isinstance(parameter, click.Argument) or parameter.name == "destination":
        return os.path.expanduser(value)  # it may be written to, so no pattern picks it
    first, *others = _matches(value)
    if others:
        raise click.BadParameter(f"the pattern matches {len(others) + 1} files, and one is needed", context, parameter)
    return first


def _matches(pattern: str) -> list[str]:
    path = os.path.expanduser(pattern)
    return [path] if os.path.exists(path) else sorted(glob.glob(path, recursive=True)) or [path]
