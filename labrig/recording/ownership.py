"""Who has a run or an instrument, and how other processes find and steer a live run.

Locks are the operating system's, so they end with their process however it dies.
"""

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

import platformdirs

from labrig.errors import InputError

if TYPE_CHECKING:
    from filelock import BaseFileLock


def beside(run: Path, kind: str) -> Path:
    """A file that belongs to the run while it is unfinished."""
    return run.with_name(f"{run.name}.{kind}")


def exists(run: Path) -> bool:
    return run.exists() or beside(run, "journal").exists()


def is_run_file(path: Path) -> bool:
    """As against a folder. It need not exist yet."""
    return path.is_file() or (path.suffix.lower() in (".h5", ".hdf5") and not path.is_dir())


def campaign_file(place: Path, kind: str) -> Path:
    """A file that belongs to the campaign, or the cell, whose runs go to `place`."""
    name = f"campaign.{kind}"
    return beside(place, name) if is_run_file(place) else place / name


def log_of(run: Path) -> Path:
    return run.with_suffix(".log")


def stamped(line: str) -> str:
    return f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S}Z {line}\n"


def add_to_log(run: Path, line: str) -> None:
    with contextlib.suppress(OSError), log_of(run).open("a", -1, "utf-8", "replace") as log:
        log.write(stamped(line))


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


class Requests:
    """What has been asked of one cell of a campaign: of it alone, or of all."""

    def __init__(self, place: Path, channel: str) -> None:
        places = dict.fromkeys([place, place / channel])
        self._stop, self._pause = (
            [str(campaign_file(each, kind)) for each in places] for kind in ("stop", "pause")
        )

    @property
    def stop(self) -> bool:
        return any(map(os.path.exists, self._stop))

    @property
    def pause(self) -> bool:
        return any(map(os.path.exists, self._pause))


@contextlib.contextmanager
def claim_campaign(place: Path, channels: Iterable[str]) -> Iterator[None]:
    """From here on the campaign counts as live, and any request in its place is for it."""
    places = list(dict.fromkeys([place, *[place / name for name in channels]]))
    lock_file = campaign_file(place, "lock")
    folders = [campaign_file(each, "stop").parent for each in places]
    made = [folder for folder in folders if not folder.exists()]
    for folder in made:
        folder.mkdir(parents=True, exist_ok=True)
    if not campaign_is_live(place):
        _withdraw_requests(places)
    if not (lock := try_lock(lock_file, 3.0)):
        raise InputError(
            f"{place} is in use by another labrig process",
            "Choose another --out, or add to that campaign with `labrig queue add`.",
        )
    try:
        with contextlib.suppress(OSError):
            announce(place, "campaigns")
        yield
    finally:
        _withdraw_requests(places)
        with contextlib.suppress(OSError):  # Windows refuses, but there the release removes it.
            lock_file.unlink()
        lock.release()
        for folder in reversed(made):
            with contextlib.suppress(OSError):
                folder.rmdir()  # Only if nothing came to be recorded.


def _withdraw_requests(places: Iterable[Path]) -> None:
    for place in places:
        for kind in ("pause", "stop"):
            with contextlib.suppress(OSError):
                campaign_file(place, kind).unlink()


def campaign_is_live(place: Path) -> bool:
    path = campaign_file(place, "lock")
    return path.exists() and _is_held(path)


def _is_held(path: Path) -> bool:
    """Asked twice, since another process may hold the lock for a moment to ask the same."""
    try:
        lock = try_lock(path) or try_lock(path)
    except OSError:  # A folder that cannot be written is a copy, or another user's.
        return False
    if lock:
        lock.release()
    return not lock


def forget_campaign(run: Path) -> None:
    """Remove what a dead campaign of this one file left beside it."""
    if not campaign_is_live(run):
        _withdraw_requests([run])
        with contextlib.suppress(OSError):
            campaign_file(run, "lock").unlink()


def announce(path: Path, kind: str = "runs") -> None:
    """Let `labrig status` find it from any folder."""
    text = str(path.resolve())
    _entry(kind, text).write_text(text, "utf-8", "surrogateescape")


def unfinished_runs() -> list[Path]:
    """Those that were announced and still have a journal, oldest first."""
    return _announced("runs", lambda run: beside(run, "journal").exists())


def live_campaigns() -> list[Path]:
    """Their places, oldest first."""
    return _announced("campaigns", campaign_is_live)


def _announced(kind: str, stands: Callable[[Path], bool]) -> list[Path]:
    found = []
    for entry in _entry(kind, "").parent.iterdir():
        with contextlib.suppress(OSError):
            path = Path(entry.read_text("utf-8", "surrogateescape"))
            if path.name and stands(path):
                found.append((entry.stat().st_mtime, path))
            elif path.name:
                entry.unlink()
    return [path for _, path in sorted(found)]


@contextlib.contextmanager
def publishing_page(place: Path, address: str) -> Iterator[None]:
    """Tell this user alone where the campaign's page is: its address holds the token."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stem = _entry("pages", str(place.resolve()))
            entry = stem.with_name(f"{stem.name}-{os.urandom(4).hex()}.address")
            stack.callback(_unpublish, entry)
            if lock := try_lock(entry.with_suffix(".lock")):
                stack.callback(lock.release)
            with open(os.open(entry, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(f"{place.resolve()}\n{address}".encode("utf-8", "surrogateescape"))
        yield


def _unpublish(entry: Path) -> None:
    for path in (entry, entry.with_suffix(".lock")):
        with contextlib.suppress(OSError):
            path.unlink()


def open_pages() -> dict[Path, str]:
    """The address of the newest page that is up, by its campaign's place."""
    pages = []
    with contextlib.suppress(OSError):
        for entry in _entry("pages", "").parent.glob("*.address"):
            if not _is_held(entry.with_suffix(".lock")):
                _unpublish(entry)
                continue
            place, _, address = entry.read_text("utf-8", "surrogateescape").rpartition("\n")
            pages.append((entry.stat().st_mtime, Path(place), address))
    return {place: address for _, place, address in sorted(pages) if address}


def page_of(place: Path) -> str | None:
    return open_pages().get(place.resolve())


def request(run: Path, action: str) -> None:
    """Ask the owner to "pause", "resume" or "stop". Nothing takes a stop back."""
    if action == "resume":
        beside(run, "pause").unlink(missing_ok=True)
    else:
        beside(run, action).touch()
