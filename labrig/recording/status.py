"""A run's status as any process outside the runner sees it."""

import time
from pathlib import Path
from typing import Any

from labrig.errors import InputError, Warn
from labrig.recording.access import reading

UNREADABLE = "unreadable"

_STALE = 5.0


def read_status(run: Path, warn: Warn = lambda _: None) -> dict[str, Any]:
    with reading(run, warn) as source:
        status = source.progress()
    status.pop("checkpoint", None)
    stale = status["status"] == "running" and time.time() - status.get("updated", 0) > _STALE
    return {"state": status["status"], "name": run.stem, **status, "run": str(run), "stale": stale}


def status_or_fault(run: Path, warn: Warn = lambda _: None) -> dict[str, Any]:
    """For one run among several, which must not hide the others if it cannot be read."""
    try:
        return read_status(run, warn)
    except (InputError, OSError) as error:
        fault = {"status": UNREADABLE, "state": UNREADABLE, "message": str(error)}
        return fault | {"name": run.stem, "run": str(run), "stale": False}
