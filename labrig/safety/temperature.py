"""Limits on the cell's temperature, whichever sensor or model gives it."""

import math
from collections import deque
from typing import NamedTuple

from labrig.safety.findings import Hold, Reading, Stopwatch
from labrig.settings.cell_limits import Limits

_RISE_WINDOW = 30.0
_PAUSE_BELOW = 3.0
"""Kelvin under the limit, where the file names no temperature to pause at."""
_COOLED = 2.0
_AS_COOL_AS_IT_GETS = 900.0
"""Seconds of a hold after which those kelvin are not waited for. A wide band does not cool."""
_LONGEST_HOLD = 3600.0
NOT_ASKED = 60.0
"""Seconds without a request for current, after which a hold's time starts anew."""
GRACE = 0.5
"""Kelvin. A cell in air at exactly a lower or a charging limit reads this far beyond it."""
_FREEZING = 0.0


def too_hot(reading: Reading, limit: float) -> str:
    if reading.value > limit:
        return f"{reading}, over the limit of {limit:g} °C"
    return ""


def too_cold(reading: Reading, limit: float) -> str:
    if reading.value < limit - GRACE:
        return f"{reading}, under the limit of {limit:g} °C"
    return ""


class _Past(NamedTuple):
    time: float
    value: float
    band: float


class Rise:
    def __init__(self, limit: float) -> None:
        self._limit = limit
        self._history: deque[_Past] = deque()

    def check(self, time: float, reading: Reading, band: float = 0.0) -> str:
        """`band` is the kelvin by which the reading may be off. A move within it is no rise."""
        history = self._history
        if math.isnan(reading.value):
            history.clear()
            return ""
        history.append(_Past(time, reading.value, band))
        while time - history[0].time > _RISE_WINDOW:
            history.popleft()
        rise = reading.value - history[0].value
        rate = rise * 60 / _RISE_WINDOW
        if rate > self._limit and rise > math.hypot(history[0].band, band):
            return (
                f"{reading.source} rises by {rate:.1f} K/min, "
                f"over the limit of {self._limit:g} K/min"
            )
        return ""


class Cooling:
    """Holds the current near the limit. Both margins shrink where the air is close to it."""

    def __init__(self, limits: Limits, slack: float) -> None:
        self._limits = limits
        self._source = ""
        self._watch = Stopwatch(NOT_ASKED + slack)
        self._held_for = 0.0

    def hold(self, hottest: Reading, air: float) -> Hold | None:
        limit, pause = self._limits.temperature_max_degC, self._limits.temperature_pause_degC
        room = math.inf if math.isnan(air) else max(limit - air, 0.0) / 4
        threshold = limit - min(_PAUSE_BELOW, room) if pause is None else pause
        cooled = 0.0 if self._held_for > _AS_COOL_AS_IT_GETS else min(_COOLED, room)
        if hottest.value < threshold - cooled:
            self._source = ""
        elif hottest.value >= threshold:
            self._source = self._source or hottest.source
        if self._source:
            return Hold("cooling", f"{self._source} is near the temperature limit")
        return None

    def overdue(self, now: float, hottest: Reading) -> str:
        self._held_for = self._watch.lasted(bool(self._source), now)
        if self._held_for > _LONGEST_HOLD:
            return f"after an hour without current, {hottest}"
        return ""


class ChargeTemperature:
    """Holds a charging current while the cell is too cold or too warm to take it."""

    def __init__(self, limits: Limits, patience: float, slack: float) -> None:
        low, high = limits.charge_temperature_min_degC, limits.charge_temperature_max_degC
        self._low = -math.inf if low is None else low
        self._high = math.inf if high is None else high
        self._patience = patience + slack
        self._hold: Hold | None = None
        self._found = ""
        self._held, self._hopeless = (Stopwatch(NOT_ASKED + slack) for _ in range(2))
        self._cautioned = low is not None

    def hold(self, coldest: Reading, warmest: Reading) -> Hold | None:
        grace = GRACE / 2 if self._hold else GRACE
        held, self._hold = self._hold, None
        if coldest.value < self._low - grace:
            self._found = f"{coldest}, under the charging limit of {self._low:g} °C"
            self._hold = held or Hold("waiting", f"{coldest.source} is too cold for charging")
        if warmest.value > self._high + grace:
            self._found = f"{warmest}, over the charging limit of {self._high:g} °C"
            self._hold = held or Hold("cooling", f"{warmest.source} is too warm for charging")
        return self._hold

    def overdue(self, now: float, air: float, setpoint: float) -> str:
        """Waiting is no use in air that is beyond the limits too, and is not set to return."""
        beyond = air < self._low - GRACE or air > self._high + GRACE
        hopeless = bool(self._hold) and beyond and not self._low <= setpoint <= self._high
        if self._hopeless.lasted(hopeless, now) > self._patience:
            return f"{self._found}, and the air is at {air:.1f} °C"
        if self._held.lasted(bool(self._hold), now) > _LONGEST_HOLD:
            return f"after an hour without current, {self._found}"
        return ""

    def caution(self, coldest: Reading) -> str:
        """Once, for a file that sets no lower limit."""
        if coldest.value < _FREEZING - GRACE and not self._cautioned:
            self._cautioned = True
            return (
                f"the cell is being charged while {coldest}, which can plate lithium; "
                "set charge_temperature_min_degC in the cell file"
            )
        return ""
