"""The public Python API. Import these names from `labrig`."""

import math
import subprocess
import tempfile
import time
import warnings
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from estimators import estimate
from estimators.stream import METHODS, Options, StreamEstimator
from estimators.thermal import radial_profile
from labrig import own_packages, processes
from labrig.analysis.feed import missing_models
from labrig.analysis.figures import Figure
from labrig.analysis.summary import summarise_run
from labrig.errors import InputError, suggestion
from labrig.recording.access import reading
from labrig.recording.campaigns import request
from labrig.recording.ownership import beside
from labrig.recording.recorder import check_new
from labrig.recording.schema import STREAMS
from labrig.recording.status import read_status
from labrig.settings.cell import Cell, load_cell, write_cell
from labrig.viewing.figures import Section, write_document

File = str | PathLike[str]


class Run:
    """A run, live or finished. Every call reads what is there at that moment."""

    def __init__(self, path: File) -> None:
        self.path = Path(path).absolute()
        self._process: subprocess.Popen[bytes] | None = None

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    def table(self, stream: str) -> pd.DataFrame:
        """One group of the run file, with the columns' units in `attrs["units"]`."""
        if stream not in STREAMS:
            raise InputError(f"there is no stream {stream!r}; {suggestion(stream, STREAMS)}")
        with reading(self.path) as source:
            table = pd.DataFrame(source.rows(stream).copy(), columns=list(STREAMS[stream]))
        table = table.infer_objects()
        table.attrs["units"] = dict(STREAMS[stream])
        return table

    def summary(self, by: Literal["step", "cycle"] = "step") -> pd.DataFrame:
        """As from `labrig summary`: a row for each step or cycle, indexed by its number."""
        if by not in ("step", "cycle"):
            raise InputError(f'a summary is by "step" or by "cycle", not by {by!r}')
        with reading(self.path) as source:
            summary = summarise_run(source)
        for warning in summary.warnings:
            warnings.warn(warning, stacklevel=2)
        rows = summary.steps if by == "step" else summary.cycles
        return pd.DataFrame(rows or {"number": []}).set_index("number").rename_axis(by)

    def status(self) -> dict[str, Any]:
        """As from `labrig status --json`."""
        return read_status(self.path)

    def pause(self) -> None:
        request(self.path, "pause")

    def resume(self) -> None:
        request(self.path, "resume")

    def stop(self) -> None:
        request(self.path, "stop")

    def wait(self) -> str:
        """Until the run is over. Returns its status, such as "completed" or "tripped"."""
        if self._process:
            self._process.wait()
        while (status := self.status()["status"]) == "running":
            time.sleep(0.2)
        return str(status)


def open_run(path: File) -> Run:
    """A run whose owner has died is recovered first."""
    run = Run(path)
    run.status()
    return run


def start(
    protocol: File,
    *,
    cell: File,
    out: File,
    rig: File | None = None,
    sim: bool = False,
    speed: float | Literal["max"] | None = None,
    soc: float | None = None,
) -> Run:
    """`labrig run` in a process of its own, which outlives this one. Returns once it records."""
    run = Run(out)
    check_new(run.path)
    options = {"cell": cell, "out": run.path, "rig": rig, "speed": speed, "soc": soc}
    arguments = [f"--{name}={value}" for name, value in options.items() if value is not None]
    arguments += ["--no-dashboard", *["--sim"] * sim, str(Path(protocol).absolute())]
    with tempfile.TemporaryFile() as errors:
        quiet = dict.fromkeys(("stdin", "stdout"), subprocess.DEVNULL)
        run._process = process = processes.spawn(
            "labrig", ["run", *arguments], stderr=errors, **quiet
        )
        while (
            not (run.path.exists() and beside(run.path, "journal").exists())
            and process.poll() is None
        ):
            time.sleep(0.05)
        if not run.path.exists():
            errors.seek(0)
            raise InputError(
                errors.read().decode(errors="replace").strip().removeprefix("labrig: ")
            )
    return run


@dataclass(frozen=True)
class Fit:
    """What `ocv`, `calibrate` or `identify` found. It can stand wherever they take a cell."""

    values: dict[str, Any]
    """The keys that were fitted, as in the cell file."""
    summary: str
    """What the command prints."""
    warnings: tuple[str, ...]
    _cell: Cell = field(repr=False)
    _figures: tuple[Figure, ...] = field(repr=False, compare=False)

    def __str__(self) -> str:
        return self.summary

    def save(self, out: File) -> None:
        """Write the cell file, with this fit and those before it. An older `out` becomes .bak."""
        write_cell(self._cell, Path(out))

    def report(self, out: File) -> None:
        """Write the summary and the fit's plots as one HTML file."""
        section = Section("Fit", self.summary, figures=self._figures)
        write_document(Path(out), self._cell.settings.name, [section], warnings=self.warnings)


def cell_from(cell: File | Fit) -> Cell:
    return cell._cell if isinstance(cell, Fit) else load_cell(Path(cell))


@dataclass(frozen=True)
class Estimate:
    """One second's result: s, °C, K and W/m²K. The 95 % band is 1.96 `core_std` on either side."""

    time: float
    core: float
    surface: float
    mean: float
    core_std: float
    h: float
    in_range: bool
    hottest: float | None = None
    """The hottest point, which is the core unless the cell has ends."""
    hottest_std: float | None = None
    top: float | None = None
    """With `bottom`, what a thermocouple at that end of the side reads. None with no ends."""
    bottom: float | None = None
    contradiction: float = 0.0
    """Kelvin between a thermocouple and the estimate, while that is more than both allow."""

    def temperature_at(self, fraction: float) -> float:
        """T(r) of a cylinder, from 0 at the axis to 1 at the surface."""
        return radial_profile(self.core, self.mean, self.surface, fraction)


class Estimator:
    """Feed it samples in SI units. Each call returns the estimates that its sample completes."""

    def __init__(
        self,
        cell: File | Fit,
        *,
        method: str = "joint",
        initial_temperature: float | None = None,
        initial_h: float | None = None,
        ambient: float | None = None,
        soc: float | None = None,
        use_surface: bool = False,
    ) -> None:
        if method not in METHODS:
            raise InputError(f"there is no method {method!r}; {suggestion(method, METHODS)}")
        if initial_h is not None and not 0 < initial_h < math.inf:
            raise InputError("initial_h must be above zero")
        start = math.nan if soc is None else soc
        options = Options(method, initial_temperature, initial_h, ambient, use_surface, soc=start)
        with own_packages.in_place():
            loaded = cell_from(cell)
            if missing := missing_models(loaded, method, use_surface=use_surface):
                raise InputError(f"method {method} cannot run: {missing}")
            self._stream = StreamEstimator(loaded.model, options)

    def add_electrical(self, time: float, current: float, voltage: float) -> list[Estimate]:
        """A sample closes the interval before it. Positive current charges."""
        return _public(self._stream.add_electrical(time, current, voltage))

    def add_impedance(
        self, time: float, frequency: float, real: float, imag: float
    ) -> list[Estimate]:
        """Capacitive `imag` is negative. Other frequencies than the calibration's are ignored."""
        return _public(self._stream.add_impedance(time, frequency, real, imag))

    def add_temperature(
        self,
        time: float,
        ambient: float,
        surface: float = math.nan,
        *,
        top: float = math.nan,
        bottom: float = math.nan,
    ) -> list[Estimate]:
        self._stream.add_reading(time, "top", top)
        self._stream.add_reading(time, "bottom", bottom)
        return _public(self._stream.add_temperature(time, ambient, surface))

    def finish(self) -> list[Estimate]:
        """The last seconds, which were waiting for a sample from every stream."""
        return _public(self._stream.finish())


def _public(estimates: list[estimate.Estimate]) -> list[Estimate]:
    return [
        Estimate(
            time=item.time,
            core=item.core,
            surface=item.surface,
            mean=item.mean,
            core_std=item.core_std,
            h=item.h,
            in_range=item.in_range,
            hottest=item.hottest,
            hottest_std=item.hottest_std,
            top=None if math.isnan(item.top) else item.top,
            bottom=None if math.isnan(item.bottom) else item.bottom,
            contradiction=item.contradiction,
        )
        for item in estimates
    ]
