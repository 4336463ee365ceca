"""Several runs, or the cells of a campaign, on the same axes."""

import itertools
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from estimators.estimate import BAND
from labrig.analysis.accuracy import Array
from labrig.analysis.figures import Figure, Series
from labrig.analysis.spectra import Spectrum, spectra_of
from labrig.analysis.summary import UNSETTLED_STD, Summary, summarise_run
from labrig.errors import InputError, Warn
from labrig.recording.access import reading
from labrig.recording.campaigns import run_files
from labrig.recording.schema import last_time
from labrig.viewing import results
from labrig.viewing.figures import Section, write_document
from labrig.viewing.history import History
from labrig.viewing.notices import notices

_MOST_RUNS = 32
"""On one pair of axes."""
_MOST_BANDS = 4
"""More would hide the lines."""
_PLOTS = (
    ("Voltage", "Voltage / V", "electrical", "voltage"),
    ("Current (positive charges)", "Current / A", "electrical", "current"),
    ("Estimated hottest point", "Temperature / °C", "field", "hottest"),
    ("Estimated core", "Temperature / °C", "estimate", "core"),
    ("Core thermocouple", "Temperature / °C", "temperature", "core"),
    ("Surface thermocouple", "Temperature / °C", "temperature", "surface"),
    ("Top thermocouple", "Temperature / °C", "ends", "top"),
    ("Bottom thermocouple", "Temperature / °C", "ends", "bottom"),
    ("Ambient", "Temperature / °C", "temperature", "ambient"),
)


@dataclass(frozen=True)
class _Shown:
    label: str
    status: str
    seconds: float
    history: dict[str, Any]
    summary: Summary
    curves: list[Series]
    """Of its first and last cycle."""
    spectra: list[Spectrum]
    warnings: list[str]


def write_comparison(paths: Sequence[Path], out: Path, warn: Warn) -> None:
    groups = _groups(paths)
    sections: list[Section] = []
    warnings: list[str] = []
    for number, files in enumerate(groups, start=1):
        labels = _labels(files)
        runs = [_read(file, labels[place], place, warn) for place, file in enumerate(files)]
        prefix = f"Run {number} of {len(groups)}: " * (len(groups) > 1)
        sections += _sections(runs, prefix)
        warnings += [f"{prefix}{run.label}: {text}" for run in runs for text in run.warnings]
    write_document(out, "Comparison", sections, warnings=warnings)


def _groups(paths: Sequence[Path]) -> list[list[Path]]:
    """The files that share axes: of several cells or folders, each protocol; otherwise all."""
    cells = []
    for path in paths:
        if not (found := [runs for runs in run_files(path).values() if runs]):
            raise InputError(f"there is no run file {'in ' * path.is_dir()}{path}")
        cells += found
    if len(cells) > 1 and all(path.is_dir() for path in paths):
        groups = [[run for run in runs if run] for runs in itertools.zip_longest(*cells)]
    else:
        groups = [list(itertools.chain(*cells))]
    groups = [list({run.resolve(): run for run in runs}.values()) for runs in groups]
    if (most := max(map(len, groups))) > _MOST_RUNS:
        raise InputError(f"{most} runs cannot be told apart in one plot; name up to {_MOST_RUNS}")
    return groups


def _labels(files: Sequence[Path]) -> list[str]:
    """What tells each path from the others: the parts that they all share are dropped."""
    parts = [Path(os.path.abspath(file)).parts for file in files]
    while all(len(each) > 1 and each[0] == parts[0][0] for each in parts):
        parts = [each[1:] for each in parts]
    if all(len(each) > 1 and each[-1] == parts[0][-1] for each in parts):
        parts = [each[:-1] for each in parts]
    return ["/".join(each).removesuffix(".h5") for each in parts]


def _read(file: Path, label: str, place: int, warn: Warn) -> _Shown:
    with reading(file, warn) as source:
        status, sample = source.progress(), source.header().setup.get("sample")
        label = f"{label} ({sample})" if sample else label
        summary = summarise_run(source)
        curves = results.voltage_curves(source, summary, most_cycles=2)
        return _Shown(
            label=label,
            status=status["status"],
            seconds=last_time(source),
            history=History(status.get("frequency_Hz")).overview(source),
            summary=summary,
            curves=[replace(curve, name=label, colour=place) for curve in curves],
            spectra=spectra_of(source),
            warnings=notices(source),
        )


def _sections(runs: Sequence[_Shown], prefix: str) -> Iterator[Section]:
    totals = [((run.label, run.status), run.summary.total) for run in runs if run.summary.total]
    if totals:
        yield results.figures_table(f"{prefix}Totals", ("Run", "Status"), totals)
    figures = list(_time_figures(runs))
    figures += results.charge_figures([curve for run in runs for curve in run.curves])
    figures += results.cycle_figures({run.label: run.summary for run in runs})
    if figures:
        yield Section(f"{prefix}Plots", figures=figures)
    if spectra := results.spectra_section({run.label: run.spectra for run in runs}):
        yield Section(prefix + spectra.title, spectra.text, figures=spectra.figures)


def _time_figures(runs: Sequence[_Shown]) -> Iterator[Figure]:
    longest = max(run.seconds for run in runs)
    unit, symbol = (3600, "h") if longest > 4 * 3600 else (60, "min")
    for title, label, stream, column in _PLOTS:
        series = []
        for place, run in enumerate(runs):
            columns = run.history[stream]
            time, value = _numbers(columns["time"]) / unit, _numbers(columns[column])
            if (spread := columns.get(f"{column}_std")) is not None:
                early = time * unit < (run.history["settled_s"] or -np.inf)
                value = np.where(early | (_numbers(spread) > UNSETTLED_STD), np.nan, value)
                if len(runs) <= _MOST_BANDS:
                    high, low = (value + sign * BAND * _numbers(spread) for sign in (1, -1))
                    name = f"{run.label}, 95 % band"
                    series.append(Series(name, time, high.round(3), low=low.round(3), colour=place))
            series.append(Series(run.label, time, value, colour=place))
        if any(np.isfinite(each.y).any() for each in series):
            yield Figure(title, f"Time / {symbol}", label, series)


def _numbers(values: Sequence[float | None]) -> Array:
    return np.array(values, float)
