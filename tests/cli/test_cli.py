import json
import os
import subprocess
import sys
import urllib.request
from pathlib import Path

import click
import pytest

from rksv import Register
from rksv.cli import main
from rksv.testing import ATrustHsmSimulator, ATrustOnlineSimulator
from support import COMMAND, FIXTURES, forge, run

SALE = '{"normal": "1.00"}\n'


@pytest.fixture
def online(enter, monkeypatch):
    service = enter(ATrustOnlineSimulator())
    monkeypatch.setenv("RKSV_SIGNER_SECRET", service.secret)
    return service


def test_init_says_that_a_test_key_is_no_legal_till(cli):
    result = cli("init", "K")
    assert "no legal till" in result.stderr and "_R1-AT9_K_N-1_" in result.stdout


def test_json_lines_have_the_contracts_fields_and_include_automatic_receipts(cli):
    cli("init", 'K "ü"', "--at", "2025-12-01T10:00:00")
    annual, sale = cli("sign", "-", "--json", input='{"normal": "-1", "kind": "storno", "reference": "a\\\\b"}\n').lines
    assert (annual["kind"], annual["number"], annual["reference"], annual["time"]) == (
        "annual",
        "N-2",
        None,
        sale["time"],
    )
    with Register.open("rksv.db") as register:
        stored = register.find(1)
    assert sale == {
        "register": 'K "ü"', "number": "1", "reference": "a\\b", "kind": "storno",
        "time": f"{stored.time:%Y-%m-%dT%H:%M:%S}", "signed": True, "replayed": False,
        "code": stored.code, "jws": stored.jws, "notices": ["Stornobuchung"],
        "position": 3, "total": "-1.00", "cancels": None, "lines": [],
    }  # fmt: skip
    assert cli("show", "--reference", "a\\b", "--json", "--qr", "code.svg").lines == [sale]
    assert "Stornobuchung" in cli("show", "1").stdout and Path("code.svg").read_text().startswith("<svg")


def test_the_pipe_answers_each_line_at_once_and_survives_a_bad_one(cli):
    cli("init", "K")
    with subprocess.Popen(
        [*COMMAND, "sign", "-", "--json"], stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
    ) as till:
        answers = []
        for line in (
            b"\xef\xbb\xbf" + SALE.encode(),
            b"nonsense\n",
            b'{"normal": 1, "tip": 2.5}\n',
            b"\xff\n",
            b"[" * 2**21 + b"\n",
            SALE.encode(),
        ):
            till.stdin.write(line)
            answers.append(json.loads(till.stdout.readline()))
    assert [each.get("number") or each["line"] for each in answers] == ["1", 2, 3, 4, 5, "2"]
    assert till.returncode == 2


@pytest.mark.parametrize(
    ("arguments", "text", "status", "cause"),
    [
        (["init", "A_B"], "", 2, "underscore"),
        (["init", "A\x07"], "", 2, "control"),
        (["init", "K"], "", 2, "exists already"),
        (["init", "L", "--counter-bytes", "4"], "", 2, "5 to 16"),
        (["init", "L", "--aes-key-file", FIXTURES / "cafe-day.csv"], "", 2, "32 bytes"),
        (["init", "L", "--at", "2999-01-01T00:00"], "", 2, "future"),
        (["sign", "-"], '{"normal": "0.001"}', 2, "fraction of a cent"),
        (["sign", "-"], '{"normal": "2", "number": "1"}', 2, "already belongs"),
        (["sign", "-"], '{"normal": "2", "number": "a\\u0000"}', 2, "control"),
        (["sign", "-"], '{"normal": "2", "time": "2020-01-01T00:00"}', 2, "earlier"),
        (["sign", "-"], '{"normal": "2", "time": "2999-01-01T00:00"}', 2, "future"),
        (["sign", "-", "--qr-dir", "rksv.db"], SALE, 2, "cannot make the folder"),
        (["sign", "absent.csv"], "", 2, "cannot read absent.csv"),
        (["sign", "-", "--store", "absent.db"], SALE, 4, "does not exist"),
        (["show", "99"], "", 2, "no receipt '99'"),
        (["status", "--register", "L"], "", 2, "no register 'L'"),
        (["export", "-o", "rksv.db"], "", 2, "not overwritten"),
        (["export", "-o", "x", "--keys-out", "x"], "", 2, "two different files"),
        (["export", "-o", "absent/x"], "", 2, "cannot write"),
        (["export", "-o", "x", "--from", "2025-02-01", "--to", "31.01.2025"], "", 2, "before it begins"),
        (["backup", "absent/x.db"], "", 4, "absent/x.db"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(cli, tmp_path, arguments, text, status, cause):
    cli("init", "K")
    cli("sign", "-", input=SALE)
    before = cli("status", "--json").lines, sorted(tmp_path.iterdir())
    (message,) = cli(*arguments, input=text, status=status).stderr.splitlines()
    assert cause in message and message.isprintable()
    assert (cli("status", "--json").lines, sorted(tmp_path.iterdir())) == before


def test_a_stored_receipt_is_shown_even_if_its_picture_cannot_be_written(cli):
    cli("init", "K")
    os.makedirs("qr/1.png")
    assert cli("sign", "-", "--json", "--qr-dir", "qr", input=SALE, status=2).lines[0]["number"] == "1"


def test_only_a_closing_receipt_can_be_forced_unsigned(cli):
    cli("init", "K")
    cli("zero", "--force-outage", status=2)
    (receipt,) = cli("zero", "--kind", "closing", "--force-outage", "--json").lines
    assert (receipt["kind"], receipt["signed"]) == ("closing", False)


def test_a_closed_register_refuses_a_file(cli):
    cli("init", "K")
    cli("zero", "--kind", "closing")
    (message,) = cli("sign", FIXTURES / "cafe-day.csv", status=2).stderr.splitlines()
    assert "closed for good" in message


def test_store_and_register_come_from_the_environment(cli):
    settings = {"RKSV_STORE": "shop.db", "RKSV_REGISTER": "B"}
    Path("aes.key").write_text(forge.b64(forge.AES_KEY) + "\r\n", "utf-16")
    cli("init", "A", env=settings)
    cli("init", "B", "--aes-key-file", "aes.key", "--counter-bytes", 5, env=settings)
    (line,) = cli("zero", "--json", env=settings).lines
    assert forge.crypt(forge.AES_KEY, "B", "N-2", forge.unb64url(line["code"].split("_")[10])) == bytes(5)
    assert cli("verify", "--json", env=settings).lines[0]["receipts"] == 2


def test_a_batch_stops_in_an_outage_unless_told_to_go_on(cli, online):
    cli("init", "K", "--signer", online.uri)
    online.fail("500")
    assert "--allow-outage" in cli("sign", FIXTURES / "cafe-day.csv", status=3).stderr
    assert cli("sign", "-", "--json", input=SALE, status=3).lines[0]["status"] == 3
    cli("zero", status=3)
    lines = cli("sign", FIXTURES / "cafe-day.csv", "--allow-outage", "--json").lines
    assert {line["signed"] for line in lines} == {False}
    online.fail("401")
    cli("sign", "-", "--allow-outage", input=SALE, status=3)
    assert cli("sign", "-", "--force-outage", "--json", input=SALE).lines[0]["number"] == "25"
    online.recover()
    assert [line["kind"] for line in cli("zero", "--json").lines] == ["collective", "control"]


def test_a_long_batch_shows_progress(cli, monkeypatch):
    monkeypatch.setattr("rksv.cli.sign._PROGRESS_SECONDS", -1)
    cli("init", "K")
    assert "24 of 24 (100 %)" in cli("sign", FIXTURES / "cafe-day.csv").stderr


def test_status_check_serves_monitoring(cli):
    cli("init", "K")
    assert "[check-start]" in cli("status", "--check", status=1).stdout
    cli("finanzonline", "confirm", "enrolment")
    assert "Nothing is due" in cli("status", "--check").stdout


def test_a_console_without_block_characters_still_gets_the_receipt():
    result = run("init", "Kässa", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert result.returncode == 0 and "--qr" in result.stdout


def test_signer_check_and_set(cli, online):
    cli("init", "K", "--signer", online.uri)
    (facts,) = cli("signer", "check", "--json").lines
    assert (int(facts["serial"], 16), facts["oid"], facts["expires"]) == (
        int(facts["serial_decimal"]),
        True,
        "2099-01-01",
    )
    online.renew()
    assert "rksv signer set" in cli("signer", "check", status=3).stderr
    cli("signer", "set")
    cli("zero")
    cli("export", "-o", "dep.json")
    assert (
        len({group["Signaturzertifikat"] for group in json.loads(Path("dep.json").read_text())["Belege-Gruppe"]}) == 2
    )
    online.fail("refuse")
    cli("signer", "check", online.uri, status=3)


def test_a_standby_has_a_secret_of_its_own(cli, online, enter):
    appliance = enter(ATrustHsmSimulator())
    settings = {"RKSV_STANDBY_SECRET": appliance.secret}
    cli("init", "K", "--signer", online.uri)
    cli("signer", "set", "--standby", appliance.uri, env=settings)
    online.fail("refuse")
    serial = cli("signer", "check", "--standby", "--json", env=settings).lines[0]["serial"]
    assert f"_{serial}_" in cli("sign", "-", "--json", input=SALE, env=settings).lines[0]["code"]
    cli("signer", "set", "--standby", "--remove")
    cli("sign", "-", input=SALE, status=3)


def test_signer_password(cli, online):
    cli("signer", "password", online.uri, status=2)
    cli("signer", "password", online.uri, env={"RKSV_NEW_SECRET": "the-new-one"})
    assert "valid" in cli("signer", "check", online.uri, env={"RKSV_SIGNER_SECRET": "the-new-one"}).stdout


def test_a_new_accounts_password_is_never_lost(cli, online, monkeypatch):
    def order(output, status):
        uri = online.uri.replace("u123456789", "partner4711")
        options = ("--company", "ATU12345678", "--email", "office@example.com", "-o", output)
        return cli("signer", "create-account", uri, *options, status=status, env={"RKSV_SIGNER_SECRET": "partnerpwd"})

    def works(account):
        cli(
            "signer",
            "check",
            online.uri.replace("u123456789", account["user"]),
            env={"RKSV_SIGNER_SECRET": account["password"]},
        )

    order("absent/account.json", 2)
    assert not online.requests
    shown = order("account.json", 0).output
    account = json.loads(Path("account.json").read_text())
    assert account["password"] not in shown
    works(account)
    order("account.json", 2)
    monkeypatch.setattr(os, "fsync", lambda _: os.close(-1))
    works(json.loads(order("failing.json", 2).stdout))


def test_signer_issue(cli, enter):
    appliance = enter(ATrustHsmSimulator())
    settings = {"RKSV_SIGNER_SECRET": appliance.secret}
    uri = appliance.uri.replace("testkeylabel", "")
    label = cli(
        "signer", "issue", uri, "--company", "ATU12345678", "--email", "office@example.com", env=settings
    ).stdout.strip()
    assert (
        "_R1-AT1_K_" in cli("init", "K", "--signer", appliance.uri.replace("testkeylabel", label), env=settings).stdout
    )


@pytest.mark.parametrize("service", ["atrust-online", "atrust-hsm", "atrust-seal", "csc"])
def test_simulate_serves_a_till_and_takes_faults_over_http(cli, service):
    with subprocess.Popen([*COMMAND, "simulate", service, "--json"], stdout=subprocess.PIPE) as simulator:
        try:
            details = json.loads(simulator.stdout.readline())
            settings, origin = details["settings"], "/".join(details["url"].split("/")[:3])
            cli("init", "K", "--signer", settings["SIGNER"], env=settings)
            for fault, status in (("500", 3), ("none", 0)):
                urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
                    f"{origin}/_fault/{fault}", b""
                ).close()
                cli("zero", status=status, env=settings)
        finally:
            simulator.terminate()


def commands(group=main, path=()):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        yield from commands(command, (*path, name)) if isinstance(command, click.Group) else [(*path, name)]


def test_the_manual_names_every_command_and_flag(cli):
    reference = (FIXTURES.parent / "docs" / "commands.rst").read_text("utf-8")
    for path in commands():
        flags = {word.strip(".,;:") for word in cli(*path, "--help").stdout.split() if word.startswith("--")} - {
            "--help"
        }
        assert [each for each in (f"rksv {' '.join(path)}", *flags) if each not in reference] == []


def test_each_command_is_listed_with_its_whole_first_line(cli):
    for *group, name in [*commands(), ("signer",), ("finanzonline",)]:
        first_line = cli(*group, name, "--help").stdout.split("\n\n")[1]
        assert " ".join([name, *first_line.split()]) in " ".join(cli(*group, "--help").stdout.split())
    assert set(main.commands) == {path[0] for path in commands()}


HEAVY = {"requests", "qrcode", "ijson", "psycopg", "openpyxl", "pkcs11", "dateutil", "zxingcpp"}


@pytest.mark.parametrize(
    ("code", "unwanted"),
    [
        ("from rksv import *", HEAVY),
        ("from rksv.cli import main; main(['status', '--help'], standalone_mode=False)", HEAVY),
        ("from rksv.cli import main; main(['--help'], standalone_mode=False)", {*HEAVY, "cryptography"}),
    ],
)
def test_heavy_modules_load_only_when_used(code, unwanted):
    loaded = subprocess.check_output([sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True)
    assert unwanted & set(loaded.splitlines()[-1].split()) == set()


def test_any_module_can_be_the_first_that_is_imported():
    script = """if True:
        import importlib, pkgutil, sys, rksv
        names = [each.name for each in pkgutil.walk_packages(rksv.__path__, "rksv.") if "__main__" not in each.name]
        for name in names:
            for loaded in [each for each in sys.modules if each.split(".")[0] == "rksv"]:
                del sys.modules[loaded]
            importlib.import_module(name)
        print(len(names))"""
    assert int(subprocess.check_output([sys.executable, "-c", script])) > 100
