#!/usr/bin/env python
"""What lines cost beside sums, and what reading a period costs in a long chain beside a short one.

Usage: scripts/benchmarks/lines.py [--quick]
"""

import os
import sys
import tempfile
import time
import tracemalloc
from datetime import date, datetime
from itertools import count, islice
from statistics import median

from rksv import Line, Register, Sale

SHRINK = 100 if "--quick" in sys.argv else 1
DAY = date(2025, 3, 4)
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


def chain(name, around):
    """A day of 200 sales, with as many as ``around`` before it and after it."""
    now = [datetime(2025, 3, 3, 12)]
    register = Register.create(name, "K", clock=lambda: now[0])
    for day, sales in ((3, around), (4, 200), (5, around)):
        now[0] = now[0].replace(day=day)
        register.sign_many(five_lines() for _ in range(sales))
    return register


def journal_memory(register):
    with open(os.devnull, "wb") as nowhere:
        tracemalloc.start()
        register.export("dep.json", lines=nowhere)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return peak / 2**20


def reading():
    around = max(25_000 // SHRINK, 500)
    sizes = f"at {2 * around + 200:,} against 1,200"
    with chain("long.db", around) as long, chain("short.db", 500) as short:
        jobs = {
            "a day's totals": lambda register: register.totals(first_day=DAY, last_day=DAY),
            "a page of list": lambda register: list(islice(register.receipts(first_day=DAY), 50)),
        }
        for job, work in jobs.items():
            compare(f"{job}, {sizes}", lambda work=work: work(long), lambda work=work: work(short), 100)
        print(f"the item journal's memory, {sizes}: {journal_memory(long):.1f} MiB, {journal_memory(short):.1f} MiB")


# Beside the caller and not in the temporary folder, which may be memory, where a flush costs nothing.
with tempfile.TemporaryDirectory(dir=".", prefix="benchmark-") as folder:
    home = os.getcwd()
    os.chdir(folder)
    try:
        selling()
        reading()
    finally:
        os.chdir(home)
