"""Decides whether a thermocouple's readings can be believed.

A broken one does not always read as open. It may freeze, and on a TC-08 it drifts to the
temperature of the room within seconds and then looks healthy. So each is held to what the heat
and the air can do to a cell.
"""

import math
from collections import deque
from typing import NamedTuple

from labrig.safety.core_bound import Mounting
from labrig.safety.findings import Stopwatch
from labrig.safety.heat import HeatGauge
from labrig.safety.probation import ALIVE, Probation

ROOM = (10.0, 35.0)
"""°C. Where a broken thermocouple can end up."""

_JUMP = 2.0
_JUMP_RATE = 0.5
"""K/s. With the kelvin above, a change between two samples that needs a third to be believed."""
_WINDOW = 10.0
"""Seconds over which a rise or fall is judged."""
_FALL = 0.7
_FALL_SHARE = 0.15
"""Of its excess over the air. With the kelvin above, the most that a cell loses in the window."""
_LEAP = 3.0
"""Kelvin in the window, beyond what the current and the air explain."""
_AIR_SHARE = 0.5
"""Of a change of the air, the most that a thermocouple on the skin follows at once."""
_STILL = 0.4
"""Kelvin within which a reading has not moved."""
_ALIVE_WITHIN = 180.0
"""Seconds in which it must move by `ALIVE`, which a room does not."""
_FROZEN_SECONDS = 30.0
_FROZEN_WARMTH = 0.5
_WARMTH = 2.0
"""Kelvin by which even a well-cooled cell would have answered to the heat."""
_AIR_CHANGE = 8.0
"""Kelvin by which the air has drawn away from a reading."""
_AIR_ANSWER = 0.25
"""Of the cell's time constant, in which it must begin to follow."""
_SLOW_ANSWER = 1.0
"""The same, for air that has drawn less far away."""
_AT_AIR = 0.5
_RIPPLE = 2.0
"""Kelvin. Air that moves by more is on a ramp, and may pass a sound thermocouple on its way."""
_AT_AIR_WARMTH = 1.2
_AT_AIR_SECONDS = 40.0
_AT_AIR_SMOOTHING = 20.0


class Spikes:
    """Keeps back a sample that jumps, until the next one shows whether it was wild."""

    def __init__(self, limit: float) -> None:
        self.value = math.nan
        self.waiting = False
        self._limit = limit
        self._last, self._time = math.nan, -math.inf

    def read(self, time: float, value: float) -> float:
        """The latest value that is no spike."""
        allowed = _JUMP + _JUMP_RATE * min(time - self._time, _WINDOW)
        first_and_hot = math.isnan(self._last) and value > self._limit
        if (abs(value - self._last) > allowed or first_and_hot) and not self.waiting:
            self.waiting = True
            return self.value
        self.waiting, self.value = False, value
        if not math.isnan(value):
            self._last, self._time = value, time
        return value


class _Moment(NamedTuple):
    time: float
    value: float
    air: float
    warmth: float
    """The least by which the current has raised this place above the air."""
    joules: float
    """The most heat that the current can have made so far."""


_NEVER = _Moment(-math.inf, math.nan, math.nan, 0.0, 0.0)
_FELL = "fell faster than a cell can cool; it may be broken"
_LEAPT = "rose faster than the current can heat the cell; it may be broken"
_OFF = "stays at the air's temperature while the cell is heated; it may have come off"


class CellThermocouple:
    def __init__(self, mounting: Mounting, limit: float) -> None:
        self.mounting = mounting
        self._spikes = Spikes(limit)
        self._fault = ""
        self._probation = Probation()
        self._now = self._frozen = self._still = self._at_air = self._turn = _NEVER
        self._recent: deque[_Moment] = deque()
        self._revived, self._ignoring = Stopwatch(), Stopwatch(forget_after=_WINDOW)
        self._joules = 0.0
        self._above_air = 0.0
        self._air_steady_at = self._air_near_at = self._lurched_at = -math.inf

    @property
    def value(self) -> float:
        """With no spikes, but whether or not it is believed."""
        return self._spikes.value

    @property
    def doubt(self) -> str:
        """Why it is not believed; empty while it is."""
        return "is open" if math.isnan(self.value) and not self._spikes.waiting else self._fault

    @property
    def believed(self) -> float:
        return math.nan if self._fault or self._probation.pending else self.value

    @property
    def unproven(self) -> float:
        """Its reading while it is on probation, and so neither believed nor doubted; else NaN."""
        return self.value if self._probation.pending and not self._fault else math.nan

    @property
    def may_be_rising(self) -> bool:
        """A leap is either a break or a cell that heats itself. Past the room's range it is hot."""
        return not self._fault or self._fault == _LEAPT

    @property
    def unsettled(self) -> bool:
        return self._spikes.waiting or self._now.time - self._lurched_at < _WINDOW / 2

    def read(self, time: float, value: float, air: float, far: float, heat: HeatGauge) -> None:
        """`far` is more kelvin than can stay between the air and a sound one on a cell at rest."""
        mounting, last = self.mounting, self._now
        span = max(time - last.time, 1e-3)
        target = mounting.least_to_air * (heat.least - self._joules) / span
        kept = math.exp(-span / mounting.least_time_constant)
        self._joules = heat.least
        now = self._now = _Moment(
            time=time,
            value=self._spikes.read(time, value),
            air=air,
            warmth=target + (last.warmth - target) * kept,
            joules=heat.most,
        )
        if self._spikes.waiting or math.isnan(now.value):
            return
        self._remember(now, span, far)
        self._probation.read(time, now.value, air, far)
        if lurch := self._lurch(now):
            self._lurched_at = time
        # One that has just been mended is still on its way back to the cell's temperature.
        alive_for = self._revived.lasted(bool(self._fault) and self._alive(now), time)
        if alive_for >= _WINDOW and not lurch:
            self._fault, self._still = "", now
            self._probation.end()
        if not self._fault:
            self._fault, self._turn = lurch or self._unanswered(now), now

    def _remember(self, now: _Moment, span: float, far: float) -> None:
        self._recent.append(now)
        while len(self._recent) > 2 and now.time - self._recent[0].time > _WINDOW:
            self._recent.popleft()
        if now.value != self._frozen.value:
            self._frozen = now
        if not abs(now.value - self._still.value) < _STILL or math.isnan(self._still.air):
            self._still = now
        still = self._still
        widened = abs(now.air - now.value) - abs(still.air - still.value)
        balanced = abs(now.warmth - still.warmth) > _FROZEN_WARMTH
        if not widened > _AIR_CHANGE or balanced:
            self._air_steady_at = now.time
        if not widened > far or balanced:
            self._air_near_at = now.time
        if not math.isnan(now.air):
            change = now.value - now.air - self._above_air
            self._above_air -= change * math.expm1(-span / _AT_AIR_SMOOTHING)
        at_air = abs(self._above_air) < _AT_AIR and abs(now.air - self._at_air.air) < _RIPPLE
        if not at_air or now.warmth < _AT_AIR_WARMTH:
            self._at_air = now

    def _lurch(self, now: _Moment) -> str:
        then = self._recent[0]
        airs = [moment.air for moment in self._recent if not math.isnan(moment.air)] or [ROOM[0]]
        # After a gap in the readings the cell has had longer to follow the air.
        windows = max((now.time - then.time) / _WINDOW, 1.0)
        share, swing = 1 - (1 - _FALL_SHARE) ** windows, _AIR_SHARE * (max(airs) - min(airs))
        if then.value - now.value > _FALL + swing + share * max(then.value - min(airs), 0.0):
            return _FELL
        by_air = swing + share * max(max(airs) - then.value, 0.0)
        by_heat = 2 * (now.joules - then.joules) / self.mounting.heat_capacity
        if now.value - then.value > _LEAP + by_air + by_heat:
            return _LEAPT
        return ""

    def _unanswered(self, now: _Moment) -> str:
        frozen, still = self._frozen, self._still
        heated = abs(now.warmth - frozen.warmth) > _FROZEN_WARMTH
        if heated and now.time - frozen.time >= _FROZEN_SECONDS:
            return f"is stuck at {now.value:.2f} °C"
        if now.time - self._at_air.time > _AT_AIR_SECONDS:
            return _OFF
        if self._ignoring.lasted(now.warmth - still.warmth > _WARMTH, now.time) > _WINDOW:
            return f"stays at {now.value:.1f} °C while the cell is heated; it may be broken"
        time_constant = self.mounting.time_constant
        if now.time - self._air_steady_at > _AIR_ANSWER * time_constant:
            return f"stays at {now.value:.1f} °C while the air changes; it may be broken"
        if now.time - self._air_near_at > _SLOW_ANSWER * time_constant:
            return f"stays at {now.value:.1f} °C though the air has changed; it may be broken"
        if self._probation.failed(now.time, time_constant):
            return f"stays at {now.value:.1f} °C, far from the air; it may be broken"
        return ""

    def _alive(self, now: _Moment) -> bool:
        """Whether it has moved as a broken one would not. Going on drifting does not count."""
        if self._fault == _OFF:
            return self._above_air > ALIVE
        moved = now.value - self._turn.value
        back = {_FELL: moved, _LEAPT: -moved}.get(self._fault, abs(moved))
        if back < 0 or (back <= ALIVE and now.time - self._turn.time > _ALIVE_WITHIN):
            self._turn = now
        return back > ALIVE or (self._fault == _LEAPT and now.value > ROOM[1])


class AirThermocouple:
    """Air may change at any speed, so this one is judged against the chamber's own sensor."""

    def __init__(self, limit: float, tolerance: float) -> None:
        self.spikes = Spikes(limit)
        self.doubt = ""
        self._tolerance = tolerance
        self._frozen = _NEVER

    @property
    def believed(self) -> float:
        return math.nan if self.doubt else self.spikes.value

    def read(self, time: float, value: float, chamber: float) -> None:
        value = self.spikes.read(time, value)
        if not self.spikes.waiting:
            self.doubt = self._judge(_Moment(time, value, chamber, 0.0, 0.0))

    def _judge(self, now: _Moment) -> str:
        if now.value != self._frozen.value or math.isnan(self._frozen.air):
            self._frozen = now
        if math.isnan(now.value):
            return "is open"
        moved = abs(now.air - self._frozen.air) > _RIPPLE
        if moved and now.time - self._frozen.time >= _FROZEN_SECONDS:
            return f"is stuck at {now.value:.2f} °C"
        tolerance = self._tolerance / 2 if self.doubt else self._tolerance
        if ROOM[0] < now.value < ROOM[1] and abs(now.value - now.air) > tolerance:
            return "shows a room's temperature, far from the chamber's; it may be broken"
        return ""
