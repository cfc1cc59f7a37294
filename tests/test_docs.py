"""The manual's examples, run against the simulators."""

import importlib
import inspect
import re
import shlex
import shutil
import sys
import textwrap
import time
from pathlib import Path

import docutils.core
import pytest

from rksv import Register, Sale
from rksv.audit.report import WARNINGS
from rksv.signers import open_signer
from rksv.testing import ATrustOnlineSimulator, FinanzOnlineSimulator, pki
from support import FIXTURES, ROOT, Clock, forge, free_port
from support.mistakes import MISTAKES

PAGES = {path.name: path for path in (ROOT / "README.rst", *sorted((ROOT / "docs").glob("*.rst")))}
EXAMPLE = re.compile(r"^\.\. now: (\S+)|^\.\. code-block:: (python|console)\n((?:\n|    .*\n)+)", re.MULTILINE)
MODULES = ["", ".qr", ".signers", ".finanzonline", ".testing"]
MODULES += [f".signers.{name}" for name in ("atrust_online", "atrust_hsm", "atrust_seal", "card", "csc", "pkcs11")]


def text(name):
    return PAGES[name].read_text("utf-8")


def run_console(block, cli, monkeypatch):
    for example in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
        line, *expected = example.strip().split("\n")
        words, given = shlex.split(line, comments=True), None
        if words[0] == "export":
            for setting in words[1:]:
                monkeypatch.setenv(*setting.split("="))
            continue
        if words[0] == "echo":
            given, words = words[1], words[3:]
        at = words.index("rksv")
        settings = dict(word.split("=") for word in words[:at])
        shown = cli(*words[at + 1 :], input=given, env=settings, status=int(line.endswith("# status 1"))).stdout
        for each in expected:
            assert " ".join(each.removesuffix("...").split()) in " ".join(shown.split())


@pytest.mark.parametrize("name", [name for name in PAGES if EXAMPLE.search(text(name))])
def test_the_examples_run(name, cli, enter, monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "time", lambda: clock.instant)
    monkeypatch.setenv("RKSV_CLOCK_WITNESSES", "off")
    # The guide reports to production, which takes no certificate that says "simulator".
    monkeypatch.setattr(pki, "SIMULATOR_ISSUER", "a provider")
    online = enter(ATrustOnlineSimulator(clock=clock))
    certificate = open_signer(online.uri, secret=online.secret).identity().certificate
    monkeypatch.setenv(
        "RKSV_FINANZONLINE_URL", enter(FinanzOnlineSimulator(clock=clock, certificates=[certificate])).url
    )
    monkeypatch.setattr("rksv.signers.atrust_online.PRODUCTION_URL", online.url)
    monkeypatch.setenv("RKSV_SIGNER_SECRET", online.secret)
    # Should an example name a real host after all, its request ends here.
    monkeypatch.setenv("https_proxy", f"http://127.0.0.1:{free_port()}")
    shutil.copytree(FIXTURES, "fixtures")
    names = {}
    for now, language, block in EXAMPLE.findall(text(name)):
        if now:
            clock.set(now)
        elif language == "python":
            exec(textwrap.dedent(block), names)
        else:
            run_console(textwrap.dedent(block), cli, monkeypatch)


HELPER = f"""#!{sys.executable}
import sys
sys.path.insert(0, {str(ROOT / "tests" / "support")!r})
from forge import Key
sys.stdout.buffer.write(Key().der if sys.argv[1] == "certificate" else Key().sign(sys.stdin.buffer.read()))
"""


def test_the_third_party_signer_works_through_its_entry_point(tmp_path, monkeypatch):
    (block,) = [block for _, language, block in EXAMPLE.findall(text("signers.rst")) if language == "python"]
    Path("my_package.py").write_text(textwrap.dedent(block))
    Path("my_package-1.dist-info").mkdir()
    Path("my_package-1.dist-info/METADATA").write_text("Name: my-package\nVersion: 1\n")
    Path("my_package-1.dist-info/entry_points.txt").write_text("[rksv.signers]\nhelper = my_package:HelperSigner\n")
    Path("card-helper").write_text(HELPER)
    Path("card-helper").chmod(0o700)
    monkeypatch.syspath_prepend(tmp_path)
    with Register.create("shop.db", "K", signer="helper:./card-helper?provider=AT2") as register:
        assert f"_{forge.Key().serial}_" in register.start_receipt.code
        Path("card-helper").write_text("#!/bin/sh\nexit 1\n")
        assert not register.sign(Sale(normal="1")).signed


@pytest.mark.parametrize("name", PAGES)
def test_each_page_renders_and_its_links_lead_somewhere(name):
    docutils.core.publish_doctree(text(name), settings_overrides={"halt_level": 2, "syntax_highlight": "none"})
    assert [link for link in re.findall(r" <(\S+)>`_", text(name)) if not (PAGES[name].parent / link).exists()] == []


def test_every_public_name_and_finding_code_is_documented():
    names = {code for _, code, _, _ in MISTAKES.values()} | WARNINGS
    for module in (importlib.import_module(f"rksv{name}") for name in MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            names |= {name, *(vars(value) if inspect.isclass(value) else ())}
    words = set(re.findall(r"[\w-]+", "".join(map(text, PAGES))))
    assert {name for name in names - words if not name.startswith("_") and not name.isupper()} == set()


def test_the_readme_shows_the_receipt_that_its_example_prints(monkeypatch, capsys):
    (now, *_), (*_, example), *_ = EXAMPLE.findall(text("README.rst"))
    monkeypatch.setattr(time, "time", Clock(now)().timestamp)
    exec(textwrap.dedent(example), {})
    shown = re.search(r"code-block:: text\n\n(.*?)    \.\.\.", text("README.rst"), re.DOTALL)[1]
    assert capsys.readouterr().out.startswith(textwrap.dedent(shown))


def test_the_readme_links_every_page_but_those_of_single_signers():
    linked = set(re.findall(r"<(?:docs/)?(\S+)>`_", text("README.rst") + text("signers.rst")))
    assert set(PAGES) - linked == {"README.rst"}
