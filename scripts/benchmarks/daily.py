#!/usr/bin/env python
"""What ``status`` and the daily ``maintain`` cost after nine years of trade.

Usage: scripts/benchmarks/daily.py [--quick]
"""

import os
import shutil
import sys
import tempfile
import time
from datetime import datetime, timedelta
from statistics import median

from rksv import Register, Sale, finanzonline, maintain

SHRINK = 100 if "--quick" in sys.argv else 1
LAST_DAY = datetime(2025, 5, 10, 12)
COFFEE = Sale(normal="3.60")


class Till:
    """It has sold evenly for so many days, and has nothing due."""

    def __init__(self, name, receipts, days):
        self.store, self.folder, self.now = f"{name}.db", name, LAST_DAY - timedelta(days)
        self.register = Register.create(self.store, "K", clock=self.clock)
        visits = max(days // 10, 1)
        for visit in range(1, visits + 1):
            self.now += timedelta(days) / visits
            self.register.sign_many([COFFEE] * (receipts * visit // visits - receipts * (visit - 1) // visits))
        for due in finanzonline.pending(self.register):
            finanzonline.confirm(self.register, due.what, due.subject)
        self.maintain()

    def clock(self):
        return self.now

    def first_status(self):
        with Register.open(self.store, clock=self.clock) as register:
            register.status()

    def maintain(self):
        result = maintain(self.store, folder=self.folder, clock=self.clock)
        if not (result.ok and result.backup):
            sys.exit(str(result.to_dict()))


def timed(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def report(job, pairs):
    mine, other = map(median, zip(*pairs, strict=True))
    print(f"{job:<46}{mine * 1000:>9.3f} ms {other * 1000:>9.3f} ms {mine / other:>7.2f}x", flush=True)


def status(old, receipts):
    young = Till("young", 1000, 3)
    with old.register, young.register:
        pairs = [(timed(old.register.status), timed(young.register.status)) for _ in range(300)]
    report(f"status, {receipts:,} in 9 years against 1,000", pairs)
    report(
        "the same, opened anew each time", [(timed(old.first_status), timed(young.first_status)) for _ in range(100)]
    )


def daily(till, receipts):
    """The baseline is ``shutil.copyfile``, which neither flushes nor checks."""
    pairs = []
    for _ in range(9):
        till.now += timedelta(1)
        with Register.open(till.store, clock=till.clock) as register:
            register.sign_many([COFFEE] * 300)
        pairs.append((timed(till.maintain), timed(lambda: shutil.copyfile(till.store, "copy.db"))))
        os.unlink("copy.db")
    report(f"maintain, 300 new at {receipts:,}, against a copy", pairs)


def measure():
    receipts = 1_000_000 // SHRINK
    old = Till("old", receipts, 9 * 365)
    status(old, receipts)
    daily(old, receipts)


if __name__ == "__main__":  # the first backup's audit starts processes
    # Beside the caller and not in the temporary folder, which may be memory, where a flush costs nothing.
    with tempfile.TemporaryDirectory(dir=".", prefix="benchmark-") as folder:
        home = os.getcwd()
        os.chdir(folder)
        try:
            measure()
        finally:
            os.chdir(home)
