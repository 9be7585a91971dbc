"""The last day of each group, for the page: samples of its estimate and readings, and changes of status.

It is an SQLite file whose `user_version` is the format's. No failure of it stops the daemon.
"""

import sqlite3
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import orjson

from fusiond.daemon.logs import about, log

VERSION = 2
DAY = 86_400.0
MAX_SAMPLES = 100_000  # of all groups together
MAX_CHANGES, MAX_CHANGES_OF_GROUP = 20_000, 200
_FINEST = 60.0  # seconds between a group's samples

# Each script brings a file from the version that is its index to the next. A new file has version 0.
_UPGRADES = (
    """
CREATE TABLE IF NOT EXISTS samples (
    name TEXT, slot REAL, t REAL, unit TEXT, value REAL, uncertainty REAL, readings TEXT, UNIQUE (name, slot)
);
CREATE TABLE IF NOT EXISTS changes (
    name TEXT, t REAL, sensor TEXT, status TEXT, reason TEXT, UNIQUE (name, t, sensor)
);
""",
    "ALTER TABLE samples ADD COLUMN old INTEGER NOT NULL DEFAULT 0;",
)


class Sample(NamedTuple):
    group: str
    t: float
    unit: str
    value: float
    uncertainty: float
    readings: dict[str, float]
    old: bool = False  # the value rests on old readings


class Change(NamedTuple):
    group: str
    t: float
    sensor: str
    status: str
    reason: str


def spacing(groups: int) -> float:
    """Seconds between samples, so that a day of every group fits."""
    return max(_FINEST, DAY * groups / MAX_SAMPLES)


class History:
    """Any thread may call it. Without a usable file it is kept in memory."""

    def __init__(self, file: Path | None) -> None:
        self._lock = threading.Lock()
        self._failing = False
        self._database = (file and _open(file)) or _connect(":memory:")

    def add(self, samples: Sequence[Sample], changes: Sequence[Change], now: float, interval: float) -> None:
        """A group keeps one sample for each `interval`. What is a day old is dropped."""
        rows = [
            (s.group, s.t // interval * interval, *s[1:5], orjson.dumps(s.readings).decode(), s.old)
            for s in samples
        ]
        with self._lock:
            try:
                with self._database as database:
                    database.executemany(
                        "INSERT OR REPLACE INTO samples VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows
                    )
                    database.executemany("INSERT OR REPLACE INTO changes VALUES (?, ?, ?, ?, ?)", changes)
                    _prune(database, now, {change.group for change in changes})
                self._failing = False
            except sqlite3.Error as error:
                if not self._failing:
                    log.warning("cannot add to the page's history: %s", error, extra=about("history"))
                self._failing = True

    def samples(self, group: str, unit: str, now: float) -> list[Sample]:
        """Those of the last day, oldest first. Any in another unit belong to an earlier configuration."""
        query = "SELECT t, value, uncertainty, readings, old FROM samples WHERE name = ? AND unit = ?"
        rows = self._read(f"{query} AND t BETWEEN ? AND ? ORDER BY slot", group, unit, now - DAY, now)
        with suppress(orjson.JSONDecodeError):
            return [
                Sample(group, t, unit, value, error, orjson.loads(text), bool(old))
                for t, value, error, text, old in rows
            ]
        return []

    def changes(self, group: str, now: float) -> list[Change]:
        rows = self._read("SELECT * FROM changes WHERE name = ? AND t >= ? ORDER BY rowid", group, now - DAY)
        return [Change(*row) for row in rows]

    def statuses(self) -> dict[tuple[str, str], str]:
        """The last that was noted of each group's sensors."""
        rows = self._read("SELECT name, sensor, status FROM changes ORDER BY rowid")
        return {(group, sensor): status for group, sensor, status in rows}

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def _read(self, query: str, *arguments: object) -> list[Any]:
        with self._lock, suppress(sqlite3.Error):
            return self._database.execute(query, arguments).fetchall()
        return []


def _prune(database: sqlite3.Connection, now: float, changed: set[str]) -> None:
    """Rows from the future stay: the host's clock may not have been set yet. The counts bound those too."""
    newest = "SELECT rowid FROM changes WHERE name = ? ORDER BY rowid DESC LIMIT -1 OFFSET ?"
    database.executemany(
        f"DELETE FROM changes WHERE rowid IN ({newest})", [(name, MAX_CHANGES_OF_GROUP) for name in changed]
    )
    for table, limit in (("samples", MAX_SAMPLES), ("changes", MAX_CHANGES)):
        database.execute(f"DELETE FROM {table} WHERE t < ?", [now - DAY])
        excess = f"SELECT rowid FROM {table} ORDER BY rowid DESC LIMIT -1 OFFSET {limit}"
        database.execute(f"DELETE FROM {table} WHERE rowid IN ({excess})")


class _Newer(Exception):
    """The file's format is one that this release does not know."""


def _connect(place: Path | str) -> sqlite3.Connection:
    database = sqlite3.connect(place, check_same_thread=False)
    try:
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise _Newer("it was written by a newer fusiond")
        if database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise sqlite3.DatabaseError("its pages do not fit together")
        database.execute("PRAGMA cache_size = -256")  # KiB
        script = "".join(_UPGRADES[version:])
        database.executescript(f"BEGIN; {script} PRAGMA user_version = {VERSION}; COMMIT;")
    except BaseException:
        database.close()
        raise
    return database


def _open(file: Path) -> sqlite3.Connection | None:
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        try:
            return _connect(file)
        except sqlite3.OperationalError:
            raise  # locked, full or forbidden, and not damaged
        except sqlite3.DatabaseError as error:
            aside = file.replace(file.with_name(f"{file.name}.damaged"))
            log.warning(
                "%s is damaged (%s). It is kept as %s", file, error, aside.name, extra=about("history")
            )
            return _connect(file)
    except (OSError, sqlite3.Error, _Newer) as error:
        text = "cannot use %s (%s), so the page's history will not outlast this run"
        log.warning(text, file, error, extra=about("history"))
        return None
