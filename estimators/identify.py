"""Fits the field model to thermocouples and, where the cell is not drilled, to impedance.

Under load an equilibrium calibration reads the mean temperature, and the mean lies above the
surface by an amount that goes with 1 / conductivity. So impedance can stand in for a thermocouple
in the core. Every unknown has a prior, which decides whatever the data leave open.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from estimators.cell_model import CellModel, Thermocouples
from estimators.estimate import BAND
from estimators.field import PARAMETERS, PLACES, Array, FieldModel, spread
from estimators.record import Record, expected, fields, rms

_SHORTEST_RECORD = 60
"""Seconds."""
_LEAST_SWING = 0.5
"""K by which the cell's temperature must change."""
_FEWEST_POINTS = 10
"""Impedance points under load that can stand in for a core thermocouple."""
_SEPARATED = 0.25
"""A parameter counts as determined when its 95 % interval is within this fraction."""
_WORST_SHARE = 0.6
"""Of the cell's movement against the air, the most that a fit may leave unexplained."""
_NOISE_FLOOR = 0.03
"""K, below which no residual is trusted to mean a better fit."""
_CALIBRATION_SLOPE_STD = 0.015
"""The share by which a calibration's kelvin may be too large or small over a heating run."""
_STRUCTURE_STD = 0.03
"""Of the logarithm of conductivity, since no real cell is uniform."""


class FitError(ValueError):
    """The data cannot give the fit that was asked for."""


class _Prior(NamedTuple):
    """Of a logarithm for a positive quantity, which has bounds; else of the value itself."""

    std: float
    bounds: tuple[float, float] | None = None


_FACE = _Prior(2.0, (0.01, 20_000.0))
_PRIORS = {
    "conductivity": _Prior(0.6, (0.05, 20.0)),
    "axial_conductivity": _Prior(0.2, (0.5, 400.0)),
    "specific_heat": _Prior(0.3, (300.0, 3000.0)),
    "convection": _Prior(1.5, (0.5, 5000.0)),
    "back_convection": _FACE,
    "top_convection": _FACE,
    "bottom_convection": _FACE,
    "lag": _Prior(1.0, (0.01, 300.0)),
    "core_lag": _Prior(1.0, (0.01, 300.0)),
    "surface": _Prior(0.3),
    "top": _Prior(0.3),
    "bottom": _Prior(0.3),
    "ambient": _Prior(0.5),
    "impedance": _Prior(1.0),
}
"""After the field's parameters come the thermocouples' lags, and offsets in kelvin.

Axial conductivity is narrow because the foils set it, at 20 to 35 W/m/K in any wound or stacked
cell. That matters: thermocouples hardly tell how the heat divides between the side and the ends.
"""
_USUAL_LAG = 8.0
"""Seconds."""
_ALIKE = 0.6
"""K within which the thermocouples of a cell at equilibrium agree."""
_SEEN_AT_REST = 0.25
"""The share of an offset's prior width that is left once an equilibrium has shown it."""
_ENDS = ("axial_conductivity", "top_convection", "bottom_convection")


@dataclass(frozen=True)
class ThermalFit:
    field: FieldModel
    thermocouples: Thermocouples
    impedance_offset: float
    """K by which the calibration read too warm."""
    parameters: tuple[str, ...]
    covariance: Array
    """Of the logarithms of `parameters`. One that was kept has its prior variance."""
    intervals: dict[str, tuple[float, float]]
    """95 % confidence intervals of what was fitted."""
    errors: dict[str, float]
    """RMSE by place, and of "impedance" if it was used."""
    gradient_rmse: float
    """Of core minus surface, which is what impedance cannot correct. NaN without both."""
    conductivity_from: str
    """"thermocouples", "impedance" or "prior"."""
    warnings: tuple[str, ...]


class _Problem:
    """The unknowns as one vector, and the model's errors for any value of it."""

    def __init__(
        self, cell: CellModel, records: Sequence[Record], starts: Mapping[str, float]
    ) -> None:
        self.cell, self.records, self.names = cell, records, list(starts)
        self.logarithmic = np.array([_PRIORS[name].bounds is not None for name in starts])
        limits = [np.log(_PRIORS[n].bounds or (1, 1)) for n in starts]
        self.lower, self.upper = np.where(self.logarithmic, np.transpose(limits), [[-9.0], [9.0]])
        start = [math.log(v) if _PRIORS[name].bounds else v for name, v in starts.items()]
        self.start = np.clip(start, self.lower + 0.1, self.upper - 0.1)
        self.places = sorted({place for record in records for place in record.readings})

    def values(self, vector: Array) -> dict[str, float]:
        values = np.where(self.logarithmic, np.exp(vector), vector)
        return dict(zip(self.names, values.tolist(), strict=True))

    def models(self, vector: Array) -> tuple[FieldModel, Thermocouples]:
        values = self.values(vector)
        fitted = {name: values[name] for name in PARAMETERS if name in values}
        offsets = {place: values.get(place, 0.0) for place in ("surface", "top", "bottom")}
        thermocouples = Thermocouples(
            values.get("lag"), offsets, values.get("ambient", 0.0), values.get("core_lag", 0.0)
        )
        return replace(self.cell.field, **fitted), thermocouples  # type: ignore[arg-type]

    def errors(self, vector: Array) -> dict[str, Array]:
        """Model less measurement, for each second of all the records."""
        (model, sensors), offset = self.models(vector), self.values(vector).get("impedance")
        errors: dict[str, list[Array]] = {}
        for record in self.records:
            series = fields(model, sensors, record)
            for place in self.places:
                error = expected(model, sensors, place, series) - record.readings.get(place, np.nan)
                errors.setdefault(place, []).append(error)
            if offset is not None and self.cell.impedance:
                curvature = self.cell.impedance.uneven_effect(float(series[:, 0].mean()))
                apparent = series[:, 0] + curvature * spread(series) + offset
                errors.setdefault("impedance", []).append(apparent - record.by_impedance)
        return {name: np.concatenate(parts) for name, parts in errors.items()}


def identify(
    cell: CellModel,
    records: Sequence[Record],
    conductivity_std: float | None = None,
    air_was_measured: bool = True,
) -> ThermalFit:
    """`cell.field` gives the priors' centres. `conductivity_std` is that of its logarithm."""
    records = [r for r in records if len(r.time) >= _SHORTEST_RECORD and r.readings]
    _need_a_swing(records)
    places = {place for record in records for place in record.readings}
    if places & {"top", "bottom"} and not cell.field.has_ends:
        cell = replace(cell, field=cell.field.with_ends())
    source = _conductivity_from(places, records)
    starts, warnings = _unknowns(cell.field, records, places, source, air_was_measured)
    seen = {name: offset for name, offset in _offsets_at_rest(records).items() if name in starts}
    problem = _Problem(cell, records, starts | seen)
    stds = {name: _PRIORS[name].std * (_SEEN_AT_REST if name in seen else 1) for name in starts}
    if conductivity_std and "conductivity" in stds:
        stds["conductivity"] = conductivity_std
    vector, covariance, errors = _solve(problem, np.array(list(stds.values())))
    _refuse_nonsense(problem, vector, errors)

    (model, thermocouples), values = problem.models(vector), problem.values(vector)
    names = [name for name in PARAMETERS if getattr(model, name)]
    kept = {name: _PRIORS[name].std for name in names if name not in starts}
    if "conductivity" in kept:
        kept["conductivity"] = conductivity_std or kept["conductivity"]
    covariance = _of_parameters(names, problem.names, covariance, kept)
    widths = dict(zip(names, (BAND * np.sqrt(np.diag(covariance))).tolist(), strict=True))
    fitted = [name for name in names if name in starts]
    if loose := [name.replace("_", " ") for name in fitted if widths[name] > _SEPARATED]:
        warnings.append(
            f"the data cannot separate {', '.join(loose)} well: the priors count, and the band "
            "allows for the wide intervals"
        )
    both = {"core", "surface"} <= places
    return ThermalFit(
        field=model,
        thermocouples=thermocouples,
        impedance_offset=values.get("impedance", 0.0),
        parameters=tuple(names),
        covariance=covariance,
        intervals={
            name: (values[name] / math.exp(widths[name]), values[name] * math.exp(widths[name]))
            for name in fitted
        },
        errors={name: rms(error) for name, error in errors.items()},
        gradient_rmse=rms(errors["core"] - errors["surface"]) if both else math.nan,
        conductivity_from=source,
        warnings=tuple(warnings),
    )


def _need_a_swing(records: Sequence[Record]) -> None:
    if not records:
        raise FitError("there is no core or surface temperature to fit (a minute is the least)")
    swings = [np.nanmax(v) - np.nanmin(v) for record in records for v in record.readings.values()]
    if max(swings) < _LEAST_SWING:
        raise FitError(
            "the cell's temperature changes by less than 0.5 K: with no heating the data cannot "
            "separate conductivity, specific heat and h. Record a run that warms the cell by 5 K"
        )


def _conductivity_from(places: set[str], records: Sequence[Record]) -> str:
    if "core" in places and len(places) > 1:
        return "thermocouples"
    heated = 0
    for record in (record for record in records if len(record.by_impedance)):
        recent = np.convolve(record.heat, np.ones(60))[: len(record.heat)]
        heated += np.isfinite(record.by_impedance[recent > 0.1 * recent.max()]).sum()
    return "impedance" if heated >= _FEWEST_POINTS else "prior"


def _unknowns(
    guess: FieldModel, records: Sequence[Record], places: set[str], source: str, air: bool
) -> tuple[dict[str, float], list[str]]:
    """The starting value of each, and warnings about what must be kept as it is."""
    starts = {name: value for name in PARAMETERS if (value := getattr(guess, name))}
    warnings = []
    if source == "prior":
        del starts["conductivity"]
        warnings.append(
            "the data cannot separate conductivity from the other parameters: that takes a core "
            "and a surface thermocouple, or an equilibrium calibration and impedance points under "
            f"load. It is kept at {guess.conductivity:.3g} W/m/K, and the band allows for that"
        )
    heating = max(np.convolve(np.abs(record.heat), np.ones(600)).max() for record in records)
    if heating / guess.heat_capacity < _LEAST_SWING:
        del starts["specific_heat"]
        warnings.append(
            "with no heating the data cannot separate specific heat from the other parameters: "
            f"it is kept at {guess.specific_heat:.0f} J/kg/K, and the others scale with it"
        )
    if guess.has_ends and not places & {"top", "bottom"}:
        starts = {name: value for name, value in starts.items() if name not in _ENDS}
        warnings.append(
            "with no top or bottom thermocouple the data cannot separate the ends from the side: "
            "axial conductivity and the cooling of the ends are kept as the cell file has them"
        )
    if guess.shape == "slab" and not guess.has_ends:
        warnings.append(
            "a flat cell is hottest away from its tabs, which only a top and a bottom thermocouple "
            "can show: it is taken as even along its length, and the band allows for that"
        )
    skin = [place for place in ("surface", "top", "bottom") if place in places]
    if skin:
        starts["lag"] = _USUAL_LAG
    if "core" in places:
        starts["core_lag"] = _USUAL_LAG
    # One thermocouple is the reference for all the others: the core's, if there is one.
    starts |= dict.fromkeys(skin if "core" in places else skin[1:], 0.0)
    if air:
        starts["ambient"] = 0.0
    if sum(np.isfinite(record.by_impedance).sum() for record in records) >= _FEWEST_POINTS:
        starts["impedance"] = 0.0
    return starts, warnings


def _offsets_at_rest(records: Sequence[Record]) -> dict[str, float]:
    """From a record that starts at equilibrium, where all sensors should read alike."""
    for record in records:
        first = {place: record.first(place) for place in PLACES if place in record.readings}
        # The air ripples, so it is averaged for as long as the cell stays at rest.
        resting = int(np.argmax(record.heat > 0.1 * record.heat.max()))
        air = record.ambient[: min(max(resting, 120), 600)]
        earlier, later = (half.mean() for half in np.array_split(air, 2))
        reference = next(iter(first.values()))
        early = all(np.isfinite(values[:30]).any() for values in record.readings.values())
        alike = np.ptp(list(first.values())) < _ALIKE and abs(reference - air.mean()) < 2 * _ALIKE
        if early and alike and abs(later - earlier) < _ALIKE / 2:
            offsets = {place: value - reference for place, value in first.items()}
            return offsets | {"ambient": reference - float(air.mean())}
    return {}


def _solve(problem: _Problem, prior_stds: Array) -> tuple[Array, Array, dict[str, Array]]:
    """The most probable vector, its covariance, and its errors without the wild samples.

    How much a sample weighs against the priors depends on the residuals, so it is fitted twice.
    """
    vector, errors = problem.start, problem.errors(problem.start)
    used = {name: np.isfinite(error) for name, error in errors.items()}
    scales = {name: 0.5 if name == "impedance" else 2.0 for name in errors}

    def residuals(vector: Array) -> Array:
        parts = [error[used[name]] / scales[name] for name, error in problem.errors(vector).items()]
        return np.concatenate([*parts, (vector - problem.start) / prior_stds])

    for last in (False, True):
        fit = least_squares(residuals, vector, bounds=(problem.lower, problem.upper), ftol=1e-4)
        vector, errors = fit.x, problem.errors(fit.x)
        for name, error in errors.items():
            if not last:
                used[name] &= np.abs(error) < 1 + 10 * np.nanmedian(np.abs(error))
            error[~used[name]] = np.nan
        if not last:
            scales = _scales(errors)

    jacobian = np.asarray(fit.jac)
    covariance = np.linalg.inv(jacobian.T @ jacobian)
    if "impedance" in errors:
        # An error in the calibration's slope leaves no residual, but passes into the parameters.
        read = np.concatenate([r.by_impedance for r in problem.records])[used["impedance"]]
        tilt = _CALIBRATION_SLOPE_STD * (read - read.mean()) / scales["impedance"]
        last_row = len(jacobian) - len(vector)
        moved = covariance @ jacobian[last_row - len(read) : last_row].T @ tilt
        covariance += np.outer(moved, moved)
    return vector, covariance, errors


def _scales(errors: Mapping[str, Array]) -> dict[str, float]:
    """What to divide each error by. Residuals last minutes, so few samples are independent."""
    skin = [error for name, error in errors.items() if name != "impedance"]
    pooled = _scale(np.concatenate(skin))
    scales = dict.fromkeys(errors, pooled)
    if "impedance" in errors:
        # With a core thermocouple, impedance is left to settle only its own offset.
        drilled = "core" in errors and len(skin) > 1
        scales["impedance"] = _scale(errors["impedance"]) * (5.0 if drilled else 1.0)
    return scales


def _scale(errors: Array) -> float:
    errors = errors[np.isfinite(errors)]
    power = np.abs(np.fft.rfft(errors, 2 * len(errors))) ** 2
    correlation = np.fft.irfft(power)[: len(errors)]
    correlation /= max(correlation[0], 1e-300)
    positive = int(np.argmax(correlation <= 0)) or len(errors)
    length = max(2 * correlation[:positive].sum() - 1, 1.0)
    return math.hypot(rms(errors), _NOISE_FLOOR) * math.sqrt(length)


def _refuse_nonsense(problem: _Problem, vector: Array, errors: Mapping[str, Array]) -> None:
    advice = (
        "Check the cell's size, mass and ocv_V, the sign and unit of the current, and the columns"
    )
    left, moved = [], []
    for place in problem.places:
        rises = [r.readings[place] - r.ambient for r in problem.records if place in r.readings]
        moved.append(np.nanstd(np.concatenate(rises)))
        left.append(rms(errors[place]))
    if not np.linalg.norm(left) < _WORST_SHARE * np.linalg.norm(moved):
        raise FitError(
            f"the model explains next to nothing: it leaves {max(left):.2f} K of the "
            f"{max(moved):.2f} K by which the cell moves against the air. {advice}"
        )
    values = problem.values(vector)
    near = np.minimum(vector - problem.lower, problem.upper - vector) < 0.05
    for name in np.array(problem.names)[near]:
        # An insulated face and an instant thermocouple are possible, and lie at a lower bound.
        if not (_PRIORS[name] is _FACE or name.endswith("lag")) or values[name] > 1:
            what = name.replace("_", " ") + (" offset" if _PRIORS[name].bounds is None else "")
            raise FitError(
                f"the fit ran into a bound: {what} = {values[name]:.3g}, unlike any cell. {advice}"
            )


def _of_parameters(
    names: list[str], unknowns: list[str], covariance: Array, kept: Mapping[str, float]
) -> Array:
    """The part of the covariance that is about `names`."""
    pick = np.array([[name == unknown for unknown in unknowns] for name in names], float)
    extra = dict(kept)
    extra.setdefault("conductivity", _STRUCTURE_STD)
    return np.asarray(pick @ covariance @ pick.T + np.diag([extra.get(n, 0.0) ** 2 for n in names]))
