"""The ``rksv`` command: parse, call, print.

Commands reach the library as ``rksv.Name``, which loads on first use, so that ``--help`` stays quick.
"""

from __future__ import annotations

import click

from rksv.cli import audit, export, finanzonline, registers, serve, show, sign, signer, simulate, stores, zero
from rksv.cli.frame import Main
from rksv.version import VERSION

_MODULES = (registers, sign, zero, show, export, audit, stores, signer, finanzonline, serve, simulate)


@click.group(
    cls=Main,
    commands=[command for module in _MODULES for command in module.COMMANDS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 1 checked and found invalid; 2 bad input;"
    " 3 signer or service down or refusing; 4 store.",
)
@click.version_option(VERSION, prog_name="rksv")
def main() -> None:
    """Sign, store, export and verify Austrian cash-register (RKSV) receipts."""
