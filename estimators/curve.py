"""A feature of the impedance against temperature, strictly monotonic at any temperature.

A cell's sensitivity, the slope of that curve, decays with temperature at a rate that changes only
slowly. `DecayCurve` says just that, and is what `calibrate` fits. The parabola of Richardson and
Howey, 1 / (feature + offset) = a1 + a2 T + a3 T², is the other form. It may turn back or meet a
pole beyond its range, so there it is followed only while it bends as a cell's impedance can.
"""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_STEP = 0.2
"""K between the rows of the table. Interpolation is then right to 0.001 K."""
_COLDEST = -100.0
"""°C, colder than any chamber."""
_HOTTEST = 300.0
"""°C, hotter than any cell survives."""
_FASTEST_DECAY = 0.12
"""1/K. Beyond the range, the sensitivity is not taken to fall faster than this."""
_SENSITIVITY_RATIO = 50.0
"""The sensitivity stays within this factor of that at the edge of the calibrated range."""


class DecayCurve(NamedTuple):
    """At x kelvin above `temperature`, the slope decays by d0 + d1 x + d2 x² per kelvin."""

    temperature: float
    value: float
    slope: float
    decay: tuple[float, ...]

    def rates(self, at: Array) -> Array:
        return np.asarray(np.polyval(self.decay[::-1], at - self.temperature))

    def slopes(self, at: Array) -> Array:
        (d0, d1, d2), x = self.decay, at - self.temperature
        return self.slope * np.exp(-x * (d0 + x * (d1 / 2 + x * d2 / 3)))

    def values(self, at: Array) -> Array:
        """The slope's integral, by Gauss's rule."""
        x = at - self.temperature
        mean_slopes = self.slopes(self.temperature + np.outer(x, _NODES)) @ _WEIGHTS
        return np.asarray(self.value + x * mean_slopes)


_NODES, _WEIGHTS = np.array(np.polynomial.legendre.leggauss(8)) / 2 + [[0.5], [0.0]]


class Parabola(NamedTuple):
    offset: float
    coefficients: tuple[float, float, float]

    def rates(self, at: Array) -> Array:
        """Past its vertex the parabola says nothing, and the curve goes straight on."""
        level, rise = self._terms(at)
        with np.errstate(divide="ignore", invalid="ignore"):
            rates = np.nan_to_num(2 * rise / level - 2 * self.coefficients[2] / rise)
        return np.where(np.logical_or.accumulate(rise * rise[0] <= 0), 0.0, rates)

    def slopes(self, at: Array) -> Array:
        level, rise = self._terms(at)
        return -rise / level**2

    def values(self, at: Array) -> Array:
        return 1 / self._terms(at)[0] - self.offset

    def _terms(self, at: Array) -> tuple[Array, Array]:
        a1, a2, a3 = self.coefficients
        return a1 + (a2 + a3 * at) * at, a2 + 2 * a3 * at


@dataclass(frozen=True)
class Curve:
    """Either form as a table, straight past its ends."""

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
def continued(form: DecayCurve | Parabola, valid: tuple[float, float]) -> Curve:
    low, high = valid
    inside = np.linspace(low, high, int((high - low) / _STEP) + 2)
    cold, hot = (
        _beyond(form, low, min(_COLDEST, low - 1)),
        _beyond(form, high, max(_HOTTEST, high + 1)),
    )
    middle = np.array([inside, form.values(inside), form.slopes(inside)])
    return Curve(*np.hstack([cold[:, ::-1], middle, hot]).tolist())


def _along(xs: list[float], ys: list[float], x: float) -> float:
    row = bisect_left(xs, x, 1, len(xs) - 1)
    return ys[row - 1] + (ys[row] - ys[row - 1]) * (x - xs[row - 1]) / (xs[row] - xs[row - 1])


def _beyond(form: DecayCurve | Parabola, edge: float, end: float) -> Array:
    """Rows of temperature, value and slope from just past `edge` outwards to `end`."""
    step = np.copysign(_STEP, end - edge)
    at = np.arange(edge, end, step)
    # A polynomial is not to be trusted past its data, so that form keeps the rate at its edge.
    where = at[:-1] + step / 2 if isinstance(form, Parabola) else np.full(len(at) - 1, edge)
    rates = form.rates(where).clip(0.0, _FASTEST_DECAY)
    factor = np.exp(-np.cumsum(np.append(0.0, rates)) * step)
    slopes = form.slopes(at[:1]) * factor.clip(1 / _SENSITIVITY_RATIO, _SENSITIVITY_RATIO)
    values = form.values(at[:1]) + np.cumsum(slopes[1:] + slopes[:-1]) * step / 2
    return np.array([at[1:], values, slopes[1:]])
