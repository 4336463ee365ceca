"""Takes rows without ever blocking, and writes them on its own thread: journal first, then HDF5."""

import contextlib
import json
import random
import re
import shutil
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from labrig.errors import InputError
from labrig.recording import hdf5
from labrig.recording.access import finish
from labrig.recording.journal import Journal, delete_journal
from labrig.recording.ownership import announce, beside, log_of, release_run, stamped, try_lock
from labrig.recording.schema import FORMAT_VERSION, STREAMS, Header, InMemory, as_rows, slices

LOW_SPACE = 50e6
"""With fewer bytes free than this, a run ends while it can still be closed."""

_JOURNAL_EVERY, _FILE_EVERY = 0.2, 30.0
_RESERVE = 4_000_000
_PACKED_ROWS = 2048


class HeldOpen(OSError):
    """Another program keeps the file from being finished. The journal has everything."""


def free_space(path: Path) -> float:
    return shutil.disk_usage(next(p for p in path.absolute().parents if p.exists())).free


def check_new(run: Path) -> None:
    if run.suffix.lower() not in (".h5", ".hdf5") or run.is_dir():
        raise InputError(f"{run} cannot be a run file", "Give a file name that ends in .h5.")
    if run.exists() or beside(run, "journal").exists():
        raise InputError(
            f"{run} exists, and a recording is never overwritten", "Choose another name."
        )


class Recorder:
    """With no `header`, it goes on in an existing file.

    `describe` gives the run's progress, which is stored with every batch of rows.
    """

    def __init__(
        self, run: Path, header: Header | None, describe: Callable[[], dict[str, Any]]
    ) -> None:
        self.run, self.describe = run, describe
        self.failure = ""
        """Why recording cannot go on; empty while it can."""
        self._pending: dict[str, deque[Sequence[Any]]] = {stream: deque() for stream in STREAMS}
        self._lines: deque[str] = deque()
        self._packed = dict.fromkeys(STREAMS, 0)
        self._closing, self._intact = threading.Event(), True
        run.parent.mkdir(parents=True, exist_ok=True)
        if not (lock := try_lock(beside(run, "lock"), 3.0)):
            raise InputError(f"{run} is in use by another labrig process")
        self._lock = lock
        try:
            self._journal = self._begin(header)
        except BaseException:
            release_run(run, lock)
            raise
        self._thread = threading.Thread(target=self._work, name="recorder", daemon=True)
        self._thread.start()

    def add(self, stream: str, row: Sequence[Any]) -> None:
        self._pending[stream].append(row)

    def event(self, when: float, level: str, message: str) -> None:
        self.add("events", (when, level, hdf5.storable(message)))
        self.log(f"{when:10.1f} s  {level:7}  {message}")

    def log(self, line: str) -> None:
        self._lines.append(stamped(line))

    def close(self) -> None:
        """Raises `OSError`, with the remedy, if the file cannot be finished. The journal stays."""
        self._closing.set()
        self._thread.join()
        try:
            with contextlib.suppress(OSError):
                beside(self.run, "reserve").unlink()
            self._finish()
            # If a viewer still holds the journal, the next command that opens the run removes it.
            with contextlib.suppress(PermissionError):
                self._journal.delete()
        finally:
            self._journal.close()
            self._write_log()
            release_run(self.run, self._lock)

    def _finish(self) -> None:
        try:
            self._flush()
        except (sqlite3.Error, OSError) as error:
            self._finish_without_journal(error)
            return
        try:
            finish(self.run, self._journal, self._intact)
        except PermissionError as error:
            raise HeldOpen(
                f"{self.run} is open in another program, or may not be written ({error}). Its "
                "journal has all the data: close the file there, then run `labrig recover`"
            ) from error
        except (sqlite3.Error, OSError, RuntimeError) as error:
            raise OSError(f"{error}. Its journal has the data: {self._remedy(error)}") from error

    def _finish_without_journal(self, refusal: Exception) -> None:
        """The journal takes no more, so the last rows go straight to the HDF5 file."""
        progress, note = self.describe(), beside(self.run, "ending")
        ending = {"status": "failed", "message": f"the end could not be written: {refusal}"}
        if progress["status"] not in ("running", "completed"):
            ending = {key: progress.get(key, "") for key in ending}
        with contextlib.suppress(OSError):  # For a recovery, if the file takes nothing either.
            note.write_text(json.dumps(ending), "utf-8")
        try:
            streams = {
                stream: np.concatenate([self._journal.rows(stream), as_rows(stream, list(rows))])
                for stream, rows in self._pending.items()
            }
            whole = InMemory(self._journal.header(), streams, self.run.stem, progress)
            finish(self.run, whole, self._intact)
            note.unlink(missing_ok=True)
        except (sqlite3.Error, OSError, RuntimeError) as error:
            raise OSError(
                f"{refusal}. Its journal has the data until then: {self._remedy(refusal)}"
            ) from error

    def _remedy(self, error: Exception) -> str:
        full = re.search(r"disk is full|no space|not enough space|quota", str(error), re.I)
        with contextlib.suppress(OSError):
            if full or free_space(self.run) < LOW_SPACE:
                return "free some disk space, then run `labrig recover`"
        return "check the disk, then run `labrig recover`"

    def _begin(self, header: Header | None) -> Journal:
        run, path = self.run, beside(self.run, "journal")
        if header:
            check_new(run)
        elif path.exists():
            raise InputError(f"{run} is unfinished", "Run `labrig recover` on it first.")
        for kind in ("pause", "stop", "ending"):
            beside(run, kind).unlink(missing_ok=True)
        beside(run, "reserve").write_bytes(bytes(_RESERVE))
        delete_journal(path)
        journal = Journal(path, create=True)
        try:
            if header:
                journal.write({}, self.describe(), header)
                hdf5.write(run, journal, journal.progress(), anew=True)
            else:
                self._take_over(journal)
        except (sqlite3.Error, OSError) as error:
            journal.delete()
            if header:
                run.unlink(missing_ok=True)
            raise InputError(f"cannot record to {run}: {error}") from None
        with contextlib.suppress(OSError):
            announce(run)
        return journal

    def _take_over(self, journal: Journal) -> None:
        """The header comes last: until it is there, the journal counts as empty."""
        with contextlib.closing(hdf5.RunFile(self.run)) as old:
            for stream in STREAMS:
                for rows in slices(old, stream):
                    journal.write({stream: rows})
                self._packed[stream] = old.count(stream)
            journal.write({}, self.describe(), old.header())
            outdated = old.format_version < FORMAT_VERSION
        try:
            if outdated:  # It lacks the newer streams.
                finish(self.run, journal, intact=False)
            else:
                hdf5.write(self.run, journal, journal.progress())
        except OSError:  # The end of the run tries again, and verifies it.
            self._intact = not outdated

    def _work(self) -> None:
        # Each at a moment of its own, so that several cells' updates do not add up to a delay.
        filed = time.monotonic() - random.uniform(0, _FILE_EVERY / 2)
        while not self._closing.wait(_JOURNAL_EVERY):
            try:
                self._flush()
                if time.monotonic() - filed > _FILE_EVERY:
                    filed = time.monotonic()
                    self._update_file()
                if free_space(self.run) < LOW_SPACE:
                    raise OSError("the disk is nearly full")
            except Exception as error:
                self.failure = self.failure or f"cannot record any more: {error}"
                with contextlib.suppress(OSError):
                    beside(self.run, "reserve").unlink()

    def _flush(self) -> None:
        """Rows stay in memory until the journal has them. Progress is never ahead of the rows."""
        progress = self.describe()
        taken = {s: [rows.popleft() for _ in range(len(rows))] for s, rows in self._pending.items()}
        try:
            self._journal.write(
                {s: as_rows(s, rows) for s, rows in taken.items() if rows}, progress
            )
        except BaseException:
            for stream, rows in taken.items():
                self._pending[stream].extendleft(reversed(rows))
            raise
        for stream in (stream for stream, rows in taken.items() if rows):
            if self._journal.count(stream) - self._packed[stream] >= _PACKED_ROWS:
                self._packed[stream] = self._journal.compact(stream, self._packed[stream])
        self._write_log()

    def _write_log(self) -> None:
        if lines := [self._lines.popleft() for _ in range(len(self._lines))]:
            with (
                contextlib.suppress(OSError),
                log_of(self.run).open("a", -1, "utf-8", "replace") as log,
            ):
                log.writelines(lines)

    def _update_file(self) -> None:
        if self._intact:
            try:
                hdf5.write(self.run, self._journal, self._journal.progress())
            except (PermissionError, BlockingIOError):
                pass  # A viewer has it open. It is brought up to date at the next try.
            except Exception as error:  # The journal has it all, and the end rebuilds the file.
                self._intact = False
                self.log(f"the HDF5 file will be rebuilt at the end: {error}")
