"""``rksv simulate`` and ``rksv replay``: for testing a till."""

from __future__ import annotations

import shlex
import time
from contextlib import suppress
from typing import Any

import click

from rksv._internal.text import counted, printable
from rksv.cli.frame import counter_option, json_option, say, say_json, tell

_SERVICES: dict[str, tuple[str, dict[str, Any]]] = {
    "atrust-online": ("ATrustOnlineSimulator", {}),
    "atrust-hsm": ("ATrustHsmSimulator", {}),
    "atrust-seal": ("ATrustSealSimulator", {}),
    "csc": ("CscSimulator", {}),
    "csc-tokens": ("CscSimulator", {"tokens": True}),
    "csc-attended": ("CscSimulator", {"attended": True}),
    "finanzonline": ("FinanzOnlineSimulator", {}),
}


@click.command()
@click.argument("service", type=click.Choice(list(_SERVICES)))
@click.option("--port", type=int, default=0, metavar="N", help="On 127.0.0.1; by default a free one.")
@click.option("--tls", is_flag=True, help="Serve https with a self-signed certificate.")
@click.option("--fault", metavar="NAME", help="Begin with this fault, such as hang or 500.")
@json_option
def simulate(service: str, port: int, tls: bool, fault: str | None, as_json: bool) -> None:
    """Run a simulator of an outside service until Ctrl-C.

    It prints the settings for using it. POST to /_fault/NAME switches a fault on, and
    /_fault/none switches it off.
    """
    from rksv import testing

    name, options = _SERVICES[service]
    with getattr(testing, name)(port=port, tls=tls, **options) as simulator, suppress(KeyboardInterrupt):
        if fault:
            simulator.fail(fault)
        if service == "finanzonline":
            fields = ("url", "participant", "user", "pin", "maker", *["ca"] * tls)
            settings = {f"RKSV_FINANZONLINE_{field.upper()}": getattr(simulator, field) for field in fields}
        else:
            settings = {"SIGNER": simulator.uri, "RKSV_SIGNER_SECRET": simulator.secret}
        if as_json:
            say_json({"url": simulator.url, "settings": settings, "faults": simulator.FAULTS})
        else:
            say("\n".join(f"export {variable}={shlex.quote(value)}" for variable, value in settings.items()))
        tell(f"Simulating {service} at {simulator.url}. Faults: {', '.join(simulator.FAULTS)}.")
        while True:
            time.sleep(3600)


@click.command()
@click.argument("scenario")
@click.option(
    "-o", "--output", required=True, metavar="DIR", help="For the export, the key container and the lists of codes."
)
@click.option("--closed", is_flag=True, help="As a closed system (AT0).")
@counter_option
def replay(scenario: str, output: str, closed: bool, counter_bytes: int) -> None:
    """Run one of the ministry's test scenarios exactly as written."""
    from rksv.batch.replay import replay as run
    from rksv.batch.scenario import read_scenario

    count = run(read_scenario(scenario), output, closed, counter_bytes)
    say(f"Replayed {counted(count, 'receipt')} into {printable(output)}.")


COMMANDS = [simulate, replay]
