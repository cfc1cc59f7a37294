#!/usr/bin/env python
"""What a page of the list, a day's totals and the migration of format 1 cost in a chain of a million receipts.

Usage: scripts/benchmarks/long_chain.py [--quick]
It signs the chain first, which takes some minutes and 4 GB of disk. Needs the dev extra and PostgreSQL.
"""

import os
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from datetime import date, datetime
from functools import partial
from itertools import islice
from pathlib import Path
from statistics import median

import psycopg

from rksv import Register, Sale
from rksv.stores import schema

sys.path.insert(0, str(Path(__file__).resolve().parents[2] / "tests"))
from support import postgres
from support.databases import execute
from support.shop import BREAKFAST

SHRINK = 100 if "--quick" in sys.argv else 1
LONG, SHORT = 1_000_000 // SHRINK, 1000
DAY, SALES_OF_THE_DAY, PAGE = date(2025, 3, 4), 200, 50
TABLES = ("rksv_registers", "rksv_units", "rksv_journal", "rksv_receipts")
# Through a small parent, since a child's peak memory starts at its parent's.
MEASURE = """import resource, subprocess, sys
seconds = subprocess.check_output(sys.argv[1:], text=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10))"""
OPEN = """import sys, time
from rksv import Register
if "://" in sys.argv[1]:
    import rksv.stores.postgres
began = time.perf_counter()
Register.open(sys.argv[1]).close()
print(time.perf_counter() - began)"""


def timed(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def report(job, ours, baseline, more=""):
    print(f"{job:<66}{ours * 1000:>10.3f} ms {baseline * 1000:>10.3f} ms {ours / baseline:>6.2f}x  {more}", flush=True)


def chain(length):
    """The day that is read has a quarter of the other receipts before it, so that a whole page follows it."""
    store, now, others = f"{length}.db", [datetime(2025, 3, 3, 12)], length - 1 - SALES_OF_THE_DAY
    sums = Sale(normal="12.90", reduced1="4.50")
    days = ((3, others // 4, sums), (4, SALES_OF_THE_DAY, Sale.of(BREAKFAST)), (5, others - others // 4, sums))
    with Register.create(store, "K", clock=lambda: now[0]) as register:
        for day, sales, sale in days:
            now[0] = now[0].replace(day=day)
            for done in range(0, sales, 10_000):
                register.sign_many([sale] * min(sales - done, 10_000))
    return store


def copied(source, target, version):
    """The same receipts in a store of this format. A backup would audit them all, and knows only today's."""
    dialect = "postgres" if "://" in target else "sqlite"
    statements = [each for step in schema.STEPS[:version] for each in getattr(step, dialect)]
    for statement in (*statements, f"UPDATE rksv_format SET version = {version}"):
        execute(target, statement)
    with closing(sqlite3.connect(source)) as old, closing(connect(target)) as new:
        for table in TABLES:
            columns = [each[0] for each in new.execute(f"SELECT * FROM {table}").description]
            rows = old.execute(f"SELECT {', '.join(columns)} FROM {table}")
            if dialect == "sqlite":
                new.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})", rows)
            else:
                with new.cursor().copy(f"COPY {table} FROM STDIN") as copy:
                    for row in rows:
                        copy.write_row(row)
        new.commit()
    execute(target, "PRAGMA journal_mode = WAL" if dialect == "sqlite" else "VACUUM ANALYZE")
    return target


def connect(store):
    return psycopg.connect(store) if "://" in store else sqlite3.connect(store)


def reading(name, long, short):
    jobs = {
        "a page of list, by position": lambda register: list(islice(register.receipts(after=400), PAGE)),
        "a page of list, from a day": lambda register: list(islice(register.receipts(first_day=DAY), PAGE)),
        "a day's totals": lambda register: register.totals(first_day=DAY, last_day=DAY),
    }
    with Register.open(long) as many, Register.open(short) as few:
        for job, work in jobs.items():
            # In turns, so that both meet the same noise.
            pairs = [[timed(partial(work, each)) for each in (many, few)] for _ in range(max(300 // SHRINK, 15))]
            report(f"{name}, {job}, at {LONG:,} against {SHORT:,}", *map(median, zip(*pairs, strict=True)))


def first_open(store):
    """Seconds, and the process's peak memory in MiB."""
    command = [sys.executable, "-S", "-c", MEASURE, sys.executable, "-c", OPEN, store]
    return map(float, subprocess.check_output(command).split())


def read_once(store):
    with closing(connect(store)) as database:
        cursor = database.cursor("all") if "://" in store else database.cursor()
        cursor.execute("SELECT * FROM rksv_receipts")
        while cursor.fetchmany(5000):
            pass
        cursor.close()


def migrating(name, long, short):
    baseline = min(timed(partial(read_once, long)) for _ in range(2))
    (seconds, memory), (_, least) = first_open(long), first_open(short)
    job = f"{name}, migrating {LONG:,} against fetching them once"
    report(job, seconds, baseline, f"{memory:.0f} MiB; {least:.0f} MiB for {SHORT:,}")


# Beside the caller and not in the temporary folder, which may be memory, where a flush costs nothing.
with tempfile.TemporaryDirectory(dir=".", prefix="benchmark-") as folder:
    home = os.getcwd()
    os.chdir(folder)
    try:
        stores = chain(LONG), chain(SHORT)
        reading("SQLite", *stores)
        migrating("SQLite", *(copied(each, f"old-{each}", 1) for each in stores))
        with postgres.Server() as server:
            reading("PostgreSQL", *(copied(each, server.new_database(), len(schema.STEPS)) for each in stores))
            migrating("PostgreSQL", *(copied(each, server.new_database(), 1) for each in stores))
    finally:
        os.chdir(home)
