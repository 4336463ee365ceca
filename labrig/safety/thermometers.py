"""All that is known of one cell's temperature: thermocouples, their bounds, and the estimate.

The hottest of them counts, and none replaces another. So a further sensor, even a broken one,
can only add to the protection.
"""

import math

from estimators.estimate import Estimate
from labrig.safety.core_bound import CoreBound, mounting
from labrig.safety.findings import UNKNOWN, Reading, highest, lowest
from labrig.safety.heat import HeatGauge
from labrig.safety.rig_guard import RigGuard
from labrig.safety.thermocouples import CellThermocouple
from labrig.settings.cell import Cell

_USABLE_AGE = 90.0
"""Seconds for which an estimate counts after the last measurement that it accepted."""
_NO_GRADIENT = 0.01
"""K/W. A thermocouple this near to the hottest point needs no bound."""


def thermocouple_name(place: str) -> str:
    return f"the {place} thermocouple"


def upper_end(estimate: Estimate) -> Reading:
    """Of the band at the hottest point of the field."""
    place = "hottest point" if estimate.hottest > estimate.core + 0.05 else "core"
    return Reading(estimate.ceiling, f"the estimated {place} (upper end of its band)")


class Thermometers:
    def __init__(self, cell: Cell, rig: RigGuard) -> None:
        self.heat = HeatGauge(cell.ratings.capacity_Ah)
        self.thermocouples: dict[str, CellThermocouple] = {}
        self.estimate: Estimate | None = None
        self._cell, self._rig = cell, rig
        self._bounds: dict[str, CoreBound] = {}

    def swap(self, cell: Cell) -> None:
        """A thermocouple that was doubted stays so."""
        self._cell = cell
        self._bounds.clear()
        for place, sensor in self.thermocouples.items():
            sensor.mounting = mounting(cell, place)

    def read(self, time: float, place: str, value: float) -> CellThermocouple:
        if place not in self.thermocouples:
            limit = self._cell.settings.limits.temperature_max_degC
            self.thermocouples[place] = CellThermocouple(mounting(self._cell, place), limit)
        sensor, air = self.thermocouples[place], self._rig.air(time)
        sensor.read(time, value, air, self._rig.far_from_air(time), self.heat)
        if sensor.mounting.to_hottest > _NO_GRADIENT:
            if place not in self._bounds:
                self._bounds[place] = CoreBound(sensor.mounting)
            self._bounds[place].update(time, sensor.believed, air, self.heat.most)
        return sensor

    def measured(self, now: float) -> dict[str, Reading]:
        """By place, the thermocouples that can be believed now."""
        return {
            place: Reading(sensor.believed, thermocouple_name(place))
            for place, sensor in self.thermocouples.items()
            if not math.isnan(sensor.believed) and self._rig.fresh("logger", now)
        }

    def unproven(self, now: float) -> list[Reading]:
        """The thermocouples on probation. They may forbid a current, but never permit one."""
        return [
            Reading(sensor.unproven, thermocouple_name(place))
            for place, sensor in self.thermocouples.items()
            if not math.isnan(sensor.unproven) and self._rig.fresh("logger", now)
        ]

    def independent(self, now: float) -> bool:
        """Whether a temperature is known that owes nothing to a thermocouple on probation."""
        return bool(self.measured(now) or (self._cell.calibration and self.usable_estimate(now)))

    def estimate_age(self, now: float) -> float:
        """Seconds since a measurement last informed a settled estimate."""
        estimate = self.estimate
        return estimate.age + now - estimate.time if estimate and estimate.settled else math.inf

    def usable_estimate(self, now: float) -> Estimate | None:
        return self.estimate if self.estimate_age(now) < _USABLE_AGE + self._rig.slack else None

    def bound(self, now: float) -> Reading:
        """That from the air assumes a cooling, so it yields to an estimate, which finds it.

        But only impedance tells poor cooling from hidden heat, and it can read far too low beyond
        the temperatures that it was calibrated at.
        """
        estimate, readings = self.usable_estimate(now), []
        with_air = estimate is None or not estimate.in_range or not self._cell.settings.impedance
        for place, bound in self._bounds.items() if self._rig.fresh("logger", now) else ():
            source = f"the bound on the core from {thermocouple_name(place)} and the"
            readings.append(Reading(bound.from_heat, f"{source} heat"))
            readings.append(Reading(bound.from_air if with_air else math.nan, f"{source} air"))
        return highest(readings)

    def hottest(self, now: float) -> Reading:
        estimate = self.usable_estimate(now)
        estimated = upper_end(estimate) if estimate else UNKNOWN
        known = highest([*self.measured(now).values(), estimated, self.bound(now)])
        return UNKNOWN if math.isnan(known.value) else highest([known, *self.unproven(now)])

    def warmest(self, now: float) -> Reading:
        """With no allowance for what is uncertain."""
        estimate = self.usable_estimate(now)
        estimated = Reading(estimate.core, "the estimated core") if estimate else UNKNOWN
        return highest([*self.measured(now).values(), *self.unproven(now), estimated])

    def coldest(self, now: float) -> Reading:
        """With no thermocouple on the skin, the estimate stands in for one; or else the air."""
        measured = self.measured(now)
        readings = [*measured.values(), *self.unproven(now)]
        if measured.keys() - {"core"}:
            return lowest(readings)
        if estimate := self.usable_estimate(now):
            readings.append(Reading(estimate.surface, "the estimated surface"))
            readings.append(Reading(estimate.core, "the estimated core"))
        return lowest(readings or [self._rig.air_reading(now)])
