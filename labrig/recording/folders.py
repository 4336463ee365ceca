"""The files in a campaign's folder, and in each cell's."""

import json
import re
from pathlib import Path
from typing import Any

from labrig.files import patiently
from labrig.recording.ownership import campaign_file

_ORDERS_KEYS = {"cell", "sample", "soc", "options", "queue", "followed_up"}
_QUEUED_KEYS = {"out", "source", "text", "profiles"}


def read_json(path: Path) -> Any:
    """None if it is missing or damaged."""
    texts: list[str] = []
    try:
        patiently(lambda: texts.append(path.read_text("utf-8")))
        return json.loads(texts[0])
    except (OSError, ValueError):
        return None


def read_orders(folder: Path) -> dict[str, Any] | None:
    """The cell file and the queue that the runner last stored. None if missing or damaged."""
    orders = read_json(campaign_file(folder, "orders"))
    try:
        whole = orders.keys() >= _ORDERS_KEYS
        return orders if whole and all(q.keys() >= _QUEUED_KEYS for q in orders["queue"]) else None
    except (TypeError, AttributeError):
        return None


def fault_of(path: Path) -> str:
    """In words, for a file that could not be used."""
    return f"{path} is {'damaged' if path.exists() else 'missing'}"


def number_of(run: Path) -> int | None:
    """Of a run in a campaign's folder, by its name."""
    found = re.fullmatch(r"([0-9]+)-.*\.h5", run.name)
    return int(found[1]) if found else None


def numbered_files(folder: Path) -> list[Path]:
    """Also those of which only the journal is left."""
    journalled = [journal.with_suffix("") for journal in folder.glob("*.h5.journal")]
    runs = {run for run in [*folder.glob("*.h5"), *journalled] if number_of(run) is not None}
    return sorted(runs, key=lambda run: (number_of(run), run.name))
