"""Opens a run wherever its data are now, and finishes one whose owner has died."""

import contextlib
import itertools
import os
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path

from labrig.errors import InputError, Warn
from labrig.files import replacing
from labrig.recording.journal import ENDINGS, Journal, delete_journal
from labrig.recording.ownership import beside, forget_campaign, release_run, try_lock
from labrig.recording.schema import Source


@contextlib.contextmanager
def reading(run: Path, warn: Warn = lambda _: None) -> Iterator[Source]:
    """From the journal while the run is live, and from the HDF5 file after."""
    source: Source | None = None
    try:
        if recover(run, warn):
            warn(f"{run} was unfinished and has been recovered")
    except OSError as error:
        warn(f"{run} cannot be recovered here ({error}), so its journal is read")
        source = _unrecovered(run)
    with contextlib.closing(source or _open(run)) as opened:
        yield opened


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


def _unrecovered(run: Path) -> Source | None:
    """Where nothing can be written: the file, if its journal has nothing to add."""
    from labrig.recording.salvage import salvage

    with contextlib.suppress(OSError, InputError):
        if (found := salvage(run)) and found.journal_differs:
            return found.run
    return None


def recover(run: Path, warn: Warn = lambda _: None) -> bool:
    """Whether there was anything to do. A live run is left alone.

    The journal is deleted, or the file replaced, only if the new file holds all that it did.
    Otherwise it is kept under another name.
    """
    path = beside(run, "journal")
    if not path.exists() or not (lock := try_lock(beside(run, "lock"))):
        return False
    try:
        return path.exists() and _recover(run, warn)
    finally:
        release_run(run, lock)
        forget_campaign(run)


def _recover(run: Path, warn: Warn) -> bool:
    from labrig.recording.salvage import salvage

    journal = beside(run, "journal")
    if run.exists():
        run.open("rb+").close()  # Fails at once, and not after all the work, if it is held open.
    if not (found := salvage(run)):
        delete_journal(journal)
        return False
    if not found.file_is_whole:
        with _rebuilding(run, found.run) as draft:
            # One that cannot be read has nothing more to give if it is the smaller.
            if found.file_differs and (
                found.journal_differs or run.stat().st_size > draft.stat().st_size
            ):
                warn(f"{run} was damaged; it is kept as {_set_aside(run, ['']).name}")
    with contextlib.suppress(PermissionError):  # If a viewer holds it, the next command does this.
        if found.journal_differs:
            kept = _set_aside(journal, ENDINGS)
            warn(f"the journal of {run} {found.journal_differs}; it is kept as {kept.name}")
        else:
            delete_journal(journal)
        beside(run, "ending").unlink(missing_ok=True)
    return True


def _set_aside(path: Path, endings: Sequence[str]) -> Path:
    """Give the file, and those that are named after it, a name that labrig leaves alone."""
    names = (f"{path.name}.kept{f'-{n}' if n > 1 else ''}" for n in itertools.count(1))
    kept = path.with_name(next(name for name in names if not path.with_name(name).exists()))
    for ending in endings:
        with contextlib.suppress(FileNotFoundError):
            path.with_name(path.name + ending).rename(kept.with_name(kept.name + ending))
    return kept


def finish(run: Path, source: Source, intact: bool) -> None:
    """Complete the HDF5 file, or else build it anew, and verify that it holds all of `source`."""
    from labrig.recording import hdf5

    if intact:
        try:
            hdf5.write(run, source, source.progress())
            intact = hdf5.matches(run, source)
        except Exception:  # A damaged file makes HDF5 raise many kinds.
            intact = False
    if intact:
        _sync(run)
    else:
        with _rebuilding(run, source):
            pass


@contextlib.contextmanager
def _rebuilding(run: Path, source: Source) -> Iterator[Path]:
    """Gives a verified new file, which then takes the old one's place."""
    from labrig.recording import hdf5

    with replacing(run) as draft:
        hdf5.write(draft, source, source.progress(), anew=True)
        if not hdf5.matches(draft, source):
            raise OSError(f"{run} does not read back as it was written")
        _sync(draft)
        yield draft


def _sync(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())
