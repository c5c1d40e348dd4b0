"""The SQLite database of results. A task is written whole or not at all."""

import json
import os
import sqlite3
import warnings
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from itertools import count
from pathlib import Path
from typing import Any

from libre_jax._studies.tasks.task import VALUES, Row, Task, TaskResult, key_of

VERSION, _APPLICATION = 3, 0x4C4A4158
_MILLISECONDS_PER_TRY, _SILENT_TRIES = 500, 6
_SCHEMA = f"""
CREATE TABLE experiments (
    id INTEGER PRIMARY KEY, title TEXT NOT NULL, text TEXT NOT NULL, base TEXT NOT NULL,
    UNIQUE (text, base)
);
CREATE TABLE tasks (
    key TEXT PRIMARY KEY, description TEXT NOT NULL, error TEXT, seconds REAL NOT NULL,
    finished TEXT NOT NULL, environment TEXT NOT NULL
);
CREATE TABLE results (
    task TEXT NOT NULL REFERENCES tasks, problem INTEGER NOT NULL, dimension INTEGER NOT NULL,
    solved INTEGER NOT NULL, trials INTEGER NOT NULL, first_hit INTEGER NOT NULL,
    iterations INTEGER, value REAL, front INTEGER, hypervolume REAL, uniformity REAL, curve TEXT
);
CREATE INDEX results_by_task ON results (task);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = 1
"""
"""The schema of format 1. A new database starts from it, and is upgraded like an old one."""
_SINCE_3 = {
    "course": "BLOB",
    "minimum": "REAL",
    "targets": "BLOB",
    "properties": "TEXT",
    "nans": "INTEGER",
}
_TRACED = False, True, VALUES


class Store:
    def __init__(self, path: str | Path, create: bool = True) -> None:
        self.path = Path(path).resolve()
        if not create and not self.path.is_file():
            raise ValueError(
                f"There is no database {path}. Run the experiment first, or give --db."
            )
        with self._connection() as connection:
            # In one transaction, so that another process's first write can't come between.
            connection.execute("BEGIN")
            self._version = self._version_of(connection)
        if not self._version or (create and self._version < VERSION):
            self._upgrade()

    def _version_of(self, connection: sqlite3.Connection) -> int:
        """0 for an empty file."""
        application, version = (
            connection.execute(f"PRAGMA {name}").fetchone()[0]
            for name in ("application_id", "user_version")
        )
        if not application and not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
            return 0
        if application != _APPLICATION:
            raise ValueError(f"{self.path} is another program's database. Give another path.")
        if version > VERSION:
            raise ValueError(
                f"{self.path} has the newer format {version}. Upgrade libre-jax to open it."
            )
        return version

    def _upgrade(self) -> None:
        with self._writing() as connection:
            version = self._version_of(connection)
            for statement in _SCHEMA.split(";") if version < 1 else ():
                connection.execute(statement)
            if version < 2:
                connection.execute("ALTER TABLE results ADD COLUMN violation REAL")
                for number, base in connection.execute(
                    "SELECT id, base FROM experiments"
                ).fetchall():
                    query = "UPDATE OR IGNORE experiments SET base = ? WHERE id = ?"
                    connection.execute(query, (self._relative(self._folder(base)), number))
            for column, kind in _SINCE_3.items() if version < 3 else ():
                connection.execute(f"ALTER TABLE results ADD COLUMN {column} {kind}")
            connection.execute(f"PRAGMA user_version = {VERSION}")
        self._version = VERSION

    def _relative(self, folder: Path) -> str:
        try:
            return Path(os.path.relpath(folder.resolve(), self.path.parent)).as_posix()
        except ValueError:  # It is on another drive.
            return str(folder)

    def _folder(self, base: str) -> Path:
        """A folder that is gone was moved, most likely along with the database."""
        folder = (self.path.parent / base).resolve()
        return folder if folder.is_dir() else self.path.parent

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=60)) as connection, connection:
                yield connection
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"The database {self.path} can't be used: {error}. Give another path."
            ) from None

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        """Waits for as long as another program holds the file, or a finished task would be lost."""
        with self._connection() as connection:
            connection.execute(f"PRAGMA busy_timeout = {_MILLISECONDS_PER_TRY}")
            for tries in count(1):
                try:
                    connection.execute("BEGIN EXCLUSIVE")
                    break
                except sqlite3.OperationalError as error:
                    if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
                        raise
                if tries == _SILENT_TRIES:
                    message = f"Another program holds {self.path} open. Waiting until it lets go."
                    warnings.warn(message, stacklevel=1)
            yield connection

    def _records(self, query: str, *values: Any) -> list[dict[str, Any]]:
        with self._connection() as connection:
            connection.row_factory = sqlite3.Row
            return [dict(row) for row in connection.execute(query, values)]

    def add_experiment(self, title: str, text: str, base: Path) -> int:
        with self._writing() as connection:
            query = "INSERT OR IGNORE INTO experiments (title, text, base) VALUES (?, ?, ?)"
            connection.execute(query, (title, text, self._relative(base)))
        return self._records(
            "SELECT id FROM experiments WHERE text = ? AND base = ?", text, self._relative(base)
        )[0]["id"]

    def experiments(self) -> dict[int, dict[str, Any]]:
        rows = self._records("SELECT * FROM experiments ORDER BY id DESC")
        return {row["id"]: row | {"base": self._folder(row["base"])} for row in rows}

    def remove_experiment(self, number: int) -> None:
        """Its results stay, since other experiments may share them."""
        with self._writing() as connection:
            connection.execute("DELETE FROM experiments WHERE id = ?", (number,))

    def save(self, task: Task, outcome: TaskResult) -> None:
        """A failure never replaces results."""
        now = datetime.now(UTC).isoformat(timespec="seconds")
        record = (
            task.key,
            json.dumps(task.description),
            outcome.error,
            outcome.seconds,
            now,
            json.dumps(outcome.environment),
        )
        with self._writing() as connection:
            query = "SELECT 1 FROM tasks WHERE key = ? AND error IS NULL"
            if outcome.error and connection.execute(query, (task.key,)).fetchone():
                return
            connection.execute("DELETE FROM results WHERE task = ?", (task.key,))
            connection.execute("INSERT OR REPLACE INTO tasks VALUES (?, ?, ?, ?, ?, ?)", record)
            query = f"INSERT INTO results VALUES (?{', ?' * len(Row._fields)})"
            connection.executemany(query, ((task.key, *row) for row in outcome.rows))

    def states(self, tasks: Iterable[Task] = ()) -> dict[str, str]:
        """By key, "done" or "failed": of each stored task, and of those given that one serves."""
        rows = self._records("SELECT key, error IS NULL AS done FROM tasks")
        states = {row["key"]: "done" if row["done"] else "failed" for row in rows}
        return states | dict.fromkeys(self.keys_for(tasks), "done")

    def keys_for(self, tasks: Iterable[Task]) -> dict[str, str]:
        """By each task's key, that of the stored task whose results serve it, if there is one.

        Keys tell for which measure a task ran. Runs with their courses serve every measure.
        """
        done = {row["key"] for row in self._records("SELECT key FROM tasks WHERE error IS NULL")}
        found = {}
        for task in tasks:
            others = (key_of(task.description | {"traced": each}) for each in _TRACED)
            serving = (k for k in others if k in done and (not task.traced or self._has_courses(k)))
            if key := task.key if task.key in done else next(serving, None):
                found[task.key] = key
        return found

    def _has_courses(self, key: str) -> bool:
        query = "SELECT 1 FROM results WHERE task = ? AND course IS NOT NULL LIMIT 1"
        return self._version > 2 and bool(self._records(query, key))

    def outdated_keys_for(self, tasks: Iterable[Task]) -> dict[str, str]:
        """As `keys_for`, with the latest results that other contents of the same files gave."""

        def kind(description: dict[str, Any]) -> str:
            paths = {
                name: sorted(description.get(name, ())) for name in ("sources", "problem_sources")
            }
            return key_of(description | paths | {"traced": None})

        if not (tasks := [task for task in tasks if task.all_sources]):
            return {}
        latest: dict[Any, str] = {}
        for key, stored in self.tasks().items():
            own = stored["description"]
            if own["sources"] or "problem_sources" in own:
                served = _TRACED if self._has_courses(key) else (False, own["traced"])
                latest |= {(kind(own), each): key for each in served}
        keys = {task.key: latest.get((kind(task.description), task.traced)) for task in tasks}
        return {key: stored for key, stored in keys.items() if stored}

    def tasks(self) -> dict[str, dict[str, Any]]:
        """Those that are done, in the order in which they ended."""
        rows = self._records("SELECT * FROM tasks WHERE error IS NULL ORDER BY rowid")
        return {
            row["key"]: row
            | {name: json.loads(row[name]) for name in ("description", "environment")}
            for row in rows
        }

    def task(self, key: str) -> dict[str, Any] | None:
        return next(iter(self._records("SELECT * FROM tasks WHERE key = ?", key)), None)

    def results(self, keys: list[str]) -> dict[str, list[Row]]:
        # Reading leaves an old database as it is.
        lacking = [*["violation"] * (self._version < 2), *[*_SINCE_3] * (self._version < 3)]
        columns = [name for name in Row._fields if name not in lacking]
        query = f"SELECT {', '.join(columns)} FROM results WHERE task = ? ORDER BY rowid"
        with self._connection() as connection:
            return {key: [Row(*row) for row in connection.execute(query, (key,))] for key in keys}
