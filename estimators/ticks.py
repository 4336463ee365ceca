"""Turns irregular, late and missing samples into one input per whole second.

A second is released once every stream has passed it, so the result does not depend on how the
streams interleave. A stream that falls more than `max_lag` behind is not waited for.
"""

import math
from collections import deque
from typing import NamedTuple

from estimators.gauge import Gauge, Heat
from estimators.heat import HeatModel, lookup
from estimators.impedance import Zero

RESTART_GAP = 3600.0
"""After this long without any sample, no seconds are made up: the grid starts again."""

_LATE_POINT = 5.0
"""Seconds by which an impedance point may trail the released seconds and still be used."""
_STALE_AMBIENT = 60.0
"""Seconds after which the last ambient reading is doubted."""
_FRESH_READING = 1.5
"""Seconds for which a reading of the cell's temperature stands for the present."""
_LONGEST_STEADY_ROW = 600.0
"""Seconds that one row may cover if the current is the same at both its ends."""
_LONGEST_RESTING_ROW = 130.0
"""Seconds that one row may cover at rest: cyclers often log a rest every minute or two."""
_UNKNOWN = Heat(math.nan, 0.0, 0.0)


class Tick(NamedTuple):
    """What acted on the cell during the second that ends at `time`, and what was measured then."""

    time: float
    heat: float
    """Watts; NaN when the electrical record has a gap."""
    entropic: float
    """I dU/dT in W/K, to be multiplied by the absolute cell temperature."""
    heat_doubt: float
    """The watts that an error of one standard deviation in the open-circuit voltage adds."""
    soc: float
    soc_std: float
    ambient: float
    ambient_stale: bool
    readings: dict[str, float]
    """Of the cell's thermocouples, by place."""
    impedance: tuple[float, ...]
    zero: Zero | None


class _Interval(NamedTuple):
    """An electrical row, which closes the interval from `start` to `end`."""

    start: float
    end: float
    current: float
    voltage: float
    previous_current: float
    previous_voltage: float


class Ticker:
    def __init__(
        self, heat: HeatModel, soc: float, ambient: float | None = None, max_lag: float = 10.0
    ) -> None:
        self.gauge = Gauge(heat, soc)
        self._heat = heat
        self._fixed_ambient = ambient
        self._max_lag = max_lag
        self._intervals: deque[_Interval] = deque()
        self._ambients: deque[tuple[float, float]] = deque()
        self._readings: deque[tuple[float, str, float]] = deque()
        self._points: deque[tuple[float, float]] = deque()
        self._socs: deque[tuple[float, float]] = deque()
        self._zeros: deque[tuple[float, Zero]] = deque()
        self._row_time, self._current, self._voltage = -math.inf, 0.0, 0.0
        self._spacing = 1.0
        self._temperature_time = -math.inf
        self._ambient = math.nan if ambient is None else ambient
        self._ambient_time = -math.inf
        self._newest = -math.inf
        self._next = math.nan

    def set_soc(self, time: float, soc: float) -> None:
        """Restart the charge count at `time`."""
        self._socs.append((time, soc))

    def set_zero(self, time: float, zero: Zero) -> None:
        self._zeros.append((time, zero))

    def add_reading(self, time: float, place: str, temperature: float) -> None:
        """It must come before the ambient of the same time, which may release its second."""
        if math.isfinite(time + temperature):
            self._readings.append((time, place, temperature))

    def add_electrical(self, time: float, current: float, voltage: float) -> list[Tick]:
        start, previous_current, previous_voltage = self._row_time, self._current, self._voltage
        if not time > start or time == math.inf:
            return []
        ticks = self._arrive(time)
        self._row_time, self._current, self._voltage = time, current, voltage
        known = math.isfinite(current * voltage)
        if start == -math.inf:
            start, previous_current, previous_voltage = time - 1e-9, current, voltage
            if known:
                self._take_socs(time)
                self.gauge.begin(current, voltage)
        span = time - start
        # An unusually long interval is a gap, unless a steady current simply went on across it.
        gap = span > 5 * self._spacing
        if gap and abs(current - previous_current) <= 0.02 * abs(current):
            gap = span >= (_LONGEST_STEADY_ROW if current else _LONGEST_RESTING_ROW)
        self._spacing = max(min(span, 8 * self._spacing), 0.9 * self._spacing, 1.0)
        if known and not gap:
            interval = _Interval(start, time, current, voltage, previous_current, previous_voltage)
            self._intervals.append(interval)
        return self._release(ticks)

    def add_ambient(self, time: float, ambient: float) -> list[Tick]:
        if not time >= self._temperature_time or time == math.inf:
            return []
        ticks = self._arrive(time)
        self._temperature_time = time
        if self._fixed_ambient is None and math.isfinite(ambient):
            self._ambients.append((time, ambient))
            if math.isnan(self._ambient):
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
                self.gauge.skip(time - self._newest)
                self._next = float(math.ceil(time))
            self._newest = time
        return ticks

    def _release(self, ticks: list[Tick]) -> list[Tick]:
        # Impedance arrives in order with the electrical rows and counts for its nearest second.
        complete = self._row_time - 0.5
        if self._temperature_time <= complete:
            complete = self._temperature_time - 1e-9
        if self._fixed_ambient is not None and self._temperature_time == -math.inf:
            complete = self._row_time - 2.0
        return self._until(max(complete, self._newest - self._max_lag), ticks)

    def _until(self, limit: float, ticks: list[Tick]) -> list[Tick]:
        gauge = self.gauge
        while self._next <= limit:
            time = self._next
            self._next += 1.0
            watts, entropic, doubt = self._power(time)
            if self._socs:
                self._take_socs(time)
            while self._ambients and self._ambients[0][0] <= time:
                self._ambient_time, self._ambient = self._ambients.popleft()
            readings = {}
            while self._readings and self._readings[0][0] <= time:
                when, place, temperature = self._readings.popleft()
                if time - when < _FRESH_READING:
                    readings[place] = temperature
            points: tuple[float, ...] = ()
            while self._points and self._points[0][0] < time + 0.5:
                points += (self._points.popleft()[1],)
            if math.isnan(ambient := self._ambient):
                continue
            zero = None
            while self._zeros and self._zeros[0][0] <= time:
                _, zero = self._zeros.popleft()
            stale = self._fixed_ambient is None and time - self._ambient_time > _STALE_AMBIENT
            soc, std = gauge.soc, gauge.soc_std
            ticks.append(
                Tick(time, watts, entropic, doubt, soc, std, ambient, stale, readings, points, zero)
            )
        return ticks

    def _take_socs(self, time: float) -> None:
        while self._socs and self._socs[0][0] <= time:
            self.gauge.set_soc(self._socs.popleft()[1])

    def _power(self, time: float) -> Heat:
        intervals, begin = self._intervals, time - 1.0
        while intervals and intervals[0].end < begin:
            intervals.popleft()
        charge = volt_seconds = energy = covered = 0.0
        for start, end, current, voltage, _, _ in intervals:
            if start >= time:
                break
            overlap = (end if end < time else time) - (start if start > begin else begin)
            covered += overlap
            charge += overlap * current
            volt_seconds += overlap * voltage
            energy += overlap * current * voltage
        if covered > 0.01:
            heat = self.gauge.take(charge, volt_seconds / covered, energy)
        else:
            heat = _UNKNOWN
            if not covered:  # The first row covers an instant, and is no gap.
                self.gauge.skip()
        return self._sampled_power(begin, heat) if self._heat.rule == "sampled" else heat

    def _sampled_power(self, time: float, integrated: Heat) -> Heat:
        """The paper's rule: I and V interpolated at the whole second, then held for a second."""
        if not self._intervals or self._intervals[0].start > time:
            return _UNKNOWN
        row, soc = self._intervals[0], self.gauge.soc
        weight = (row.end - time) / (row.end - row.start)
        current = row.current + weight * (row.previous_current - row.current)
        voltage = row.voltage + weight * (row.previous_voltage - row.voltage)
        watts = abs(current * (voltage - lookup(self._heat.ocv, soc)))
        return Heat(watts, current * lookup(self._heat.entropic, soc), integrated.doubt)
