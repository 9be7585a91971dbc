-- The tables that sqlite.sh fills. Times are seconds since the epoch, and `labels` is JSON.
PRAGMA busy_timeout = 60000;
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;

CREATE TABLE IF NOT EXISTS estimates (
    name TEXT NOT NULL, t REAL NOT NULL, value REAL, uncertainty REAL, labels TEXT,
    PRIMARY KEY (name, t)
);

CREATE TABLE IF NOT EXISTS summaries (
    name TEXT NOT NULL, start INTEGER NOT NULL, "end" INTEGER NOT NULL,
    mean REAL, uncertainty REAL, min REAL, max REAL, completeness REAL, revision INTEGER, labels TEXT,
    PRIMARY KEY (name, start, "end")
);

-- A message that is inserted here replaces the row that it revises.
CREATE TEMP VIEW inbox (m) AS SELECT NULL;

CREATE TEMP TRIGGER sort INSTEAD OF INSERT ON inbox WHEN json_valid(NEW.m) BEGIN
    REPLACE INTO estimates
    SELECT NEW.m ->> 'group', NEW.m ->> 't', NEW.m ->> 'value', NEW.m ->> 'uncertainty', NEW.m ->> 'labels'
    WHERE NEW.m ->> 't' IS NOT NULL;

    REPLACE INTO summaries
    SELECT NEW.m ->> 'group', NEW.m ->> 'start', NEW.m ->> 'end', NEW.m ->> 'mean', NEW.m ->> 'uncertainty',
        NEW.m ->> 'min', NEW.m ->> 'max', NEW.m ->> 'completeness', NEW.m ->> 'revision', NEW.m ->> 'labels'
    WHERE NEW.m ->> 'start' IS NOT NULL;
END;
