"""The stores in fixtures/, and what a store looks like from outside the library."""

import shutil

from support import FIXTURES
from support.databases import execute

_LAYOUT_IN_POSTGRES = """
    SELECT table_name || ' ' || ordinal_position, concat_ws(' ', column_name, data_type, is_nullable, column_default)
        FROM information_schema.columns WHERE table_schema = 'public'
    UNION ALL SELECT indexname, indexdef FROM pg_indexes WHERE schemaname = 'public'
    UNION ALL SELECT tgname, pg_get_triggerdef(oid) FROM pg_trigger WHERE tgname LIKE 'rksv%'"""


def load(store, version):
    if "://" in store:
        execute(store, (FIXTURES / f"store-format-{version}.sql").read_text("utf-8"))
    else:
        shutil.copyfile(FIXTURES / f"store-format-{version}.db", store)
    return store


def version(store):
    return execute(store, "SELECT version FROM rksv_format")[0][0]


def layout(store):
    """Its tables, indexes and triggers."""
    return dict(execute(store, _LAYOUT_IN_POSTGRES if "://" in store else "SELECT name, sql FROM sqlite_master"))


def records(store):
    """All that format 1 can hold."""
    receipts = "slot, position, number, reference, kind, time, instant, total, serial, covers, jws"
    tables = {"registers": "*", "units": "*", "journal": "*", "receipts": receipts}
    return {name: execute(store, f"SELECT {each} FROM rksv_{name} ORDER BY 1, 2") for name, each in tables.items()}
