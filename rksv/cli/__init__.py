"""The ``rksv`` command: parse, call, print."""

from __future__ import annotations

import click

from rksv.cli import audit, finanzonline, registers, sign, signer, simulate
from rksv.cli.frame import Main
from rksv.version import VERSION


@click.group(
    cls=Main,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 1 checked and found invalid; 2 bad input;"
    " 3 signer or service down or refusing; 4 store.",
)
@click.version_option(VERSION, prog_name="rksv")
def main() -> None:
    """Sign, store, export and verify Austrian cash-register (RKSV) receipts."""


for _command in (
    registers.init,
    sign.sign,
    registers.zero,
    registers.show,
    registers.status,
    registers.export,
    audit.verify,
    audit.inspect,
    registers.import_,
    registers.backup,
    signer.signer,
    finanzonline.finanzonline,
    simulate.simulate,
    simulate.replay,
):
    main.add_command(_command)
