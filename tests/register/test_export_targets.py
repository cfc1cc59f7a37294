"""Which file objects an export goes to."""

import gzip
import io
from pathlib import Path

import pytest

from rksv import InputError, Register, Sale


@pytest.fixture
def register(tmp_path, clock):
    with Register.create(tmp_path / "shop.db", "KASSE-1", clock=clock) as made:
        made.sign(Sale(normal="1.00"))
        yield made


@pytest.mark.parametrize("base", [object, io.IOBase, io.RawIOBase, io.BufferedIOBase])
def test_a_sink_needs_nothing_but_write(register, base):
    class Sink(base):
        got = b""

        def write(self, data):
            self.got += data
            return len(data)

    export, keys = Sink(), Sink()
    assert register.export(export, keys=keys) == register.export("dep.json", keys="keys.json") == 2
    assert (export.got, keys.got) == (Path("dep.json").read_bytes(), Path("keys.json").read_bytes())


def test_a_file_that_is_closed_or_open_for_reading_is_refused(register):
    with open("old", "wb") as closed:
        closed.write(gzip.compress(b"old"))
    with open("old", "rb") as buffered, open("old", "rb", buffering=0) as raw, gzip.open("old") as packed:
        for file in (closed, buffered, raw, packed):
            with pytest.raises(InputError, match="closed, or was not opened with 'wb'"):
                register.export(file)
    with open("new", "w+b") as both:
        assert register.export(both) == 2
