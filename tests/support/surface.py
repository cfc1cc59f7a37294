"""The public surface as plain facts, one to a line: names, arguments, flags, routes and JSON fields.

``python -m support.surface > fixtures/surface-VERSION.txt`` records a release. A record is never edited.
"""

import dataclasses
import importlib
import inspect
import json
import os
import pkgutil
import tempfile

import click
from click.testing import CliRunner

import rksv
from rksv.cli import main
from rksv.testing import FinanzOnlineSimulator
from support.http_surface import http_facts
from support.serving import described

#: Their constructors are not public: users get them from the library.
RESULTS = {"Answer", "ChainState", "Check", "Due", "Finding", "Outcome", "Receipt", "Register", "Report", "Status"}
RESULTS |= {"Business", "Maintenance", "Totals", "Turnover"}
PROTOCOLS = ("__enter__", "__exit__", "__call__")


def public_modules():
    signers = importlib.import_module("rksv.signers")
    names = ["rksv", "rksv.qr", "rksv.finanzonline", "rksv.testing", "rksv.signers"]
    names += [each.name for each in pkgutil.iter_modules(signers.__path__, "rksv.signers.")]
    return [module for module in map(importlib.import_module, names) if hasattr(module, "__all__")]


def _arguments(name, function):
    needed = []
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.name.startswith("_"):
            continue
        if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD):
            yield f"argument {name} {each.name} at {place}"
        yield f"argument {name} {each.name}"
        if isinstance(each.default, str | int | float | tuple | None):
            yield f"default {name} {each.name} = {each.default!r}"
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            needed.append(each.name)
    yield f"needs {name}: {' '.join(needed)}".rstrip()


def _members(name, cls):
    for base in cls.__mro__[1:-1]:
        if issubclass(base, BaseException):
            yield f"base {name} {base.__name__}"
    if not issubclass(cls, BaseException) and cls.__name__ not in RESULTS:
        yield from _arguments(name, cls)
    own = [base for base in cls.__mro__ if base.__module__.startswith("rksv")]
    members = {member for base in own for member in (*vars(base), *vars(base).get("__annotations__", ()))}
    members |= {each.name for each in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for member in members:
        if not member.startswith("_") or member in PROTOCOLS:
            yield f"member {name}.{member}"
            if member not in PROTOCOLS and inspect.isroutine(value := getattr(cls, member, None)):
                yield from _arguments(f"{name}.{member}", value)


def python_facts():
    for module in public_modules():
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            yield f"import {module.__name__} {name}"
            if inspect.isclass(value) or inspect.isfunction(value):
                yield from (_members if inspect.isclass(value) else _arguments)(path, value)


def command_facts(command=main, path="rksv"):
    yield f"command {path}"
    for place, each in enumerate(each for each in command.params if isinstance(each, click.Argument)):
        yield f"operand {path} {place} {'many' if each.nargs < 0 else 'one'}"
    yield f"needs {path}: {' '.join(each.opts[-1] for each in command.params if each.required)}".rstrip()
    for each in command.params:
        for flag in each.opts if isinstance(each, click.Option) else ():
            yield f"flag {path} {flag}{'' if each.is_flag else ' VALUE'}{'...' * each.multiple}"
            if each.envvar:
                yield f"variable {path} {flag} {each.envvar}"
            if not each.is_flag and isinstance(each.default, str | int):
                yield f"default {path} {flag} = {each.default}"
        for choice in getattr(each.type, "choices", ()):
            yield f"choice {path} {each.opts[-1]} {choice}"
    for name in command.list_commands(None) if isinstance(command, click.Group) else ():
        yield from command_facts(command.get_command(None, name), f"{path} {name}")


def _fields(path, value):
    if isinstance(value, dict):
        for name, member in value.items():
            yield from _fields(f"{path} {name}", member)
    for item in value if isinstance(value, list) else ():
        yield from _fields(f"{path} []", item)
    yield f"json {path} is {type(value).__name__}"


def json_facts():
    """Runs each command that prints JSON, in the current folder."""

    def run(label, *arguments, **options):
        result = CliRunner().invoke(main, [*arguments, "--json"], catch_exceptions=False, **options)
        lines = list(map(json.loads, result.stdout.splitlines()))
        assert lines, result.output
        facts.extend(fact for line in lines for fact in _fields(f"{label}:", line))
        return lines[-1]

    facts = []
    with open("day.csv", "w") as file:
        file.write("reference,normal\nr1,1.00\n")
    start = run("init", "init", "K")
    run("sign --dry-run", "sign", "day.csv", "--dry-run")
    run("sign", "sign", "day.csv")
    run("sign -", "sign", "-", "--force-outage", input='{"normal": "1.00"}\n{"normal": "x"}\n')
    run("status", "status")
    run("zero", "zero")
    run("show", "show", "1")
    CliRunner().invoke(main, ["export", "-o", "dep.json", "--keys-out", "keys.json"])
    run("verify", "verify", "dep.json")
    run("inspect", "inspect", start["code"], "--keys", "keys.json")
    run("inspect", "inspect", start["code"].replace("_0,00_", "_0.00_", 1))
    run("signer check", "signer", "check")
    run("finanzonline --dry-run", "finanzonline", "enrol", "--dry-run")
    with rksv.Register.open("rksv.db") as register:
        certificates = [register.status().signer.certificate]
    with FinanzOnlineSimulator(certificates=certificates) as service:
        names = ("url", "participant", "user", "pin", "maker")
        access = {f"RKSV_FINANZONLINE_{name.upper()}": getattr(service, name) for name in names}
        run("finanzonline", "finanzonline", "enrol", env=access)
    run("finanzonline log", "finanzonline", "log")
    run("business", "business", "Café", "--address", "Wien", "--vat-id", "ATU12345675")
    line = {"text": "Tee", "rate": 10, "price": "3.30", "unit": "l"}
    sold = run("sign -", "sign", "-", input=json.dumps({"lines": [line]}) + "\n")
    run("cancel", "cancel", sold["number"])
    run("list", "list")
    run("totals", "totals")
    run("maintain", "maintain", "--folder", "archive")
    CliRunner().invoke(main, ["token", "create", "till", "--register", "K"])
    run("token list", "token", "list")
    return facts


def facts():
    return sorted({*python_facts(), *command_facts(), *json_facts(), *http_facts(described())})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        print("\n".join(facts()))
        os.chdir(os.sep)
