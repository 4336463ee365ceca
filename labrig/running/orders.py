"""What a campaign is asked to do and how it ended, as values."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from labrig.errors import InputError
from labrig.recording.ownership import is_run_file
from labrig.settings.cell import Cell
from labrig.settings.protocol import DEFAULT_SOC, Experiment
from protocols.plan import Planned


@dataclass(frozen=True)
class Start:
    """Where a cell's first run begins. The defaults are those of a new campaign."""

    soc: float = DEFAULT_SOC
    soc_known: bool = False
    setpoint: float | None = None
    step: int = 0
    state: Mapping[str, float] = field(default_factory=dict)
    time: float = 0.0
    """On the time of the file that is gone on with; 0 if a new file is begun."""
    rest_voltage: float | None = None
    """At which an earlier campaign left the cell."""
    unbroken: bool = False
    """The runner died in a step that the potentiostat runs by itself, and may still be running."""
    sweep: Sequence[Sequence[float]] = ()
    zero: Sequence[float] | None = None
    """The latest row of the `zero` stream."""

    @property
    def resumed(self) -> bool:
        return self.time > 0


@dataclass(frozen=True)
class Options:
    """What holds for all cells. It is stored in each file, for a resumed run."""

    method: str = "joint"
    use_surface: bool = False
    command: str = "run"
    """That began the campaign, and that must resume it."""
    operator: str = ""
    notes: str = ""
    rig: str | None = None
    """The rig file. With none, the rig is simulated in this process and dies with it."""
    switches: Sequence[str] = ()
    simulated_speed: float | str | None = None

    @property
    def fits_the_cell(self) -> bool:
        """Such a command judges its own plans and fits, and expects models to be missing."""
        return self.command != "run"


class Entry(NamedTuple):
    """One run of one cell, as the campaign's record lists it."""

    number: int
    name: str
    file: str
    duration_s: float


@dataclass(frozen=True)
class CellOrders:
    name: str
    """Of its channel; empty where the campaign does not name them."""
    cell: Cell
    experiments: Sequence[Experiment]
    start: Start = field(default_factory=Start)
    planned_soc: float | None = None
    """From which the first protocol is planned, if that is known."""
    sample: str = ""
    earlier: Sequence[Entry] = ()
    """The runs before `experiments`, in a resumed campaign."""
    follow_up_due: bool = False
    """The last of `earlier` has not been followed up."""


@dataclass(frozen=True)
class Orders:
    place: Path
    """A folder, or the run file of one protocol on one cell."""
    cells: Sequence[CellOrders]
    options: Options = field(default_factory=Options)
    trust_cell: bool = False
    """Warn, and go on, where the connected cell does not match its file."""
    absent: Sequence[Mapping[str, Any]] = ()
    """The record of the campaign's channels that are not resumed now."""


@dataclass(frozen=True)
class Job:
    """One protocol for one cell, planned and given its file."""

    number: int
    experiment: Experiment
    planned: Sequence[Planned]
    out: Path
    planned_soc: float | None
    """From which the plan starts, if known."""

    @cached_property
    def duration(self) -> float:
        return sum(item.duration for item in self.planned)

    @property
    def entry(self) -> Entry:
        return Entry(self.number, self.experiment.name, self.out.name, self.duration)


class Outcome(NamedTuple):
    status: str
    """completed, aborted, failed or tripped."""
    message: str = ""

    @property
    def completed(self) -> bool:
        return self.status == "completed"

    def __str__(self) -> str:
        return ": ".join(filter(None, self))


class Ended(Exception):
    """A run is to end although nothing is wrong with its cell."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(str(outcome))
        self.outcome = outcome


class Result(NamedTuple):
    channel: str
    run: Path | None
    """None where the cell's work ended between two runs."""
    outcome: Outcome


def worst(outcomes: Sequence[Outcome]) -> Outcome:
    """The one that a campaign is known by."""
    order = ("completed", "aborted", "failed", "tripped")
    return max(outcomes, key=lambda each: order.index(each.status), default=Outcome("completed"))


@dataclass(frozen=True)
class Finished:
    """What a follow-up is told after each of a cell's completed runs."""

    channel: str
    cell: Cell
    runs: Sequence[Path]
    """All of this cell's, oldest first."""
    folder: Path
    soc: float
    say: Callable[[str], None]


@dataclass(frozen=True)
class Sequel:
    cell: Cell
    """The cell file from here on."""
    experiments: Sequence[Experiment] = ()
    """They go to the end of this cell's queue."""


FollowUp = Callable[[Finished], Sequel | None]
"""It depends on the files alone, since a resumed campaign may call it again. An `InputError`
ends that cell's work as failed."""


def check_place(place: Path, runs: int, named: bool) -> None:
    """`runs` is how many each cell may come to have; `named` whether the cells are."""
    if is_run_file(place) and (runs > 1 or named or place.suffix.lower() not in (".h5", ".hdf5")):
        raise InputError(
            f"{place} cannot hold the runs",
            "--out is an .h5 file for one protocol on one --cell, or else a folder.",
        )


def output_path(place: Path, number: int, experiment: Experiment) -> Path:
    if is_run_file(place):
        return place
    stem = re.sub(r"[^\w-]+", "-", Path(experiment.source).stem)
    return place / f"{number:02d}-{stem}.h5"
