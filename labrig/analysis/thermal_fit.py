"""From recorded runs to the [thermal] table of a cell file."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from estimators.heat import HeatModel
from estimators.identify import FitError, Record, ThermalFit, identify, rms
from estimators.ticks import RESTART_GAP, Tick, Ticker
from labrig.analysis.accuracy import at_times
from labrig.analysis.feed import need_ambient, starting_soc
from labrig.errors import InputError, Warn
from labrig.recording.schema import Source
from labrig.settings.cell import Cell

_BRIDGED_GAP = 5
_FLAT_SPAN = 0.25
"""Of state of charge, over which one open-circuit voltage may stand for the curve."""


def records(
    source: Source, heat: HeatModel, ambient: float | None, soc: float | None, warn: Warn
) -> list[Record]:
    """The run at one sample a second, split wherever its heat is not known."""
    need_ambient(source, ambient)
    electrical, temperature, chamber = (
        source.rows(s) for s in ("electrical", "temperature", "chamber")
    )
    ticker = Ticker(heat, starting_soc(source, heat, soc, warn), 0.0, RESTART_GAP)
    for anchor in source.rows("soc").tolist() if soc is None else []:
        ticker.set_soc(*anchor)
    ticks: list[Tick] = []
    for row in electrical.tolist():
        ticks += ticker.add_electrical(*row)
    ticks += ticker.finish()
    if not ticks:
        return []
    time, power, entropic = np.array([tick[:3] for tick in ticks]).T
    core, surface = (at_times(time, temperature[:, 0], temperature[:, c]) for c in (1, 2))
    air = np.full(len(time), ambient if ambient is not None else np.nan)
    for rows, column, reach in (
        (temperature, 3, 15.0),
        (chamber, 2, 15.0),
        (temperature, 3, 600.0),
    ):
        air = np.where(np.isnan(air), at_times(time, rows[:, 0], rows[:, column], reach), air)
    power = at_times(time, time, power, _BRIDGED_GAP)
    usable = np.isfinite(power + air)
    if not isinstance(heat.ocv, tuple):
        usable &= _near_working_point(time, electrical, heat, warn)
    usable[1:] &= np.diff(time) == 1
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    columns = (time, power, entropic, air, core, surface)
    return [Record(*[column[first:last] for column in columns]) for first, last in edges]


def _near_working_point(
    time: np.ndarray, electrical: np.ndarray, heat: HeatModel, warn: Warn
) -> np.ndarray:
    """Leaves out a long charge or discharge, whose heat a constant voltage would get wrong."""
    current, span = np.nan_to_num(electrical[1:, 1]), np.diff(electrical[:, 0])
    soc = np.cumsum(current * span) / heat.capacity
    if not len(soc) or np.ptp(soc) <= _FLAT_SPAN:
        return np.ones(len(time), bool)
    order = np.argsort(soc)
    effort = np.cumsum((current**2 * span)[order])
    centre = soc[order][np.searchsorted(effort, effort[-1] / 2)]
    near = np.abs(soc - centre) <= _FLAT_SPAN / 2
    moved = f"the state of charge moves by {np.ptp(soc):.0%} and ocv_V is one number"
    if (current**2 * span)[near].sum() < 0.6 * effort[-1]:
        warn(f"{moved}, so the heat is doubtful: give ocv_V as a table")
        return np.ones(len(time), bool)
    warn(f"{moved}, so only the part near the cycling is fitted")
    return np.asarray(np.interp(time, electrical[1:, 0], near) > 0.5)


def fit_thermal(stretches: Sequence[Record], cell: Cell) -> ThermalFit:
    if not stretches:
        raise InputError("there is no current and voltage, so the heat is not known")
    try:
        return identify(cell.model.thermal, cell.model.h, stretches)
    except FitError as error:
        raise InputError(str(error)) from None


def thermal_table(fit: ThermalFit, cell: Cell) -> dict[str, Any]:
    # With one thermocouple the gradient rests on a guessed conductivity, and the band must say so.
    gradient = 2.0 if math.isnan(fit.gradient_rmse) else fit.gradient_rmse
    return {
        "specific_heat_J_kgK": round(fit.model.specific_heat, 1),
        "conductivity_W_mK": round(fit.model.conductivity, 4),
        "convection_W_m2K": round(fit.h, 2),
        "heat": cell.model.heat.rule,
        "residual_K": round(rms(np.array([fit.core_rmse, fit.surface_rmse])), 3),
        "gradient_residual_K": round(gradient, 3),
    }
