"""Fits one feature at one frequency: a curve of temperature, and a shift for each state of charge.

The curve is a `DecayCurve`. Priors on its rate of decay hold it where the data do not, so a narrow
range still extrapolates as a cell would, while a wide one is free to bend as it was measured.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from estimators.curve import DecayCurve, Parabola
from estimators.field import Array
from estimators.impedance import USUAL_CURVATURE, USUAL_DECAY, Table

_DECAY = np.array([USUAL_DECAY, 0.0, 0.0])
_DECAY_STD = np.array([0.012, 8e-4, 2e-5])
"""The prior on the rate of decay and its change with temperature: 1/K, 1/K² and 1/K³."""
_SHIFT_STD = 5.0
"""K, of one state of charge against the others."""
_TILT_STD = 1.0
"""K by which that shift may differ between the middle and the ends of the range."""
_LEAST_SCATTER = 0.05
"""K. A few points that happen to lie on a curve do not make it better than this."""
_CURVE = 5
"""Parameters of the curve: value, slope and the three of the decay, in prior standard deviations.
The shifts follow, and then the tilts."""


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
    """Inside, the feature is scaled to run from -1 to 1."""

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

    @property
    def curve(self) -> DecayCurve:
        middle, size = _span(self.samples.value)
        scaled = _curve(self.vector, _span(self.samples.temperature))
        return scaled._replace(value=middle + size * scaled.value, slope=size * scaled.slope)

    def parabola(self) -> Parabola:
        """The nearest to the curve, for the paper's filters.

        It is fitted as level + slope b / (1 + p b), where b = x (1 + r x) and x runs from -1 to 1.
        """
        (centre, half), curve = _span(self.samples.temperature), self.curve
        x = np.linspace(-1, 1, 21)
        size = curve.slope * half
        values, slopes = (
            (curve.values(centre + half * x) - curve.value) / size,
            curve.slopes(centre + half * x),
        )

        def misses(vector: Array) -> Array:
            level, slope, p, r = vector
            bent = x * (1 + r * x)
            return np.asarray(
                (level + slope * bent / (1 + p * bent) - values) * curve.slope / slopes
            )

        bend = min(max(curve.decay[0] * half, -0.5), 0.8)
        # These bounds keep the parabola's vertex and its poles outside the range.
        bounds = ([-np.inf, 0.0, -0.6, -0.47], [np.inf, np.inf, 1.85, 0.47])
        fit = least_squares(misses, [0, 1, 0.8 * bend, 0.3 * bend], bounds=bounds, ftol=1e-4)
        level, slope, p, r = fit.x.tolist()
        p, r = math.copysign(max(abs(p), 1e-4), p) / half, r / half
        scale = -slope * curve.slope / p
        a1, a2 = 1 - p * centre + p * r * centre**2, p - 2 * p * r * centre
        return Parabola(scale - curve.value - level * size, (a1 / scale, a2 / scale, p * r / scale))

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
    levels = len(socs) if len(socs) > 1 else 0
    vector = np.zeros(_CURVE + 2 * levels)
    vector[1] = np.polyfit(_scaled(samples.temperature), target, 1)[0]
    stds = np.repeat([1.0, _SHIFT_STD, _TILT_STD], [len(_DECAY), levels, levels])

    def residuals(vector: Array, scale: Array) -> Array:
        misses = (target - _predict(samples, vector, span)[0]) * scale
        return np.concatenate([misses, vector[2:] / stds])

    scatter = 0.3
    for _ in range(3):
        slopes = np.abs(_predict(samples, vector, span)[1])
        scale = np.sqrt(samples.weight) / scatter / np.maximum(slopes, 0.1 * np.median(slopes))
        fit = least_squares(residuals, vector, method="lm", args=(scale,), ftol=1e-5, x_scale=1.0)
        vector, jacobian = fit.x, np.asarray(fit.jac)
        of_data = jacobian[: len(target)]
        used = np.trace(np.linalg.solve(jacobian.T @ jacobian, of_data.T @ of_data))
        freedom = max(samples.weight.sum() - used, 1.0)
        squares = np.sum(fit.fun[: len(target)] ** 2) * scatter**2
        scatter = math.hypot(math.sqrt(squares / freedom), _LEAST_SCATTER)
    return CurveFit(samples, socs, vector, jacobian, fit.fun)


def _curve(vector: Array, span: tuple[float, float]) -> DecayCurve:
    centre, half = span
    decay = _DECAY + _DECAY_STD * vector[2:_CURVE].clip(-12, 12)
    return DecayCurve(centre, float(vector[0]), float(vector[1]) / half, tuple(decay.tolist()))


def _predict(samples: Samples, vector: Array, span: tuple[float, float]) -> tuple[Array, Array]:
    """The scaled feature, and its slope per kelvin."""
    (centre, half), curve = span, _curve(vector, span)
    at = samples.temperature + USUAL_CURVATURE * samples.spread
    if len(vector) > _CURVE:
        shifts, tilts = vector[_CURVE:].reshape(2, -1)[:, samples.level]
        at = (at + shifts + tilts * (at - centre) / half).clip(centre - 2 * half, centre + 2 * half)
    return curve.values(at), curve.slopes(at)


def _errors(samples: Samples, vector: Array) -> Array:
    value, slope = _predict(samples, vector, _span(samples.temperature))
    return (_scaled(samples.value) - value) / slope


def _span(values: Array) -> tuple[float, float]:
    """The middle, and half the range."""
    return float(values.max() + values.min()) / 2, float(values.max() - values.min()) / 2


def _scaled(values: Array) -> Array:
    middle, half = _span(values)
    return (values - middle) / half
