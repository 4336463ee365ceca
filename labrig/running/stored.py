"""What a campaign stores so that it can be resumed without the user's files, and reading it back.

Each run's header holds its own settings and the queue as it was then. The queue can change later,
so a folder also has each cell's present orders in a file, which comes first where it exists.
"""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

from labrig._version import __version__
from labrig.errors import InputError, Warn, suggestion
from labrig.recording import campaigns
from labrig.recording.access import reading
from labrig.recording.folders import fault_of, number_of, numbered_files, read_orders
from labrig.recording.ownership import campaign_file, campaign_is_live, exists, is_run_file
from labrig.recording.schema import Header, Source, last_time
from labrig.recording.status import read_status
from labrig.running.orders import CellOrders, Entry, Job, Options, Orders, Start
from labrig.settings.cell import Cell, parse_cell
from labrig.settings.protocol import Experiment, parse_protocol
from protocols.profile import Profile

Stored = dict[str, Any]

_TAIL_ROWS = 500


def pack(experiment: Experiment) -> Stored:
    profiles = {
        key: (profile.edges.tolist(), profile.current.tolist())
        for key, profile in experiment.profiles.items()
    }
    return {"source": experiment.source, "text": experiment.text, "profiles": profiles}


def unpack(stored: Mapping[str, Any]) -> Experiment:
    source, text = stored["source"], stored["text"]
    profiles = {
        key: Profile(np.array(edges), np.array(current))
        for key, (edges, current) in stored["profiles"].items()
    }
    return Experiment(source, text, parse_protocol(text, source), profiles)


def _queue(jobs: Sequence[Job]) -> list[Stored]:
    return [{"out": job.out.name, **pack(job.experiment)} for job in jobs]


def make_header(
    job: Job, later: Sequence[Job], options: Options, texts: Mapping[str, str], began_ago: float
) -> Header:
    """`texts` are the other members of `setup`. `began_ago` is the run's time now, in real s."""
    experiment = pack(job.experiment)
    stored = asdict(options) | {
        "soc": job.planned_soc,
        "source": experiment["source"],
        "queue": _queue(later),
    }
    setup = {name: text for name, text in texts.items() if text}
    setup |= {"protocol": experiment["text"], "options": json.dumps(stored)}
    began = datetime.now(UTC) - timedelta(seconds=began_ago)
    return Header(began.isoformat(), __version__, setup, experiment["profiles"])


def store_orders(
    folder: Path, orders: CellOrders, waiting: Sequence[Job], options: Options, followed_up: int
) -> None:
    """`followed_up` is the number of the last run whose sequel is in the cell and the queue."""
    stored = {
        "cell": orders.cell.text,
        "sample": orders.sample,
        "soc": orders.planned_soc,
        "options": asdict(options),
        "queue": _queue(waiting),
        "followed_up": followed_up,
    }
    campaigns.write_json(campaign_file(folder, "orders"), stored)


def stored_cell(folder: Path) -> Cell:
    """The cell file that a live campaign uses for the cell of this folder."""
    path = campaign_file(folder, "orders")
    if not (stored := read_orders(folder)):
        raise InputError(fault_of(path))
    return parse_cell(stored["cell"], f"the cell in {path}")


def read_interrupted(path: Path, warn: Warn, channels: Sequence[str] = ()) -> Orders:
    """Every cell under `path` that has something left to do, or else those of `channels`."""
    place, only, record = found = campaigns.locate(path)
    if campaign_is_live(place):
        raise InputError(f"{path} is still running", "`labrig resume` ends a pause.")
    if found.warning:
        warn(found.warning)
    if path.is_file() and "following" in read_status(path, warn):
        raise InputError(
            f"{path} followed other software", "The same `labrig follow` command goes on with it."
        )
    listed = {each["name"]: each for each in record["channels"]} if record else {"": {}}
    for name in channels:
        if name not in listed or only not in (None, name):
            known = suggestion(name, listed) if any(listed) and not only else "leave --channel out"
            raise InputError(f"{path} has no channel {name!r}; {known}")
    cells, options = [], Options()
    refusals: dict[str, InputError] = {}
    for name in channels or ([only] if only else listed):
        if record:
            runs = campaigns.run_files(place / name)[name]
            entries = [Entry(*[run[key] for key in Entry._fields]) for run in listed[name]["runs"]]
        else:
            place, runs = _without_record(path, warn)
            entries = [Entry(n, run.stem, run.name, 0.0) for n, run in enumerate(runs, start=1)]
        if is_run_file(path) and runs and runs[-1].name != path.name:
            raise InputError(
                f"the campaign has gone on past {path}", "Give its folder, or its last file."
            )
        try:
            _check_none_is_lost(place / name, listed[name] if record else {})
            stored = _present_orders(place / name, bool(runs), warn) if record else None
            if runs:
                cell, options = _after(runs[-1], entries, stored, warn)
            elif stored:
                cell, options = _unbegun(stored, place / name)
            else:
                raise InputError(f"there is no run file in {place / name}")
        except InputError as error:
            refusals[name] = error
            continue
        if cell.experiments or (
            cell.follow_up_due and listed.get(name, {}).get("state") != "completed"
        ):
            cells.append(replace(cell, name=name))
    if refusals:
        raise _refusal(list(refusals.values()), [cell.name for cell in cells])
    if not cells:
        raise InputError(f"{path} was completed, so there is nothing to resume")
    resumed = [cell.name for cell in cells]
    absent = [each for name, each in listed.items() if record and name not in resumed]
    return Orders(place, cells, options, absent=absent)


def _refusal(errors: Sequence[InputError], sound: Sequence[str]) -> InputError:
    """Of every cell that cannot go on. Only the user may choose to go on without them."""
    remedies = list(dict.fromkeys(error.remedy for error in errors))
    if sound:
        flags = " ".join(f"--channel {name}" for name in sound)
        remedies.append(f"With `{flags}`, the rest of the campaign goes on.")
    return InputError("; ".join(map(str, errors)), " ".join(filter(None, remedies)))


def _check_none_is_lost(folder: Path, channel: Mapping[str, Any]) -> None:
    """A run that was cut off would be begun again, on a cell that it has already moved."""
    if lost := campaigns.lost_files(folder, channel):
        raise InputError(
            f"{lost[0]} and its journal are missing, so it cannot be resumed",
            "Put them back, or begin a new run.",
        )


def _present_orders(folder: Path, has_runs: bool, warn: Warn) -> Stored | None:
    path = campaign_file(folder, "orders")
    if not (stored := read_orders(folder)) and path.exists():
        if not has_runs:
            raise InputError(f"{fault_of(path)}, and {folder} has no run file to go on from")
        warn(f"{fault_of(path)}, so the queue is taken as it was when the last run began")
    return stored


def _without_record(path: Path, warn: Warn) -> tuple[Path, list[Path]]:
    """The place and the runs of one file, or of a campaign that only its files tell of."""
    if not is_run_file(path):
        if not (runs := numbered_files(path)):
            raise campaigns.no_run_file(path)
        last = runs[-1]
    else:
        with reading(last := path, warn) as source:
            queue = json.loads(source.header().setup.get("options", "{}")).get("queue")
        if not queue or number_of(path) is None:
            return path, [path]
        if exists(following := path.with_name(queue[0]["out"])):
            return path.parent, [path, following]
    found = {number_of(run): run for run in numbered_files(last.parent)}
    numbers = range(1, number_of(last) or 1)
    return last.parent, [*[found.get(n, last.with_name(f"{n:02d}-.h5")) for n in numbers], last]


def _options(stored: Mapping[str, Any]) -> Options:
    return Options(**{f.name: stored[f.name] for f in fields(Options) if f.name in stored})


def _unbegun(stored: Stored, folder: Path) -> tuple[CellOrders, Options]:
    soc = stored["soc"]
    orders = CellOrders(
        name="",
        cell=parse_cell(stored["cell"], f"the cell in {folder}"),
        experiments=[unpack(item) for item in stored["queue"]],
        start=Start() if soc is None else Start(soc, True),
        planned_soc=soc,
        sample=stored["sample"],
    )
    return orders, _options(stored["options"])


def _after(
    run: Path, entries: Sequence[Entry], stored: Stored | None, warn: Warn
) -> tuple[CellOrders, Options]:
    """What is left for the cell whose latest file is `run`."""
    with reading(run, warn) as source:
        header, progress = source.header(), source.progress()
        if progress["status"] == "running":
            raise InputError(f"{run} is still running", "`labrig resume` ends a pause.")
        if "checkpoint" not in progress:
            raise InputError(f"{run} was not recorded by `labrig run`, so it cannot be resumed")
        if progress["checkpoint"] is None:
            raise InputError(
                f"{run} cannot be resumed: how far it had come was lost with its journal",
                "Its data are kept. Begin a new run.",
            )
        start = _start(source, progress)
    settings = json.loads(header.setup["options"])
    options, completed = _options(settings), progress["status"] == "completed"
    number = next(entry.number for entry in entries if entry.file == run.name)
    queue = [
        item
        for item in (stored or settings)["queue"]
        if (number_of(Path(item["out"])) or 0) > number
    ]
    experiments, cell = [unpack(item) for item in queue], header.setup["cell"]
    if completed:
        planned_soc = start.soc if start.soc_known else None
        cell = stored["cell"] if stored else cell
    else:
        own = {"text": header.setup["protocol"], "profiles": header.profiles}
        experiments.insert(0, unpack(own | {"source": settings["source"]}))
        planned_soc = settings["soc"]
    followed_up = stored["followed_up"] if stored else 0
    orders = CellOrders(
        name=header.setup.get("channel", ""),
        cell=parse_cell(cell, f"the cell in {run}"),
        experiments=experiments,
        start=start,
        planned_soc=planned_soc,
        sample=header.setup.get("sample", ""),
        earlier=[entry for entry in entries if entry.number < number + completed],
        follow_up_due=completed and options.fits_the_cell and followed_up < number,
    )
    return orders, options


def _start(source: Source, progress: Mapping[str, Any]) -> Start:
    saved = progress["checkpoint"]
    tail = source.rows("electrical", max(source.count("electrical") - _TAIL_ROWS, 0))
    resting, zeros = tail[tail[:, 1] == 0, 2], source.rows("zero").tolist()
    unbroken = bool(saved.get("unbroken"))
    start = Start(
        soc=saved["soc"],
        soc_known=saved["soc_known"] and not unbroken,
        setpoint=saved["setpoint"],
        rest_voltage=float(resting[-1]) if len(resting) and not unbroken else None,
        unbroken=unbroken,
        zero=zeros[-1] if zeros else None,
    )
    if progress["status"] == "completed":
        return start
    away = max(time.time() - progress["updated"], 1.0) * progress["speed"]
    return replace(
        start,
        step=saved["step"],
        state=saved["state"],
        time=last_time(source) + away,
        sweep=source.rows("sweep").tolist(),
    )
