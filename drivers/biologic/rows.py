"""Turns the instrument's rows into samples that can be integrated.

A row is an instant, taken on a counter that knows nothing of steps. A sample closes the interval
since the sample before it. So a sample is made at each edge of the current, from the rows within
the step that ends there, and no sample's interval spans two steps.
"""

import math
from collections import deque
from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from drivers.biologic.techniques import E_ABOVE, E_BELOW, I_ABOVE, TIMEBASE, Technique, Test
from drivers.interfaces import ElectricalSample, ImpedanceSample

_SETTLING = 4
"""Ticks after an edge within which a row may still show some of the state from before it."""
_NEAR_EDGE = 100
"""Ticks from an edge within which a row's current must show which step it belongs to."""
_LONGEST_LINK_S = 0.02
"""Between two techniques. About 3 ms has been seen, with the current flowing."""
_LOST_ROWS = 2.5
"""Recording intervals without a row, after which nothing is known of the time between."""
_REST_SPACING_S = 0.5
"""The least time between samples at open circuit."""
_AT_VOLTAGE_V = 0.02
_AT_CURRENT = 0.1
"""How near its limit, as a share of it, a reading of the current explains a stop."""
_FORGETTING = 0.9
"""Of what earlier edges showed of the cell's resistance, at each new edge."""
_SHORTFALL = 0.5
"""Of the current asked for: a reading that is further off shows that it does not flow."""


class Row(NamedTuple):
    ticks: int
    current: float
    voltage: float


class Timeline:
    """One channel's samples, on the PC's clock. It lives from chain to chain."""

    def __init__(self) -> None:
        self.samples: deque[ElectricalSample | ImpedanceSample] = deque()
        self.latest = -math.inf
        self._current, self._voltage = 0.0, math.nan
        self._moment = self._weight = 0.0
        self.current_offset = 0.0
        """Amperes by which a sound reading may be off."""
        self.undelivered = 0.0
        """Seconds for which current has been asked for in vain, since it last flowed."""

    def add(self, time: float, current: float, voltage: float) -> None:
        self.latest = max(time, self.latest + 1e-6)
        self.samples.append(ElectricalSample(self.latest, current, voltage))

    def observe(self, current: float, voltage: float, after_edge: bool = False) -> None:
        """Each trustworthy row. Those on either side of an edge show the cell's resistance."""
        change, rise = current - self._current, voltage - self._voltage
        if after_edge and math.isfinite(change * rise):
            self._moment = _FORGETTING * self._moment + change * rise
            self._weight = _FORGETTING * self._weight + change**2
        self._current, self._voltage = current, voltage

    def compare(self, asked: float, measured: float, seconds: float) -> bool:
        """Whether the current is seen to flow. One too small to be sure of shows nothing."""
        error, allowed = abs(measured - asked), _SHORTFALL * abs(asked)
        if error > allowed + self.current_offset:
            self.undelivered += seconds
        elif allowed > self.current_offset:
            self.undelivered = 0.0
        return error < allowed

    def voltage_at(self, current: float) -> float:
        """For a step so short that no row fell in it: from the last row and the resistance."""
        resistance = max(self._moment / self._weight, 0.0) if self._weight else 0.0
        return self._voltage + resistance * (current - self._current)


class _Powered:
    """The rows of one technique with direct current. `start` is on the PC's clock."""

    def __init__(self, technique: Technique, start: float, spacing: int, out: Timeline) -> None:
        self._technique, self._steps, self._start = technique, technique.steps, start
        self._spacing, self._out = spacing, out
        self._step = 0
        self._waiting: list[Row] = []
        """Rows of this step that no sample holds yet."""
        self._within: Row | None = None
        """The latest trustworthy row of this step."""
        self.last = Row(0, math.nan, math.nan)
        self.covered = 0
        """Ticks that the samples account for."""
        self.delivering = False

    def add(self, row: Row) -> None:
        if not row.ticks:  # It holds the state from before the technique.
            return
        lost = self._is_far(row.ticks)
        if lost:
            self._flush()
        self.last = row
        self._close_steps_before(row.ticks, silently=lost)
        step = self._steps[self._step]
        if self._belongs(row):
            self._out.observe(row.current, row.voltage, after_edge=self._within is None)
            seconds = (
                row.ticks - (self._within.ticks if self._within else self._began())
            ) * TIMEBASE
            self.delivering = self._out.compare(step.current, row.current, seconds * (not lost))
            self._within = row
            self._waiting.append(row)
        if step.end - row.ticks <= self._margin():
            if self._step + 1 < len(self._steps) and self._within:
                self._close_steps_before(step.end + 1)
        elif self._waiting and row.ticks - self.covered >= self._spacing:
            self._emit(row.ticks)

    def end(self, successor: float) -> None:
        """It ran to its end, and the next technique began at `successor`."""
        end = self._steps[-1].end
        if self._is_far(end):
            self._flush()
        else:
            self._close_steps_before(end)
            link = successor - self._start - end * TIMEBASE
            self._emit(end, min(max(link, 0.0), _LONGEST_LINK_S))

    def break_off(self, stopped: float | None) -> None:
        """Current flowed until the last row, or until the PC `stopped` it before the next."""
        if stopped is not None and not self.at_limit():
            ticks = round((stopped - self._start) / TIMEBASE)
            ticks = min(ticks, self.last.ticks + self._technique.interval, self._steps[-1].end)
            self._close_steps_before(ticks)
            if ticks > self.covered:
                self._emit(ticks)
        self._flush()

    def at_limit(self) -> ElectricalSample | None:
        """The last row, if it would explain why the instrument ended the chain."""
        row = self.last
        at_once = 0 < row.ticks <= _SETTLING
        if at_once or any(_meets(row, test) for test in self._technique.tests):
            return ElectricalSample(self._start + row.ticks * TIMEBASE, row.current, row.voltage)
        return None

    def _is_far(self, ticks: int) -> bool:
        return ticks - self.last.ticks > _LOST_ROWS * self._technique.interval + _NEAR_EDGE

    def _began(self) -> int:
        return self._steps[self._step - 1].end if self._step else 0

    def _margin(self) -> int:
        return min(_NEAR_EDGE, (self._steps[self._step].end - self._began()) // 10)

    def _belongs(self, row: Row) -> bool:
        """Whether the row shows the step in which its time falls."""
        index, steps = self._step, self._steps
        since, until = row.ticks - self._began(), steps[index].end - row.ticks
        neighbours = [steps[index - 1]] if index and since <= _NEAR_EDGE else []
        neighbours += steps[index + 1 : index + 2] if until <= _NEAR_EDGE else ()
        error = abs(row.current - steps[index].current)
        mistaken = any(
            abs(row.current - other.current) < error / 4
            for other in neighbours
            if other.current != steps[index].current
        )
        return since > _SETTLING and not mistaken

    def _close_steps_before(self, ticks: int, silently: bool = False) -> None:
        while self._step + 1 < len(self._steps) and self._steps[self._step].end < ticks:
            if not silently:
                self._emit(self._steps[self._step].end)
            self._step, self._within = self._step + 1, None

    def _flush(self) -> None:
        if self._waiting:
            self._emit(min(self._waiting[-1].ticks, self._steps[-1].end))

    def _emit(self, ticks: int, longer: float = 0.0) -> None:
        rows = self._waiting or ([self._within] if self._within else [])
        if rows:
            current = fmean([row.current for row in rows])
            voltage = fmean([row.voltage for row in rows])
        else:
            current = self._steps[self._step].current
            voltage = self._out.voltage_at(current)
        if not math.isnan(current):
            self._out.add(self._start + ticks * TIMEBASE + longer, current, voltage)
        self._waiting, self.covered = [], ticks


def _meets(row: Row, test: Test) -> bool:
    """Nearly, since the row may not be the very reading that was tested."""
    if test.config in (E_BELOW, E_ABOVE):
        value, slack = row.voltage, _AT_VOLTAGE_V
    else:
        value, slack = row.current, _AT_CURRENT * abs(test.limit)
    above = test.config in (E_ABOVE, I_ABOVE)
    return value >= test.limit - slack if above else value <= test.limit + slack


class ChainRecord:
    """Follows one chain. `start` is always a technique's, in seconds from the chain's own."""

    def __init__(self, techniques: Sequence[Technique], spacing: float, out: Timeline) -> None:
        self.techniques, self._out = techniques, out
        self._spacing = round(0.9 * spacing / TIMEBASE)
        self.origin = math.nan
        """When the chain began, on the PC's clock."""
        self._index = -1
        self._powered: _Powered | None = None
        self._resting: float | None = None
        """The voltage of the latest row at open circuit."""

    @property
    def completed(self) -> bool:
        return self._index == len(self.techniques) - 1

    @property
    def powered(self) -> bool:
        """Whether the latest row had direct current."""
        return self._powered is not None

    @property
    def delivering(self) -> bool:
        """Whether that was the current asked for."""
        return bool(self._powered and self._powered.delivering)

    @property
    def played(self) -> float:
        before = sum(technique.powered for technique in self.techniques[: max(self._index, 0)])
        return before + (self._powered.covered * TIMEBASE if self._powered else 0.0)

    def at_limit(self) -> ElectricalSample | None:
        return self._powered.at_limit() if self._powered else None

    def add(self, index: int, start: float, row: Row) -> None:
        entered = self._enter(index, start)
        if self._powered:
            self._powered.add(row)
            return
        time = self.origin + start + row.ticks * TIMEBASE
        self._out.observe(0.0, row.voltage)
        self._resting = row.voltage
        # The tail's first row says at once that the current is off.
        if time - self._out.latest >= _REST_SPACING_S or (entered and self.completed):
            self._out.add(time, 0.0, row.voltage)

    def add_point(self, index: int, start: float, point: ImpedanceSample, voltage: float) -> None:
        """`point.time` counts from the chain's start."""
        self._enter(index, start)
        time = max(self.origin + point.time, self._out.latest + 1e-6)
        self._out.samples.append(point._replace(time=time))
        self._out.observe(0.0, voltage)
        self._out.add(time, 0.0, voltage)
        self._resting = voltage

    def finish(self, stopped: float | None) -> None:
        """No more rows will come. `stopped` is when the PC stopped the chain, if it did."""
        if self._powered:
            self._powered.break_off(stopped)

    def _enter(self, index: int, start: float) -> bool:
        """Whether this is a technique's first row. If so, the one before it ends here."""
        if index <= self._index:
            return False
        time, follows = self.origin + start, index == self._index + 1
        technique = self.techniques[index]
        if self._powered and follows:
            self._powered.end(time)
        elif self._powered:
            self._powered.break_off(None)
        elif follows and self._resting is not None and technique.stem != "ocv":
            # A current's start is an edge, which needs a sample however near the last one is.
            spacing = 0.0 if technique.steps else _REST_SPACING_S
            if time - self._out.latest > spacing:
                self._out.add(time, 0.0, self._resting)
        self._index, self._resting, self._powered = index, None, None
        if technique.steps:
            self._powered = _Powered(technique, time, self._spacing, self._out)
        return True
