"""A campaign as other processes see and steer it.

Its place is what `--out` named: a folder, or the one run file. With named channels, each cell has
a place of its own, which is a folder inside. Requests lie in a cell's place and not beside a run,
so they still stand when one protocol has ended and the next has not begun.
"""

import contextlib
import json
import os
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from labrig.errors import InputError
from labrig.files import replacing
from labrig.recording import ownership
from labrig.recording.folders import fault_of, number_of, numbered_files, read_json
from labrig.recording.ownership import campaign_file, is_run_file
from labrig.recording.queue import merged_queue
from labrig.recording.record import GOING, Record, is_cell_folder, rebuilt, written
from labrig.recording.status import read_status, status_or_fault

_ANSWER_WITHIN = 10.0
"""Seconds for which a change to the queue waits to be taken up."""


class Located(NamedTuple):
    place: Path
    channel: str | None
    """The one that the path belongs to, if the campaign has named channels."""
    record: Record | None
    """One run file has none, nor has a folder of format 1."""

    @property
    def warning(self) -> str:
        """Empty unless the record had to be rebuilt."""
        fault = self.record and self.record.get("fault")
        return f"{fault}, so the campaign is read from its other files" if fault else ""


def locate(path: Path) -> Located:
    """The campaign that a folder, a channel's folder or a run file belongs to."""
    file = path.name if is_run_file(path) else None
    for place, name, record in _candidates(path):
        if record:
            files = [
                run["file"]
                for channel in record["channels"]
                if channel["name"] == (name or "")
                for run in channel["runs"]
            ]
            if (file in files) if file else (name is None or files):
                return Located(place, name, record)
    return Located(path, None, None)


def _candidates(path: Path) -> Iterator[Located]:
    """A record is rebuilt only where none that the runner wrote will do."""
    folder = path.parent if is_run_file(path) else path
    absolute = Path(os.path.abspath(folder))
    yield Located(folder, None, own := written(folder))
    yield Located(absolute.parent, absolute.name, outer := written(absolute.parent))
    if own or (is_run_file(path) and number_of(path) is None):
        return
    if not outer and is_cell_folder(absolute) is not False:
        yield Located(absolute.parent, absolute.name, rebuilt(absolute.parent))
    yield Located(folder, None, rebuilt(folder))


def write_json(path: Path, data: Any) -> None:
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        json.dump(data, file)
        file.flush()
        os.fsync(file.fileno())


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


def lost_files(folder: Path, channel: Mapping[str, Any]) -> list[Path]:
    """Of a cell in the record: the run that was being recorded, if nothing is left of it."""
    runs = [folder / run["file"] for run in channel.get("runs", ()) if run["state"] == "running"]
    return [run for run in runs if not ownership.exists(run)]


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
        record = written(place) or record  # It may have ended since it was read.
    record = record or _made_up(place, live)
    died = record["status"] == "running" and not live and "labrig_campaign" in record
    folder = place.parent if is_run_file(place) else place
    channels, lefts = [], []
    for channel in record["channels"]:
        runs = _existing(folder, channel)
        going = channel["state"] in GOING
        channels.append(
            {key: channel[key] for key in ("name", "cell", "sample", "state", "message")}
            | ({"state": "recovered", "message": "the runner died"} if going and died else {})
            | {"runs": [str(run) for run in runs], "run": str(runs[-1]) if runs else None}
        )
        if going and not died:
            left = status_or_fault(runs[-1]).get("time_left_s") if runs else None
            lefts.append((left or 0.0, [r for r in channel["runs"] if r["state"] == "waiting"]))
    queue = merged_queue(folder, record, died)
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


def no_run_file(path: Path) -> InputError:
    cause = f"there is no run file {'in ' * path.is_dir()}{path}"
    record = campaign_file(path, "json")
    damaged = record.exists() and not written(path)
    return InputError(f"{cause}, and {fault_of(record)}" if damaged else cause)


def _made_up(place: Path, live: bool) -> Record:
    files = [run for run in run_files(place)[""] if ownership.exists(run)]
    if not files and not live:
        raise no_run_file(place)
    # A live run that cannot be read just now must not pass for one that has ended.
    read = status_or_fault if place.is_dir() and not live else read_status
    status = read(files[-1]) if files else {"status": "running"}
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
    read = status_or_fault if len(runs) > 1 else read_status
    statuses = {run: read(run)["status"] for run in runs or [path]}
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
    if fault := found.record.get("fault"):
        raise InputError(
            f"{fault}, so the queue cannot be changed",
            "The runner writes it again when the present run ends.",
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
