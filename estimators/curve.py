"""The calibration curve, 1 / (feature + offset) = a1 + a2 T + a3 T², made safe at any temperature.

Beyond the temperatures that it was fitted to, the parabola may turn back or meet a pole. There the
curve follows it only while it bends as a cell's impedance can, so every value has one temperature.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_STEP = 0.2
"""K between the rows of the table. Interpolation is then right to 0.001 K."""
_COLDEST = -100.0
"""°C, colder than any chamber."""
_HOTTEST = 300.0
"""°C, hotter than any cell survives."""
_FASTEST_DECAY = 0.07
"""1/K. No measured cell's sensitivity falls faster with temperature."""
_SENSITIVITY_RATIO = 50.0
"""The sensitivity stays within this factor of that at the edge of the calibrated range."""


def parabola(offset: float, coefficients: tuple[float, ...], at: Array) -> tuple[Array, ...]:
    """The feature, its slope, and the rate in 1/K at which that slope decays with temperature."""
    a1, a2, a3 = coefficients
    level, rise = a1 + (a2 + a3 * at) * at, a2 + 2 * a3 * at
    with np.errstate(divide="ignore", invalid="ignore"):
        return 1 / level - offset, -rise / level**2, 2 * rise / level - 2 * a3 / rise


@dataclass(frozen=True)
class Curve:
    """A strictly monotonic table of the feature against temperature, straight past its ends."""

    temperatures: list[float]
    values: list[float]
    slopes: list[float]

    def value(self, temperature: float) -> float:
        return _along(self.temperatures, self.values, temperature)

    def slope(self, temperature: float) -> float:
        within = min(max(temperature, self.temperatures[0]), self.temperatures[-1])
        return _along(self.temperatures, self.slopes, within)

    def temperature(self, value: float) -> float:
        return _along(*self._inverse, value)

    @cached_property
    def _inverse(self) -> tuple[list[float], list[float]]:
        order = 1 if self.slopes[0] > 0 else -1
        return self.values[::order], self.temperatures[::order]


@lru_cache(maxsize=16)
def continued(offset: float, coefficients: tuple[float, ...], valid: tuple[float, float]) -> Curve:
    low, high = valid
    inside = np.linspace(low, high, int((high - low) / _STEP) + 2)
    cold, hot = (
        _beyond(offset, coefficients, edge, end)
        for edge, end in ((low, min(_COLDEST, low - 1)), (high, max(_HOTTEST, high + 1)))
    )
    middle = np.array([inside, *parabola(offset, coefficients, inside)[:2]])
    return Curve(*np.hstack([cold[:, ::-1], middle, hot]).tolist())


def _along(xs: list[float], ys: list[float], x: float) -> float:
    row = bisect_left(xs, x, 1, len(xs) - 1)
    return ys[row - 1] + (ys[row] - ys[row - 1]) * (x - xs[row - 1]) / (xs[row] - xs[row - 1])


def _beyond(offset: float, coefficients: tuple[float, ...], edge: float, end: float) -> Array:
    """Rows of temperature, value and slope from just past `edge` outwards to `end`."""
    step = np.copysign(_STEP, end - edge)
    at = np.arange(edge, end, step)
    value, slope, _ = parabola(offset, coefficients, at[:1])
    _, slopes, decay = parabola(offset, coefficients, at[:-1] + step / 2)
    decay = np.clip(np.nan_to_num(decay), 0.0, _FASTEST_DECAY)
    # Past its vertex the parabola says nothing, and the curve goes straight on.
    decay[np.logical_or.accumulate(slopes * slope <= 0)] = 0.0
    factor = np.exp(-np.cumsum(np.append(0.0, decay)) * step)
    slopes = slope * np.clip(factor, 1 / _SENSITIVITY_RATIO, _SENSITIVITY_RATIO)
    return np.array([at[1:], value + np.cumsum(slopes[1:] + slopes[:-1]) * step / 2, slopes[1:]])
