"""The calibration curve, 1 / (feature + offset) = a1 + a2 T + a3 T², made safe at any temperature.

Beyond the temperatures that it was fitted to, the parabola may turn back or meet a pole. There the
curve follows it only while it bends as a cell's impedance can, so every value has one temperature.
"""

from dataclasses import dataclass
from functools import cached_property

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

    temperatures: Array
    values: Array
    slopes: Array

    @classmethod
    def continued(
        cls, offset: float, coefficients: tuple[float, ...], valid: tuple[float, float]
    ) -> "Curve":
        low, high = valid
        inside = np.linspace(low, high, int((high - low) / _STEP) + 2)
        cold, hot = (
            _beyond(offset, coefficients, edge, end)
            for edge, end in ((low, min(_COLDEST, low - 1)), (high, max(_HOTTEST, high + 1)))
        )
        middle = np.array([inside, *parabola(offset, coefficients, inside)[:2]])
        return cls(*np.hstack([cold[:, ::-1], middle, hot]))

    def value(self, temperature: float) -> float:
        within = min(max(temperature, self.temperatures[0]), self.temperatures[-1])
        value = np.interp(within, self.temperatures, self.values)
        return float(value + self.slope(within) * (temperature - within))

    def slope(self, temperature: float) -> float:
        return float(np.interp(temperature, self.temperatures, self.slopes))

    def temperature(self, value: float) -> float:
        row = int(np.searchsorted(self._rising, value * self._sign))
        row = min(max(row, 1), len(self.values) - 1)
        (t0, t1), (v0, v1) = self.temperatures[row - 1 : row + 1], self.values[row - 1 : row + 1]
        return float(t0 + (t1 - t0) * (value - v0) / (v1 - v0))

    @property
    def _sign(self) -> float:
        return 1.0 if self.slopes[0] > 0 else -1.0

    @cached_property
    def _rising(self) -> Array:
        return self.values * self._sign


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
