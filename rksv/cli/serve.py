"""The commands of the HTTP service."""

import click

COMMANDS: list[click.Command] = []
