"""Makes a calibration of points whose temperature is known, and chooses frequency and feature."""

import math
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import get_args

import numpy as np

from estimators.curve_fit import CurveFit, Samples, fit_curve
from estimators.field import Array
from estimators.identify import FitError
from estimators.impedance import (
    FREQUENCY_TOLERANCE,
    LABELS,
    SOC_EFFECT,
    Feature,
    ImpedanceModel,
    Pairs,
    lead_effect,
)
from estimators.record import rms

_FEWEST_TEMPERATURES = 4
"""Distinct ones, for a curve and a check on it."""
_NARROWEST_SPAN = 5.0
"""K."""
_WORST_RESIDUAL = 2.0
"""K."""
_SAME_TEMPERATURE = 1.0
"""K within which points count as taken at one temperature."""
_SAME_SOC = 0.03
"""The same for the state of charge."""
_SHARED_SECONDS = 200.0
"""Of a dynamic run, over which the thermal model's error stays the same."""
_MOST_FOLDS = 8
"""Temperatures are left out in no more groups than this."""
_MOVED_RESISTANCE = 200e-6
"""Ohm by which a contact differs once the leads have been moved."""
_MOVED_INDUCTANCE = 20e-9
"""Henry by which the leads' loop does."""
_AGEING = 0.02
"""The share by which a feature grows between one calibration and the next."""
_LOAD_EFFECT = 0.3
"""K by which recent current may move a point at 100 Hz. It grows as the frequency falls."""
_HOTTER = 10.0
"""K above the range at which noise is judged. A curve that flattens is blind where it matters."""
_SLOWEST = 10.0
"""Hz. A slower point does not fit into a short rest."""
_REFERENCE_RATIO = 5.0
"""A reference frequency is at least this many times the calibrated one."""
_USUAL_ROUGHNESS = 2.0
"""K per square root of state of charge, by which the shift wanders between calibrated ones."""


@dataclass(frozen=True)
class Points:
    """Impedance points with the mean and the variance of the temperature field they saw."""

    frequency: Array
    real: Array
    imag: Array
    mean: Array
    spread: Array
    soc: Array
    """NaN where it is not known."""
    duration: Array
    """Seconds of a dynamic run that the point stands for; NaN for a point at equilibrium."""

    def __getitem__(self, keep: np.ndarray) -> "Points":
        return Points(*[getattr(self, field.name)[keep] for field in fields(self)])

    def __add__(self, other: "Points") -> "Points":
        names = [field.name for field in fields(self)]
        return Points(*[np.append(getattr(self, name), getattr(other, name)) for name in names])

    def feature(self, feature: Feature) -> Array:
        return self.real if feature == "real" else -self.imag


@dataclass(frozen=True)
class Calibration:
    """Errors are in kelvin. One that could not be found is NaN."""

    model: ImpedanceModel
    temperature: Array
    soc: Array
    value: Array
    residuals: Array
    residual: float
    """Of the points that were fitted, which flatters."""
    between_temperatures: float
    """Of points at a temperature that was left out of the fit."""
    between_socs: float
    """Of points at a state of charge that was left out."""
    moved_leads: float
    """What a usual change of the leads would do."""
    ageing: float
    """What a little ageing would do. It tells against Re Z, of which little follows temperature."""
    sensitivity: float
    """Ohm per kelvin in the middle of the range."""
    soc_effect: float
    """Between the states of charge that differ most, before the calibration corrects it."""
    outliers: int = 0

    @property
    def left_out(self) -> float:
        return float(np.nanmax([self.residual, self.between_temperatures, self.between_socs]))

    @property
    def score(self) -> float:
        """The error to expect in use. The residual alone would favour what the leads dominate."""
        under_load = _LOAD_EFFECT * math.sqrt(100 / self.model.frequency)
        when_hot = self.model.noise_kelvin(self.model.span[1] + _HOTTER)
        return math.hypot(self.left_out, self.moved_leads, self.ageing, under_load, when_hot)


def rank(points: Points, frequency: float | None = None) -> list[Calibration]:
    """One calibration for each frequency that gives one, best first."""
    points = points[np.isfinite(points.frequency + points.real + points.imag + points.mean)]
    if not len(points.mean):
        raise FitError("too few points: no impedance point has a known, steady cell temperature")
    every = groups = [points[same] for same in by_frequency(points.frequency)]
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
            fits.append(_with_reference(min(options, key=lambda fit: fit.score), every))
    if not fits:
        raise FitError("; ".join(dict.fromkeys(refusals[:2])))
    return sorted(fits, key=lambda fit: (fit.model.frequency < _SLOWEST, fit.score))


def by_frequency(frequency: Array) -> list[np.ndarray]:
    """A mask for each frequency, in ascending order."""
    groups, left = [], frequency > 0
    while left.any():
        same = left & (frequency <= frequency[left].min() * (1 + FREQUENCY_TOLERANCE))
        groups.append(same)
        left &= ~same
    return groups


def _fit(points: Points, feature: Feature) -> Calibration:
    """Fit, drop the rare points that lie far from the curve, and fit again."""
    fit = _fit_once(points, feature)
    distance = np.abs(fit.residuals - np.median(fit.residuals))
    keep = distance <= max(10 * float(np.median(distance)), 1.0)
    if not keep.all() and keep.mean() >= 0.9:
        fit = replace(_fit_once(points[keep], feature), outliers=int((~keep).sum()))
    if not fit.residual < _WORST_RESIDUAL:
        raise _not_monotonic(feature)
    return fit


def _fit_once(points: Points, feature: Feature) -> Calibration:
    temperature, value = points.mean, points.feature(feature)
    low, high = float(temperature.min()), float(temperature.max())
    steps = _levels(temperature, _SAME_TEMPERATURE)
    if steps.max() + 1 < _FEWEST_TEMPERATURES or high - low < _NARROWEST_SPAN:
        raise FitError(
            f"too few points: {steps.max() + 1} distinct temperatures over {high - low:.1f} K, "
            f"where {_FEWEST_TEMPERATURES} over {_NARROWEST_SPAN:g} K are needed"
        )
    if np.ptp(value) == 0 or abs(np.corrcoef(temperature, value)[0, 1]) < 0.3:
        raise _not_monotonic(feature)
    level, socs = _soc_levels(points)
    visit = np.unique(steps * (level.max() + 1) + level, return_inverse=True)[1]
    weight = _weights(points, visit)
    try:
        fit = fit_curve(Samples(temperature, points.spread, value, level, weight), socs)
    except np.linalg.LinAlgError:
        raise _not_monotonic(feature) from None
    errors = fit.errors

    folds = steps * min(_MOST_FOLDS / (steps.max() + 1), 1.0) // 1
    by_temperature, by_soc = _left_out(fit, folds, inner=True), _left_out(fit, level, inner=False)
    misfit = _rms_of_means(
        np.where(np.isnan(by_temperature), errors, by_temperature), visit, weight
    )
    frequency = float(f"{np.median(points.frequency):.5g}")
    model = ImpedanceModel(
        frequency,
        feature,
        *fit.parabola(),
        curve=fit.curve,
        valid_range=(low, high),
        equilibrium=bool(np.isnan(points.duration).all()),
        curve_std=tuple(
            (at, math.hypot(fit.std(at), misfit)) for at in np.linspace(low, high, 5).tolist()
        ),
        soc_shift=fit.soc_shift(),
        soc_std=_soc_std(points.soc, socs, [rms(by_soc[level == i]) for i in range(len(socs))]),
    )
    if not model.monotonic:
        raise _not_monotonic(feature)
    sensitivity = model.sensitivity((low + high) / 2)
    slopes = np.array([model.sensitivity(at) for at in temperature.tolist()])
    leads = lead_effect(feature, frequency, _MOVED_RESISTANCE, _MOVED_INDUCTANCE)
    shifts = [(cold + warm) / 2 for _, cold, warm in model.soc_shift]
    return Calibration(
        model=replace(model, noise=_noise(errors * slopes, visit, weight, model.equilibrium)),
        temperature=temperature,
        soc=points.soc,
        value=value,
        residuals=errors,
        residual=_weighted_rms(errors, weight),
        between_temperatures=_weighted_rms(by_temperature, weight),
        between_socs=_weighted_rms(by_soc, weight),
        moved_leads=leads * rms(1 / slopes),
        ageing=_AGEING * rms(value / slopes),
        sensitivity=sensitivity,
        soc_effect=float(np.ptp(shifts)) if shifts else math.nan,
    )


def _levels(values: Array, width: float) -> np.ndarray:
    """Number the values so that those within `width` of each other share a number."""
    edges: list[float] = []
    for value in np.sort(values):
        if not edges or value >= edges[-1] + width:
            edges.append(float(value))
    return np.searchsorted(edges, values, side="right") - 1


def _soc_levels(points: Points) -> tuple[np.ndarray, Array]:
    """Each point's index into the distinct states of charge, and those. Unknown, there are none.

    In a dynamic run temperature and charge move together, so all its points count as one level.
    """
    known = np.isfinite(points.soc)
    if not known.any():
        return np.zeros(len(known), int), np.empty(0)
    soc = np.where(known, points.soc, np.median(points.soc[known]))
    if (dynamic := np.isfinite(points.duration)).any():
        soc[dynamic] = np.median(soc[dynamic])
    level = _levels(soc := soc.clip(0, 1), _SAME_SOC)
    return level, np.bincount(level, soc) / np.bincount(level)


def _weights(points: Points, visit: np.ndarray) -> Array:
    """The repeats of one visit share their error, and so do a few minutes of a dynamic run."""
    return np.where(
        np.isnan(points.duration), 1 / np.bincount(visit)[visit], points.duration / _SHARED_SECONDS
    )


def _left_out(fit: CurveFit, groups: np.ndarray, inner: bool) -> Array:
    """Each point's error when its group is left out. `inner` spares the first and the last."""
    errors, names = np.full(len(groups), np.nan), np.unique(groups)
    for name in names[1:-1] if inner else names if len(names) > 1 else ():
        errors[groups == name] = fit.left_out(groups == name)
    return errors


def _noise(errors: Array, visit: np.ndarray, weight: Array, equilibrium: bool) -> float:
    """Ohm, from one point to the next: among the repeats of a visit, where there are any."""
    repeats = len(errors) - visit.max() - 1
    if equilibrium and repeats >= 4:
        means = np.bincount(visit, errors) / np.bincount(visit)
        return math.sqrt(np.sum((errors - means[visit]) ** 2) / repeats)
    return _weighted_rms(errors, weight) * math.sqrt(len(errors) / max(len(errors) - 4, 1))


def _soc_std(soc: Array, socs: Array, left_out: list[float]) -> Pairs:
    """None at a calibrated state of charge. Between them it is a random walk's, and then grows."""
    if not len(socs):
        return ()
    roughness = [_USUAL_ROUGHNESS**2]
    for (before, after), error in zip(pairwise(np.diff(socs)), left_out[1:-1], strict=True):
        roughness.append(error**2 * (before + after) / (before * after))
    rate = float(np.mean(roughness))
    low, high = socs[[0, -1]] if len(socs) > 1 else np.nanpercentile(soc, [5, 95]).clip(0, 1)
    stds = dict.fromkeys([low, *socs, high], 0.0)
    stds |= {(a + b) / 2: math.sqrt(rate * (b - a) / 4) for a, b in pairwise(socs)}
    for edge, end in ((low, 0.0), (high, 1.0)):
        for at in ((3 * edge + end) / 4, end) if abs(end - edge) > _SAME_SOC else ():
            wander = rate * abs(at - edge) if len(socs) > 1 else 0.0
            stds[at] = math.sqrt(wander + (SOC_EFFECT * (at - edge)) ** 2)
    return tuple(sorted({round(float(at), 3): std for at, std in stds.items()}.items()))


def _with_reference(fit: Calibration, groups: list[Points]) -> Calibration:
    """Add the highest frequency, by which a zeroing can tell moved leads from an aged cell."""
    model, everywhere = fit.model, _levels(fit.temperature, _SAME_TEMPERATURE).max()
    for group in reversed(groups):
        steps = _levels(group.mean, _SAME_TEMPERATURE)
        frequency = float(f"{np.median(group.frequency):.5g}")
        if model.equilibrium and frequency >= _REFERENCE_RATIO * model.frequency:
            if steps.max() < everywhere:
                continue
            columns = (group.mean, group.feature(model.feature))
            rows = [[np.median(c[steps == step]) for c in columns] for step in np.unique(steps)]
            reference = tuple((float(at), float(ohm)) for at, ohm in rows)
            model = replace(model, reference_frequency=frequency, reference=reference)
            break
    return replace(fit, model=model)


def _rms_of_means(errors: Array, visit: np.ndarray, weight: Array) -> float:
    totals = np.bincount(visit, weight).astype(float)
    return _weighted_rms(np.bincount(visit, errors * weight) / totals, totals)


def _weighted_rms(values: Array, weight: Array) -> float:
    known = np.isfinite(values)
    return (
        math.sqrt(np.average(values[known] ** 2, weights=weight[known]))
        if known.any()
        else math.nan
    )


def _not_monotonic(feature: Feature) -> FitError:
    name = LABELS[feature].replace("−", "-")
    return FitError(f"{name} is not a monotonic curve of temperature within {_WORST_RESIDUAL:g} K")
