"""The rules of one cell. Sees every sample, and says whether current may flow."""

import math
from collections.abc import Callable, Mapping, Sequence

from drivers import CurrentSteps, ElectricalSample, HoldVoltage, ImpedanceSample, Segment
from estimators.estimate import BAND, Estimate
from estimators.impedance import ImpedanceModel
from labrig.safety.electrical import PulseLength, VoltageWindow, over_current, past_charge_window
from labrig.safety.findings import UNKNOWN, Hold, Reading, Stopwatch, highest
from labrig.safety.identity import ChargingCurve
from labrig.safety.impedance import ImpedanceWatch
from labrig.safety.rig_guard import RigGuard
from labrig.safety.temperature import NOT_ASKED, ChargeTemperature, Cooling, Rise, too_cold, too_hot
from labrig.safety.thermocouples import ROOM
from labrig.safety.thermometers import Thermometers, thermocouple_name, upper_end
from labrig.settings.cell import Cell

_POINT_RESTING = 30.0
_POINT_POWERED = 55.0
_POINT_NEAR_LIMIT = 15.0
"""Seconds that may pass between impedance points."""
_POINT_AGAIN = 4.0
"""Seconds after a point, in which the estimate has not yet taken it in."""
_NEAR_LIMIT = 15.0
"""Kelvin. A fault that the rise limit allows could use this up between two points."""
_CURRENT_OFF = 10.0
"""Seconds after which a bound that is still over the limit is no longer the current's doing."""
_COLD_FOR = 10.0
"""Seconds for which a cell must read too cold, since the air that may stand in for it ripples."""
_CALM_AFTER = 120.0
"""Seconds without current."""
_APART = 3.0
"""Kelvin between a thermocouple and the estimate, beyond its band, that draw a warning."""
_APART_FOR = 60.0
_ZEROING = 2.0
"""Seconds after a zero by which the estimate has taken it in."""


class CellGuard:
    """Lives as long as the campaign. Every time is on the time line of the `RigGuard`."""

    def __init__(self, cell: Cell, rig: RigGuard, warn: Callable[[str], None]) -> None:
        self.soc_allowance = 0.0
        """By which the count may pass the state-of-charge limits, beyond the usual margin."""
        self.trust_cell = False
        """The user vouches that the connected cell is the file's."""
        self._rig, self._warn = rig, warn
        self._ratings, limits = cell.ratings, cell.settings.limits
        self._limit, self._rise_limit = limits.temperature_max_degC, limits.rise_max_K_min
        self.overheating = ""
        """The first trip that says that the cell is too hot, even if it came after another."""
        self._cause = ""
        self._thermometers = Thermometers(cell, rig)
        self._estimating = cell.has_thermal_model
        self._soc: float | None = None
        self._voltage, self._pulse = VoltageWindow(self._ratings), PulseLength(self._ratings)
        self._curve = ChargingCurve(cell)
        self._points = ImpedanceWatch(cell)
        self._rises: dict[str, Rise] = {}
        self._zeroed_at = -math.inf
        self._cooling = Cooling(limits, rig.slack)
        self._charging = ChargeTemperature(limits, rig.patience, rig.slack)
        self._blind = Stopwatch(NOT_ASKED + rig.slack)
        self._cold, self._apart = Stopwatch(), Stopwatch()
        self._told_apart = False

    @property
    def cause(self) -> str:
        """The first trip; empty while there has been none."""
        return self._cause or self._rig.cause

    @property
    def spreads(self) -> bool:
        """Whether the trip is to stop the other channels too."""
        return bool(self.overheating or self._rig.cause)

    @property
    def estimate(self) -> Estimate | None:
        return self._thermometers.estimate

    def swap(self, cell: Cell) -> None:
        """The same cell and limits, with new models."""
        self._ratings, self._estimating = cell.ratings, cell.has_thermal_model
        self._thermometers.swap(cell)
        self._thermometers.estimate = None
        self._points = ImpedanceWatch(cell)
        self._rises.pop("estimate", None)

    def electrical(self, sample: ElectricalSample, soc: float) -> None:
        self._soc = None if math.isnan(soc) else soc
        self._thermometers.heat.add(sample)
        self._trip(self._voltage.check(sample))
        self._trip(over_current(self._ratings, sample.current))
        self._trip(self._pulse.check(sample))
        self._trip(past_charge_window(self._ratings, sample.current, soc, self.soc_allowance))
        if not self.trust_cell:
            polarisation = self._thermometers.heat.most_polarisation(sample.current)
            self._trip(self._curve.check(sample, polarisation))

    def limited(self) -> None:
        """The potentiostat's own limit has ended the chain."""
        self._voltage.cut()

    def impedance(self, sample: ImpedanceSample) -> None:
        estimate = self.estimate
        expected = estimate.mean if estimate and estimate.settled else math.nan
        air = self._rig.air(sample.time)
        self._overheat(self._points.check(sample, self._soc, air, expected))

    def zeroed(self, time: float, calibration: ImpedanceModel | None) -> None:
        """The estimate may jump at `time`, and those from before it may be yet to come."""
        self._points.calibration, self._zeroed_at = calibration, time
        self._rises.pop("estimate", None)

    def temperatures(self, time: float, readings: Mapping[str, float]) -> None:
        """One scan of the cell's thermocouples, by place."""
        for place, value in readings.items():
            doubted, name = place in self.doubts(), thermocouple_name(place)
            sensor = self._thermometers.read(time, place, value)
            if bool(sensor.doubt) != doubted:
                self._warn(f"{name} {sensor.doubt or 'reads again'}")
            self._overheat(too_hot(Reading(sensor.value, name), self._limit))
            rising = Reading(sensor.value if sensor.may_be_rising else math.nan, name)
            fast = self._rise(place).check(time, rising)
            # A leap that stays within a room's temperatures may be a break, and only holds.
            if not sensor.doubt or sensor.value > ROOM[1]:
                self._overheat(fast)
        self._check_bound(time)
        self._check_cold(time)

    def estimated(self, estimate: Estimate | None) -> None:
        """None says that the estimator is off."""
        self._thermometers.estimate, self._estimating = estimate, estimate is not None
        if estimate is None or not estimate.settled:
            return
        self._overheat(too_hot(upper_end(estimate), self._limit))
        if estimate.time > self._zeroed_at + _ZEROING:
            core, band = Reading(estimate.core, "the estimated core"), BAND * estimate.core_std
            self._overheat(self._rise("estimate").check(estimate.time, core, band))
        self._compare(estimate)

    def hold(self, now: float, chain: Sequence[Segment]) -> Hold | None:
        """Why the chain may not run now, if it may not. Asking may also lead to a trip."""
        if not any(isinstance(segment, CurrentSteps | HoldVoltage) for segment in chain):
            return None
        hottest = self.hottest(now)
        return (
            self._rig.hold(now)
            or self._hold_unsettled()
            or self._points.hold()
            or self._hold_unproven(now)
            or self._hold_blind(now, hottest)
            or self._hold_hot(now, hottest)
            or (self._hold_charge(now) if any(map(_charges, chain)) else None)
        )

    def wants_point(self, now: float, powered: bool) -> bool:
        """Whether an impedance point is due. No thermocouple makes them any rarer."""
        since_point = now - self._points.time
        if self._points.calibration is None or since_point < _POINT_AGAIN:
            return False
        if self._points.hold():
            return True
        oldest = _POINT_POWERED if powered else _POINT_RESTING
        near = powered and self.hottest(now).value > self._limit - _NEAR_LIMIT
        if near or self._points.wary(now):
            oldest = _POINT_NEAR_LIMIT
        age = self.estimate_age(now) if self._estimating else 0.0
        return max(age, since_point) >= oldest

    def calm(self, now: float) -> bool:
        """Whether the thermocouples may be scanned slowly."""
        sensors = self._thermometers.thermocouples.values()
        return (
            now - self._thermometers.heat.last_powered > _CALM_AFTER
            and not self.hottest(now).value > self._limit - _NEAR_LIMIT
            and not any(sensor.unsettled for sensor in sensors)
        )

    def believed(self, place: str) -> float:
        """The thermocouple's latest reading; NaN while it is doubted or on probation."""
        sensor = self._thermometers.thermocouples.get(place)
        return sensor.believed if sensor and not sensor.unsettled else math.nan

    def doubts(self) -> dict[str, str]:
        """By place, why a thermocouple is not believed."""
        sensors = self._thermometers.thermocouples.items()
        return {place: sensor.doubt for place, sensor in sensors if sensor.doubt}

    def measured(self, now: float) -> list[float]:
        """The cell's thermocouples that can be believed now."""
        return [reading.value for reading in self._thermometers.measured(now).values()]

    def estimate_age(self, now: float) -> float:
        return self._thermometers.estimate_age(now)

    def hottest(self, now: float) -> Reading:
        """What the margin to the limit is measured from. NaN with no usable temperature."""
        known = self._thermometers.hottest(now)
        return UNKNOWN if math.isnan(known.value) else highest([known, self._points.unexplained])

    def _hold_unsettled(self) -> Hold | None:
        for place, sensor in self._thermometers.thermocouples.items():
            if sensor.unsettled:
                return Hold("waiting", f"{thermocouple_name(place)} jumped, and is read again")
        return None

    def _hold_unproven(self, now: float) -> Hold | None:
        """It needs no time-out, since a probation ends in belief or in doubt."""
        unproven = self._thermometers.unproven(now)
        if unproven and not self._thermometers.independent(now):
            return Hold("waiting", f"{unproven[0].source} is far from the air, and has yet to move")
        return None

    def _hold_blind(self, now: float, hottest: Reading) -> Hold | None:
        blind = math.isnan(hottest.value)
        if self._blind.lasted(blind, now) > self._rig.patience:
            doubts = "".join(f"; {thermocouple_name(p)} {why}" for p, why in self.doubts().items())
            self._trip(f"there is no usable cell temperature, measured or estimated{doubts}")
        if blind:
            return Hold("waiting", "no usable cell temperature")
        return None

    def _hold_hot(self, now: float, hottest: Reading) -> Hold | None:
        hottest = self._points.with_allowance(now, self._points.with_points(hottest))
        hold = self._cooling.hold(hottest, self._rig.air(now))
        if overdue := self._cooling.overdue(now, hottest):
            others = [r for r in self._thermometers.measured(now).values() if r != hottest]
            self._trip("; ".join([overdue, *map(str, others)]))
        return hold

    def _hold_charge(self, now: float) -> Hold | None:
        coldest, warmest = self._thermometers.coldest(now), self._thermometers.warmest(now)
        if caution := self._charging.caution(coldest):
            self._warn(caution)
        hold = self._charging.hold(coldest, warmest)
        self._trip(self._charging.overdue(now, self._rig.air(now), self._rig.setpoint))
        return hold

    def _check_bound(self, now: float) -> None:
        """A bound is pessimistic, so it first only holds the current."""
        if now - self._thermometers.heat.last_powered > _CURRENT_OFF:
            self._overheat(too_hot(self._thermometers.bound(now), self._limit))

    def _check_cold(self, now: float) -> None:
        cause = too_cold(self._thermometers.coldest(now), self._ratings.temperature_min)
        if self._cold.lasted(bool(cause), now) >= _COLD_FOR:
            self._trip(cause)

    def _compare(self, estimate: Estimate) -> None:
        allowed = _APART + 3 * estimate.core_std
        places = {"core": estimate.core, "surface": estimate.surface}
        apart = [p for p, value in places.items() if abs(self.believed(p) - value) > allowed]
        lasting = self._apart.lasted(bool(apart), estimate.time) >= _APART_FOR
        if lasting and not self._told_apart:
            name = thermocouple_name(apart[0])
            self._warn(f"{name} and the estimate differ by over {_APART:g} K; one is wrong")
        self._told_apart = lasting

    def _rise(self, source: str) -> Rise:
        if source not in self._rises:
            self._rises[source] = Rise(self._rise_limit)
        return self._rises[source]

    def _trip(self, cause: str) -> None:
        self._cause = self._cause or cause

    def _overheat(self, cause: str) -> None:
        self.overheating = self.overheating or cause
        self._trip(cause)


def _charges(segment: Segment) -> bool:
    if isinstance(segment, CurrentSteps):
        return any(current > 0 for current, _ in segment.steps)
    return isinstance(segment, HoldVoltage) and segment.current_max > -segment.current_min
