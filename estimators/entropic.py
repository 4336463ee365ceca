"""dU/dT, from the voltage of a resting cell at several temperatures."""

from typing import NamedTuple

import numpy as np

from estimators.cycling import Array, Cycling, Rest

_BIN = 120.0
"""Seconds over which rows are averaged, which spans a chamber's ripple."""
_RELAXED_AFTER = 1200.0
_STEADY_WITHIN = 0.5
"""Kelvin."""
_STEADY_ON_CELL = 360.0
_STEADY_IN_AIR = 1440.0
"""Seconds for which a thermometer must have been steady to speak for the whole cell."""
_LEAST_SPAN = 8.0
"""Kelvin."""
_INDEPENDENT_BINS = 6
"""At most. Errors of one plateau are shared by all its bins."""
_WORST_STD = 1e-4
"""V/K, which is as large as the coefficient itself."""


class Slope(NamedTuple):
    soc: float
    value: float
    """V/K"""
    std: float


def slope(record: Cycling, rest: Rest, soc: Array) -> Slope | None:
    """Fits V = a + b T + c / sqrt(t): the last term is the diffusion that is still dying away."""
    elapsed = record.time[rest.rows] - record.time[rest.rows.start]
    temperature, voltage = record.temperature[rest.rows], record.voltage[rest.rows]
    known = np.isfinite(temperature)
    if not known.any() or np.ptp(temperature[known]) < _LEAST_SPAN:
        return None
    _, bins = np.unique(elapsed[known] // _BIN, return_inverse=True)
    time, temperature, voltage = (
        np.bincount(bins, column[known]) / np.bincount(bins)
        for column in (elapsed, temperature, voltage)
    )
    window = _STEADY_ON_CELL if record.on_cell else _STEADY_IN_AIR
    moved = [np.ptp(temperature[(time >= t - window - _BIN / 2) & (time <= t)]) for t in time]
    steady = (np.array(moved) < _STEADY_WITHIN) & (time >= _RELAXED_AFTER)
    if steady.sum() < _INDEPENDENT_BINS or np.ptp(temperature[steady]) < _LEAST_SPAN:
        return None
    terms = np.column_stack([np.ones(steady.sum()), temperature[steady], time[steady] ** -0.5])
    inverse = np.linalg.pinv(terms)
    fitted = inverse @ voltage[steady]
    variance = np.sum((terms @ fitted - voltage[steady]) ** 2) / (_INDEPENDENT_BINS - 3)
    std = float(np.sqrt(variance) * np.linalg.norm(inverse[1]))
    return Slope(float(soc[rest.rows.start]), float(fitted[1]), std) if std < _WORST_STD else None
