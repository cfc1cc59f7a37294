"""``rksv zero --kind closing`` asks a person first, and never a script."""

import os
import subprocess

import pytest

from rksv import Register
from support import COMMAND

pytestmark = pytest.mark.skipif(not hasattr(os, "openpty"), reason="needs a pseudo-terminal")
QUESTION = "Close the register K for good?"


def zero(kind, typed, terminal=("stdin", "stdout")):
    """The exit status, what was asked, and the kinds of receipt that were signed."""
    Register.create("rksv.db", "K").close()
    keyboard, screen = os.openpty()
    try:
        os.write(keyboard, typed)
        streams = {name: screen if name in terminal else subprocess.DEVNULL for name in ("stdin", "stdout")}
        command = [*COMMAND, "zero", "--kind", kind, "--json"]
        done = subprocess.run(command, stderr=subprocess.PIPE, text=True, timeout=120, **streams)
    finally:
        os.close(keyboard)
        os.close(screen)
    with Register.open("rksv.db") as register:
        return done.returncode, QUESTION in done.stderr, [each.kind for each in register.receipts(after=1)]


def test_yes_closes():
    assert zero("closing", b"y\n") == (0, True, ["closing"])


@pytest.mark.parametrize("typed", [b"n\n", b"\n", b"\x04"], ids=["no", "enter", "ctrl-d"])
def test_anything_else_signs_nothing(typed):
    status, asked, signed = zero("closing", typed)
    assert status != 0 and asked and signed == []


@pytest.mark.parametrize("terminal", [(), ("stdin",), ("stdout",)], ids=["none", "input", "output"])
def test_a_script_is_not_asked(terminal):
    assert zero("closing", b"n\n", terminal) == (0, False, ["closing"])


def test_other_zero_receipts_ask_nothing():
    assert zero("control", b"n\n") == (0, False, ["control"])
