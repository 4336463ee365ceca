"""Turns irregular, late and missing samples into one input per whole second.

A second is released once every stream has passed it, so the result does not depend on how the
streams interleave. A stream that falls more than `max_lag` behind is not waited for.
"""

import math
from collections import deque
from typing import NamedTuple

from estimators.heat import HeatModel, lookup

RESTART_GAP = 3600.0
"""After this long without any sample, no seconds are made up: the grid starts again."""

_LATE_POINT = 5.0
_STALE_AMBIENT = 60.0
_FRESH_SURFACE = 1.5


class Tick(NamedTuple):
    """What acted on the cell during the second that ends at `time`, and what was measured then."""

    time: float
    heat: float
    """Watts; NaN when the electrical record has a gap."""
    entropic: float
    """I dU/dT in W/K, to be multiplied by the absolute cell temperature."""
    ambient: float
    ambient_stale: bool
    surface: float
    impedance: tuple[float, ...]


class _Interval(NamedTuple):
    """An electrical row, which closes the interval from `start` to `end`."""

    start: float
    end: float
    current: float
    voltage: float
    previous_current: float
    previous_voltage: float
    ocv: float
    entropic: float


class Ticker:
    def __init__(
        self, heat: HeatModel, soc: float, ambient: float | None = None, max_lag: float = 10.0
    ) -> None:
        self._heat = heat
        self._soc = soc
        self._fixed_ambient = ambient
        self._max_lag = max_lag
        self._intervals: deque[_Interval] = deque()
        self._temperatures: deque[tuple[float, float, float]] = deque()
        self._points: deque[tuple[float, float]] = deque()
        self._row = (-math.inf, 0.0, 0.0)
        self._spacing = 1.0
        self._temperature_time = -math.inf
        self._ambient = math.nan if ambient is None else ambient
        self._ambient_time = -math.inf
        self._newest = -math.inf
        self._next = math.nan

    def set_soc(self, soc: float) -> None:
        """Restart the coulomb count from the latest electrical row."""
        self._soc = soc

    def add_electrical(self, time: float, current: float, voltage: float) -> list[Tick]:
        start, previous_current, previous_voltage = self._row
        if not time > start or time == math.inf:
            return []
        ticks = self._arrive(time)
        self._row = (time, current, voltage)
        if start == -math.inf:
            start, previous_current, previous_voltage = time - 1e-9, current, voltage
        span = time - start
        # An unusually long interval is a gap, unless a steady current simply went on across it.
        steady = current != 0 and abs(current - previous_current) <= 0.02 * abs(current)
        gap = span > 5 * self._spacing and span > 5 and not (steady and span < 600)
        if gap and current == previous_current == 0 and span < 20:
            gap = False
        self._spacing = max(min(span, 8 * self._spacing), 0.9 * self._spacing, 1.0)
        if not gap and math.isfinite(current * voltage):
            heat = self._heat
            step = current * span / heat.capacity
            soc, self._soc = self._soc + step / 2, self._soc + step
            ocv, entropic = lookup(heat.ocv, soc), lookup(heat.entropic, soc)
            row = (start, time, current, voltage, previous_current, previous_voltage, ocv, entropic)
            self._intervals.append(_Interval(*row))
        return self._release(ticks)

    def add_temperature(self, time: float, ambient: float, surface: float) -> list[Tick]:
        if not time >= self._temperature_time or time == math.inf:
            return []
        ticks = self._arrive(time)
        self._temperature_time = time
        self._temperatures.append((time, ambient, surface))
        if math.isnan(self._ambient) and math.isfinite(ambient):
            self._ambient, self._ambient_time = ambient, time
        return self._release(ticks)

    def add_impedance(self, time: float, value: float) -> list[Tick]:
        if not math.isfinite(time) or time < self._next - _LATE_POINT:
            return []
        ticks = self._arrive(time)
        self._points.append((time, value))
        return self._release(ticks)

    def finish(self) -> list[Tick]:
        """Release every second up to the newest sample."""
        return self._until(self._newest, [])

    def _arrive(self, time: float) -> list[Tick]:
        ticks: list[Tick] = []
        if time > self._newest:
            if time - self._newest > RESTART_GAP:
                ticks = self.finish()
                self._next = float(math.ceil(time))
            self._newest = time
        return ticks

    def _release(self, ticks: list[Tick]) -> list[Tick]:
        # Impedance arrives in order with the electrical rows and counts for its nearest second.
        complete = self._row[0] - 0.5
        if self._temperature_time <= complete:
            complete = self._temperature_time - 1e-9
        if self._fixed_ambient is not None and self._temperature_time == -math.inf:
            complete = self._row[0] - 2.0
        return self._until(max(complete, self._newest - self._max_lag), ticks)

    def _until(self, limit: float, ticks: list[Tick]) -> list[Tick]:
        while self._next <= limit:
            time = self._next
            self._next += 1.0
            heat, entropic = self._power(time)
            surface = self._take_temperatures(time)
            points: tuple[float, ...] = ()
            while self._points and self._points[0][0] < time + 0.5:
                points += (self._points.popleft()[1],)
            if not math.isnan(self._ambient):
                stale = self._fixed_ambient is None and time - self._ambient_time > _STALE_AMBIENT
                ticks.append(Tick(time, heat, entropic, self._ambient, stale, surface, points))
        return ticks

    def _take_temperatures(self, time: float) -> float:
        surface = math.nan
        while self._temperatures and self._temperatures[0][0] <= time:
            when, ambient, reading = self._temperatures.popleft()
            if self._fixed_ambient is None and math.isfinite(ambient):
                self._ambient, self._ambient_time = ambient, when
            if math.isfinite(reading) and time - when < _FRESH_SURFACE:
                surface = reading
        return surface

    def _power(self, time: float) -> tuple[float, float]:
        intervals, begin = self._intervals, time - 1.0
        while intervals and intervals[0].end < begin:
            intervals.popleft()
        if self._heat.rule == "sampled":
            return self._sampled_power(begin)
        heat = entropic = covered = 0.0
        for start, end, current, voltage, _, _, ocv, slope in intervals:
            if start >= time:
                break
            overlap = (end if end < time else time) - (start if start > begin else begin)
            covered += overlap
            heat += overlap * current * (voltage - ocv)
            entropic += overlap * current * slope
        return (heat, entropic) if covered > 0.01 else (math.nan, 0.0)

    def _sampled_power(self, time: float) -> tuple[float, float]:
        """The paper's rule: I and V interpolated at the whole second, then held for a second."""
        if not self._intervals or self._intervals[0].start > time:
            return math.nan, 0.0
        row = self._intervals[0]
        weight = (row.end - time) / (row.end - row.start)
        current = row.current + weight * (row.previous_current - row.current)
        voltage = row.voltage + weight * (row.previous_voltage - row.voltage)
        return abs(current * (voltage - row.ocv)), current * row.entropic
