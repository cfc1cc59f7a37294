"""The OpenAPI file says what the service does."""

import os
import subprocess
import sys
from pathlib import Path

import jsonschema_rs
import pytest

from rksv import Register
from rksv.serve import limits, problems
from rksv.serve.routes import ROUTES
from support import FIXTURES, ROOT
from support.http_surface import http_facts
from support.serving import described


def resolved(item):
    return described()["components"]["parameters"][item["$ref"].rpartition("/")[2]] if "$ref" in item else item


def test_the_committed_file_is_served_and_has_every_route_parameter_and_code(till):
    assert till.ask("GET", "/openapi.json").content == (ROOT / "rksv/serve/openapi.json").read_bytes()
    operations = {
        (method.upper(), path): {
            each["name"] for each in map(resolved, it.get("parameters", ())) if each["in"] == "query"
        }
        for path, item in described()["paths"].items()
        for method, it in item.items()
    }
    open_to_all = {("GET", "/health"): set(), ("GET", "/openapi.json"): set()}
    assert operations == {(route.method, route.path): set(route.parameters) for route in ROUTES} | open_to_all
    codes = described()["components"]["schemas"]["Problem"]["properties"]["code"]["description"]
    manual = (ROOT / "docs/service.rst").read_text("utf-8")
    assert [code for code in problems.STATUS_OF if code not in codes or f"``{code}``" not in manual] == []
    assert f"{limits.BODY_DEPTH} levels, and {limits.WAITING} requests" in described()["info"]["description"]


def test_no_route_or_field_that_was_offered_has_vanished_and_no_request_needs_more():
    record = (FIXTURES / "surface-0.2.0.txt").read_text("utf-8").splitlines()
    offered = {fact for fact in record if fact.startswith("http ")}
    assert offered - set(http_facts(described())) == set()
    changed = described()
    schemas = changed["components"]["schemas"]
    schemas["Receipt"]["properties"]["new"] = schemas["Receipt"]["properties"].pop("jws")
    schemas["Sale"]["required"] = ["time"]
    assert offered - set(http_facts(changed)) == {
        "http schemas Receipt properties jws type = string",
        "http schemas Sale needs:",
    }


def closed(schema):
    """Clients must allow new fields, but we must not send one that is not described."""
    if isinstance(schema, dict):
        return {key: closed(value) for key, value in schema.items()} | (
            {"additionalProperties": False} if "properties" in schema else {}
        )
    return list(map(closed, schema)) if isinstance(schema, list) else schema


def test_answers_have_exactly_the_described_fields(till, clock):
    till.sell("a", outage="force", special="1.00")
    during_outage = till.get()
    clock.set("2025-04-01T09:00:00")
    sale = till.post("sales", reference="b", lines=[{"text": "Tee", "rate": "20", "price": "3.00"}])
    clock.advance(minutes=-30)
    answers = [
        ("Status", during_outage),
        ("Receipt", sale),
        ("Receipt", till.post("cancellations", receipt=sale["number"])),
        ("ReceiptPage", till.get("receipts", limit=2)),
        ("Registers", till.get("/v1/registers")),
        ("Totals", till.get("totals")),
        ("Export", till.get("export")),
        ("Health", till.get("/health")),
        ("Problem", till.get("receipts/none", 404)),
    ]
    components = closed(described()["components"])
    for name, answer in answers:
        jsonschema_rs.validate({"$ref": f"#/components/schemas/{name}", "components": components}, answer)


def test_schemathesis_finds_no_500_and_no_answer_that_breaks_the_schema(till, shop, clock):
    pytest.importorskip("schemathesis")
    clock.set(described()["components"]["schemas"]["Sale"]["properties"]["time"]["examples"][0])  # others get 503
    Register.create(shop, "NEU", clock=clock).close()
    till = till.at("NEU")
    till.sell("first")
    Path("schemathesis.toml").write_text('[parameters]\n"path.id" = "NEU"\n"path.number" = "1"\n')
    checks = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance"
    options = {
        "url": till.url,
        "header": f"Authorization: Bearer {till.token}",
        "checks": f"{checks},response_schema_conformance",
        "phases": "examples,coverage,fuzzing",
        "max-examples": os.environ.get("SCHEMATHESIS_EXAMPLES", "10"),
        "seed": "1",
        "generation-database": "none",
        "suppress-health-check": "all",
    }
    command = [sys.executable, "-m", "schemathesis.cli", "run", ROOT / "rksv/serve/openapi.json"]
    command += [f"--{name}={value}" for name, value in options.items()]
    result = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"NO_PROXY": "127.0.0.1"})
    assert result.returncode == 0, result.stdout + result.stderr
    print(result.stdout)
    assert till.get("totals")["sales"]["receipts"] > 1
