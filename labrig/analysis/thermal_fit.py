"""From recorded runs to the [thermal] table of a cell file."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from estimators import identify as fitting
from estimators.cell_model import Residuals
from estimators.field import PLACES
from estimators.identify import FitError, ThermalFit
from estimators.record import Record, expected, fields, rms
from labrig.analysis.figures import Figure, Series
from labrig.analysis.records import records
from labrig.errors import InputError, Warn
from labrig.recording.schema import Source
from labrig.settings.cell import Cell
from labrig.settings.cell_thermal import KEYS

_PLOTTED = 2000
"""Points of each trace."""
_LARGE_OFFSET = 1.0
"""K by which sound sensors do not differ."""
_SENSORS = {"ambient": "the air's sensor", "impedance": "the impedance calibration"}
_SOURCES = {
    "thermocouples": "the thermocouples in the core and on the skin",
    "impedance": "impedance, which reads the mean temperature, against the thermocouple. It "
    "comes out too low if the air can cool that thermocouple",
    "prior": "the cell file or a typical cell, and was not measured",
}


@dataclass(frozen=True)
class Identification:
    fit: ThermalFit
    table: dict[str, Any]
    """For `Cell.updated("thermal", table)`. None removes a key."""
    cell: Cell
    """With that table."""
    figures: list[Figure]
    summary: list[str]


def identify(
    sources: Sequence[Source],
    cell: Cell,
    warn: Warn,
    *,
    ambient: float | None = None,
    soc: float | None = None,
) -> Identification:
    stretches = [r for run in sources for r in records(run, cell, ambient, soc, warn)]
    fit = fit_thermal(stretches, cell, air_was_measured=ambient is None)
    for warning in (*fit.warnings, *_large_offsets(fit)):
        warn(warning)
    table = thermal_table(fit, cell)
    longest = max((r for r in stretches if r.readings), key=lambda record: len(record.time))
    figures = [_figure(fit, longest)]
    return Identification(fit, table, cell.updated("thermal", table), figures, _summary(fit))


def fit_thermal(stretches: Sequence[Record], cell: Cell, air_was_measured: bool) -> ThermalFit:
    if not stretches:
        raise InputError("there is no current and voltage, so the heat is not known")
    thermal, std = cell.settings.thermal, None
    if thermal and thermal.conductivity_W_mK:
        # An earlier fit counts only where nothing now can measure conductivity, for it may be of
        # these same data. A user's own figure always counts.
        measurable = any("core" in r.readings or len(r.by_impedance) for r in stretches)
        if thermal.conductivity_std_W_mK or (thermal.complete and not measurable):
            std = math.sqrt(thermal.log_covariance["conductivity", "conductivity"])
    try:
        return fitting.identify(cell.model, stretches, std, air_was_measured)
    except FitError as error:
        raise InputError(f"no thermal model: {error}") from None


def thermal_table(fit: ThermalFit, cell: Cell) -> dict[str, Any]:
    sensors = fit.thermocouples
    errors = [error for name, error in fit.errors.items() if name != "impedance"]
    gradient = Residuals.gradient if math.isnan(fit.gradient_rmse) else fit.gradient_rmse
    table: dict[str, Any] = {
        KEYS[name]: float(f"{getattr(fit.field, name):.4g}") for name in fit.parameters
    }
    return table | {
        "conductivity_std_W_mK": None,
        "heat": cell.model.heat.rule,
        "residual_K": round(rms(np.array(errors)), 3),
        "gradient_residual_K": round(gradient, 3),
        "core_lag_s": round(sensors.core_lag, 1) or None,
        "surface_lag_s": sensors.lag and round(sensors.lag, 1),
        **{f"{name}_offset_K": round(offset, 3) or None for name, offset in _offsets(fit).items()},
        "fitted": [KEYS[name] for name in fit.parameters],
        "covariance": [[float(f"{value:.3g}") for value in row] for row in fit.covariance],
    }


def _offsets(fit: ThermalFit) -> dict[str, float]:
    """As the cell file has them: the air's is a correction, and the others are errors."""
    sensors = fit.thermocouples
    return {**sensors.offsets, "ambient": sensors.ambient_offset, "impedance": fit.impedance_offset}


def _large_offsets(fit: ThermalFit) -> list[str]:
    reference = next(place for place in PLACES if place in fit.errors)
    errors = _offsets(fit) | {"ambient": -fit.thermocouples.ambient_offset}
    return [
        f"{_SENSORS.get(name, f'the {name} thermocouple')} reads {abs(error):.1f} K "
        f"{'above' if error > 0 else 'below'} what the {reference} thermocouple implies. The fit "
        "believes that thermocouple, so check both"
        for name, error in errors.items()
        if abs(error) > _LARGE_OFFSET
    ]


def _summary(fit: ThermalFit) -> list[str]:
    lines = []
    for name in fit.parameters:
        ends = fit.intervals.get(name)
        interval = f"95 % within {ends[0]:.4g} to {ends[1]:.4g}" if ends else "not determined"
        lines.append(f"{KEYS[name]} = {getattr(fit.field, name):.4g} ({interval})")
    lines.append(f"Conductivity comes from {_SOURCES[fit.conductivity_from]}.")
    if fit.thermocouples.lag is not None:
        lines.append(f"Thermocouples on the skin lag by {fit.thermocouples.lag:.1f} s.")
    errors = ", ".join(f"{name} {error:.3f} K" for name, error in fit.errors.items())
    return [*lines, f"Residual, on the fitted data: {errors}"]


def _figure(fit: ThermalFit, record: Record) -> Figure:
    model, sensors = fit.field, fit.thermocouples
    field, series = fields(model, sensors, record), []
    shown = slice(None, None, len(record.time) // _PLOTTED + 1)
    time = record.time[shown]
    for colour, place in enumerate(dict.fromkeys(["core", *record.readings])):
        modelled = expected(model, sensors, place, field)
        series.append(Series(f"{place}, model", time, modelled[shown], colour=colour))
        if place in record.readings:
            measured = record.readings[place][shown]
            series.append(Series(f"{place} thermocouple", time, measured, "dots", colour=colour))
    if "impedance" in fit.errors:
        colour, points = len(record.readings) + 1, np.isfinite(record.by_impedance)
        read = record.by_impedance[points] - fit.impedance_offset
        series.append(Series("mean, model", time, field[shown, 0], colour=colour))
        series.append(
            Series("mean by impedance", record.time[points], read, "markers", colour=colour)
        )
    return Figure(
        "The thermal model alone, on the fitted run", "Time / s", "Temperature / °C", series
    )
