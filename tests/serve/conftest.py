import pytest

from rksv import Register

pytest.importorskip("fastapi")
from support.serving import in_thread


@pytest.fixture
def shop(tmp_path, clock):
    """An SQLite store with two registers."""
    path = str(tmp_path / "shop.db")
    for name in ("KASSE-1", "KASSE-2"):
        Register.create(path, name, clock=clock).close()
    return path


@pytest.fixture
def till(shop, clock):
    with in_thread(shop, clock) as running:
        yield running
