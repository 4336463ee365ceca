"""A run's status as any process outside the runner sees it."""

import time
from pathlib import Path
from typing import Any

from labrig.errors import Warn
from labrig.recording.access import reading

_STALE = 5.0


def read_status(run: Path, warn: Warn = lambda _: None) -> dict[str, Any]:
    with reading(run, warn) as source:
        status = source.progress()
    status.pop("checkpoint", None)
    stale = status["status"] == "running" and time.time() - status.get("updated", 0) > _STALE
    return {"state": status["status"], "name": run.stem, **status, "run": str(run), "stale": stale}
