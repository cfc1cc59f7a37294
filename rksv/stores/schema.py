"""The tables, and the way from each format to the next.

A released step is never edited. A new format is a new step at the end, which ``Store`` applies
in one transaction when it opens an older store.
"""

from __future__ import annotations

from typing import NamedTuple


class Step(NamedTuple):
    sqlite: tuple[str, ...]
    postgres: tuple[str, ...]


_TABLES_1 = (
    "CREATE TABLE rksv_format (version INTEGER NOT NULL)",
    "INSERT INTO rksv_format VALUES (0)",
    """CREATE TABLE rksv_registers (
        slot INTEGER PRIMARY KEY,
        id TEXT NOT NULL UNIQUE,
        aes_key TEXT NOT NULL,
        counter_bytes INTEGER NOT NULL,
        signers TEXT NOT NULL,
        state TEXT NOT NULL)""",
    """CREATE TABLE rksv_units (
        slot INTEGER NOT NULL,
        serial TEXT NOT NULL,
        identity TEXT NOT NULL,
        test_key TEXT,
        PRIMARY KEY (slot, serial))""",
    """CREATE TABLE rksv_journal (
        slot INTEGER NOT NULL,
        line INTEGER NOT NULL,
        instant BIGINT NOT NULL,
        topic TEXT NOT NULL,
        subject TEXT NOT NULL,
        outcome TEXT NOT NULL,
        detail TEXT NOT NULL,
        PRIMARY KEY (slot, line))""",
)
_RECEIPTS_1 = """CREATE TABLE rksv_receipts (
        slot INTEGER NOT NULL,
        position BIGINT NOT NULL,
        number TEXT NOT NULL,
        reference TEXT,
        kind TEXT NOT NULL,
        time TEXT NOT NULL,
        instant BIGINT NOT NULL,
        total TEXT NOT NULL,
        serial TEXT NOT NULL,
        covers TEXT,
        jws TEXT NOT NULL,
        PRIMARY KEY (slot, position))"""
_INDEXES_1 = (
    "CREATE UNIQUE INDEX rksv_number ON rksv_receipts (slot, number)",
    "CREATE UNIQUE INDEX rksv_reference ON rksv_receipts (slot, reference) WHERE reference IS NOT NULL",
    "CREATE INDEX rksv_covers ON rksv_receipts (slot, position) WHERE covers IS NOT NULL",
)
_APPEND_ONLY = ("rksv_receipts", "rksv_units", "rksv_journal")
_REFUSAL = "'rksv records cannot be changed or deleted'"

# New columns rewrite no row, so a large store migrates as fast as it can be read once.
_STEP_2 = (
    "ALTER TABLE rksv_receipts ADD COLUMN lines TEXT",
    "ALTER TABLE rksv_receipts ADD COLUMN cancels TEXT",
    "ALTER TABLE rksv_receipts ADD COLUMN numbered_by TEXT",
    "ALTER TABLE rksv_receipts ADD COLUMN preceded INTEGER",
    "CREATE UNIQUE INDEX rksv_cancels ON rksv_receipts (slot, cancels) WHERE cancels IS NOT NULL",
    "CREATE INDEX rksv_signed ON rksv_receipts (slot, serial, instant)"
    " WHERE substr(jws, length(jws) - 45) <> 'U2ljaGVyaGVpdHNlaW5yaWNodHVuZyBhdXNnZWZhbGxlbg'",
    "CREATE INDEX rksv_topic ON rksv_journal (slot, topic, line)",
    "CREATE TABLE rksv_values (topic TEXT NOT NULL, key TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (topic, key))",
)
_BEFORE_2 = (
    # The new table belongs beside the old ones, also if whoever migrates has a schema of their own.
    "SELECT set_config('search_path', relnamespace::regnamespace::text, true)"
    " FROM pg_class WHERE oid = 'rksv_receipts'::regclass",
    # A table without a key cannot otherwise be updated in a database that publishes its changes.
    "ALTER TABLE rksv_format REPLICA IDENTITY FULL",
)
# The new table gets the owner and the users of the old ones, whoever migrates.
_RIGHTS_2 = """DO $$ DECLARE each record; BEGIN
    FOR each IN SELECT relowner FROM pg_class WHERE oid = 'rksv_receipts'::regclass LOOP
        EXECUTE 'ALTER TABLE rksv_values OWNER TO ' || each.relowner::regrole;
    END LOOP;
    FOR each IN SELECT given.* FROM pg_class, aclexplode(relacl) AS given
            WHERE oid = 'rksv_receipts'::regclass AND privilege_type IN ('SELECT', 'INSERT') LOOP
        EXECUTE 'GRANT ' || replace(each.privilege_type, 'INSERT', 'INSERT, UPDATE, DELETE') || ' ON rksv_values TO '
            || CASE each.grantee WHEN 0 THEN 'PUBLIC' ELSE each.grantee::regrole::text END;
    END LOOP;
END $$"""
#: How a receipt is read from an archive that cannot be migrated.
COLUMNS_OF_FORMAT_1 = "position, number, reference, kind, time, instant, total, serial, covers, jws" + ", NULL" * 4

STEPS = [
    Step(
        sqlite=(
            *_TABLES_1,
            _RECEIPTS_1 + " WITHOUT ROWID",
            *_INDEXES_1,
            *(
                f"CREATE TRIGGER {table}_no_{event.lower()} BEFORE {event} ON {table}"
                f" BEGIN SELECT RAISE(ABORT, {_REFUSAL}); END"
                for table in _APPEND_ONLY
                for event in ("UPDATE", "DELETE")
            ),
        ),
        postgres=(
            *_TABLES_1,
            _RECEIPTS_1,
            *_INDEXES_1,
            "CREATE FUNCTION rksv_refuse() RETURNS trigger LANGUAGE plpgsql AS"
            f" $$ BEGIN RAISE EXCEPTION {_REFUSAL}; END $$",
            *(
                f"CREATE TRIGGER {table}_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON {table}"
                " FOR EACH STATEMENT EXECUTE FUNCTION rksv_refuse()"
                for table in _APPEND_ONLY
            ),
        ),
    ),
    Step(sqlite=_STEP_2, postgres=(*_BEFORE_2, *_STEP_2, _RIGHTS_2)),
]
