#!/usr/bin/env python
"""What lines cost beside sums, and the memory that the item journal needs.

Usage: scripts/benchmarks/lines.py [--quick]
"""

import os
import sys
import tempfile
import time
import tracemalloc
from itertools import count
from statistics import median

from rksv import Line, Register, Sale

SHRINK = 100 if "--quick" in sys.argv else 1
serial = count()


def five_lines():
    lines = [
        Line("Melange", rate=20, price="4.20", quantity=2),
        Line("Käse", rate=10, amount="4.48", quantity="0.347", unit="kg"),
        Line("Eintritt Klavierabend", rate=13, price="12.00"),
        Line("Gutschein", rate=0, amount="25.00"),
        Line("Bauernbrot", rate="4.9", price="5.80"),
    ]
    return Sale.of(lines, reference=next(serial))


def five_sums():
    return Sale(normal="8.40", reduced1="4.48", reduced2="12.00", zero="25.00", special="5.80", reference=next(serial))


def timed(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def compare(job, ours, baseline, times):
    """The median of each, called in turns so that both meet the same noise."""
    pairs = [(timed(ours), timed(baseline)) for _ in range(max(times // SHRINK, 3))]
    mine, other = map(median, zip(*pairs, strict=True))
    print(f"{job:<46}{mine * 1000:>9.3f} ms {other * 1000:>9.3f} ms {mine / other:>7.2f}x", flush=True)


def selling():
    with Register.create("lines.db", "K") as lines, Register.create("sums.db", "K") as sums:
        compare(
            "five lines against five sums, made and signed",
            lambda: lines.sign(five_lines()),
            lambda: sums.sign(five_sums()),
            5000,
        )
        of_lines, of_sums = ([sale() for _ in range(5000)] for sale in (five_lines, five_sums))
        compare("the same, signed only", lambda: lines.sign(of_lines.pop()), lambda: sums.sign(of_sums.pop()), 5000)


def journal_memory(sales):
    with Register.create(f"{sales}.db", "K") as register, open(os.devnull, "wb") as nowhere:
        register.sign_many(five_lines() for _ in range(sales))
        tracemalloc.start()
        register.export("dep.json", lines=nowhere)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return f"{peak / 2**20:.1f} MiB for {sales:,} sales"


# Beside the caller and not in the temporary folder, which may be memory, where a flush costs nothing.
with tempfile.TemporaryDirectory(dir=".", prefix="benchmark-") as folder:
    home = os.getcwd()
    os.chdir(folder)
    try:
        selling()
        print(f"the item journal's memory: {journal_memory(max(50_000 // SHRINK, 2000))}, {journal_memory(1000)}")
    finally:
        os.chdir(home)
