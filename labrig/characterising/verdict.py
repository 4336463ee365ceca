"""How good a fitted cell's estimate is, on a run that was not fitted, and what limits it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.estimate import BAND, Estimate
from estimators.stream import Options
from labrig.analysis.accuracy import Array, at_times
from labrig.analysis.replay import replay
from labrig.errors import InputError
from labrig.recording.schema import STREAMS, Source
from labrig.settings.cell import Cell

_THERMOCOUPLES = {"core": "temperature", "surface": "temperature", "top": "ends", "bottom": "ends"}
"""The stream of each place's readings."""
_GOOD_ERROR = 0.5
_GOOD_BAND = 1.5
"""Kelvin: an RMSE, and the median half-width of the band."""
_HONEST_SHARE = 0.85
_REPEATABLE = 0.05
"""Kelvin by which a thermocouple's own reading wanders."""


@dataclass(frozen=True)
class Comparison:
    """The estimate at one place beside the thermocouple there, which the estimate did not use."""

    place: str
    estimated: Array
    std: Array
    measured: Array
    errors: Array
    """Only where the thermocouple gave a reading."""
    inside: float
    """The share of its readings that lie within the band."""

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.errors**2)))


class Limit(NamedTuple):
    """One source of error."""

    name: str
    kelvin: float
    """What it alone could do to the hottest point, at 95 %."""
    remedy: str


@dataclass(frozen=True)
class Verdict:
    time: Array
    hottest: Array
    band: Array
    """Half-widths at the hottest point."""
    gradient: float
    """The most by which the hottest point lay above the surface."""
    comparisons: list[Comparison]
    limits: list[Limit]
    """The largest first."""

    @property
    def median_band(self) -> float:
        return float(np.median(self.band))

    @property
    def shortcomings(self) -> list[str]:
        found = [
            f"the {one.place} is {one.rmse:.2f} K off its thermocouple"
            for one in self.comparisons
            if one.rmse > _GOOD_ERROR
        ]
        found += [
            f"only {one.inside:.0%} of the {one.place} readings lie inside the band"
            for one in self.comparisons
            if one.inside < _HONEST_SHARE
        ]
        if self.median_band > _GOOD_BAND:
            found.append(f"the band is wide, at ±{self.median_band:.1f} K")
        return found

    @property
    def headline(self) -> str:
        if self.shortcomings:
            return f"Use the estimate with care: on the check run {'; '.join(self.shortcomings)}."
        worst = max(self.comparisons, key=lambda one: one.rmse)
        return (
            f"Expect the hottest point within ±{self.median_band:.1f} K, and within "
            f"±{self.band.max():.1f} K at worst. On a run that was not fitted, the estimate "
            f"followed the {worst.place} thermocouple to {worst.rmse:.2f} K RMS without using it."
        )


def judge(check: Source, cell: Cell) -> Verdict:
    """From the end of the first step, which finds equilibrium."""
    start = _columns(check, "steps")["end"][0]
    estimates = [e for e in replay(check, cell, Options(), None, lambda _: None) if e.time >= start]
    places = {
        name: np.array([getattr(estimate, name) for estimate in estimates], float)
        for name in Estimate._fields
        if name != "section"
    }
    compared = (_compare(check, place, places) for place in _THERMOCOUPLES)
    comparisons = [one for one in compared if one]
    if not comparisons:
        raise InputError("the check run has no estimate beside a thermocouple's readings")
    hottest = places["hottest"]
    return Verdict(
        time=places["time"],
        hottest=hottest,
        band=BAND * places["hottest_std"],
        gradient=float((hottest - places["surface"]).max()),
        comparisons=comparisons,
        limits=_limits(check, cell, places["mean"], float((hottest - places["mean"]).max())),
    )


def _columns(source: Source, stream: str) -> dict[str, Array]:
    return dict(zip(STREAMS[stream], source.rows(stream).T, strict=True))


def _compare(check: Source, place: str, places: dict[str, Array]) -> Comparison | None:
    """The estimate of a place already allows for the lag and offset of the thermocouple there."""
    readings = _columns(check, _THERMOCOUPLES[place])
    measured = at_times(places["time"], readings["time"], readings[place])
    estimated, std = places[place], places[f"{place}_std"]
    both = np.isfinite(estimated - measured)
    if not both.any():
        return None
    errors = (estimated - measured)[both]
    inside = np.abs(errors) <= BAND * np.hypot(std[both], _REPEATABLE)
    return Comparison(place, estimated, std, measured, errors, float(inside.mean()))


def _limits(check: Source, cell: Cell, mean: Array, above_mean: float) -> list[Limit]:
    """Impedance gives the mean temperature; heat over conductivity gives the rest."""
    calibration, model = cell.calibration, cell.model
    assert calibration
    socs = np.linspace(0.1, 0.9, 9)
    curve = max(calibration.doubt(t, soc) for t in (mean.min(), mean.max()) for soc in socs)
    conductivity = math.sqrt(model.covariance.get(("conductivity", "conductivity"), 0.0))
    heat = (model.heat.ocv_std or 0.0) / _overpotential(check)
    limits = [
        Limit(
            "The impedance calibration",
            BAND * curve,
            "Begin each protocol with `equilibrate`, and leave the leads as they are.",
        ),
        Limit(
            "The noise of an impedance point",
            BAND * calibration.noise_kelvin(float(mean.max())),
            "The filter averages several. `labrig check` advises an amplitude.",
        ),
        Limit(
            "The conductivity",
            BAND * conductivity * above_mean,
            "Stronger cooling in the heating run, or a published value as a prior, narrows it.",
        ),
        Limit(
            "The heat",
            BAND * heat * above_mean,
            "`labrig ocv` on a slower cycle, with longer rests, narrows it.",
        ),
    ]
    return sorted(limits, key=lambda limit: -limit.kelvin)


def _overpotential(check: Source) -> float:
    """Volts, at least, that the largest step in current brought about."""
    rows = _columns(check, "electrical")
    current, voltage = rows["current"], rows["voltage"]
    step = int(np.nanargmax(np.abs(current[2:] - current[:-2])))
    return max(abs(float(voltage[step + 2] - voltage[step])), 0.01)
