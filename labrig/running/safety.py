"""The limits. Sees every sample, and says whether current may flow."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence

from drivers import ChamberSample, ElectricalSample, ImpedanceSample, TemperatureSample
from estimators.estimate import BAND, Estimate
from labrig.running.thermocouples import Thermocouple
from labrig.settings.cell import Cell
from labrig.settings.rig import Safety

_VOLTAGE_TOLERANCE = 0.01
"""The instrument ends a pulse at the limit, so its last row may lie this far beyond."""
_SOC_TOLERANCE = 0.02
_RISE_WINDOW = 30.0
_USABLE_AGE = 90.0
_COOLED, _WIDENING = 2.0, 6.0
_LONGEST_COOLING = 3600.0
_STALLED, _STRAYED = 300.0, 30.0
"""Seconds for which a chamber may stay far from its setpoint: on the way there, and after."""


class Monitor:
    """`cause` holds the first limit that was broken."""

    def __init__(
        self, cell: Cell, safety: Safety, slack: float, warn: Callable[[str], None]
    ) -> None:
        self.cause = ""
        self.soc_allowance = 0.0
        self.thermocouples: dict[str, Thermocouple] = {}
        self.estimate: Estimate | None = None
        self.ambient = math.nan
        self.heard: dict[str, float] = {}
        """When each instrument of the rig last gave a sample."""
        self.stale_after = safety.stale_s + slack
        self._limits, self._calibration = cell.settings.limits, cell.calibration
        self._safety, self._slack, self._warn = safety, slack, warn
        self._heat_capacity = cell.model.thermal.heat_capacity
        self._rest_voltage = self._air = math.nan
        self._row_time = self._push = self._air_travel = 0.0
        self._history: dict[str, deque[tuple[float, float]]] = {}
        self._hot_points = 0
        self._approach = (math.nan, math.inf, 0.0)
        self._cooling_since: float | None = None
        self._blind_since: float | None = None
        self._asked = self._began = -math.inf
        self._apart = 0

    def expect(self, kinds: Iterable[str], now: float) -> None:
        """None is fresh yet, and each has the whole time-out for its first sample."""
        self.heard, self._began = dict.fromkeys(kinds, -math.inf), now

    def trip(self, cause: str) -> None:
        self.cause = self.cause or cause

    def electrical(self, sample: ElectricalSample, soc: float) -> None:
        limits, (time, current, voltage) = self._limits, sample
        low, high = limits.voltage_min_V, limits.voltage_max_V
        if not low - _VOLTAGE_TOLERANCE <= voltage <= high + _VOLTAGE_TOLERANCE:
            self.trip(
                f"the voltage is {voltage:.3f} V, outside the limits of {low:g} to {high:g} V"
            )
        if not abs(current) <= 1.01 * limits.current_max_A + 0.01:
            self.trip(
                f"the current is {current:.2f} A, over the limit of {limits.current_max_A:g} A"
            )
        margin = _SOC_TOLERANCE + self.soc_allowance
        if (soc > limits.soc_max + margin and current > 0) or (
            soc < limits.soc_min - margin and current < 0
        ):
            self.trip(
                f"the charge passed puts the state of charge at {soc:.0%}, outside the limits of "
                f"{limits.soc_min:.0%} to {limits.soc_max:.0%}"
            )
        if current == 0:
            self._rest_voltage = voltage
        elif (heat := abs(current * (voltage - self._rest_voltage))) > 0:
            self._push += heat * min(time - self._row_time, 2.0) / self._heat_capacity
        self._row_time = time

    def impedance(self, sample: ImpedanceSample) -> None:
        """Needs no filter, so it holds even while the filter rejects the points."""
        if self._calibration and (value := self._calibration.select(*sample[1:4])) is not None:
            mean = self._calibration.temperature(value)
            self._hot_points = (
                self._hot_points + 1 if mean > self._limits.temperature_max_degC else 0
            )
            if self._hot_points >= 3:
                self._too_hot("the mean temperature by impedance", mean)

    def temperature(self, sample: TemperatureSample, roles: Sequence[str]) -> None:
        for role in roles:
            sensor = self.thermocouples.setdefault(role, Thermocouple())
            value, doubt, on_cell = getattr(sample, role), sensor.doubt, role != "ambient"
            push = self._air_travel + self._push * on_cell
            sensor.read(sample.time, value, self.ambient if on_cell else math.nan, push)
            if sensor.doubt != doubt:
                self._warn(f"the {role} thermocouple {sensor.doubt or 'reads again'}")
            self._too_hot(f"the {role} temperature", value)
            if on_cell:
                self._rising(f"the {role} temperature", sample.time, sensor.trusted)
                if sensor.trusted < self._limits.temperature_min_degC:
                    limit = self._limits.temperature_min_degC
                    self.trip(
                        f"the {role} temperature is {value:.1f} °C, under the limit of {limit:g} °C"
                    )
        if not math.isnan(sample.ambient):
            self.ambient = sample.ambient

    def chamber(self, sample: ChamberSample, commanded: float | None) -> None:
        time, setpoint, temperature, running, fault = sample
        if fault:
            self.trip(f"the chamber reports a fault: {fault}")
        if commanded is not None and not running:
            self.trip("the chamber has stopped")
        if commanded is not None and abs(setpoint - commanded) > 0.2:
            self.trip(f"the chamber's setpoint changed from {commanded:g} to {setpoint:g} °C")
        self._too_hot("the chamber", temperature)
        if not abs(temperature - self._air) < 0.5:
            self._air_travel += 0.0 if math.isnan(self._air) else abs(temperature - self._air) / 2
            self._air = temperature
        distance = abs(temperature - setpoint) if running else 0.0
        target, nearest, since = self._approach
        arrived = distance <= self._safety.chamber_tolerance_K
        if target != setpoint or not running:
            self._approach = (setpoint if running else math.nan, distance, time)
        elif arrived or distance < nearest - 0.3:
            self._approach = (setpoint, 0.0 if arrived else distance, time)
        elif time - since > (_STALLED if nearest else _STRAYED):
            self.trip(
                f"the chamber is at {temperature:.1f} °C, far from its setpoint of {setpoint:g} °C"
            )

    def estimated(self, estimate: Estimate) -> None:
        self.estimate = estimate
        if estimate.settled:
            self._too_hot(
                "the estimated core temperature (upper end of its band)", _upper(estimate)
            )
            self._rising("the estimated core temperature", estimate.time, estimate.core)
            self._compare(estimate)

    def check_links(self, now: float) -> None:
        for kind, time in self.heard.items():
            if (silence := now - max(time, self._began)) > self._safety.give_up_s + self._slack:
                self.trip(f"the data are stale: nothing from the {kind} for {silence:.0f} s")

    def fresh(self, kind: str, now: float) -> bool:
        return now - self.heard.get(kind, -math.inf) <= self.stale_after

    def measured(self, now: float) -> list[float]:
        """The cell's thermocouples that can be believed now."""
        sensors = [sensor for role, sensor in self.thermocouples.items() if role != "ambient"]
        return [s.value for s in sensors if not s.doubt] if self.fresh("logger", now) else []

    def estimate_age(self, now: float) -> float:
        """Seconds since a measurement last informed a settled estimate."""
        estimate = self.estimate
        return estimate.age + now - estimate.time if estimate and estimate.settled else math.inf

    def needs_estimate(self, now: float) -> bool:
        """With no thermocouple; or where a band left to widen could reach the limit."""
        estimate, limit = self.estimate, self._limits.temperature_max_degC - _WIDENING
        near = bool(estimate and estimate.settled and _upper(estimate) > limit)
        return near or not self.measured(now)

    def hottest(self, now: float) -> float:
        """NaN with no usable temperature."""
        usable = self.estimate_age(now) < _USABLE_AGE + self._slack
        estimated = [_upper(self.estimate)] if self.estimate and usable else []
        return max(self.measured(now) + estimated, default=math.nan)

    def objection(self, now: float) -> tuple[str, str] | None:
        """The state and the reason, if no current may flow now. Ask only when some is wanted."""
        if now - self._asked > 60 + self._slack:
            self._blind_since = self._cooling_since = None
        self._asked = now
        for kind in self.heard:
            if not self.fresh(kind, now):
                return "waiting", f"no data from the {kind}"
        hottest = self.hottest(now)
        if math.isnan(hottest):
            self._blind_since = now if self._blind_since is None else self._blind_since
            if now - self._blind_since > self._safety.give_up_s + self._slack:
                self.trip("there is no usable cell temperature, measured or estimated")
            return "waiting", "no usable cell temperature"
        self._blind_since, threshold = None, self._pause_threshold()
        if self._cooling_since is None and hottest >= threshold:
            self._cooling_since = now
        if self._cooling_since is None or hottest < threshold - min(_COOLED, self._headroom() / 4):
            self._cooling_since = None
            return None
        if now - self._cooling_since > _LONGEST_COOLING:
            self.trip(f"the cell is still at {hottest:.1f} °C after an hour without current")
        return "cooling", "the cell is near its temperature limit"

    def _headroom(self) -> float:
        headroom = self._limits.temperature_max_degC - self.ambient
        return math.inf if math.isnan(headroom) else headroom

    def _pause_threshold(self) -> float:
        given, limit = self._limits.temperature_pause_degC, self._limits.temperature_max_degC
        return limit - min(3.0, self._headroom() / 4) if given is None else given

    def _too_hot(self, what: str, value: float) -> None:
        if value > (limit := self._limits.temperature_max_degC):
            self.trip(f"{what} is {value:.1f} °C, over the limit of {limit:g} °C")

    def _rising(self, what: str, time: float, value: float) -> None:
        history = self._history.setdefault(what, deque())
        if math.isnan(value):
            history.clear()
            return
        history.append((time, value))
        while time - history[0][0] > _RISE_WINDOW:
            history.popleft()
        if (rate := (value - history[0][1]) * 60 / _RISE_WINDOW) > self._limits.rise_max_K_min:
            limit = self._limits.rise_max_K_min
            self.trip(f"{what} rises by {rate:.1f} K/min, over the limit of {limit:g} K/min")

    def _compare(self, estimate: Estimate) -> None:
        sensors = [(role, self.thermocouples.get(role)) for role in ("core", "surface")]
        gaps = [(abs(s.trusted - getattr(estimate, role)), role) for role, s in sensors if s]
        apart = [role for gap, role in gaps if gap > 3 + 3 * estimate.core_std]
        self._apart = self._apart + 1 if apart else 0
        if self._apart == 60:
            self._warn(
                f"the {apart[0]} thermocouple and the estimate differ by over 3 K; one is wrong"
            )


def _upper(estimate: Estimate) -> float:
    return estimate.core + BAND * estimate.core_std
