"""Opens a run wherever its data are now, and finishes one whose owner has died."""

import contextlib
import itertools
import os
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from labrig.errors import InputError, Warn
from labrig.files import replacing
from labrig.recording.journal import ENDINGS, Journal, delete_journal
from labrig.recording.ownership import beside, forget_campaign, release_run, try_lock
from labrig.recording.schema import Header, Source


@contextlib.contextmanager
def reading(run: Path, warn: Warn = lambda _: None) -> Iterator[Source]:
    """From the journal while the run is live, and from the HDF5 file after."""
    source: Source | None = None
    try:
        if recover(run, warn):
            warn(f"{run} was unfinished and has been recovered")
    except OSError as error:
        warn(f"{run} cannot be recovered here ({error}), so it is read as it is")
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
    return _open_file(run)


def _open_file(run: Path) -> Source:
    if not run.is_file():
        raise InputError(f"there is no run file {run}")
    from labrig.recording.hdf5 import RunFile

    return RunFile(run)


class Peeked(NamedTuple):
    header: Header
    progress: dict[str, Any]


def peek(run: Path) -> Peeked:
    """Changes nothing, so a run whose owner has died may still say that it is running."""
    path = beside(run, "journal")
    with contextlib.suppress(OSError, sqlite3.Error, ValueError, TypeError):
        if path.stat().st_size:  # SQLite would delete the -wal file of an empty database.
            with contextlib.closing(Journal(path, read_only=True)) as journal:
                return Peeked(journal.header(), journal.progress())
    with contextlib.closing(_open_file(run)) as file:
        return Peeked(file.header(), file.progress())


def _unrecovered(run: Path) -> Source | None:
    """Where nothing can be written: what recovery would give, unless the run may be live."""
    from labrig.recording.salvage import salvage

    with contextlib.suppress(OSError, InputError):
        if (found := salvage(run)) and (found.journal_differs or _has_no_owner(run)):
            return found.run
    return None


def _has_no_owner(run: Path) -> bool:
    if lock := try_lock(beside(run, "lock")):
        lock.release()
    return lock is not None


def _is_unfinished(run: Path) -> bool:
    if beside(run, "journal").exists():
        return True
    if not run.is_file():
        return False
    from labrig.recording.hdf5 import RunFile

    try:
        with contextlib.closing(RunFile(run)) as file:
            return file.status == "running"
    except InputError:  # Whoever reads it is told why.
        return False


def recover(run: Path, warn: Warn = lambda _: None) -> bool:
    """Whether there was anything to do. A live run, whose lock is held, is left alone.

    The journal is deleted, or the file replaced, only if the new file holds all that it did.
    Otherwise it is kept under another name.
    """
    if not _is_unfinished(run) or not (lock := try_lock(beside(run, "lock"))):
        return False
    try:
        return _is_unfinished(run) and _recover(run, warn)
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
            warn(f"the journal of {run} {found.journal_differs}; {_keep(journal)}")
        else:
            delete_journal(journal)
        beside(run, "ending").unlink(missing_ok=True)
    return True


def _keep(journal: Path) -> str:
    """Set aside what there is of it, and say what came of that."""
    had_database = journal.exists()
    kept = _set_aside(journal, ENDINGS)
    if had_database:
        return f"it is kept as {kept.name}"
    loss = "the run ends at the file's last update"
    wal = kept.with_name(f"{kept.name}-wal")
    return f"{loss}, and the journal's -wal file is kept as {wal.name}" if wal.exists() else loss


def _set_aside(path: Path, endings: Sequence[str]) -> Path:
    """Give the file, and those that are named after it, a name that labrig leaves alone."""
    for number in itertools.count(1):
        kept = path.with_name(f"{path.name}.kept{f'-{number}' if number > 1 else ''}")
        if not any(kept.with_name(kept.name + ending).exists() for ending in endings):
            break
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
