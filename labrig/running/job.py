"""One protocol's run as a value: new, or read back from an interrupted file."""

import json
import re
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from labrig._version import __version__
from labrig.errors import InputError, Warn
from labrig.recording.access import reading
from labrig.recording.schema import Header, last_time
from labrig.recording.status import current_file
from labrig.settings.cell import Cell, parse_cell
from labrig.settings.protocol import Experiment, parse_protocol
from protocols.plan import Planned
from protocols.profile import Profile


@dataclass(frozen=True)
class Start:
    """Where a run begins. The defaults are those of a new one."""

    soc: float
    soc_known: bool
    setpoint: float | None = None
    step: int = 0
    state: dict[str, float] = field(default_factory=dict)
    time: float = 0.0
    rest_voltage: float | None = None
    sweep: Sequence[Sequence[float]] = ()

    @property
    def resumed(self) -> bool:
        return self.time > 0


@dataclass(frozen=True)
class Job:
    experiment: Experiment
    planned: Sequence[Planned]
    out: Path
    planned_soc: float | None
    """From which the plan starts, if known."""


@dataclass(frozen=True)
class Orders:
    """What to run, from the command line or from an unfinished file."""

    cell: Cell
    experiments: list[Experiment]
    outs: list[Path]
    start: Start
    options: dict[str, Any]


def output_paths(experiments: Sequence[Experiment], out: Path) -> list[Path]:
    if len(experiments) == 1 and out.suffix.lower() in (".h5", ".hdf5"):
        return [out]
    if out.is_file() or out.suffix.lower() in (".h5", ".hdf5"):
        raise InputError(
            f"{out} cannot hold the runs", "--out is an .h5 file for one protocol, or a folder."
        )
    stems = [re.sub(r"[^\w-]+", "-", Path(experiment.source).stem) for experiment in experiments]
    return [out / f"{number:02d}-{stem}.h5" for number, stem in enumerate(stems, start=1)]


def _profile_lists(experiment: Experiment) -> dict[str, tuple[list[float], list[float]]]:
    return {key: (p.edges.tolist(), p.current.tolist()) for key, p in experiment.profiles.items()}


def _experiment(source: str, text: str, profiles: dict[str, Any]) -> Experiment:
    made = {
        key: Profile(np.array(edges), np.array(current))
        for key, (edges, current) in profiles.items()
    }
    return Experiment(source, text, parse_protocol(text, source), made)


def make_header(
    jobs: Sequence[Job],
    cell: Cell,
    rig_text: str,
    identities: dict[str, str],
    options: dict[str, Any],
) -> Header:
    """For the first of `jobs`. It carries the others, so that a resumed campaign goes on."""
    queue = [
        {
            "out": job.out.name,
            "source": job.experiment.source,
            "text": job.experiment.text,
            "profiles": _profile_lists(job.experiment),
        }
        for job in jobs[1:]
    ]
    experiment = jobs[0].experiment
    setup = {
        "cell": cell.text,
        "rig": rig_text,
        "protocol": experiment.text,
        "instruments": json.dumps(identities, ensure_ascii=False),
        "options": json.dumps({**options, "source": experiment.source, "queue": queue}),
    }
    return Header(datetime.now(UTC).isoformat(), __version__, setup, _profile_lists(experiment))


def read_interrupted(run: Path, warn: Warn) -> Orders:
    """`run` may be a campaign's folder, whose last file is then the one."""
    run = current_file(run)
    with reading(run, warn) as source:
        header, progress, end = source.header(), source.progress(), last_time(source)
        count = source.count("electrical")
        tail, sweep = source.rows("electrical", max(count - 500, 0)), source.rows("sweep").tolist()
    status = progress["status"]
    if status == "running":
        raise InputError(f"{run} is still running", "`labrig resume` ends a pause.")
    if "checkpoint" not in progress:
        raise InputError(f"{run} was not recorded by `labrig run`, so it cannot be resumed")
    options = json.loads(header.setup["options"])
    queue = options["queue"]
    if queue and run.with_name(queue[0]["out"]).exists():
        raise InputError(
            f"the campaign has gone on past {run}", "Give its folder, or its last file."
        )
    experiments = [_experiment(item["source"], item["text"], item["profiles"]) for item in queue]
    outs = [run.with_name(item["out"]) for item in queue]
    saved = progress["checkpoint"]
    start = Start(saved["soc"], saved["soc_known"], saved["setpoint"])
    if status != "completed":
        experiments.insert(
            0, _experiment(options["source"], header.setup["protocol"], header.profiles)
        )
        outs.insert(0, run)
        away = max(time.time() - progress["updated"], 1.0) * progress["speed"]
        resting = tail[tail[:, 1] == 0, 2]
        voltage = float(resting[-1]) if len(resting) else None
        start = Start(**saved, time=end + away, rest_voltage=voltage, sweep=sweep)
    else:
        options["soc"] = start.soc if start.soc_known else None
    if not experiments:
        raise InputError(f"{run} was completed, so there is nothing to resume")
    cell = parse_cell(header.setup["cell"], f"the cell in {run}")
    return Orders(cell, experiments, outs, start, options)
