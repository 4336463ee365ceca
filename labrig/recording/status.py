"""A run's status as any process outside the runner sees it."""

import time
from pathlib import Path
from typing import Any

from labrig.errors import InputError, Warn
from labrig.recording.access import reading
from labrig.recording.ownership import request

_STALE = 5.0


def current_file(path: Path) -> Path:
    """The run itself, or the last of those in a campaign's folder."""
    runs = path.glob("[0-9]*-*.h5") if path.is_dir() else []
    return max(runs, key=lambda run: (run.name.index("-"), run.name), default=path)


def read_status(run: Path, warn: Warn = lambda _: None) -> dict[str, Any]:
    with reading(run, warn) as source:
        status = source.progress()
    status.pop("checkpoint", None)
    stale = status["status"] == "running" and time.time() - status.get("updated", 0) > _STALE
    return {"state": status["status"], "name": run.stem, **status, "run": str(run), "stale": stale}


def steer(run: Path, action: str) -> None:
    """Ask a live run to "pause", "resume" or "stop"."""
    if (status := read_status(run)["status"]) != "running":
        remedy = f"`labrig run --resume {run}` goes on with it." * (action == "resume")
        raise InputError(
            f"{run} is not running: it is {status}",
            remedy * (status not in ("completed", "imported")),
        )
    request(run, action)
