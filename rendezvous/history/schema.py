"""The tables of a log, and the way from each earlier version to this one."""

VERSION = 2

LABEL = "substr(ids, 1, 32)"

_SINCE_VERSION_2 = (
    f"CREATE INDEX IF NOT EXISTS batches_by_label ON batches ({LABEL})",
    "CREATE INDEX batches_by_author ON batches (author, trusted, position)",
    "CREATE INDEX messages_by_position ON messages (position, id)",
    "CREATE TABLE floors (author BLOB PRIMARY KEY, position INTEGER NOT NULL)",
    "CREATE TABLE unread (id BLOB NOT NULL)",
    "CREATE TABLE marks (expired_below INTEGER NOT NULL, is_sifted INTEGER NOT NULL)",
)

SCHEMA = (
    "CREATE TABLE batches (number INTEGER PRIMARY KEY, position INTEGER NOT NULL, "
    "author BLOB NOT NULL, scope INTEGER NOT NULL, sent INTEGER NOT NULL, ids BLOB NOT NULL, "
    "signature BLOB NOT NULL, trusted INTEGER NOT NULL, recovered INTEGER NOT NULL, "
    "first_row INTEGER NOT NULL DEFAULT 0)",
    "CREATE TABLE messages (row INTEGER PRIMARY KEY, id BLOB NOT NULL, position INTEGER NOT NULL, "
    "stamp INTEGER NOT NULL, batch INTEGER NOT NULL, subject BLOB, payload BLOB NOT NULL)",
    "CREATE INDEX messages_by_subject ON messages (subject, stamp, id) WHERE subject IS NOT NULL",
    *_SINCE_VERSION_2,
    "INSERT INTO marks VALUES (0, 1)",
)

MIGRATIONS = {
    2: (
        "ALTER TABLE batches ADD COLUMN first_row INTEGER NOT NULL DEFAULT 0",
        "CREATE TABLE firsts (batch INTEGER PRIMARY KEY, row INTEGER NOT NULL)",
        "INSERT INTO firsts SELECT batch, min(row) FROM messages GROUP BY batch",
        "DELETE FROM batches WHERE number NOT IN (SELECT batch FROM firsts)",
        "UPDATE batches SET first_row = (SELECT row FROM firsts WHERE batch = number)",
        "DROP TABLE firsts",
        "DROP INDEX batches_by_position",
        "DROP INDEX messages_by_position",
        *_SINCE_VERSION_2,
        # Version 1 fetched nothing below its floor, which a wrong clock or a flood may have set.
        "INSERT INTO marks SELECT position, 0 FROM floor",
        "DROP TABLE floor",
    )
}
