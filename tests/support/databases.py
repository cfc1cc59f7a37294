"""Reaching into a store behind the library's back."""

import sqlite3
from contextlib import closing


def execute(store, sql):
    if "://" not in store:
        with closing(sqlite3.connect(store, isolation_level=None)) as database:
            return database.execute(sql).fetchall()
    import psycopg

    with psycopg.connect(store, autocommit=True) as database:
        cursor = database.execute(sql)
        return cursor.fetchall() if cursor.description else []
