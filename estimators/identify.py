"""Fits conductivity, specific heat and h to thermocouple records."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares

from estimators.estimate import BAND, KELVIN
from estimators.thermal import ThermalModel

Array = NDArray[np.float64]

PARAMETERS = ("conductivity", "specific_heat", "convection")
_LOWER, _UPPER = np.log([0.02, 200.0, 0.5]), np.log([50.0, 5000.0, 5000.0])
_SEPARATED = 0.25
"""A parameter counts as determined when its 95 % interval is within this fraction."""


class FitError(ValueError):
    """The data cannot give the fit that was asked for."""


@dataclass(frozen=True)
class Record:
    """An unbroken stretch of a run at one sample a second. Missing thermocouples are NaN."""

    time: Array
    heat: Array
    entropic: Array
    ambient: Array
    core: Array
    surface: Array


@dataclass(frozen=True)
class ThermalFit:
    model: ThermalModel
    h: float
    intervals: dict[str, tuple[float, float]]
    """95 % confidence intervals by parameter name."""
    core_rmse: float
    surface_rmse: float
    gradient_rmse: float
    """Residual of core minus surface, which is what impedance cannot correct."""
    warnings: tuple[str, ...]


def simulate(model: ThermalModel, h: float, record: Record) -> tuple[Array, Array, Array, Array]:
    """Open-loop mean, gradient, core and surface, from the first thermocouple readings."""
    a00, a01, a10, a11, b0, b1 = model.transition(h)[0]
    first = [v[np.isfinite(v)][:3].mean() for v in (record.core, record.surface) if _any(v)]
    mean, gradient = float(np.mean(first)), float(first[-1] - first[0]) * 4 / (3 * model.radius)
    means, gradients = [mean], [gradient]
    inputs = (record.heat[1:].tolist(), record.entropic[1:].tolist(), record.ambient[1:].tolist())
    for heat, entropic, ambient in zip(*inputs, strict=True):
        power, excess = heat + entropic * (mean + KELVIN), mean - ambient
        mean = ambient + a00 * excess + a01 * gradient + b0 * power
        gradient = a10 * excess + a11 * gradient + b1 * power
        means.append(mean)
        gradients.append(gradient)
    states = np.array([means - record.ambient, gradients])
    core, surface = record.ambient + np.reshape(model.readout(h)[0], (2, 2)) @ states
    return np.array(means), states[1], core, surface


def identify(guess: ThermalModel, h: float, records: Sequence[Record]) -> ThermalFit:
    """Least squares on core and surface. What the data cannot determine stays at its guess."""
    records = [r for r in records if len(r.time) >= 60 and (_any(r.core) or _any(r.surface))]
    if not records:
        raise FitError("there is no core or surface temperature to fit (a minute is the least)")
    if max(_swing(r) for r in records) < 0.5:
        raise FitError(
            "the cell's temperature changes by less than 0.5 K: with no heating the data cannot "
            "separate conductivity, specific heat and h. Record a run that warms the cell by 5 K"
        )
    start = np.clip(np.log([guess.conductivity, guess.specific_heat, h]), _LOWER, _UPPER)
    free, warnings = _free_parameters(guess, records)

    def unpack(logs: Array) -> tuple[ThermalModel, float]:
        full = start.copy()
        full[free] = logs
        k, cp, convection = np.exp(full).tolist()
        return replace(guess, conductivity=k, specific_heat=cp), convection

    def errors(logs: Array) -> Array:
        model, convection = unpack(logs)
        return np.hstack(
            [np.array(simulate(model, convection, r)[2:]) - [r.core, r.surface] for r in records]
        )

    measured = np.isfinite(errors(start[free]))
    fit = least_squares(
        lambda logs: errors(logs)[measured], start[free], bounds=(_LOWER[free], _UPPER[free])
    )
    widths = np.full(3, np.inf)
    widths[free] = BAND * _standard_errors(np.asarray(fit.jac), fit.fun)
    model, h = unpack(fit.x)
    values = (model.conductivity, model.specific_heat, h)
    loose = [PARAMETERS[i] for i in free if widths[i] > _SEPARATED]
    if loose:
        warnings.append(f"the data cannot separate {', '.join(loose)}: see the wide intervals")
    intervals = {
        name: (float(value * np.exp(-width)), float(value * np.exp(min(width, 50.0))))
        for name, value, width in zip(PARAMETERS, values, widths, strict=True)
        if np.isfinite(width)
    }
    core, surface = errors(fit.x)
    return ThermalFit(
        model, h, intervals, rms(core), rms(surface), rms(core - surface), tuple(warnings)
    )


def rms(values: Array) -> float:
    """Root mean square of the finite values; NaN if there are none."""
    finite = values[np.isfinite(values)]
    return float(np.sqrt(np.mean(finite**2))) if finite.size else float("nan")


def _free_parameters(guess: ThermalModel, records: Sequence[Record]) -> tuple[list[int], list[str]]:
    free, warnings = [0, 1, 2], []
    missing = [n for n in ("core", "surface") if not any(_any(getattr(r, n)) for r in records)]
    if missing:
        free.remove(0)
        warnings.append(
            f"with no {missing[0]} thermocouple the data cannot separate conductivity from the "
            f"other parameters: it is kept at {guess.conductivity:.3g} W/m/K, and the "
            f"{missing[0]} estimate is only as good as that value"
        )
    window = 600
    heating = max(np.convolve(np.abs(r.heat), np.ones(window)).max() for r in records)
    if heating / guess.heat_capacity < 0.5:
        free.remove(1)
        warnings.append(
            "with no heating the data cannot separate specific heat from the other parameters: "
            f"it is kept at {guess.specific_heat:.0f} J/kg/K, and the others scale with it"
        )
    return free, warnings


def _standard_errors(jacobian: Array, residuals: Array) -> Array:
    """Residuals of a thermal model last minutes, so count the independent ones, not the samples."""
    size = len(residuals)
    power = np.abs(np.fft.rfft(residuals, 2 * size)) ** 2
    correlation = np.fft.irfft(power)[:size]
    correlation /= max(correlation[0], 1e-300)
    positive = int(np.argmax(correlation <= 0)) or size
    length = max(2 * correlation[:positive].sum() - 1, 1.0)
    information = jacobian.T @ jacobian + 1e-12 * np.eye(jacobian.shape[1])
    return np.asarray(np.sqrt(np.diag(np.linalg.inv(information)) * np.mean(residuals**2) * length))


def _any(values: Array) -> bool:
    return bool(np.isfinite(values).any())


def _swing(record: Record) -> float:
    return max(float(np.ptp(v[np.isfinite(v)])) for v in (record.core, record.surface) if _any(v))
