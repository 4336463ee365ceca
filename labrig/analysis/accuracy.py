"""Estimates against thermocouples."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from estimators.estimate import BAND, Estimate

Array = NDArray[np.float64]

COLUMNS = Estimate._fields[: Estimate._fields.index("section")]
"""Of an array of estimates. It begins with those of the `estimate` stream."""


def numbers(estimate: Estimate) -> tuple[Any, ...]:
    """A row of such an array."""
    return estimate[: len(COLUMNS)]


def at_times(time: Array, sampled: Array, values: Array, reach: float = 15.0) -> Array:
    """Interpolated, and NaN further than `reach` seconds from any sample."""
    good = np.isfinite(values)
    sampled, values = sampled[good], values[good]
    if not len(sampled):
        return np.full(len(time), np.nan)
    after = np.searchsorted(sampled, time).clip(max=len(sampled) - 1)
    distance = np.minimum(abs(sampled[after] - time), abs(time - sampled[(after - 1).clip(0)]))
    return np.where(distance <= reach, np.interp(time, sampled, values), np.nan)


def deviations(estimates: Array, temperatures: Array) -> Array:
    """Rows of time, core error, surface error and core std, from rows of the two streams."""
    estimates = np.asarray(estimates, float)
    time, sampled = estimates[:, 0], temperatures[:, 0]
    errors = [estimates[:, c] - at_times(time, sampled, temperatures[:, c]) for c in (1, 2)]
    return np.column_stack([time, *errors, estimates[:, 4]])


def summarise(rows: Array, start: float = -math.inf, end: float = math.inf) -> dict[str, float]:
    """Of `deviations` within the window. A figure that has no thermocouple is left out."""
    rows = rows[(rows[:, 0] >= start) & (rows[:, 0] <= end)]
    figures = {}
    for column, name in ((1, "core"), (2, "surface")):
        if len(known := rows[np.isfinite(rows[:, column])]):
            figures[f"{name}_rmse_K"] = float(np.sqrt(np.mean(known[:, column] ** 2)))
            figures[f"{name}_max_error_K"] = float(np.abs(known[:, column]).max())
            if name == "core":
                figures["core_in_band"] = float(np.mean(np.abs(known[:, 1]) <= BAND * known[:, 3]))
    return figures
