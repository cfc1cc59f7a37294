import json
import os
from contextlib import ExitStack

import pytest
from click.testing import CliRunner
from hypothesis import HealthCheck, settings

import support
from rksv import Register
from rksv.cli import main
from support import postgres, softhsm
from support.crashing import ROWS

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
NO_SKIPS = bool(os.environ.get("RKSV_NO_SKIPS"))
_KEPT = ("RKSV_SHARED", "RKSV_VERIFIER")


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    report = (yield).get_result()
    if NO_SKIPS and report.skipped:
        report.outcome, report.longrepr = "failed", f"a skip fails this run: {report.longrepr}"


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in [name for name in os.environ if name.startswith("RKSV_") and name not in _KEPT]:
        monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def shared():
    if not (support.SHARED / "conformance").is_dir():
        pytest.skip("the ministry's data and schemas are not in ../shared or RKSV_SHARED")
    return support.SHARED


@pytest.fixture(scope="session")
def ministry():
    from support import ministry

    if reason := ministry.missing():
        pytest.skip(reason)
    return ministry


@pytest.fixture(scope="session")
def server():
    if not postgres.binaries():
        pytest.skip("PostgreSQL is not installed")
    with postgres.Server(fsync=False) as running:
        yield running


@pytest.fixture
def bouncer(server):
    if not postgres.pgbouncer():
        pytest.skip("PgBouncer is not installed")
    with postgres.Bouncer(server) as running:
        yield running


@pytest.fixture(scope="session")
def token(tmp_path_factory):
    if not softhsm.module():
        pytest.skip("SoftHSM2 is not installed")
    return softhsm.make_token(tmp_path_factory.mktemp("softhsm"))


@pytest.fixture(params=["sqlite", "postgres"])
def store(request, tmp_path):
    return str(tmp_path / "shop.db") if request.param == "sqlite" else request.getfixturevalue("server").new_database()


@pytest.fixture
def sales(tmp_path):
    (tmp_path / "sales.csv").write_text("kind,normal\n" + "".join(f"sale,{index}.00\n" for index in range(1, ROWS + 1)))
    return "sales.csv"


@pytest.fixture
def clock():
    return support.Clock()


@pytest.fixture
def card():
    return support.Card()


@pytest.fixture
def register(store, card, clock):
    with Register.create(store, "KASSE-1", signer=card, clock=clock) as created:
        yield created


@pytest.fixture
def enter():
    """Enters a context manager until the test ends."""
    with ExitStack() as stack:
        yield stack.enter_context


@pytest.fixture
def cli():
    """Runs the command in this process, and checks its exit status."""

    def invoke(*arguments, status=0, **options):
        result = CliRunner().invoke(
            main, list(map(str, arguments)), catch_exceptions=False, prog_name="rksv", **options
        )
        assert result.exit_code == status, result.output
        result.lines = [json.loads(line) for line in result.stdout.splitlines()] if "--json" in arguments else None
        return result

    return invoke
