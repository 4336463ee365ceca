"""The rules that all channels share: the instruments answer, and the air is as it should be."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from drivers import ChamberSample
from labrig.safety.chamber import Approach, disobeys
from labrig.safety.findings import UNKNOWN, Hold, Reading
from labrig.safety.temperature import too_hot
from labrig.safety.thermocouples import AirThermocouple, Spikes
from labrig.settings.cell import Cell
from labrig.settings.rig import Safety

_AMBIENT = "the ambient thermocouple"
_CHAMBER = "the chamber's air"
_FIXED = "the rig file's ambient_degC"
_ROOM_SWING = 5.0
"""Kelvin by which a room may differ from the temperature that a rig file gives for it."""


class RigGuard:
    """Lives as long as the campaign. `cause` holds the first trip, which stops every channel.

    `slack` is the clock's: the seconds that are added to every time-out.
    """

    def __init__(
        self,
        cells: Sequence[Cell],
        safety: Safety,
        slack: float,
        warn: Callable[[str], None],
        fixed_ambient: float | None = None,
    ) -> None:
        self.cause = ""
        self.slack = slack
        self.stale_after = safety.stale_s + slack
        self.patience = safety.give_up_s + slack
        self.last_heard: dict[str, float] = {}
        self.setpoint = math.nan
        """The chamber's own, while it runs."""
        self._warn, self._fixed_ambient = warn, fixed_ambient
        self._limit = min(cell.settings.limits.temperature_max_degC for cell in cells)
        self._periods: dict[str, float] = {}
        self._began = -math.inf
        self._disobeyed = ""
        self._tolerance = safety.chamber_tolerance_K
        self._approach = Approach(safety.chamber_tolerance_K)
        self._chamber_air = Spikes(self._limit)
        self._thermocouple = AirThermocouple(self._limit, safety.chamber_tolerance_K)

    def expect(
        self, kinds: Iterable[str], now: float, periods: Mapping[str, float] | None = None
    ) -> None:
        """None is fresh yet, and each has the whole time-out for its first sample."""
        self.last_heard, self._began = dict.fromkeys(kinds, -math.inf), now
        self._periods = dict(periods or {})

    def heard(self, kind: str, time: float) -> None:
        self.last_heard[kind] = time

    def fresh(self, kind: str, now: float) -> bool:
        """A sample that is not due yet is not missed."""
        allowed = max(self.stale_after, 2 * self._periods.get(kind, 0.0))
        return now - self.last_heard.get(kind, -math.inf) <= allowed

    def check(self, now: float) -> None:
        for kind, time in self.last_heard.items():
            silence = now - max(time, self._began)
            if silence > self.patience + self._periods.get(kind, 0.0):
                self._trip(f"the data are stale: nothing from the {kind} for {silence:.0f} s")

    def chamber(self, sample: ChamberSample, commanded: float | None) -> None:
        """`commanded` is the setpoint that the chamber had confirmed before this sample."""
        before, self._disobeyed = self._disobeyed, disobeys(sample, commanded)
        if before and self._disobeyed:  # One such reply may be garbled.
            self._trip(self._disobeyed)
        air = self._chamber_air.read(sample.time, sample.temperature)
        self._trip(too_hot(Reading(air, _CHAMBER), self._limit))
        if not self._disobeyed:
            self.setpoint = sample.setpoint if sample.running else math.nan
            self._trip(self._approach.check(sample.time, self.setpoint, air))

    def ambient(self, time: float, value: float) -> float:
        """Takes the ambient thermocouple's reading, and returns it if it is believed, or NaN."""
        sensor, doubt = self._thermocouple, self._thermocouple.doubt
        sensor.read(
            time, value, self._chamber_air.value if self.fresh("chamber", time) else math.nan
        )
        if bool(sensor.doubt) != bool(doubt):
            self._warn(f"{_AMBIENT} {sensor.doubt or 'reads again'}")
        self._trip(too_hot(Reading(sensor.spikes.value, _AMBIENT), self._limit))
        return math.nan if sensor.spikes.waiting else sensor.believed

    def air(self, now: float) -> float:
        return self.air_reading(now).value

    def air_reading(self, now: float) -> Reading:
        if self.fresh("logger", now) and not math.isnan(self._thermocouple.believed):
            return Reading(self._thermocouple.believed, _AMBIENT)
        if self.fresh("chamber", now):
            return Reading(self._chamber_air.value, _CHAMBER)
        fixed = self._fixed_ambient
        return UNKNOWN if fixed is None else Reading(fixed, _FIXED)

    def far_from_air(self, now: float) -> float:
        """Kelvin from the air within which a sound thermocouple on a cell at rest ends up."""
        return self._tolerance + (_ROOM_SWING if self.air_reading(now).source == _FIXED else 0.0)

    def hold(self, now: float) -> Hold | None:
        for kind in self.last_heard:
            if not self.fresh(kind, now):
                return Hold("waiting", f"no data from the {kind}")
        if self._disobeyed:
            return Hold("waiting", "the chamber's reply is unexpected, and is asked for again")
        if self._chamber_air.waiting or self._thermocouple.spikes.waiting:
            return Hold("waiting", "the air's temperature jumped, and is read again")
        return self._approach.hold()

    def _trip(self, cause: str) -> None:
        self.cause = self.cause or cause
