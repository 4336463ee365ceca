"""Who has a run or an instrument, and how other processes find and steer a live run.

Locks are the operating system's, so they end with their process however it dies.
"""

import contextlib
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

from labrig.errors import InputError

if TYPE_CHECKING:
    from filelock import BaseFileLock


def beside(run: Path, kind: str) -> Path:
    """A file that belongs to the run while it is unfinished."""
    return run.with_name(f"{run.name}.{kind}")


def log_of(run: Path) -> Path:
    return run.with_suffix(".log")


def report_of(run: Path) -> Path:
    return run.with_suffix(".html")


def _entry(folder: str, key: str) -> Path:
    home = platformdirs.user_state_path("labrig") / folder
    home.mkdir(parents=True, exist_ok=True)
    return home / hashlib.sha256(key.encode("utf-8", "replace")).hexdigest()[:20]


def try_lock(path: Path, patience: float = 0.0) -> "BaseFileLock | None":
    from filelock import FileLock, Timeout  # Slow to import, and a finished run needs no lock.

    lock = FileLock(path, thread_local=False)
    try:
        lock.acquire(timeout=patience)
    except Timeout:
        return None
    return lock


def release_run(run: Path, lock: "BaseFileLock") -> None:
    for kind in ("pause", "stop", "reserve"):
        with contextlib.suppress(OSError):
            beside(run, kind).unlink()
    lock.release()
    if not beside(run, "journal").exists():
        with contextlib.suppress(OSError):
            beside(run, "lock").unlink()


@contextlib.contextmanager
def claim_instruments(addresses: Iterable[str], patience: float = 3.0) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for address in addresses:
            if not (lock := try_lock(_entry("instruments", address), patience)):
                raise InputError(
                    f"the rig's {address.split()[0]} is in use by another labrig process",
                    "`labrig status` shows the run, and `labrig stop` ends it.",
                )
            stack.callback(lock.release)
        yield


def announce(run: Path) -> None:
    """Let `labrig status` find the run from any folder."""
    path = str(run.resolve())
    _entry("runs", path).write_text(path, "utf-8", "surrogateescape")


def unfinished_runs() -> list[Path]:
    """Those that were announced and still have a journal, oldest first."""
    runs = []
    for entry in _entry("runs", "").parent.iterdir():
        with contextlib.suppress(OSError):
            run = Path(entry.read_text("utf-8", "surrogateescape"))
            if run.name and beside(run, "journal").exists():
                runs.append((entry.stat().st_mtime, run))
            elif run.name:
                entry.unlink()
    return [run for _, run in sorted(runs)]


def request(run: Path, action: str) -> None:
    """Ask the owner to "pause", "resume" or "stop". Nothing takes a stop back."""
    if action == "resume":
        beside(run, "pause").unlink(missing_ok=True)
    else:
        beside(run, action).touch()
