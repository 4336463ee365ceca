"""The journal: SQLite in WAL mode, which survives a kill and lets other processes follow a run."""

import json
import sqlite3
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from labrig.files import patiently
from labrig.recording.schema import STREAMS, Header, Rows, as_rows, has_text

_TABLES = """
PRAGMA journal_mode = WAL;
CREATE TABLE meta (key TEXT PRIMARY KEY, value TEXT);
CREATE TABLE chunks (stream TEXT, first INTEGER, count INTEGER, data BLOB, UNIQUE (stream, first));
"""
ENDINGS = ("", "-wal", "-shm")
"""Of the names of a journal's files."""

_LARGEST_CHUNK = 8192
_MOST_ROWS = 200_000_000
"""Years of a run. A larger index is damage."""
_START_OF_CHUNK = "SELECT coalesce(max(first), 0) FROM chunks WHERE stream = ?1 AND first <= ?2"


class Journal:
    def __init__(self, path: Path, create: bool = False, read_only: bool = False) -> None:
        self._path = path
        # SQLite takes a Windows network path only with an empty host before it.
        location = path.absolute().as_uri().removeprefix("file://")
        location = location if location.startswith("/") else f"//{location}"
        address = f"file://{location}?mode={'rwc' if create else 'ro' if read_only else 'rw'}"
        self._db = sqlite3.connect(address, timeout=10, check_same_thread=False, uri=True)
        try:
            self._db.execute("PRAGMA synchronous = FULL")
            if create:
                self._db.executescript(_TABLES)
        except sqlite3.Error:
            self._db.close()
            raise

    def write(
        self,
        rows: Mapping[str, Rows],
        progress: Mapping[str, Any] | None = None,
        header: Header | None = None,
    ) -> None:
        """All or nothing."""
        meta = {"progress": progress, "header": header and vars(header)}
        with self._db:
            for stream, new in rows.items():
                self._insert(stream, self.count(stream), new)
            for key, value in meta.items():
                if value:
                    self._db.execute("REPLACE INTO meta VALUES (?, ?)", (key, json.dumps(value)))

    def compact(self, stream: str, first: int) -> int:
        """Join the chunks from row `first` on into one, and return the row count."""
        rows = self.rows(stream, first)
        with self._db:
            self._db.execute("DELETE FROM chunks WHERE stream = ? AND first >= ?", (stream, first))
            self._insert(stream, first, rows)
        return first + len(rows)

    def header(self) -> Header:
        return Header(**self._meta("header"))

    def progress(self) -> dict[str, Any]:
        return self._meta("progress")

    def count(self, stream: str) -> int:
        query = "SELECT first + count FROM chunks WHERE stream = ? ORDER BY first DESC LIMIT 1"
        return sum(count for (count,) in self._db.execute(query, (stream,)))

    def rows(self, stream: str, start: int = 0, stop: int | None = None) -> Rows:
        stop = 1 << 62 if stop is None else stop
        chunks = self._db.execute(
            f"SELECT first, data FROM chunks WHERE stream = ?1 AND first >= ({_START_OF_CHUNK}) "
            "AND first < ?3 ORDER BY first",
            (stream, start, stop),
        ).fetchall()
        first = chunks[0][0] if chunks else 0
        return _decode(stream, [data for _, data in chunks])[start - first : stop - first]

    def has_tables(self) -> bool:
        return bool(self._db.execute("SELECT 1 FROM sqlite_master").fetchone())

    def has_header(self) -> bool:
        return bool(self._db.execute("SELECT 1 FROM meta WHERE key = 'header'").fetchone())

    def readable(self, stream: str) -> tuple[list[tuple[int, Rows]], bool]:
        """Each chunk that can be read, with the index of its first row; and whether all could."""
        chunks, firsts, whole = [], list[int](), True
        listing = "SELECT first FROM chunks WHERE stream = ? ORDER BY first"
        reading = "SELECT count, data FROM chunks WHERE stream = ? AND first = ?"
        try:
            firsts.extend(first for (first,) in self._db.execute(listing, (stream,)))
        except sqlite3.Error:
            whole = False
        end = 0
        for first in firsts:
            try:
                count, data = self._db.execute(reading, (stream, first)).fetchone()
                if len(rows := _decode(stream, [data])) != count or not 0 <= first < _MOST_ROWS:
                    raise ValueError
            except (sqlite3.Error, ValueError, TypeError):
                whole = False
            else:
                chunks.append((first, rows))
                whole, end = whole and first == end, first + count
        return chunks, whole

    def close(self) -> None:
        self._db.close()

    def delete(self) -> None:
        self.close()
        delete_journal(self._path)

    def _insert(self, stream: str, first: int, rows: Rows) -> None:
        for start in range(0, len(rows), _LARGEST_CHUNK):
            part = rows[start : start + _LARGEST_CHUNK]
            data = json.dumps(part.tolist()) if has_text(stream) else part.astype("<f8").tobytes()
            self._db.execute(
                "INSERT INTO chunks VALUES (?, ?, ?, ?)", (stream, first + start, len(part), data)
            )

    def _meta(self, key: str) -> dict[str, Any]:
        found = self._db.execute("SELECT value FROM meta WHERE key = ?", (key,)).fetchone()
        if not found:
            raise sqlite3.OperationalError("no such table: the journal is empty")
        return dict(json.loads(found[0]))


def _decode(stream: str, chunks: Sequence[Any]) -> Rows:
    import numpy as np

    if has_text(stream):
        return as_rows(stream, [row for data in chunks for row in json.loads(data)])
    return np.frombuffer(b"".join(chunks), "<f8").reshape(-1, len(STREAMS[stream]))


def delete_journal(path: Path) -> None:
    for ending in ENDINGS:
        patiently(partial(path.with_name(path.name + ending).unlink, missing_ok=True))
