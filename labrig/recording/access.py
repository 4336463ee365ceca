"""Opens a run wherever its data are now, and finishes one whose owner has died."""

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path

from labrig.errors import InputError, Warn
from labrig.files import replacing
from labrig.recording.journal import Journal, delete_journal
from labrig.recording.ownership import beside, forget_campaign, release_run, try_lock
from labrig.recording.schema import Source, as_rows, last_time

DIED = "the runner died without closing the file; it was recovered from its journal"


@contextlib.contextmanager
def reading(run: Path, warn: Warn = lambda _: None) -> Iterator[Source]:
    """From the journal while the run is live, and from the HDF5 file after."""
    try:
        if recover(run):
            warn(f"{run} was unfinished and has been recovered")
    except OSError as error:
        warn(f"{run} cannot be recovered here ({error}), so its journal is read")
    with contextlib.closing(_open(run)) as source:
        yield source


def _open(run: Path) -> Source:
    if beside(run, "journal").exists():
        with contextlib.suppress(sqlite3.Error), contextlib.ExitStack() as stack:
            journal = stack.enter_context(contextlib.closing(Journal(beside(run, "journal"))))
            journal.progress()
            stack.pop_all()
            return journal
    if not run.is_file():
        raise InputError(f"there is no run file {run}")
    from labrig.recording.hdf5 import RunFile

    return RunFile(run)


def recover(run: Path, warn: Warn = lambda _: None) -> bool:
    """Whether there was anything to do. A live run is left alone."""
    path = beside(run, "journal")
    if not path.exists() or not (lock := try_lock(beside(run, "lock"))):
        return False
    try:
        if not path.exists():
            return False
        with contextlib.closing(Journal(path)) as journal:
            _close_out(journal)
            finish(run, journal, intact=False)
        return True
    except sqlite3.Error as error:
        if "no such table" not in str(error):
            raise InputError(f"the journal {path} cannot be used: {error}") from None
        delete_journal(path)
        return False
    finally:
        release_run(run, lock)
        forget_campaign(run)


def _close_out(journal: Journal) -> None:
    progress = journal.progress()
    if progress["status"] == "running":
        end, step = last_time(journal), progress.get("step")
        rows = {"events": as_rows("events", [(end, "error", DIED)])}
        if step and step["start_s"] is not None:
            row = (step["start_s"], end, step["number"], step["type"], step["summary"])
            rows["steps"] = as_rows("steps", [row])
        ended = {"status": "recovered", "state": "recovered", "message": DIED, "time_left_s": None}
        journal.write(rows, progress | ended)


def finish(run: Path, journal: Journal, intact: bool) -> None:
    """Complete the HDF5 file, or else build it anew. The journal goes once the file is verified."""
    from labrig.recording import hdf5

    progress = journal.progress()
    if intact:
        try:
            hdf5.write(run, journal, progress)
            intact = hdf5.matches(run, journal)
        except Exception:  # A damaged file makes HDF5 raise many kinds.
            intact = False
    if intact:
        _sync(run)
    else:
        with replacing(run) as draft:
            hdf5.write(draft, journal, progress, anew=True)
            if not hdf5.matches(draft, journal):
                raise OSError(f"{run} does not read back as it was written")
            _sync(draft)
    # If a viewer still holds the journal, the next command that opens the run removes it.
    with contextlib.suppress(PermissionError):
        journal.delete()


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
