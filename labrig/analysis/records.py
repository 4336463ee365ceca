"""A recorded run at one sample a second, as the fits take it."""

import numpy as np

from estimators.gauge import RESTED_SOC_STD
from estimators.heat import HeatModel
from estimators.record import Record
from estimators.ticks import RESTART_GAP, Tick, Ticker
from labrig.analysis.accuracy import Array, at_times
from labrig.analysis.readings import impedance_temperatures, known_socs
from labrig.analysis.replay import need_ambient, starting_soc
from labrig.errors import Warn
from labrig.recording.schema import Source
from labrig.settings.cell import Cell

_BRIDGED_GAP = 5
"""Seconds without current and voltage across which the heat is interpolated."""
_FLAT_SPAN = 0.25
"""Of state of charge, over which one open-circuit voltage may stand for the curve."""
_LOST_VOLTAGE = 0.06
"""Volts that the curve may span over a doubtful state of charge."""
_POINT_SPACING = 20.0
"""Seconds within which impedance points are merged, so that bursts do not outvote the rest."""
_SCAN_REACH = 35.0
"""Seconds from a logger's scan over which a temperature is interpolated."""
_COLUMNS = {
    "core": ("temperature", 1),
    "surface": ("temperature", 2),
    "top": ("ends", 1),
    "bottom": ("ends", 2),
}
"""In the order of the `trust` stream."""


def records(
    source: Source, cell: Cell, ambient: float | None, soc: float | None, warn: Warn
) -> list[Record]:
    """Split wherever the heat or the air's temperature is not known."""
    need_ambient(source, ambient)
    heat, electrical = cell.model.heat, source.rows("electrical")
    ticks = _ticks(source, heat, soc, warn)
    if not ticks:
        return []
    time, power, entropic = np.array([(t.time, t.heat, t.entropic) for t in ticks]).T
    power, air = at_times(time, time, power, _BRIDGED_GAP), _air(source, time, ambient)
    readings = {place: thermocouple(source, place, time) for place in _COLUMNS}
    whole = Record(time, power, entropic, air, readings, _by_impedance(source, cell, time, soc))
    usable = np.isfinite(power + air)
    if isinstance(heat.ocv, tuple):
        usable &= ~_miscounted(ticks, heat, warn)
    else:
        usable &= _near_working_point(time, electrical, heat, warn)
    usable[1:] &= np.diff(time) == 1
    edges = np.flatnonzero(np.diff(usable, prepend=False, append=False)).reshape(-1, 2)
    return [whole[first:last] for first, last in edges]


def thermocouple(source: Source, place: str, time: Array) -> Array:
    """Its readings at these times; NaN where it had none, or the run had stopped trusting it."""
    stream, column = _COLUMNS[place]
    rows, trust = source.rows(stream), source.rows("trust")
    trusted = np.append(True, trust[:, 1 + list(_COLUMNS).index(place)] > 0)
    rows = rows[trusted[np.searchsorted(trust[:, 0], rows[:, 0], side="right")]]
    return at_times(time, rows[:, 0], rows[:, column], _SCAN_REACH)


def _ticks(source: Source, heat: HeatModel, soc: float | None, warn: Warn) -> list[Tick]:
    ticker = Ticker(heat, starting_soc(source, heat, soc, warn), 0.0, RESTART_GAP)
    for anchor in known_socs(source).tolist() if soc is None else []:
        ticker.set_soc(*anchor)
    rows = source.rows("electrical").tolist()
    return [tick for row in rows for tick in ticker.add_electrical(*row)] + ticker.finish()


def _air(source: Source, time: Array, ambient: float | None) -> Array:
    air = np.full(len(time), np.nan if ambient is None else ambient)
    for stream, column, reach in (
        ("temperature", 3, 20),
        ("chamber", 2, 20),
        ("temperature", 3, 600),
    ):
        rows = source.rows(stream)
        air = np.where(np.isnan(air), at_times(time, rows[:, 0], rows[:, column], reach), air)
    return air


def _by_impedance(source: Source, cell: Cell, time: Array, soc: float | None) -> Array:
    calibration = cell.calibration
    if calibration is None or not calibration.equilibrium:
        return np.empty(0)
    when, read, _ = impedance_temperatures(source, cell.model.heat, calibration, soc).T
    seconds = np.searchsorted(time, when - 0.5)
    values = np.full(len(time), np.nan)
    bins = np.flatnonzero(np.diff(when // _POINT_SPACING)) + 1
    for indices, temperatures in zip(np.split(seconds, bins), np.split(read, bins), strict=True):
        if len(indices) and indices[-1] < len(time):
            values[round(indices.mean())] = np.median(temperatures)
    return values


def _miscounted(ticks: list[Tick], heat: HeatModel, warn: Warn) -> np.ndarray:
    """From a gap that has lost the place on the voltage curve, until a rest finds it again."""
    time, power, soc, std = np.array([(t.time, t.heat, t.soc, t.soc_std) for t in ticks]).T
    after_gap = np.logical_or.accumulate(np.isnan(power) | (np.diff(time, prepend=time[0]) > 1))
    above, below = (np.interp(soc + sign * std, *np.transpose(heat.ocv)) for sign in (1, -1))
    lost = after_gap & (std > np.maximum(np.minimum.accumulate(std), RESTED_SOC_STD))
    lost &= above - below > _LOST_VOLTAGE
    if lost.any():
        warn(
            f"a gap in the current before {time[lost][0]:.0f} s hides how much charge passed, so "
            f"the heat is not known and {lost.sum()} s are left out"
        )
    return np.asarray(lost)


def _near_working_point(time: Array, electrical: Array, heat: HeatModel, warn: Warn) -> np.ndarray:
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
        warn(f"{moved}, so the heat is doubtful: `labrig ocv` measures the curve")
        return np.ones(len(time), bool)
    warn(f"{moved}, so only the part near the cycling is fitted")
    return np.asarray(np.interp(time, electrical[1:, 0], near) > 0.5)
