"""A campaign as other processes see and steer it.

Its place is what `--out` named: a folder, or the one run file. With named channels, each cell has
a place of its own, which is a folder inside. Requests lie in a cell's place and not beside a run,
so they still stand when one protocol has ended and the next has not begun.
"""

import contextlib
import json
import os
import re
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from labrig.errors import InputError
from labrig.files import patiently, replacing
from labrig.recording import ownership
from labrig.recording.ownership import campaign_file, is_run_file
from labrig.recording.status import read_status

Record = dict[str, Any]

_KEYS = {"status", "message", "can_queue", "channels"}
_CHANNEL_KEYS = {"name", "cell", "sample", "state", "message", "runs"}
_RUN_KEYS = {"number", "name", "file", "duration_s", "state"}
_ANSWER_WITHIN = 10.0
"""Seconds for which a change to the queue waits to be taken up."""


class Located(NamedTuple):
    place: Path
    channel: str | None
    """The one that the path belongs to, if the campaign has named channels."""
    record: Record | None
    """What the runner last wrote. One run file has none, nor has a folder of format 1."""


def locate(path: Path) -> Located:
    """The campaign that a folder, a channel's folder or a run file belongs to."""
    file = path.name if is_run_file(path) else None
    folder = path.parent if file else path
    absolute = Path(os.path.abspath(folder))
    for place, name in ((folder, None), (absolute.parent, absolute.name)):
        if record := _record(place):
            files = [
                run["file"]
                for channel in record["channels"]
                if channel["name"] == (name or "")
                for run in channel["runs"]
            ]
            if (file in files) if file else (name is None or files):
                return Located(place, name, record)
    return Located(path, None, None)


def _record(folder: Path) -> Record | None:
    """None unless it is one of ours and whole: the run files are read without it then."""
    record = read_json(campaign_file(folder, "json"))
    try:
        whole = record["labrig_campaign"] == 1 and record.keys() >= _KEYS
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


def read_json(path: Path) -> Any:
    """None if it is missing or damaged."""
    texts: list[str] = []
    try:
        patiently(lambda: texts.append(path.read_text("utf-8")))
        return json.loads(texts[0])
    except (OSError, ValueError):
        return None


def write_json(path: Path, data: Any) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        json.dump(data, file)
        file.flush()
        os.fsync(file.fileno())


def number_of(run: Path) -> int | None:
    """Of a run in a campaign's folder, by its name."""
    found = re.fullmatch(r"([0-9]+)-.*\.h5", run.name)
    return int(found[1]) if found else None


def numbered_files(folder: Path) -> list[Path]:
    runs = [run for run in folder.glob("*.h5") if number_of(run) is not None]
    return sorted(runs, key=lambda run: (number_of(run), run.name))


def run_files(path: Path) -> dict[str, list[Path]]:
    """By channel, the files that there are so far under `path`, oldest first."""
    place, only, record = locate(path)
    if is_run_file(path):
        return {only or "": [path]}
    if not record:
        return {"": numbered_files(path)}
    return {
        channel["name"]: _existing(place, channel)
        for channel in record["channels"]
        if only in (None, channel["name"])
    }


def _existing(place: Path, channel: Record) -> list[Path]:
    runs = [place / channel["name"] / run["file"] for run in channel["runs"]]
    return [run for run in runs if ownership.exists(run)]


def current_files(path: Path) -> list[Path]:
    """The run itself, or the latest of each cell in a folder."""
    return [runs[-1] for runs in run_files(path).values() if runs]


def time_left(channels: Sequence[tuple[float, Sequence[Record]]]) -> float:
    """From each cell's seconds left in its present run, and its runs that have not begun.

    The cells go through each protocol together, so the slowest decides.
    """
    longest: dict[int, float] = {}
    for _, waiting in channels:
        for run in waiting:
            longest[run["number"]] = max(longest.get(run["number"], 0.0), run["duration_s"])
    return max((left for left, _ in channels), default=0.0) + sum(longest.values())


def read_campaign(path: Path) -> Record:
    """The whole campaign that `path` belongs to. A file on its own is a campaign of one run."""
    place, _, record = locate(path)
    live = ownership.campaign_is_live(place)
    if record and not live:
        record = _record(place) or record  # It may have ended since it was read.
    record = record or _made_up(place, live)
    died = record["status"] == "running" and not live and "labrig_campaign" in record
    channels, lefts = [], []
    for channel in record["channels"]:
        runs = _existing(place.parent if is_run_file(place) else place, channel)
        going = channel["state"] in ("running", "waiting")
        channels.append(
            {key: channel[key] for key in ("name", "cell", "sample", "state", "message")}
            | ({"state": "recovered", "message": "the runner died"} if going and died else {})
            | {"runs": [str(run) for run in runs], "run": str(runs[-1]) if runs else None}
        )
        if going and not died:
            left = read_status(runs[-1]).get("time_left_s") if runs else None
            lefts.append((left or 0.0, [r for r in channel["runs"] if r["state"] == "waiting"]))
    queue = _queue(record["channels"], died)
    begun = [run["number"] for run in queue if run["state"] != "waiting"]
    running = [run["number"] for run in queue if run["state"] == "running"]
    return {
        "campaign": str(place),
        "status": "recovered" if died else record["status"],
        "message": "the runner died" if died else record["message"],
        "run": max(running or begun, default=1),
        "of": max((run["number"] for run in queue), default=1),
        "time_left_s": time_left(lefts) if lefts else None,
        "can_queue": live and record["can_queue"],
        "queue": queue,
        "channels": channels,
    }


def _queue(channels: Sequence[Record], died: bool) -> list[Record]:
    """Each protocol once, in the state of the cell that is busiest with it."""
    precedence = ("waiting", "done", "running")
    merged: dict[int, Record] = {}
    for run in (run for channel in channels for run in channel["runs"]):
        state = "done" if died and run["state"] == "running" else run["state"]
        first = {key: run[key] for key in ("number", "name", "duration_s")} | {"state": state}
        entry = merged.setdefault(run["number"], first)
        entry["state"] = max(entry["state"], state, key=precedence.index)
        entry["duration_s"] = max(entry["duration_s"], run["duration_s"])
    return [merged[number] for number in sorted(merged)]


def _made_up(place: Path, live: bool) -> Record:
    files = [run for run in run_files(place)[""] if ownership.exists(run)]
    if not files and not live:
        raise InputError(f"there is no run file {'in ' * place.is_dir()}{place}")
    status = read_status(files[-1]) if files else {"status": "running"}
    ending = {"status": status["status"], "message": ""}
    if status["status"] != "running":
        ending["message"] = status.get("message", "")
    runs = [
        {"number": number, "name": run.stem, "file": run.name, "duration_s": 0.0, "state": "done"}
        for number, run in enumerate(files, start=1)
    ]
    if runs:
        runs[-1]["name"] = status["name"]
        runs[-1]["state"] = "running" if status["status"] == "running" else "done"
    channel = {
        "name": "",
        "cell": status.get("cell", ""),
        "sample": status.get("sample", ""),
        "state": ending["status"] if runs else "waiting",
        "message": ending["message"],
        "runs": runs,
    }
    return ending | {"can_queue": False, "channels": [channel]}


def request(path: Path, action: str) -> None:
    """Ask for "pause", "resume" or "stop": of every cell, or of the one that `path` belongs to."""
    place, only, record = locate(path)
    runs = current_files(path)
    if ownership.campaign_is_live(place):
        if action != "resume":
            campaign_file(place / (only or ""), action).touch()
        else:
            _lift_pause(
                place, only, [each["name"] for each in record["channels"]] if record else []
            )
            for run in runs:
                ownership.request(run, action)
        return
    statuses = {run: read_status(run)["status"] for run in runs or [path]}
    live = [run for run, status in statuses.items() if status == "running"]
    if not live:
        status = read_campaign(path)["status"] if path.is_dir() else statuses[path]
        resumable = action == "resume" and status not in ("completed", "imported")
        raise InputError(
            f"{path} is not running: it is {status}",
            f"`labrig run --resume {path}` goes on with it." if resumable else "",
        )
    if action != "stop" and any("following" in read_status(run) for run in live):
        raise InputError(
            f"{path} only follows other software, so labrig cannot {action} the current",
            "Use the software that runs the experiment.",
        )
    for run in live:
        ownership.request(run, action)


def _lift_pause(place: Path, only: str | None, channels: Sequence[str]) -> None:
    """Where one cell goes on out of a pause of all, each of the others keeps one of its own."""
    of_all = campaign_file(place, "pause")
    for name in filter(None, channels):
        own = campaign_file(place / name, "pause")
        if only in (None, name):
            own.unlink(missing_ok=True)
        elif of_all.exists():
            own.touch()
    of_all.unlink(missing_ok=True)


def remove_from_queue(path: Path, number: int) -> None:
    change_queue(path, {"remove": number})


def open_queue(path: Path) -> Located:
    """Raises unless the campaign of `path` can have its queue changed now."""
    found = locate(path)
    if not ownership.campaign_is_live(found.place):
        raise InputError(f"{path} is not running, so it has no queue to change")
    if not found.record:
        raise InputError(
            f"{path} is one run file, so it has no queue",
            "A campaign has one if its --out is a folder.",
        )
    if not found.record["can_queue"]:
        raise InputError(f"{path} chooses its own protocols, so its queue cannot be changed")
    return found


def change_queue(path: Path, change: Record) -> Record:
    """The runner's answer. It alone changes the queue, so it cannot start what is being removed."""
    place = open_queue(path).place
    key = os.urandom(8).hex()
    question = campaign_file(place, f"ask-{key}")
    answer = campaign_file(place, f"answer-{key}")
    write_json(question, change)
    deadline = time.monotonic() + _ANSWER_WITHIN
    while (reply := read_json(answer)) is None:
        live, late = ownership.campaign_is_live(place), time.monotonic() - deadline
        if (late > 0 or not live) and not answer.exists():
            with contextlib.suppress(FileNotFoundError):
                question.unlink()
                cause = "does not answer" if live else "has ended"
                raise InputError(f"the campaign {cause}, and its queue was not changed")
            if not live or late > 6 * _ANSWER_WITHIN:
                raise InputError(
                    "the runner gave no answer", "`labrig queue list` shows the queue."
                )
        time.sleep(0.05)
    answer.unlink(missing_ok=True)
    if "refusal" in reply:
        raise InputError(*reply["refusal"])
    return dict(reply)


def queue_changes(place: Path) -> Iterator[tuple[Any, Path]]:
    """For the runner: each change that is asked for, oldest first, and where its answer goes."""
    questions = place.glob(campaign_file(place, "ask-" + "?" * 16).name)
    with contextlib.suppress(OSError):  # It was withdrawn, or is there to be taken next time.
        for question in sorted(questions, key=os.path.getmtime):
            change = read_json(question)
            question.unlink()
            yield change, question.with_name(question.name.replace("ask-", "answer-"))
