"""The most that an unfinished run's journal and HDF5 file hold between them. Neither is changed.

After a crash the journal has everything and the file lags it. After a copy that was cut short, or
made while the run was live, either may be the older one, and either may be damaged.
"""

import contextlib
import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from labrig.errors import InputError
from labrig.recording import hdf5
from labrig.recording.journal import Journal
from labrig.recording.ownership import beside
from labrig.recording.schema import STREAMS, Header, InMemory, Rows, as_rows, has_text, last_time

DIED = "the runner died without closing the file; it was recovered from its journal"

_UNJOURNALLED = (
    "the run was not closed, and its journal is missing, damaged or older than this file"
)
_READ_AT_ONCE = 1024
"""Rows, so that one damaged place in the file costs no more than these."""
_CHECKPOINT_LAG = 120.0
"""Seconds. A checkpoint further behind the rows would make a resumed run repeat its charge."""

Piece = tuple[int, Rows]
"""The index of its first row, and the rows."""


@dataclass
class _Copy:
    """What can be read from one of the two."""

    header: Header | None = None
    progress: dict[str, Any] | None = None
    pieces: dict[str, list[Piece]] = field(default_factory=dict)
    damaged: bool = False

    def count(self, stream: str) -> int:
        return max((first + len(rows) for first, rows in self.pieces.get(stream, ())), default=0)

    @property
    def total(self) -> int:
        return sum(map(self.count, STREAMS))


@dataclass(frozen=True)
class Salvage:
    run: InMemory
    """With a final status."""
    file_is_whole: bool
    """The HDF5 file is already all of `run`."""
    journal_differs: str
    """Why the journal is not simply a part of `run`; empty if it is."""
    file_differs: bool
    """The file may hold something that `run` does not."""


def salvage(run: Path) -> Salvage | None:
    """None if neither holds a run, as after a kill while the two were being made."""
    journal, file = _from_journal(beside(run, "journal")), _from_file(run)
    differs = "is damaged" if journal.damaged else ""
    if not beside(run, "journal").exists():
        if not file.header:
            raise InputError(f"{run} is damaged, and its journal is missing; it was left as it is")
        differs = "is missing"
    if journal.header and file.header and journal.header.start_time != file.header.start_time:
        journal, differs = _Copy(), "belongs to another run"
    header = journal.header or file.header
    if header is None:
        if journal.damaged or journal.total:
            raise InputError(
                f"neither {run} nor its journal can be read; both were left as they are",
                "If the folder is a copy, copy it again with all of its files.",
            )
        return None
    older = any(file.count(stream) > journal.count(stream) for stream in STREAMS)
    if older and journal.header:
        differs = differs or "is older than the file"
    streams, disputed = {}, False
    for stream in STREAMS:
        streams[stream], agree = _merge(stream, journal.pieces, file.pieces)
        disputed |= not agree
    if disputed:
        differs = differs or "disagrees with the file"
    from_journal = bool(journal.progress) and (journal.total >= file.total or not file.progress)
    progress = (journal.progress if from_journal else file.progress) or {"status": "running"}
    grown = any(len(rows) > file.count(stream) for stream, rows in streams.items())
    closed = progress["status"] != "running" and (from_journal or not grown)
    if not closed:
        cause = DIED if journal.header and not differs else _UNJOURNALLED
        progress = _close_out(run, header, streams, progress, cause)
    whole = closed and not (grown or disputed or file.damaged) and progress == file.progress
    merged = InMemory(header, streams, run.stem, progress)
    return Salvage(merged, whole, differs, file_differs=disputed or file.damaged)


def _from_journal(path: Path) -> _Copy:
    copy = _Copy()
    if not path.exists():
        return copy
    if not path.stat().st_size:  # SQLite would delete the -wal file of an empty database.
        wal = path.with_name(f"{path.name}-wal")
        return _Copy(damaged=wal.exists() and wal.stat().st_size > 0)
    try:
        with contextlib.closing(Journal(path, read_only=True)) as journal:
            if not journal.has_tables():
                return copy
            for stream in STREAMS:
                copy.pieces[stream], whole = journal.readable(stream)
                copy.damaged |= not whole
            if journal.has_header():
                copy.header, copy.progress = journal.header(), journal.progress()
    except (sqlite3.Error, ValueError, TypeError):
        copy.damaged = True
    return copy


def _from_file(run: Path) -> _Copy:
    copy = _Copy()
    if not run.exists():
        return copy
    try:
        file = hdf5.RunFile(run)
    except hdf5.LaterFormat:
        raise
    except Exception:  # A damaged file makes HDF5 raise many kinds, here and below.
        return _Copy(damaged=True)
    with contextlib.closing(file):
        for stream in STREAMS:
            copy.pieces[stream] = list(_readable(file, stream, copy))
        try:
            copy.header, copy.progress = file.header(), file.progress()
        except Exception:
            copy.damaged = True
    return copy


def _readable(file: hdf5.RunFile, stream: str, copy: _Copy) -> Iterator[Piece]:
    try:
        count = file.whole_rows(stream)
    except Exception:
        count, copy.damaged = 0, True
    for first in range(0, count, _READ_AT_ONCE):
        try:
            yield first, file.rows(stream, first, min(first + _READ_AT_ONCE, count))
        except Exception:
            copy.damaged = True


def _merge(
    stream: str, journal: dict[str, list[Piece]], file: dict[str, list[Piece]]
) -> tuple[Rows, bool]:
    """Every row that either has, and whether they agree where both have it."""
    both = (journal.get(stream, []), file.get(stream, []))
    count = max((first + len(rows) for pieces in both for first, rows in pieces), default=0)
    (ours, in_journal), (theirs, in_file) = (_laid_out(stream, pieces, count) for pieces in both)
    shared = in_journal & in_file
    agree = np.array_equal(ours[shared], theirs[shared], equal_nan=not has_text(stream))
    use_file = in_file & ~in_journal
    if not agree and _disorder(theirs[shared]) < _disorder(ours[shared]):
        use_file = in_file
    ours[use_file] = theirs[use_file]
    return ours[in_journal | in_file], bool(agree)


def _laid_out(stream: str, pieces: list[Piece], count: int) -> tuple[Rows, Rows]:
    """The rows at their indices, and which of those are filled."""
    rows = np.zeros((count, len(STREAMS[stream])), object if has_text(stream) else float)
    filled = np.zeros(count, bool)
    for first, piece in pieces:
        rows[first : first + len(piece)], filled[first : first + len(piece)] = piece, True
    return rows, filled


def _disorder(rows: Rows) -> int:
    """How often time fails to advance, which damage makes it do."""
    with np.errstate(all="ignore"):
        return int(np.count_nonzero(~(np.diff(rows[:, 0].astype(float)) > 0)))


def _close_out(
    run: Path, header: Header, streams: dict[str, Rows], progress: dict[str, Any], cause: str
) -> dict[str, Any]:
    """Add the rows that end a run, and return its final progress."""
    end, step = last_time(InMemory(header, streams, "")), progress.get("step")
    ending = {"status": "recovered", "message": cause}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        noted = json.loads(beside(run, "ending").read_text("utf-8"))
        ending = {key: str(noted[key]) for key in ending}
    added: dict[str, tuple[Any, ...]] = {"events": (end, "error", ending["message"])}
    if step and step["start_s"] is not None and step["start_s"] not in streams["steps"][:, 0]:
        added["steps"] = (step["start_s"], end, step["number"], step["type"], step["summary"])
    for stream, row in added.items():
        streams[stream] = np.concatenate([streams[stream], as_rows(stream, [row])])
    progress = progress | ending | {"state": ending["status"], "time_left_s": None}
    if cause != DIED and end - progress.get("time_s", 0.0) > _CHECKPOINT_LAG:
        progress["checkpoint"] = None
    return progress
