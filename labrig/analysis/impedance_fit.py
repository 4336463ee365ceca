"""From sweeps or dynamic runs to the [impedance] table of a cell file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from estimators.calibrate import Calibration, Points, by_frequency, rank
from estimators.cell_model import Thermocouples
from estimators.field import FieldModel, spread
from estimators.identify import FitError
from estimators.record import Record, expected, fields
from labrig.analysis.accuracy import Array, at_times
from labrig.analysis.figures import Figure, Series
from labrig.analysis.readings import states_of_charge
from labrig.analysis.records import records
from labrig.analysis.replay import has
from labrig.analysis.thermal_fit import fit_thermal
from labrig.errors import InputError, Warn
from labrig.recording.schema import Source
from labrig.settings.cell import Cell

_RESTED = 600.0
"""Seconds without current that a point at equilibrium needs."""
_WATCHED = 300.0
"""Seconds for which the cell's temperature must have been steady before it."""
_STEADY = 0.25
"""K of change that still counts as steady."""
_POINT_MEMORY = 20.0
"""The most seconds of a dynamic run that one point stands for."""
_NONE = Points(*np.empty((7, 0)))


@dataclass(frozen=True)
class Calibrated:
    fits: list[Calibration]
    """One for each frequency. The first is the best, and the rest of this is about it."""
    table: dict[str, Any]
    """For `Cell.updated("impedance", table)`. None removes a key."""
    cell: Cell
    """With that table, and without an offset that belonged to an earlier calibration."""
    figures: list[Figure]
    summary: list[str]


def calibrate(
    sources: Sequence[Source],
    cell: Cell,
    warn: Warn,
    *,
    frequency: float | None = None,
    ambient: float | None = None,
    soc: float | None = None,
) -> Calibrated:
    fits = ranked(_points(sources, cell, warn, ambient, soc), frequency)
    best, table = fits[0], impedance_table(fits[0])
    if np.isnan(best.soc).all():
        warn(
            "the state of charge of these points is not known, so they are taken to be at half "
            "charge; if they are not, the band is too narrow: give --soc"
        )
    if best.outliers:
        warn(f"{best.outliers} points lie far from the curve and are left out")
    if cell.settings.thermal and cell.settings.thermal.impedance_offset_K:
        cell = cell.updated("thermal", {"impedance_offset_K": None})
    return Calibrated(fits, table, cell.updated("impedance", table), _figures(best), _summary(best))


def sweep_points(rows: Array) -> Points:
    """From rows of the `sweep` stream, without those that never settled."""
    _, _, temperature, soc, frequency, real, imag, settled = rows.T
    uniform = np.zeros(len(rows))
    return Points(frequency, real, imag, temperature, uniform, soc, uniform * np.nan)[settled > 0]


def ranked(points: Points, frequency: float | None = None) -> list[Calibration]:
    try:
        return rank(points, frequency)
    except FitError as error:
        raise InputError(f"no calibration: {error}") from None


def _points(
    sources: Sequence[Source], cell: Cell, warn: Warn, ambient: float | None, soc: float | None
) -> Points:
    points, dynamic = [_NONE], []
    for source in sources:
        if source.count("sweep"):
            rows = source.rows("sweep")
            if unsettled := sorted(set(rows[rows[:, 7] == 0, 1].tolist())):
                warn(f"left out, as it never settled: {', '.join(f'{t:g} °C' for t in unsettled)}")
            points.append(sweep_points(rows))
        elif _is_dynamic(source, steady := _steady_points(source, cell, soc, warn), cell):
            stretches = records(source, cell, ambient, soc, warn)
            dynamic += [(source, record) for record in stretches if record.readings]
        else:
            points.append(steady)
    model, sensors = cell.model.field, cell.model.thermocouples
    if dynamic and not cell.has_thermal_model:
        fit = fit_thermal([record for _, record in dynamic], cell, ambient is None)
        model, sensors = fit.field, fit.thermocouples
        for warning in fit.warnings:
            warn(warning)
    for source, record in dynamic:
        rows = source.rows("impedance")
        rows = rows[(rows[:, 0] >= record.time[0]) & (rows[:, 0] <= record.time[-1])]
        socs = states_of_charge(source, cell.model.heat, soc, rows[:, 0])
        points.append(_field_points(model, sensors, record, rows, socs))
    return reduce(add, points)


def _field_points(
    model: FieldModel, sensors: Thermocouples, record: Record, rows: Array, socs: Array
) -> Points:
    """The points of a dynamic run, in the model's field as the thermocouples correct it."""
    time, frequency, real, imag = rows[:, :4].T
    series = fields(model, sensors, record)
    misses = np.array(
        [read - expected(model, sensors, place, series) for place, read in record.readings.items()]
    )
    miss = np.nansum(misses, axis=0) / np.isfinite(misses).sum(axis=0).clip(min=1)
    mean, variance = (
        np.interp(time, record.time, v) for v in (series[:, 0] + miss, spread(series))
    )
    duration = np.ones(len(time))
    for same in by_frequency(frequency):
        duration[same] = np.diff(time[same], prepend=-np.inf).clip(1.0, _POINT_MEMORY)
    return Points(frequency, real, imag, mean, variance, socs, duration)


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


def _steady_points(source: Source, cell: Cell, soc: float | None, warn: Warn) -> Points:
    """Impedance at rest and at a steady temperature: the cell's, or else the air's."""
    time, frequency, real, imag = source.rows("impedance")[:, :4].T
    rows, electrical = source.rows("temperature"), source.rows("electrical")
    columns = [c for c in (1, 2) if np.isfinite(rows[:, c]).any()]
    watched = _WATCHED if columns else _WATCHED + 3 * cell.model.field.time_constant
    if not columns and not np.isfinite(rows[:, 3]).any():
        rows = source.rows("chamber")
        columns = [2] if np.isfinite(rows[:, 2]).any() or not len(rows) else [1]
        if columns == [1]:
            warn(
                "no temperature was measured, so the cell is taken to be at the chamber's setpoint"
            )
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
    # Spectra that came with no times are numbered 0 s, 1 s and so on.
    timeless = np.array_equal(np.unique(time), np.arange(len(np.unique(time))))
    if listed and rested.all() and (timeless or len(np.unique(temperature[steady].round())) < 4):
        warn("the temperature is logged only with the points, so each is trusted to be steady")
        steady = rested
    elif len(driven) == 1 and not steady.all():
        warn(f"{(~steady).sum()} of {len(time)} points are left out: the temperature still moved")
    socs, uniform = states_of_charge(source, cell.model.heat, soc, time), np.zeros(len(time))
    if steady.any() and np.isnan(socs).all():
        moved = states_of_charge(source, cell.model.heat, 0.0, time)[steady]
        if np.ptp(moved) > 0.1 and len(np.unique((temperature[steady] / 3).round())) >= 4:
            warn("charge moves between the points, but from an unknown state of charge: give --soc")
    return Points(frequency, real, imag, temperature, uniform, socs, uniform * np.nan)[steady]


def _change(series: Array, start: float, end: float) -> float:
    """Kelvin from the first third of the window's samples to the last third."""
    first, last = np.searchsorted(series[:, 0], [start, end], side="right")
    values = series[first:last, 1]
    third = max(len(values) // 3, 1)
    return float(abs(values[:third].mean() - values[-third:].mean())) * 1.5 if len(values) else 0.0


def impedance_table(fit: Calibration) -> dict[str, Any]:
    def rounded(rows: Sequence[Sequence[float]], digits: int = 3) -> list[list[float]] | None:
        return [[round(row[0], 3), *[round(v, digits) for v in row[1:]]] for row in rows] or None

    model, curve = fit.model, fit.model.curve
    return {
        "frequency_Hz": model.frequency,
        "feature": model.feature,
        "offset_ohm": float(f"{model.offset:.12g}"),
        "coefficients": [float(f"{a:.12g}") for a in model.coefficients],
        "valid_range_degC": [round(t, 2) for t in model.span],
        "noise_ohm": float(f"{model.noise:.3g}"),
        "curve_point": curve and [float(f"{number:.7g}") for number in curve[:3]],
        "curve_decay": curve and [float(f"{rate:.5g}") for rate in curve.decay],
        "equilibrium": model.equilibrium,
        "curve_std_K": rounded(model.curve_std),
        "soc_shift_K": rounded(model.soc_shift),
        "soc_std_K": rounded(model.soc_std),
        "reference_frequency_Hz": model.reference_frequency,
        "reference_ohm": rounded(model.reference, 8),
    }


def describe(fit: Calibration) -> str:
    model, (low, high) = fit.model, fit.model.span
    return (
        f"{model.label.replace('−', '-')} at {model.frequency:g} Hz, {low:.1f} to {high:.1f} °C, "
        f"{fit.sensitivity * 1e6:.3g} µΩ/K: {fit.left_out:.2f} K on points left out of the fit "
        f"(residual {fit.residual:.3f} K over {len(fit.value)} points)"
    )


def _summary(fit: Calibration) -> list[str]:
    if math.isnan(fit.between_socs):
        charge = (
            "It was measured at one state of charge. At others, real cells read 1 to 4 K off; "
            "the band allows for that"
        ) + (", if it was half charge." if np.isnan(fit.soc).all() else ".")
    else:
        charge = (
            f"Left out, a temperature is {fit.between_temperatures:.2f} K off and a state of "
            f"charge {fit.between_socs:.2f} K. Uncorrected, state of charge would move it by "
            f"{fit.soc_effect:.1f} K."
        )
    leads = (
        f"Moving the leads would shift it by about {fit.moved_leads:.1f} K, until an equilibrium."
    )
    return [describe(fit), charge, leads]


def _figures(fit: Calibration) -> list[Figure]:
    model = fit.model
    socs = np.array([row[0] for row in model.soc_shift] or [np.nan])
    nearest = np.abs(np.nan_to_num(fit.soc[:, None] - socs)).argmin(axis=1)
    at, curves, errors = np.linspace(model.span[0] - 5, model.span[1] + 5, 60), [], []
    for colour, soc in enumerate(socs.tolist()):
        name, own = "points" if math.isnan(soc) else f"{soc:.0%} charged", nearest == colour
        fitted = [1e3 * model.expected(temperature, soc) for temperature in at.tolist()]
        temperature = fit.temperature[own]
        curves.append(Series(name, temperature, 1e3 * fit.value[own], "markers", colour=colour))
        curves.append(Series(f"fit, {name}", at, fitted, colour=colour))
        errors.append(Series(name, temperature, fit.residuals[own], "markers", colour=colour))
    title = f"Calibration at {model.frequency:g} Hz"
    return [
        Figure(title, "Temperature / °C", f"{model.label} / mΩ", curves),
        Figure("Residuals of the calibration", "Temperature / °C", "Error / K", errors),
    ]
