"""Who may do what."""

from contextlib import closing
from pathlib import Path

import pytest

from rksv import Register
from rksv.stores import open_store
from support.serving import described, in_thread, new_token

OPERATIONS = [(method.upper(), path) for path, item in described()["paths"].items() for method in item]
OF_A_REGISTER = [(method, path) for method, path in OPERATIONS if "{id}" in path]


def filled(path, register="KASSE-1"):
    return path.format(id=register, number="N-1")


def test_only_health_and_the_description_need_no_token(till):
    for header in (None, "Bearer", "Bearer rksv_" + "0" * 64, f"Bearer {till.token}0", till.token, "Basic ä"):
        answers = {path: till.ask(method, filled(path), None, {"Authorization": header}) for method, path in OPERATIONS}
        assert {path for path, each in answers.items() if each.status_code != 401} == {"/health", "/openapi.json"}
        assert answers["/v1/registers"].headers["WWW-Authenticate"].startswith("Bearer")


def test_what_a_browser_repeats_unasked_opens_only_the_pages(till):
    answers = {path: till.ask(method, filled(path), auth=("x", till.token)) for method, path in OPERATIONS}
    opened = {path for path, answer in answers.items() if answer.status_code != 401}
    assert opened == {"/", "/v1/registers/{id}/receipts/{number}", "/health", "/openapi.json"}


def test_a_token_is_printed_alone_stored_as_a_hash_and_revoked_at_once(store, cli):
    Register.create(store, "KASSE-1").close()
    with in_thread(store) as running:
        (token,) = cli("token", "create", "bar", "--register", "KASSE-1", "--store", store).stdout.splitlines()
        till = running.at(token=token)
        till.sell("a")
        listed = cli("token", "list", "--json", "--store", store)
        assert listed.lines[0] | {"created": ""} == {
            "name": "bar", "registers": ["KASSE-1"], "read_only": False, "created": ""
        }  # fmt: skip
        assert "sign and read  'KASSE-1'" in cli("token", "list", "--store", store).stdout
        with closing(open_store(store)) as opened:
            assert token[5:] not in str(opened.execute("SELECT * FROM rksv_values")) + listed.stdout
        cli("token", "revoke", "bar", "--store", store)
        till.sell("a", 401)
        running.sell("a", 200)
        assert cli("token", "create", "bar", "--store", store).stdout.strip() != token


def test_mistakes_with_tokens_are_refused(shop, cli):
    token = new_token(shop, "bar")
    for arguments, cause in [
        (("create", "bar"), "already"),
        (("create", "x", "--register", "KASSE-3"), "no register 'KASSE-3'"),
        (("create", ""), "1 to 50"),
        (("create", "a\nb"), "visible"),
        (("revoke", token), "no token of that name"),
    ]:
        output = cli("token", *arguments, "--store", shop, status=2).output
        assert cause in output and token not in output
    cli("token", "create", "x", "--store", "missing.db", status=4)
    assert len(cli("token", "list", "--json", "--store", shop).lines) == 1 and not Path("missing.db").exists()


def test_a_token_cannot_tell_another_register_from_none(till, shop):
    limited = till.at(token=new_token(shop, "one", ["KASSE-1"]))
    for method, path in OF_A_REGISTER:
        other, missing = (limited.ask(method, filled(path, name), 404) for name in ("KASSE-2", "KASSE-3"))
        assert other.content == missing.content and "KASSE" not in other.text
    for path in ("/", "/v1/registers"):
        text = limited.ask("GET", path, 200).text
        assert "KASSE-1" in text and "KASSE-2" not in text
    assert "KASSE" not in till.at("KASSE-3").get(status=404)["detail"]


@pytest.mark.parametrize("registers", [[], ["KASSE-1"]])
def test_a_reading_token_reads_everything_and_signs_nothing(till, shop, registers):
    reader = till.at(token=new_token(shop, "owner", registers, read_only=True))
    with Register.open(shop, "KASSE-1") as register:
        key = register.aes_key
    for method, path in OPERATIONS:
        answer = reader.ask(method, filled(path), 200 if method == "GET" else 403)
        assert key not in answer.text and answer.headers["Cache-Control"] == "no-store"


def test_a_token_in_the_wrong_place_is_not_repeated(till):
    for path in (f"receipts/{till.token}", f"totals?{till.token}", f"receipts/{'x' * 20}{till.token}"):
        assert till.token[5:30] not in till.ask("GET", path).text


@pytest.mark.parametrize(
    ("register", "path", "body"),
    [
        ("KASSE-1", "sales", '{"reference": "new", "normal": "1.00"}'),
        ("KASSE-1", "sales", '{"reference": "a", "normal": "2.00"}'),
        ("KASSE-1", "sales", "{"),
        ("KASSE-1", "sales?x=1", "{}"),
        ("KASSE-1", "cancellations", '{"receipt": "1"}'),
        ("KASSE-1", "zero-receipts", '{"reference": "z"}'),
        ("KASSE-3", "sales", '{"reference": "new", "normal": "1.00"}'),
    ],
)
def test_a_token_that_has_signed_learns_nothing_once_it_is_revoked(till, shop, cli, register, path, body):
    bar = till.at(token=new_token(shop, "bar"))
    bar.sell("a")
    cli("token", "revoke", "bar", "--store", shop)
    assert bar.at(register).ask("POST", path, 401, data=body).headers["WWW-Authenticate"].startswith("Bearer")
    assert till.get()["receipts"] == 2


def test_a_token_that_has_signed_for_its_register_cannot_for_another(till, shop):
    limited = till.at(token=new_token(shop, "one", ["KASSE-1"]))
    limited.sell("a")
    limited.at("KASSE-2").sell("a", 404)
