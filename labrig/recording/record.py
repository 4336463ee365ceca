"""A campaign's record: as the runner wrote it, or else as far as the other files tell it."""

import contextlib
import json
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from labrig.errors import InputError
from labrig.recording.access import peek
from labrig.recording.folders import fault_of, number_of, numbered_files, read_json, read_orders
from labrig.recording.ownership import campaign_file, campaign_is_live

Record = dict[str, Any]

GOING = ("running", "waiting")
"""The states of a cell whose work has not ended."""

_KEYS = {"status", "message", "can_queue", "channels"}
_CHANNEL_KEYS = {"name", "cell", "sample", "state", "message", "runs"}
_RUN_KEYS = {"number", "name", "file", "duration_s", "state"}
_ENDINGS = ("completed", "aborted", "failed", "tripped")
"""From the best to the worst."""


def written(place: Path) -> Record | None:
    """None unless it is one of ours and whole."""
    record = read_json(campaign_file(place, "json"))
    try:
        whole = record["labrig_campaign"] == 1 and record.keys() >= _KEYS and record["channels"]
        return dict(record) if whole and all(map(_is_whole, record["channels"])) else None
    except (KeyError, TypeError, AttributeError):
        return None


def _is_whole(channel: Record) -> bool:
    names = [channel["name"], *[run["file"] for run in channel["runs"]]]
    return (
        channel.keys() >= _CHANNEL_KEYS
        and all(run.keys() >= _RUN_KEYS for run in channel["runs"])
        and all(Path(name).name == name != ".." for name in names)
    )


def rebuilt(place: Path) -> Record | None:
    """In place of one that is damaged or missing, which `fault` says. No file is changed.

    None if nothing shows that the folder had a record. The planned durations are lost with it.
    """
    if not (names := _cells(place)):
        return None
    live = campaign_is_live(place)
    channels = [_channel(place / name, name, live) for name in names]
    ending = {"status": "running", "message": ""}
    if not live and not any(each["state"] in GOING for each in channels):
        worst = max(channels, key=lambda each: _ENDINGS.index(each["state"]))
        ending = {"status": worst["state"], "message": worst["message"]}
    fault = fault_of(campaign_file(place, "json"))
    return ending | {"labrig_campaign": 1, "can_queue": False, "channels": channels, "fault": fault}


def _cells(place: Path) -> list[str]:
    if _holds_runs(place):
        had_record = any(campaign_file(place, kind).exists() for kind in ("json", "orders"))
        return [""] if had_record else []
    try:
        verdicts = {folder.name: is_cell_folder(folder) for folder in place.iterdir()}
    except OSError:
        return []
    if not _is_place(place) and not any(verdicts.values()):
        return []
    return sorted(name for name, verdict in verdicts.items() if verdict is not False)


def _holds_runs(folder: Path) -> bool:
    return bool(numbered_files(folder)) or campaign_file(folder, "orders").exists()


def _is_place(folder: Path) -> bool:
    return any(campaign_file(folder, kind).exists() for kind in ("json", "lock"))


def is_cell_folder(folder: Path) -> bool | None:
    """Whether it is a named channel's, and no campaign of its own. None if no file can tell."""
    with contextlib.suppress(OSError):
        if folder.is_dir() and not _is_place(folder) and _holds_runs(folder):
            for run in numbered_files(folder):
                with contextlib.suppress(InputError, OSError):
                    return peek(run).header.setup.get("channel") == folder.name
            return None
    return False


def _channel(folder: Path, name: str, live: bool) -> Record:
    runs: list[Record] = []
    setup: Mapping[str, str] = {}
    latest: Mapping[str, Any] = {"status": "waiting"}
    for run in numbered_files(folder):
        try:
            header, latest = peek(run)
            setup = header.setup
        except (InputError, OSError) as error:
            latest = {"status": "failed", "message": str(error)}
        deleted = range(len(runs) + 1, number_of(run) or 0)  # The later runs keep their numbers.
        runs += [_entry(Path(f"{number:02d}-.h5"), None, "done") for number in deleted]
        runs.append(_entry(run, latest.get("name"), "done"))
    if latest["status"] == "running":
        runs[-1]["state"] = "running"
    orders = read_orders(folder) or json.loads(setup.get("options", "{}"))
    begun = runs[-1]["number"] if runs else 0
    queued = [_entry(Path(q["out"]), _name(q), "waiting") for q in orders.get("queue", ())]
    runs += [entry for entry in queued if entry["number"] > begun]
    state, message = _state(latest, _has_more(orders, runs, begun), live)
    return {
        "name": name,
        "cell": latest.get("cell", ""),
        "sample": latest.get("sample") or orders.get("sample", ""),
        "state": state,
        "message": message,
        "runs": runs,
    }


def _entry(run: Path, name: str | None, state: str) -> Record:
    return {
        "number": number_of(run) or 0,
        "name": name or run.stem.partition("-")[2],
        "file": run.name,
        "duration_s": 0.0,
        "state": state,
    }


def _name(queued: Mapping[str, Any]) -> str | None:
    try:
        return str(tomllib.loads(queued["text"]).get("name") or Path(queued["source"]).stem)
    except tomllib.TOMLDecodeError:
        return None


def _has_more(orders: Mapping[str, Any], runs: Sequence[Record], begun: int) -> bool:
    """A command that chooses its own protocols may have more although none is queued."""
    chooses = orders.get("options", {}).get("command", "run") != "run"
    return any(run["number"] > begun for run in runs) or (chooses and orders["followed_up"] < begun)


def _state(latest: Mapping[str, Any], has_more: bool, live: bool) -> tuple[str, str]:
    """A cell's state and the reason, from its latest run. As in a record, the dead are running."""
    status = latest["status"]
    if status == "running" or (status == "recovered" and not live):
        return "running", ""
    if status == "waiting" or (status == "completed" and has_more):
        return ("waiting", "") if live else ("aborted", "it ended before its next run")
    return status if status in _ENDINGS else "aborted", latest.get("message", "")
