"""``rksv serve`` and ``rksv token``."""

from __future__ import annotations

import os
import time
from contextlib import ExitStack, closing
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import click

from rksv._internal import files
from rksv._internal.text import printable, quoted
from rksv.cli.finanzonline import TEST_MODE, access_options, client_if_given
from rksv.cli.frame import json_option, say, say_json, store_option, tell, warn
from rksv.errors import InputError, missing_extra

if TYPE_CHECKING:
    from rksv.serve.daily import Daily
    from rksv.serve.registers import Registers


@click.command()
@click.option("--host", default="127.0.0.1", show_default=True, metavar="ADDRESS", help="Where to listen.")
@click.option(
    "--port", type=click.IntRange(0, 65535), default=8000, metavar="N", help="0 takes a free one.  [default: 8000]"
)
@click.option("--tls-cert", metavar="FILE", help="The certificate and its chain, in PEM.")
@click.option("--tls-key", metavar="FILE", help="The certificate's key, in PEM.")
@click.option("--behind-proxy", is_flag=True, help="Listen beyond loopback without TLS, as a proxy in front has it.")
@click.option(
    "--folder",
    envvar="RKSV_FOLDER",
    metavar="DIR",
    help="Run `rksv maintain` each day, with exports and the backup going there.  [env: RKSV_FOLDER]",
)
@access_options
@store_option
def serve(
    host: str,
    port: int,
    tls_cert: str | None,
    tls_key: str | None,
    behind_proxy: bool,
    folder: str | None,
    production: bool,
    device: Any,
    store: str,
    **settings: Any,
) -> None:
    """Serve the store's registers over HTTP.

    It runs until SIGTERM or Ctrl-C. Tills need a token from `rksv token create`. /openapi.json describes the
    routes, and / is the owner's page.
    """
    if not (find_spec("fastapi") and find_spec("uvicorn")):
        raise missing_extra("serve", "the service")
    from rksv.serve import server, tokens
    from rksv.serve.registers import Registers
    from rksv.serve.service import Service

    if (tls_cert is None) != (tls_key is None):
        raise InputError("--tls-cert and --tls-key go together")
    tls = None if tls_cert is None or tls_key is None else server.tls_context(tls_cert, tls_key)
    address = server.resolve(host, port)
    if not (address.is_loopback or tls or behind_proxy):
        raise InputError(
            f"other machines can reach {quoted(host)}, so tokens would cross the network unencrypted."
            " Give --tls-cert and --tls-key, or --behind-proxy if a proxy in front has TLS"
        )
    if production and folder is None:
        raise InputError("the service reports to FinanzOnline only in its daily maintenance, which needs --folder")
    with ExitStack() as stack:
        service = Service(Registers(store, server.room_for_registers()))
        running = server.Server(service, tls)
        stack.enter_context(running.stopping_on_signals())
        stack.callback(server.close_in_time, service.close)
        listener = stack.enter_context(server.listen(address))
        if not tokens.grants(service.registers.store):
            warn("no till can use the service before `rksv token create` has made it a token")
        if folder is not None:
            stack.enter_context(_maintenance(service.registers, folder, production, device, settings))
        tell(f"Serving {service.registers.store.name} at {server.url_of(listener, tls is not None)}")
        running.run([listener])


def _maintenance(registers: Registers, folder: str, production: bool, device: Any, settings: dict[str, Any]) -> Daily:
    """What is wrong with the folder or the access shows now, not at midnight."""
    from rksv.serve.daily import Daily
    from rksv.serve.maintaining import maintain_all

    if not folder:
        raise InputError("the folder has an empty name")
    if (production or settings["participant"] or settings["user"]) and not os.environ.get("RKSV_FINANZONLINE_PIN"):
        raise InputError("a service cannot ask for FinanzOnline's PIN; set RKSV_FINANZONLINE_PIN")
    # One client for all runs remembers a refused PIN. Sent each day, it would get the user locked.
    client = client_if_given(production, settings)
    if client and not production:
        tell(TEST_MODE)
    if not os.path.isdir(folder):
        files.make_directory(folder)
        warn(f"the folder {printable(folder)} did not exist and was made; if it belongs on another medium, mount that")
    return Daily(registers.store, partial(maintain_all, registers, folder, client, device))


@click.group()
def token() -> None:
    """Create, list and revoke the service's tokens."""


@token.command()
@click.argument("name")
@click.option("--register", "registers", multiple=True, metavar="ID", help="Only this register. May be repeated.")
@click.option("--read-only", is_flag=True, help="It cannot sign.")
@store_option
def create(name: str, registers: tuple[str, ...], read_only: bool, store: str) -> None:
    """Print a new token, once: the store keeps only its hash.

    Without --register it is good for every register, also those that are added later.
    """
    from rksv.serve import tokens
    from rksv.stores import open_store

    with closing(open_store(store)) as opened:
        say(tokens.create(opened, name, registers, read_only, int(time.time())))


@token.command("list")
@store_option
@json_option
def list_tokens(store: str, as_json: bool) -> None:
    """Show each token's name and what it allows."""
    from rksv.serve import tokens
    from rksv.stores import open_store

    with closing(open_store(store)) as opened:
        grants = tokens.grants(opened)
    for grant in grants:
        if as_json:
            say_json(grant.to_dict())
        else:
            rights = "read" if grant.read_only else "sign and read"
            registers = ", ".join(map(quoted, grant.registers)) if grant.registers else "all registers"
            width = max(len(each.name) for each in grants)
            say(printable(f"{grant.name:<{width}}  {grant.created}  {rights:<13}  {registers}"))
    if not grants and not as_json:
        tell("There are no tokens.")


@token.command()
@click.argument("name")
@store_option
def revoke(name: str, store: str) -> None:
    """End a token at once, in every instance of the service."""
    from rksv.serve import tokens
    from rksv.stores import open_store

    with closing(open_store(store)) as opened:
        tokens.revoke(opened, name)
    tell(f"The token {quoted(name)} is revoked.")


COMMANDS = [serve, token]
