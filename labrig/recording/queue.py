"""A campaign's queue as it is shown: each protocol once, however many cells run it."""

from pathlib import Path

from labrig.errors import InputError
from labrig.recording import ownership
from labrig.recording.access import peek
from labrig.recording.record import Record
from labrig.recording.status import UNREADABLE

_BUSIEST_LAST = ("waiting", "done", "running")


def merged_queue(folder: Path, record: Record, died: bool) -> list[Record]:
    """`state` is that of the cell that is busiest with the protocol.

    `endings` says how it ended, by channel, for each cell that is done with it.
    """
    merged: dict[int, Record] = {}
    for channel in record["channels"]:
        for run in channel["runs"]:
            state = "done" if died and run["state"] == "running" else run["state"]
            first = {key: run[key] for key in ("number", "name", "duration_s")}
            entry = merged.setdefault(run["number"], first | {"state": state, "endings": {}})
            entry["state"] = max(entry["state"], state, key=_BUSIEST_LAST.index)
            entry["duration_s"] = max(entry["duration_s"], run["duration_s"])
            if state == "done":
                sure = "labrig_campaign" in record and _must_have_completed(channel, run)
                ending = "completed" if sure else _ending(folder, channel, run)
                entry["endings"][channel["name"]] = ending
    return [merged[number] for number in sorted(merged)]


def _must_have_completed(channel: Record, run: Record) -> bool:
    """A cell's work ends at its first run that does not, so at most one file need be read."""
    begun = [each for each in channel["runs"] if each["state"] != "waiting"]
    return run is not begun[-1] or channel["state"] in ("waiting", "completed")


def _ending(folder: Path, channel: Record, run: Record) -> str:
    """The file's status, since a cell's work may also end after a run that completed."""
    path = folder / channel["name"] / run["file"]
    if not ownership.exists(path) and channel["state"] == "failed":  # It could not start.
        return "failed"
    try:
        status = str(peek(path).progress["status"])
    except (InputError, OSError):
        return UNREADABLE
    return "recovered" if status == "running" else status
