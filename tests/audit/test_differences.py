"""Both verifiers over altered exports, and the manual's list of where they disagree."""

import re

import rksv
from support import ROOT
from support.mutations import MUTATIONS

PAGE = (ROOT / "docs" / "verifying.rst").read_text("utf-8")
#: The same kind, and listed as one.
LISTED_AS = {
    "numbers that differ by a space at the end": "numbers that differ by a space at an end",
    "numbers that differ by a space at the start": "numbers that differ by a space at an end",
    "numbers that differ by a NUL": "numbers that differ by a space at an end",
    "a number that is a control character": "a blank number",
    "a register id that is a control character": "a blank register id",
    "issuers as empty text": "issuers as text",
}


def listed(after):
    items = re.search(rf"{after}:\n\n(.*?)\n\n", PAGE, re.DOTALL)[1].lower()
    return {name for name in MUTATIONS if kind(name).lower() in items and not name.endswith(", chained over")}


def kind(name):
    return LISTED_AS.get(name, name.removesuffix(", not chained over"))


def ours(folder):
    try:
        report = rksv.verify(folder / "dep.json", keys=folder / "keys.json")
    except rksv.InputError:
        return "fails"
    return "fails" if not report.valid else "warns" if report.findings else "passes"


def test_the_manual_lists_every_difference_and_no_other(ministry, tmp_path):
    folders = {name: tmp_path / str(index) for index, name in enumerate(MUTATIONS)}
    for name, (export, keys) in MUTATIONS.items():
        folders[name].mkdir()
        (folders[name] / "dep.json").write_bytes(export)
        (folders[name] / "keys.json").write_bytes(keys)
    verdicts = {}
    for name, passed in zip(folders, ministry.passes(list(folders.values())), strict=True):
        verdicts.setdefault((passed, ours(folders[name])), set()).add(name)
    assert "nothing" in verdicts[True, "passes"]
    assert "the skipped spring hour" in verdicts[False, "fails"]
    assert verdicts.get((False, "passes")) is None
    assert verdicts[True, "fails"] == listed("which are errors here")
    assert verdicts[False, "warns"] == listed("never without a warning")
