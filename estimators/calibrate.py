"""Fits the impedance model to points of known temperature, and ranks frequencies."""

from dataclasses import dataclass, fields, replace
from typing import get_args

import numpy as np

from estimators.identify import Array, FitError, Record, rms, simulate
from estimators.impedance import FREQUENCY_TOLERANCE, Feature, ImpedanceModel
from estimators.thermal import ThermalModel

_FEWEST_TEMPERATURES = 4
_NARROWEST_SPAN = 5.0
_WORST_RESIDUAL = 2.0
_REAL_HANDICAP = 1.6
"""Re Z also follows contact resistance and recent current, which a calibration may not show."""


@dataclass(frozen=True)
class Points:
    """Impedance points with the mean and the variance of the temperature field they saw."""

    frequency: Array
    real: Array
    imag: Array
    mean: Array
    spread: Array
    soc: Array
    weight: Array

    def __getitem__(self, keep: np.ndarray) -> "Points":
        return Points(*[getattr(self, field.name)[keep] for field in fields(self)])

    def __add__(self, other: "Points") -> "Points":
        names = [field.name for field in fields(self)]
        return Points(*[np.append(getattr(self, name), getattr(other, name)) for name in names])


@dataclass(frozen=True)
class Calibration:
    model: ImpedanceModel
    temperature: Array
    value: Array
    residuals: Array
    """Kelvin, point by point."""
    residual: float
    sensitivity: float
    """Ohm per kelvin in the middle of the range."""
    soc_effect: float
    """Kelvin between the states of charge that differ most; NaN if there was only one."""
    outliers: int

    @property
    def score(self) -> float:
        return self.residual * (_REAL_HANDICAP if self.model.feature == "real" else 1.0)


def field_points(
    model: ThermalModel, h: float, record: Record, impedance: tuple[Array, Array, Array, Array]
) -> Points:
    """Pair (time, frequency, real, imag) of a dynamic run with the model's temperature field.

    Each point weighs as much as the time it stands for, so that bursts do not outvote the rest.
    """
    inside = (impedance[0] >= record.time[0]) & (impedance[0] <= record.time[-1])
    time, frequency, real, imag = (column[inside] for column in impedance)
    mean, gradient, _, surface = (
        np.interp(time, record.time, state) for state in simulate(model, h, record)
    )
    spread = np.array(
        [model.spread(d, g)[0] for d, g in zip(mean - surface, gradient, strict=True)]
    )
    weight = np.ones(len(time))
    for same in _by_frequency(frequency):
        weight[same] = np.clip(np.diff(time[same], prepend=-np.inf), 1.0, 20.0) / 20
    return Points(frequency, real, imag, mean, spread, np.full(len(time), np.nan), weight)


def rank(points: Points, frequency: float | None = None) -> list[Calibration]:
    """One calibration for each frequency that gives one, best first.

    The score is the residual in kelvin, which is noise, misfit and the effect of state of charge,
    each divided by the sensitivity. Points under 10 Hz are too slow for a rest, and rank last.
    """
    points = points[np.isfinite(points.frequency + points.real + points.imag + points.mean)]
    if not len(points.mean):
        raise FitError("too few points: no impedance point has a known, steady cell temperature")
    groups = [points[same] for same in _by_frequency(points.frequency)]
    if frequency is not None:
        found = ", ".join(f"{group.frequency[0]:.4g}" for group in groups)
        groups = [g for g in groups if abs(g.frequency[0] / frequency - 1) <= FREQUENCY_TOLERANCE]
        if not groups:
            raise FitError(f"there are no points at {frequency:g} Hz, only at {found} Hz")
    fits, refusals = [], []
    for group in sorted(groups, key=lambda g: -len(g.mean)):
        options = []
        for feature in get_args(Feature):
            try:
                options.append(_fit(group, feature))
            except FitError as refusal:
                refusals.append(f"{refusal} (at {group.frequency[0]:.4g} Hz)")
        if options:
            fits.append(min(options, key=lambda fit: fit.score))
    if not fits:
        raise FitError("; ".join(dict.fromkeys(refusals[:2])))
    return sorted(fits, key=lambda fit: (fit.model.frequency < 10, fit.score))


def _by_frequency(frequency: Array) -> list[np.ndarray]:
    groups, left = [], frequency > 0
    while left.any():
        same = left & (frequency <= frequency[left].min() * (1 + FREQUENCY_TOLERANCE))
        groups.append(same)
        left &= ~same
    return groups


def _fit(points: Points, feature: Feature) -> Calibration:
    """Fit, drop the rare points that lie far from the curve, and fit again."""
    first = _fit_once(points, feature)
    distance = np.abs(first.residuals - np.median(first.residuals))
    keep = distance <= max(10 * float(np.median(distance)), 1.0)
    fit = first
    if not keep.all() and keep.mean() >= 0.9:
        fit = replace(_fit_once(points[keep], feature), outliers=int((~keep).sum()))
    if not fit.residual < _WORST_RESIDUAL or _reverses(fit):
        raise _not_monotonic(feature)
    return fit


def _fit_once(points: Points, feature: Feature) -> Calibration:
    """Search the offset; for each one the coefficients are a linear least-squares problem."""
    temperature = points.mean
    low, high = float(temperature.min()), float(temperature.max())
    levels = _levels(temperature)
    if levels.max() + 1 < _FEWEST_TEMPERATURES or high - low < _NARROWEST_SPAN:
        raise FitError(
            f"too few points: {levels.max() + 1} distinct temperatures over {high - low:.1f} K, "
            f"where {_FEWEST_TEMPERATURES} over {_NARROWEST_SPAN:g} K are needed"
        )
    value = points.real if feature == "real" else -points.imag
    span = float(np.ptp(value))
    if span == 0:
        raise _not_monotonic(feature)
    basis = np.column_stack([np.ones_like(value), temperature, temperature**2 + points.spread])
    frequency = float(f"{np.median(points.frequency):.5g}")
    candidates = []
    for distance in np.geomspace(0.02, 100, 75):
        for offset in (distance * span - value.min(), -distance * span - value.max()):
            scale = (value + offset) ** 2 * np.sqrt(points.weight)
            a = np.linalg.lstsq(basis * scale[:, None], scale / (value + offset), rcond=None)[0]
            fitted = basis @ a
            slopes = a[1] + 2 * a[2] * np.array([low - 2, high + 2, high + 40])
            if slopes[0] * slopes[1] <= 0 or fitted.min() * fitted.max() <= 0:
                continue
            errors = value + offset - 1 / fitted
            kelvin = -errors * fitted**2 / (a[1] + 2 * a[2] * temperature)
            # The data hardly fix the offset. Among equals, take a curve that goes on rising above
            # the range, with its asymptote about one span beyond the data.
            doubt = 1 + 0.02 * abs(np.log(distance)) + (0.5 if slopes[1] * slopes[2] <= 0 else 0)
            size = _weighted_rms(errors, points.weight)
            candidates.append(((size + 1e-4 * span) * doubt, offset, a, size, kelvin))
    if not candidates:
        raise _not_monotonic(feature)
    _, offset, a, size, kelvin = min(candidates, key=lambda candidate: candidate[0])
    freedom = float(np.sqrt(len(value) / max(len(value) - 4, 1)))
    coefficients = (float(a[0]), float(a[1]), float(a[2]))
    model = ImpedanceModel(
        frequency, feature, float(offset), coefficients, (low, high), size * freedom
    )
    soc = np.round(points.soc, 2)
    by_soc = [kelvin[soc == level].mean() for level in np.unique(soc[np.isfinite(soc)])]
    return Calibration(
        model,
        temperature,
        value,
        kelvin,
        _weighted_rms(kelvin, points.weight) * freedom,
        model.predict((low + high) / 2)[1],
        float(np.ptp(by_soc)) if len(by_soc) > 1 else float("nan"),
        0,
    )


def _levels(temperature: Array) -> np.ndarray:
    """Number the temperatures so that those within a kelvin of each other share a number."""
    edges: list[float] = []
    for value in np.sort(temperature):
        if not edges or value >= edges[-1] + 1.0:
            edges.append(float(value))
    return np.searchsorted(edges, temperature, side="right") - 1


def _reverses(fit: Calibration) -> bool:
    """Whether the data turn back, by more than their scatter, between two temperatures."""
    levels = _levels(fit.temperature)
    groups = [levels == level for level in np.unique(levels)]
    means = np.array([fit.value[group].mean() for group in groups]) * np.sign(fit.sensitivity)
    scatter = rms(np.concatenate([fit.value[g] - fit.value[g].mean() for g in groups]))
    retreat = float((np.maximum.accumulate(means) - means).max())
    return retreat > max(2 * scatter, 0.01 * float(np.ptp(means)))


def _weighted_rms(values: Array, weight: Array) -> float:
    return float(np.sqrt(np.average(values**2, weights=weight)))


def _not_monotonic(feature: Feature) -> FitError:
    name = "Re Z" if feature == "real" else "-Im Z"
    return FitError(f"{name} is not a monotonic curve of temperature within {_WORST_RESIDUAL:g} K")
