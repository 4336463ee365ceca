"""From sweeps or dynamic runs to the [impedance] table of a cell file."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from estimators.calibrate import Calibration, Points, field_points, rank
from estimators.identify import FitError
from labrig.analysis.accuracy import Array, at_times
from labrig.analysis.feed import has
from labrig.analysis.thermal_fit import fit_thermal, records
from labrig.errors import InputError, Warn
from labrig.recording.schema import Source
from labrig.settings.cell import Cell

_RESTED, _WATCHED = 600.0, 300.0
"""Seconds without current, and of steady temperature, that make a point an equilibrium one."""
_STEADY = 0.25
_NONE = Points(*np.empty((7, 0)))


def sweep_points(rows: Array) -> Points:
    """From rows of the `sweep` stream, without those that never settled."""
    _, _, temperature, soc, frequency, real, imag, settled = rows.T
    return Points(frequency, real, imag, temperature, np.zeros(len(rows)), soc, settled)[
        settled > 0
    ]


def fit_impedance(
    sources: Sequence[Source],
    cell: Cell,
    warn: Warn,
    frequency: float | None = None,
    ambient: float | None = None,
    soc: float | None = None,
) -> list[Calibration]:
    """A calibration for each frequency, best first."""
    points, dynamic = [_NONE], []
    for source in sources:
        if source.count("sweep"):
            rows = source.rows("sweep")
            if unsettled := sorted(set(rows[rows[:, 7] == 0, 1].tolist())):
                warn(f"left out, as it never settled: {', '.join(f'{t:g} °C' for t in unsettled)}")
            points.append(sweep_points(rows))
        elif _is_dynamic(source, steady := _steady_points(source, cell, warn), cell):
            dynamic.append((source, records(source, cell.model.heat, ambient, soc, warn)))
        else:
            points.append(steady)
    model, h = cell.model.thermal, cell.model.h
    if dynamic and cell.settings.thermal is None:
        fit = fit_thermal([record for _, stretches in dynamic for record in stretches], cell)
        model, h = fit.model, fit.h
        for warning in fit.warnings:
            warn(warning)
    for source, stretches in dynamic:
        time, frequencies, real, imag = source.rows("impedance")[:, :4].T
        for record in (r for r in stretches if np.isfinite([r.core, r.surface]).any()):
            points.append(field_points(model, h, record, (time, frequencies, real, imag)))
    return ranked(reduce(add, points), frequency)


def ranked(points: Points, frequency: float | None = None) -> list[Calibration]:
    try:
        return rank(points, frequency)
    except FitError as error:
        raise InputError(f"no calibration: {error}") from None


def _is_dynamic(source: Source, steady: Points, cell: Cell) -> bool:
    """A run that drove the cell, and whose rests alone do not make a sweep."""
    driven = np.abs(source.rows("electrical")[:, 1]) > cell.ratings.capacity_Ah / 2
    if not driven.any() or len(np.unique((steady.mean / 3).round())) >= 4:
        return False
    if has(source, "temperature", 1) or has(source, "temperature", 2):
        return True
    if not len(steady.mean):
        raise InputError("a run with current needs a core or surface temperature to calibrate on")
    return False


def _steady_points(source: Source, cell: Cell, warn: Warn) -> Points:
    """Impedance at rest and at a steady temperature: the cell's, or else the air's."""
    time, frequency, real, imag = source.rows("impedance")[:, :4].T
    rows, electrical = source.rows("temperature"), source.rows("electrical")
    columns = [c for c in (1, 2) if np.isfinite(rows[:, c]).any()]
    watched = _WATCHED if columns else _WATCHED + 3 * cell.model.thermal.time_constant(cell.model.h)
    if not columns and not np.isfinite(rows[:, 3]).any():
        rows, columns = source.rows("chamber"), [2]
    columns = columns or [3]
    readings = np.array([at_times(time, rows[:, 0], rows[:, c], 120.0) for c in columns])
    known = np.isfinite(readings)
    temperature = np.nansum(readings, axis=0) / np.where(
        known.any(axis=0), known.sum(axis=0), np.nan
    )

    driven = np.append(
        -np.inf, electrical[np.abs(electrical[:, 1]) > cell.ratings.capacity_Ah / 20, 0]
    )
    rested = time - driven[np.searchsorted(driven, time, side="right") - 1] > _RESTED
    series = rows[np.isfinite(rows[:, columns[0]])][:, [0, columns[0]]]
    steady = rested.copy()
    for index in np.flatnonzero(rested):
        steady[index] = _change(series, time[index] - watched, time[index]) < _STEADY
    listed = len(series) > 0 and np.isin(series[:, 0], time).all()
    if listed and len(np.unique(temperature[steady].round())) < 4 and rested.all():
        warn("the temperature is logged only with the points, so each is trusted to be steady")
        steady = rested
    elif len(driven) == 1 and not steady.all():
        warn(f"{(~steady).sum()} of {len(time)} points are left out: the temperature still moved")
    charge = np.cumsum(np.nan_to_num(electrical[:, 1]) * np.diff(electrical[:, 0], prepend=0.0))
    soc = np.round(at_times(time, electrical[:, 0], charge, np.inf) / cell.ratings.coulombs, 1)
    return Points(frequency, real, imag, temperature, np.zeros(len(time)), soc, np.ones(len(time)))[
        steady
    ]


def _change(series: Array, start: float, end: float) -> float:
    """Kelvin from the first third of the window's samples to the last third."""
    first, last = np.searchsorted(series[:, 0], [start, end], side="right")
    values = series[first:last, 1]
    third = max(len(values) // 3, 1)
    return float(abs(values[:third].mean() - values[-third:].mean())) * 1.5 if len(values) else 0.0


def impedance_table(fit: Calibration) -> dict[str, Any]:
    model = fit.model
    return {
        "frequency_Hz": model.frequency,
        "feature": model.feature,
        "offset_ohm": float(f"{model.offset:.9g}"),
        "coefficients": [float(f"{a:.9g}") for a in model.coefficients],
        "valid_range_degC": [round(t, 2) for t in model.valid_range or ()],
        "noise_ohm": float(f"{model.noise:.3g}"),
    }


def describe(fit: Calibration) -> str:
    low, high = fit.model.valid_range or (np.nan, np.nan)
    return (
        f"{'Re Z' if fit.model.feature == 'real' else '-Im Z'} at {fit.model.frequency:g} Hz, "
        f"{low:.1f} to {high:.1f} °C: residual {fit.residual:.3f} K over {len(fit.value)} points, "
        f"{fit.sensitivity * 1e6:.3g} µΩ/K"
    )
