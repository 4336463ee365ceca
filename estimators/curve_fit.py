"""Fits one feature at one frequency: a curve of temperature, and a shift for each state of charge.

With x the temperature above the middle of the range, the calibration's parabola is written as

    feature = level + slope x (1 + r x) / (1 + p x (1 + r x)).

Its sensitivity then decays by 2 (p - r) per kelvin, and the curve is closest to an exponential
where p is 0.79 of that decay. Priors on those two hold the curve where the data do not, so a narrow
range still extrapolates as a cell would.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from estimators.field import Array
from estimators.impedance import USUAL_DECAY, Table

_DECAY_STD = 0.012
"""1/K, of the decay about the usual one."""
_EXPONENTIAL = 0.79
_SHAPE_STD = 0.012
"""1/K, of p about that share of the decay."""
_SHIFT_STD = 5.0
"""K, of one state of charge against the others."""
_TILT_STD = 1.0
"""K by which that shift may differ between the middle and the ends of the range."""
_LEAST_SCATTER = 0.05
"""K. A few points that happen to lie on a curve do not make it better than this."""
_CURVE = 4
"""Parameters of the curve: level, slope, p and r. The shifts follow, and then the tilts."""


class Samples(NamedTuple):
    temperature: Array
    spread: Array
    """The variance of the temperature field."""
    value: Array
    level: np.ndarray
    """The index of each one's state of charge."""
    weight: Array
    """The share of an independent measurement that each is."""


@dataclass(frozen=True)
class CurveFit:
    """Inside, x runs from -1 to 1 over the range, and the feature is scaled likewise."""

    samples: Samples
    socs: Array
    vector: Array
    jacobian: Array
    residuals: Array
    """Both weighted, with a row for each sample and then for each prior."""

    @property
    def errors(self) -> Array:
        """Kelvin by which each sample reads too warm."""
        return _errors(self.samples, self.vector)

    def parabola(self) -> tuple[float, tuple[float, float, float]]:
        """The offset and the coefficients."""
        (centre, half), (middle, size) = _span(self.samples.temperature), _span(self.samples.value)
        level, slope, p, r = self.vector[:_CURVE].tolist()
        p, r = math.copysign(max(abs(p), 1e-4), p) / half, r / half
        scale = -slope * size / half / p
        a1, a2 = 1 - p * centre + p * r * centre**2, p - 2 * p * r * centre
        return scale - middle - level * size, (a1 / scale, a2 / scale, p * r / scale)

    def soc_shift(self) -> Table:
        if len(self.socs) < 2:
            return ()
        shifts, tilts = self.vector[_CURVE:].reshape(2, -1)
        return tuple(map(tuple, np.transpose([self.socs, shifts - tilts, shifts + tilts]).tolist()))

    def std(self, temperature: float) -> float:
        """K that the fit leaves unknown at this temperature, at the calibrated states of charge."""
        samples, levels = self.samples, np.arange(max(len(self.socs), 1))
        ones = np.ones(len(levels))
        probe = Samples(temperature * ones, 0 * ones, ones, levels, ones)
        value, slope = _predict(probe, self.vector, _span(samples.temperature))
        steps = self.vector + 1e-6 * np.eye(len(self.vector))
        moved = [_predict(probe, step, _span(samples.temperature))[0] for step in steps]
        rows = ((np.array(moved) - value) / 1e-6 / slope).T
        covariance = np.linalg.inv(self.jacobian.T @ self.jacobian)
        return math.sqrt(np.mean((rows @ covariance * rows).sum(axis=1)))

    def left_out(self, out: np.ndarray) -> Array:
        """The errors of the samples `out`, by a fit to the others: one Gauss-Newton step from here.

        A state of charge that is left with no samples takes its shift from its neighbours.
        """
        rows = np.append(~out, np.ones(len(self.residuals) - len(out), bool))
        vector = self.vector - np.linalg.lstsq(self.jacobian[rows], self.residuals[rows], None)[0]
        seen = np.unique(self.samples.level[~out])
        for shifts in vector[_CURVE:].reshape(2, -1) if len(self.socs) > 1 else ():
            shifts[:] = np.interp(self.socs, self.socs[seen], shifts[seen])
        return np.asarray(_errors(self.samples, vector)[out])


def fit_curve(samples: Samples, socs: Array) -> CurveFit:
    """It is repeated, since scatter and slope weigh the samples and come from the fit."""
    span, target = _span(samples.temperature), _scaled(samples.value)
    half, terms = span[1], 2 * len(socs) if len(socs) > 1 else 0
    # These bounds keep the parabola's vertex and its poles outside the range.
    lower = np.array([-np.inf, -np.inf, -0.6, -0.47, *[-np.inf] * terms])
    upper = np.array([np.inf, np.inf, 1.85, 0.47, *[np.inf] * terms])
    slope = np.polyfit(_scaled(samples.temperature), target, 1)[0]
    bend = min(USUAL_DECAY * half, 0.8)
    vector = np.array(
        [0.0, slope, _EXPONENTIAL * bend, (_EXPONENTIAL - 0.5) * bend, *[0.0] * terms]
    )
    stds = np.repeat([_SHIFT_STD, _TILT_STD], terms // 2)

    def residuals(vector: Array, scale: Array) -> Array:
        p, r = vector[2:_CURVE] / half
        decay = 2 * (p - r)
        shape = [(decay - USUAL_DECAY) / _DECAY_STD, (p - _EXPONENTIAL * decay) / _SHAPE_STD]
        misses = (target - _predict(samples, vector, span)[0]) * scale
        return np.concatenate([misses, shape, vector[_CURVE:] / stds])

    scatter = 0.3
    for _ in range(3):
        slopes = np.abs(_predict(samples, vector, span)[1])
        scale = np.sqrt(samples.weight) / scatter / np.maximum(slopes, 0.1 * np.median(slopes))
        fit = least_squares(residuals, vector, bounds=(lower, upper), args=(scale,), ftol=1e-5)
        vector, jacobian = fit.x, np.asarray(fit.jac)
        of_data = jacobian[: len(target)]
        used = np.trace(np.linalg.solve(jacobian.T @ jacobian, of_data.T @ of_data))
        freedom = max(samples.weight.sum() - used, 1.0)
        squares = np.sum(fit.fun[: len(target)] ** 2) * scatter**2
        scatter = math.hypot(math.sqrt(squares / freedom), _LEAST_SCATTER)
    return CurveFit(samples, socs, vector, jacobian, fit.fun)


def _predict(samples: Samples, vector: Array, span: tuple[float, float]) -> tuple[Array, Array]:
    """The scaled feature, and its slope per kelvin."""
    (centre, half), (level, slope, p, r) = span, vector[:_CURVE]
    x = (samples.temperature - centre) / half
    if len(vector) > _CURVE:
        shifts, tilts = vector[_CURVE:].reshape(2, -1)[:, samples.level]
        x = x + (shifts + tilts * x) / half
    bent = x + r * (x * x + samples.spread / half**2)
    below = np.maximum(1 + p * bent, 0.01)
    return level + slope * bent / below, slope * np.maximum(1 + 2 * r * x, 0.02) / below**2 / half


def _errors(samples: Samples, vector: Array) -> Array:
    value, slope = _predict(samples, vector, _span(samples.temperature))
    return (_scaled(samples.value) - value) / slope


def _span(values: Array) -> tuple[float, float]:
    """The middle, and half the range."""
    return float(values.max() + values.min()) / 2, float(values.max() - values.min()) / 2


def _scaled(values: Array) -> Array:
    middle, half = _span(values)
    return (values - middle) / half
