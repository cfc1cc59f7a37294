"""What all commands share: options, output, and the one place where errors become exit statuses."""

from __future__ import annotations

import gc
import json
import logging
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import click

from rksv._internal import files
from rksv._internal.text import printable
from rksv.cli import windows
from rksv.errors import InputError, InvalidExportError, RksvError, StoreError

F = TypeVar("F", bound=Callable[..., Any])

INVALID, BAD_INPUT, SERVICE, STORE = 1, 2, 3, 4
_INTERRUPTED, _OUTPUT_CLOSED = 130, 141
#: Linux puts this much into a pipe whole or not at all.
_PIECE = 4096
DAY = click.DateTime(["%Y-%m-%d", "%d.%m.%Y"])
TEST_KEY = "this register signs with a test key. It is no legal till: use it for trials only"

store_option = click.option(
    "--store", envvar="RKSV_STORE", default="rksv.db", metavar="STORE",
    help="A file or a postgresql:// URL.  [env: RKSV_STORE; default: rksv.db]",
)  # fmt: skip
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
signer_option = click.option(
    "--signer",
    metavar="URI",
    help="Such as atrust-online:USER. Its password comes from RKSV_SIGNER_SECRET or a prompt.",
)
counter_option = click.option(
    "--counter-bytes",
    type=int,
    default=8,
    show_default=True,
    metavar="N",
    help="Length of the turnover counter, 5 to 16.",
)
_register_option = click.option(
    "--register", "register_id", envvar="RKSV_REGISTER", metavar="ID",
    help="Needed if the store has several.  [env: RKSV_REGISTER]",
)  # fmt: skip


def register_options(command: F) -> F:
    return store_option(_register_option(command))


class OutputClosed(Exception):
    """Standard output takes no more: its reader has gone, or its disk is full."""


def write(text: str) -> None:
    """In pieces of whole lines, so that a signal leaves no half line in a pipe."""
    start = 0
    try:
        while start < len(text):
            end = text.rfind("\n", start, start + _PIECE) + 1 or text.find("\n", start) + 1 or len(text)
            sys.stdout.write(text[start:end])
            sys.stdout.flush()
            start = end
    except OSError as error:
        raise OutputClosed(error) from None


def save(path: str, content: bytes) -> None:
    from rksv.stores import refuse_store_as_output

    refuse_store_as_output(path)
    with files.write_atomically(path) as file:
        file.write(content)


def _safe(text: object) -> str:
    return "\n".join(map(printable, str(text).split("\n")))


def say(text: object = "") -> None:
    write(_safe(text) + "\n")


def say_json(value: object) -> None:
    write(json.dumps(value) + "\n")


def say_rows(rows: dict[str, object]) -> None:
    width = max(map(len, rows))
    say("\n".join(f"{name:<{width}}  {printable(value)}" for name, value in rows.items() if value is not None))


def tell(text: object) -> None:
    """To standard error."""
    with suppress(OSError):
        print(_safe(text), file=sys.stderr, flush=True)


def warn(text: object) -> None:
    tell(f"warning: {text}")


def exit_status(error: RksvError) -> int:
    if isinstance(error, InvalidExportError):
        return INVALID
    return BAD_INPUT if isinstance(error, InputError) else STORE if isinstance(error, StoreError) else SERVICE


def ask_secret(prompt: str, twice: bool = False) -> str | None:
    if not windows.is_terminal(sys.stdin):
        return None
    return str(click.prompt(printable(prompt), hide_input=True, confirmation_prompt=twice, err=True))


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(record.getMessage())


class Main(click.Group):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        windows.expand_paths(self)

    def main(self, *arguments: Any, **options: Any) -> Any:
        windows.prepare_output()
        return super().main(*arguments, **{"windows_expand_args": False, **options})

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        from rksv.signers.terminal import Terminal, terminal

        with suppress(AttributeError):  # a console's code page may lack a character of a receipt's number
            sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        gc.set_threshold(50_000)  # a batch makes millions of tuples and no cycles
        handler = _Warnings(logging.WARNING)
        logging.getLogger("rksv").addHandler(handler)
        person = terminal.set(
            Terminal(ask_secret, lambda address: tell(f"Approve the signer's request at:\n{address}"))
        )
        try:
            return super().invoke(ctx)
        except RksvError as error:
            tell(f"error: {error}")
            sys.exit(exit_status(error))
        except (KeyboardInterrupt, click.Abort):
            tell("interrupted; what was shown is stored, and the same command carries on from there")
            sys.exit(_INTERRUPTED)
        except OutputClosed as closed:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            is_pipe = windows.is_closed_pipe(closed.args[0])
            cause = "Broken pipe" if is_pipe else files.reason(closed.args[0])
            tell(f"error: cannot write the output: {cause}; what was signed is stored")
            sys.exit(_OUTPUT_CLOSED if is_pipe else BAD_INPUT)
        except OSError as error:
            place = f" ({printable(error.filename)})" if error.filename else ""
            tell(f"error: reading or writing a file failed: {files.reason(error)}{place}; is a disk full?")
            sys.exit(STORE)
        finally:
            terminal.reset(person)
            logging.getLogger("rksv").removeHandler(handler)
