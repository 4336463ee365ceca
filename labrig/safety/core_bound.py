"""How hot the inside can be, from a thermocouple on the skin. It needs no calibration.

There are two arguments, and the higher answer counts:

- The heat of the current must be conducted out to the thermocouple. In a cylinder that puts the
  core Q R² / (4 k V) above it, whatever the cooling is.
- What leaves the skin, h (surface - air), has been conducted there too. In a cylinder that puts
  the core h R / (2 k) times that difference above it, whatever made the heat.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from estimators.field import PLACES, FieldModel, Place
from labrig.settings.cell import Cell

_POOR_CONDUCTIVITY = 0.25
"""W/m/K, for a cell with no thermal model. Published values run from 0.2 to 1.1."""
_CHAMBER_CONVECTION = 25.0
"""W/m²/K, for the same. Only its ratio to the conductivity counts."""
_STRONG_CONVECTION = 100.0
"""W/m²/K. Air hardly cools a cell better."""
_ON_A_PLATE = 0.1
"""Of that rise, what is left at an end that may stand on a cold plate."""
_SLOWEST_MODE = 4 / 5.783
"""Of a cylinder with a given skin temperature, as a share of R² / 4α. With this time constant, one
lag stays above the true rise of the core."""
_LARGEST_FACTOR = 3.0
"""A place that is tied more closely to the air says too little about the inside."""
_USUAL_LAG = 10.0
"""Seconds, of a taped thermocouple whose lag no fit has found."""
_SLOPE_WINDOW = 10.0
_GRID = [Place(across, along) for across in np.linspace(-1, 1, 9) for along in np.linspace(0, 1, 9)]


@dataclass(frozen=True)
class Mounting:
    """How one thermocouple's place answers to heat. Resistances are in K/W."""

    heat_capacity: float
    to_hottest: float
    to_air: float
    least_to_air: float
    """Under the best cooling that is plausible."""
    time_constant: float
    least_time_constant: float
    lag: float


def mounting(cell: Cell, place: str) -> Mounting:
    field = _cautious(cell)
    cooled = replace(field, convection=max(2 * field.convection, _STRONG_CONVECTION))
    rise = _rise(field, [PLACES[place]])
    # A core is taken to answer like the skin, which it outdoes at any conductivity.
    least = min(_rise(cooled, [PLACES[name]]) for name in (place, "surface"))
    if place in ("top", "bottom") and not field.has_ends:
        least *= _ON_A_PLATE
    lag = cell.model.thermocouples.lag
    return Mounting(
        heat_capacity=field.heat_capacity,
        to_hottest=max(_rise(field, _GRID) - rise, 0.0),
        to_air=rise,
        least_to_air=least,
        time_constant=field.time_constant,
        least_time_constant=cooled.time_constant,
        lag=_USUAL_LAG if lag is None else lag,
    )


def above_the_mean(cell: Cell) -> float:
    """How far the hottest point lies above the mean, as a share of the mean's rise over the air."""
    field = _cautious(cell)
    return _rise(field, _GRID) / float(field.steady(1.0)[0]) - 1


def _cautious(cell: Cell) -> FieldModel:
    if cell.has_thermal_model:
        return cell.model.field
    return replace(
        cell.model.field,
        conductivity=_POOR_CONDUCTIVITY,
        convection=_CHAMBER_CONVECTION,
        axial_conductivity=None,
        back_convection=None,
    )


def _rise(field: FieldModel, places: list[Place]) -> float:
    """The highest of the places' steady rises for one watt."""
    return float((field.readout(places) @ field.steady(1.0)).max())


class CoreBound:
    def __init__(self, mounting: Mounting) -> None:
        self.from_heat = self.from_air = math.nan
        self._mounting = mounting
        self._factor = min(mounting.to_hottest / mounting.to_air, _LARGEST_FACTOR)
        self._conduction_time = _SLOWEST_MODE * mounting.to_hottest * mounting.heat_capacity
        self._recent: deque[tuple[float, float]] = deque()
        self._core = self._air = self._skin = math.nan
        self._time, self._joules = -math.inf, 0.0

    def update(self, time: float, reading: float, air: float, joules: float) -> None:
        """`joules` counts up. Through a gap in the readings, the heat is still followed."""
        span, heat = time - self._time, joules - self._joules
        self._time, self._joules = time, joules
        if span <= 0:
            return
        self._follow_air(span, air)
        skin = self._without_lag(time, reading)
        self._skin = self._skin if math.isnan(skin) else skin
        self.from_air = skin + self._factor * max(skin - self._air, 0.0)
        if math.isnan(self._core):
            self._core = skin if math.isnan(self.from_air) else self.from_air
        else:
            target = self._skin + self._mounting.to_hottest * heat / span
            self._core += (self._core - target) * math.expm1(-span / self._conduction_time)
        self.from_heat = math.nan if math.isnan(skin) else self._core

    def _follow_air(self, span: float, air: float) -> None:
        """Air that falls leaves the skin above it with no heat made, so it counts only slowly."""
        if air < self._air:
            self._air += (self._air - air) * math.expm1(-span / self._mounting.time_constant)
        elif not math.isnan(air):
            self._air = air

    def _without_lag(self, time: float, reading: float) -> float:
        recent = self._recent
        if math.isnan(reading):
            recent.clear()
            return reading
        recent.append((time, reading))
        while len(recent) > 2 and time - recent[0][0] > _SLOPE_WINDOW:
            recent.popleft()
        then, before = recent[0]
        slope = (reading - before) / max(time - then, _SLOPE_WINDOW)
        return reading + self._mounting.lag * max(slope, 0.0)
