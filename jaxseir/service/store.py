"""Jobs and their results in SQLite.

Several servers may share one file. A server holds a running job by a lease that it keeps renewing,
so the job of a server that was killed goes back in the queue for whichever server runs next.
"""

import json
import secrets
import sqlite3
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from jaxseir.core.errors import InputError
from jaxseir.core.records import Record
from jaxseir.service.answers import Refusal
from jaxseir.service.settings import Limits

SCHEMA_VERSION = 1
APPLICATION_ID = int.from_bytes(b"seir")
LEASE_SECONDS = 5.0
ATTEMPTS = 5
STATUSES = ("queued", "running", "done", "failed", "cancelled")

# What is large has its own tables, since SQLite rewrites a whole row to note its progress.
_SCHEMA = f"""
CREATE TABLE jobs (
    id TEXT PRIMARY KEY, task TEXT NOT NULL, model TEXT NOT NULL, digest TEXT NOT NULL,
    idempotency_key TEXT UNIQUE, status TEXT NOT NULL DEFAULT 'queued',
    progress REAL NOT NULL DEFAULT 0, attempts INTEGER NOT NULL DEFAULT 0, problem TEXT,
    bytes INTEGER NOT NULL, lease TEXT, renewed REAL,
    created REAL NOT NULL, started REAL, finished REAL
);
CREATE INDEX jobs_by_status ON jobs (status, created);
CREATE TABLE descriptions (id TEXT PRIMARY KEY REFERENCES jobs ON DELETE CASCADE, json BLOB);
CREATE TABLE results (id TEXT PRIMARY KEY REFERENCES jobs ON DELETE CASCADE, json BLOB);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {SCHEMA_VERSION}
"""
# A server that does not know this table can still share the store, so the version stays.
_SUMMARIES = (
    "CREATE TABLE IF NOT EXISTS summaries "
    "(id TEXT PRIMARY KEY REFERENCES jobs ON DELETE CASCADE, about TEXT NOT NULL)"
)
_STATES = "SELECT * FROM jobs LEFT JOIN summaries USING (id)"
_UNFINISHED = "status IN ('queued', 'running')"


class Admitted(NamedTuple):
    """A job that has passed its checks. `digest` stands for its description.

    `about` says in a line what it is of.
    """

    task: str
    model: str
    description: bytes
    digest: str
    about: str = ""


class Claim(NamedTuple):
    id: str
    task: str
    lease: str
    description: bytes


class Store:
    """Each method is one transaction, and may be called from any thread."""

    def __init__(self, path: Path, limits: Limits) -> None:
        self.limits, self._lock = limits, threading.Lock()
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.exists():
                path.touch(mode=0o600)
            self._db = sqlite3.connect(
                path, timeout=30, isolation_level=None, check_same_thread=False
            )
            self._db.row_factory = sqlite3.Row
            self._prepare(path)
        except (OSError, sqlite3.Error) as error:
            raise InputError(f"cannot keep jobs in {path}: {error}. Give another --store") from None

    def _prepare(self, path: Path) -> None:
        with self._writing() as db:
            if not db.execute("SELECT 1 FROM sqlite_master").fetchone():
                for statement in _SCHEMA.split(";"):
                    db.execute(statement)
            if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
                raise InputError(f"{path} is not a jaxseir store. Give another --store")
            if (version := db.execute("PRAGMA user_version").fetchone()[0]) > SCHEMA_VERSION:
                raise InputError(
                    f"{path} has schema version {version}, and this release reads up to "
                    f"{SCHEMA_VERSION}. Use a later jaxseir, or another --store"
                )
            db.execute(_SUMMARIES)
        for setting in ("journal_mode = WAL", "synchronous = FULL", "foreign_keys = ON"):
            self._db.execute(f"PRAGMA {setting}")

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def add(self, job: Admitted, key: str | None) -> tuple[Record, bool]:
        """The job's state, and whether it is new rather than one sent before with this key."""
        with self._writing() as db:
            if row := db.execute(f"{_STATES} WHERE idempotency_key = ?", [key]).fetchone():
                if row["digest"] != job.digest:
                    raise Refusal(409, "it was already used for another job", "Idempotency-Key")
                return self._state(row), False
            waiting = db.execute(f"SELECT count(*) FROM jobs WHERE {_UNFINISHED}").fetchone()[0]
            if waiting >= self.limits.queue:
                raise self.limits.refusal("queue", "the queue is full, so try again later", 429)
            name, size = secrets.token_hex(12), len(job.description)
            db.execute(
                "INSERT INTO jobs (id, task, model, digest, idempotency_key, bytes, created) "
                "VALUES (?, ?, ?, ?, ?, ?, ?)",
                [name, job.task, job.model, job.digest, key, size, time.time()],
            )
            db.execute("INSERT INTO descriptions VALUES (?, ?)", [name, job.description])
            db.execute("INSERT INTO summaries VALUES (?, ?)", [name, job.about])
            return self._state(self._row(name)), True

    def get(self, name: str) -> Record:
        with self._lock:
            return self._state(self._row(name))

    def newest(self, count: int) -> list[Record]:
        with self._lock:
            rows = self._db.execute(f"{_STATES} ORDER BY created DESC LIMIT ?", [count])
            return [self._state(row) for row in rows]

    def counts(self) -> dict[str, int]:
        with self._lock:
            rows = self._db.execute("SELECT status, count(*) FROM jobs GROUP BY status").fetchall()
        return dict.fromkeys(STATUSES, 0) | {row[0]: row[1] for row in rows}

    def description(self, name: str) -> bytes:
        with self._lock:
            self._row(name)
            rows = self._db.execute("SELECT json FROM descriptions WHERE id = ?", [name])
            return rows.fetchone()[0]

    def result(self, name: str) -> bytes:
        with self._lock:
            found = self._db.execute("SELECT json FROM results WHERE id = ?", [name]).fetchone()
            if found:
                return found[0]
            state = self._state(self._row(name))
        why = f": {state['error']}" if state["error"] else ""
        raise Refusal(409, f"there is no result, since the job's status is {state['status']}{why}")

    def cancel(self, name: str) -> Record:
        """A job that has ended is left as it is."""
        with self._writing():
            return self._cancel(name)

    def remove(self, name: str) -> Record:
        """Cancel an unfinished job, or delete a finished one."""
        with self._writing() as db:
            if (row := self._row(name))["finished"] is not None:
                db.execute("DELETE FROM jobs WHERE id = ?", [name])
                return self._state(row) | {"status": "deleted"}
            return self._cancel(name)

    def claim(self, held: Iterable[Claim] = ()) -> Claim | None:
        """Take the oldest job that is queued, or whose server is gone.

        The claims that the caller has `held` are renewed first, so that a server that was held up
        does not take its own jobs for those of a dead one.
        """
        with self._writing() as db:
            now, lease = time.time(), secrets.token_hex(12)
            for claim in held:
                self._update(claim, "renewed = ?", now)
            gone = f"status = 'running' AND abs(:now - renewed) > {LEASE_SECONDS}"
            problem = Refusal(503, f"the server stopped {ATTEMPTS} times while this job ran")
            db.execute(
                "UPDATE jobs SET status = 'failed', lease = NULL, finished = :now, "
                f"problem = :problem WHERE {gone} AND attempts >= {ATTEMPTS}",
                {"now": now, "problem": _problem(problem)},
            )
            row = db.execute(
                "SELECT id, task, json FROM jobs JOIN descriptions USING (id) WHERE id = "
                f"(SELECT id FROM jobs WHERE status = 'queued' OR {gone} ORDER BY created LIMIT 1)",
                {"now": now},
            ).fetchone()
            if row is None:
                return None
            db.execute(
                "UPDATE jobs SET status = 'running', progress = 0, attempts = attempts + 1, "
                "lease = ?, started = ?, renewed = ? WHERE id = ?",
                [lease, now, now, row["id"]],
            )
            return Claim(row["id"], row["task"], lease, row["json"])

    def renew(self, claim: Claim, progress: float) -> bool:
        """False if the job was cancelled, or is no longer ours."""
        with self._writing():
            return self._update(claim, "progress = ?, renewed = ?", progress, time.time())

    def release(self, claim: Claim) -> None:
        """Put a job back in the queue, for a clean shutdown."""
        with self._writing():
            self._update(
                claim,
                "status = 'queued', progress = 0, attempts = attempts - 1, lease = NULL, "
                "started = NULL",
            )

    def finish(self, claim: Claim, outcome: bytes | Refusal) -> None:
        with self._writing() as db:
            ended, now = "lease = NULL, finished = ?", time.time()
            if isinstance(outcome, Refusal):
                failed = f"status = 'failed', problem = ?, {ended}"
                self._update(claim, failed, _problem(outcome), now)
                return
            done = f"status = 'done', progress = 1, bytes = bytes + ?, {ended}"
            if self._update(claim, done, len(outcome), now):
                db.execute("INSERT INTO results VALUES (?, ?)", [claim.id, outcome])

    def expire(self) -> int:
        """Delete finished jobs past `keep_days`, then the oldest that overfill `store_bytes`."""
        with self._writing() as db:
            return db.execute(
                "DELETE FROM jobs WHERE finished < ? OR id IN (SELECT id FROM ("
                "SELECT id, bytes, sum(bytes) OVER (ORDER BY finished DESC) AS held FROM jobs "
                "WHERE finished IS NOT NULL) WHERE held > max(?, bytes))",
                [time.time() - self.limits.keep_days * 86400, self.limits.store_bytes],
            ).rowcount

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._db:
            self._db.execute("BEGIN IMMEDIATE")
            yield self._db

    def _cancel(self, name: str) -> Record:
        self._db.execute(
            "UPDATE jobs SET status = 'cancelled', lease = NULL, finished = ? "
            f"WHERE id = ? AND {_UNFINISHED}",
            [time.time(), name],
        )
        return self._state(self._row(name))

    def _update(self, claim: Claim, changes: str, *values: object) -> bool:
        statement = f"UPDATE jobs SET {changes} WHERE id = ? AND lease = ?"
        return self._db.execute(statement, [*values, claim.id, claim.lease]).rowcount == 1

    def _row(self, name: str) -> sqlite3.Row:
        if row := self._db.execute(f"{_STATES} WHERE id = ?", [name]).fetchone():
            return row
        kept = f"A finished job expires after {self.limits.keep_days:g} days"
        raise Refusal(404, f"there is no job {name!r:.60}. {kept}", "id")

    def _state(self, row: sqlite3.Row) -> Record:
        problem = json.loads(row["problem"] or "{}")
        expires = row["finished"] and row["finished"] + min(self.limits.keep_days, 1e6) * 86400
        return {
            **{key: row[key] for key in ("id", "task", "model", "status", "progress", "attempts")},
            "about": row["about"] or "",
            "error": problem.get("detail"),
            **{key: problem.get(key) for key in ("code", "field")},
            "bad_input": problem.get("bad_input", False),
            **{key: _moment(row[key]) for key in ("created", "started", "finished")},
            "expires": _moment(expires),
        }


def _problem(refusal: Refusal) -> str:
    return json.dumps({"bad_input": refusal.bad_input, **refusal.content()})


def _moment(seconds: float | None) -> str | None:
    if seconds is None:
        return None
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds")
