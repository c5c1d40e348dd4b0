"""The SQLite database of results. A task is written whole or not at all."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from libre_jax._studies.tasks.task import Outcome, Row, Task

DEFAULT_PATH = Path("libre-jax.sqlite")
VERSION, _APPLICATION = 1, 0x4C4A4158
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS experiments (
    id INTEGER PRIMARY KEY, title TEXT NOT NULL, text TEXT NOT NULL, base TEXT NOT NULL,
    UNIQUE (text, base)
);
CREATE TABLE IF NOT EXISTS tasks (
    key TEXT PRIMARY KEY, description TEXT NOT NULL, error TEXT, seconds REAL NOT NULL,
    finished TEXT NOT NULL, environment TEXT NOT NULL
);
CREATE TABLE IF NOT EXISTS results (
    task TEXT NOT NULL REFERENCES tasks, problem INTEGER NOT NULL, dimension INTEGER NOT NULL,
    solved INTEGER NOT NULL, trials INTEGER NOT NULL, first_hit INTEGER NOT NULL,
    iterations INTEGER, value REAL, front INTEGER, hypervolume REAL, uniformity REAL, curve TEXT
);
CREATE INDEX IF NOT EXISTS results_by_task ON results (task);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""


class Store:
    def __init__(self, path: str | Path, create: bool = True) -> None:
        self.path = Path(path).resolve()
        if not create and not self.path.is_file():
            raise ValueError(
                f"There is no database {path}. Run the experiment first, or give --db."
            )
        with self._connection() as connection:
            marks = [
                connection.execute(f"PRAGMA {name}").fetchone()[0]
                for name in ("application_id", "user_version")
            ]
            if not marks[0] and not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                connection.executescript(_SCHEMA)
            elif marks[0] != _APPLICATION:
                raise ValueError(f"{path} is another program's database. Give another path.")
            elif marks[1] > VERSION:
                raise ValueError(
                    f"{path} has the newer format {marks[1]}. Upgrade libre-jax to open it."
                )

    @contextmanager
    def _connection(self) -> Iterator[sqlite3.Connection]:
        try:
            with closing(sqlite3.connect(self.path, timeout=60)) as connection, connection:
                yield connection
        except sqlite3.DatabaseError as error:
            raise ValueError(
                f"The database {self.path} can't be used: {error}. Give another path."
            ) from None

    def _records(self, query: str, *values: Any) -> list[dict[str, Any]]:
        with self._connection() as connection:
            connection.row_factory = sqlite3.Row
            return [dict(row) for row in connection.execute(query, values)]

    def add_experiment(self, title: str, text: str, base: Path) -> int:
        with self._connection() as connection:
            query = "INSERT OR IGNORE INTO experiments (title, text, base) VALUES (?, ?, ?)"
            connection.execute(query, (title, text, str(base)))
        return self._records(
            "SELECT id FROM experiments WHERE text = ? AND base = ?", text, str(base)
        )[0]["id"]

    def experiments(self) -> dict[int, dict[str, Any]]:
        return {
            row["id"]: row for row in self._records("SELECT * FROM experiments ORDER BY id DESC")
        }

    def save(self, task: Task, outcome: Outcome) -> None:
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
        with self._connection() as connection:
            connection.execute("BEGIN IMMEDIATE")
            query = "SELECT 1 FROM tasks WHERE key = ? AND error IS NULL"
            if outcome.error and connection.execute(query, (task.key,)).fetchone():
                return
            connection.execute("DELETE FROM results WHERE task = ?", (task.key,))
            connection.execute("INSERT OR REPLACE INTO tasks VALUES (?, ?, ?, ?, ?, ?)", record)
            query = f"INSERT INTO results VALUES (?{', ?' * len(Row._fields)})"
            connection.executemany(query, ((task.key, *row) for row in outcome.rows))

    def states(self) -> dict[str, str]:
        """Each stored task's state: "done" or "failed"."""
        rows = self._records("SELECT key, error IS NULL AS done FROM tasks")
        return {row["key"]: "done" if row["done"] else "failed" for row in rows}

    def environments(self) -> dict[str, dict[str, Any]]:
        rows = self._records("SELECT key, environment FROM tasks")
        return {row["key"]: json.loads(row["environment"]) for row in rows}

    def task(self, key: str) -> dict[str, Any] | None:
        return next(iter(self._records("SELECT * FROM tasks WHERE key = ?", key)), None)

    def results(self, keys: list[str]) -> dict[str, list[Row]]:
        query = f"SELECT {', '.join(Row._fields)} FROM results WHERE task = ? ORDER BY rowid"
        with self._connection() as connection:
            return {key: list(map(Row._make, connection.execute(query, (key,)))) for key in keys}
