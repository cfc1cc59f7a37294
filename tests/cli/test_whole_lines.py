"""Whoever reads the command's JSON through a pipe gets whole lines, however the command ends."""

import json
import select
import signal
import sys
import time
from pathlib import Path

import pytest

from rksv import Register
from support import start


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep less of a write together")
@pytest.mark.parametrize("ending", ["SIGINT", "SIGKILL"])
@pytest.mark.parametrize("sales", [300, 6000])
def test_a_batch_that_is_ended_while_its_reader_is_behind_leaves_no_half_line(ending, sales):
    Register.create("shop.db", "K1").close()
    Path("sales.csv").write_text("number,normal\n" + "".join(f"{each},1.00\n" for each in range(1, sales + 1)))
    with start("sign", "sales.csv", "--json", "--store", "shop.db") as command:
        assert select.select([command.stdout], [], [], 60)[0]
        time.sleep(1)  # the pipe fills up
        command.send_signal(getattr(signal, ending))
        time.sleep(0.3)
        output = command.communicate(timeout=60)[0]
    numbers = [int(json.loads(line)["number"]) for line in output.splitlines()]
    assert numbers == list(range(1, max(len(numbers), 1) + 1))
