"""The ``rksv`` command: parse, call, print."""

from __future__ import annotations

import click

from rksv.cli.frame import Main
from rksv.version import VERSION

#: Each command's first line of help, repeated here so that listing them loads none.
_SUMMARIES = {
    "init": "Create a register and sign its start receipt.",
    "sign": "Sign the sales in a CSV, TSV, xlsx, JSON or JSON Lines file.",
    "zero": "Sign a zero receipt.",
    "show": "Reprint a receipt with its QR code.",
    "status": "Show a register's state and what is due.",
    "export": "Write the DEP-7 export that the tax office asks for.",
    "verify": "Audit any maker's DEP-7 export or list of QR texts.",
    "inspect": "Explain one QR text, OCR text, JWS or photo.",
    "import": "Continue a chain that another till made.",
    "backup": "Copy the store while tills are selling, and check the copy.",
    "signer": "Check, change and obtain signing units.",
    "finanzonline": "Register a till with FinanzOnline, and report what is due.",
    "simulate": "Run a simulator of an outside service until Ctrl-C.",
    "replay": "Run one of the ministry's test scenarios exactly as written.",
}


class _LoadedOnDemand(Main):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_SUMMARIES)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl(list(_SUMMARIES.items()))

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        from rksv.cli import audit, finanzonline, registers, sign, signer, simulate

        for command in (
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
            self.add_command(command)
        return super().get_command(ctx, cmd_name)


@click.group(
    cls=_LoadedOnDemand,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit status: 0 done; 1 checked and found invalid; 2 bad input;"
    " 3 signer or service down or refusing; 4 store.",
)
@click.version_option(VERSION, prog_name="rksv")
def main() -> None:
    """Sign, store, export and verify Austrian cash-register (RKSV) receipts."""
