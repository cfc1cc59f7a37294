"""Small files in the shapes that tills and people write. The results in ``cases.json`` are model-labelled."""

import json
import re
import shlex
import shutil
from decimal import Decimal
from pathlib import Path

import pytest
from click.testing import CliRunner

from rksv.cli import main

FOLDER = Path(__file__).with_name("cases")


@pytest.mark.parametrize("case", json.loads((FOLDER / "cases.json").read_text("utf-8")), ids=lambda case: case["name"])
def test_a_file_gives_its_true_turnover_or_is_refused(cli, tmp_path, case):
    def stored():
        sales = [each for each in cli("list", "--json").lines if each["kind"] in ("sale", "storno", "training")]
        return len(sales), Decimal(cli("status", "--json").lines[0]["total"])

    shutil.copytree(FOLDER, tmp_path, dirs_exist_ok=True)
    cli("init", "K1", "--at", "2025-12-01T08:00:00")
    *earlier, last = map(shlex.split, case["run"])
    for words in earlier:
        cli(*words)
    before = stored()
    result = CliRunner().invoke(main, last, catch_exceptions=False)
    if result.exit_code == 2 and case.get("or_refuses"):
        assert stored() == before
    else:
        assert (result.exit_code, stored()) == (0, (case["signs"][0], Decimal(case["signs"][1]))), result.output
    assert not re.search(case.get("never_says", "Traceback"), result.output)
