"""Limits on voltage, current and charge."""

import math

from drivers import ElectricalSample
from protocols.bench import CellRatings
from protocols.pulses import Pulse

_VOLTAGE_TOLERANCE = 0.01
"""Volts. A voltage that is held at the limit reads this far beyond it."""
_ADMITTED = 0.05
"""Volts beyond a limit at which a cell may be admitted."""
_CUT_WITHIN = 0.5
"""Seconds within which the potentiostat's own limit ends a pulse that has reached it."""
_CURRENT_SHARE = 1.01
_CURRENT_OFFSET = 0.01
"""Amperes. With the share above, how far a reading may exceed the current that was asked for."""
_PULSE_TOLERANCE = 0.5
"""Seconds, since rows need not fall on the ends of a pulse."""
_BREAK_SHARE = 1.1
"""A break counts this much longer than in the plan, so that errors of timing never add up."""
LONGEST_ROW = 2.0
"""Seconds. A row further from the one before follows a gap, in which no current was played."""
SOC_MARGIN = 0.02


class VoltageWindow:
    """The potentiostat has the same limits, and the row at which it ends a pulse lies beyond them.

    What then happens is the step's choice. This rule is for a potentiostat that does not act, and
    for a voltage that the current does not explain. A cell that came resting just beyond a limit
    may rest there, or be led back.
    """

    def __init__(self, ratings: CellRatings) -> None:
        self._low, self._high = ratings.voltage_min, ratings.voltage_max
        self._beyond_since: float | None = None
        self._came_at: float | None = None

    def cut(self) -> None:
        """The potentiostat has ended the chain at a limit."""
        self._beyond_since = None

    def check(self, sample: ElectricalSample) -> str:
        time, current, voltage = sample
        low, high = self._low, self._high
        if self._came_at is None:
            self._came_at = min(max(voltage, low - _ADMITTED), high + _ADMITTED)
        driven_there = current * (voltage - low) > 0
        if not driven_there or abs(current) <= _CURRENT_OFFSET:
            low, high = min(low, self._came_at), max(high, self._came_at)
        if low - _VOLTAGE_TOLERANCE <= voltage <= high + _VOLTAGE_TOLERANCE:
            self._beyond_since = None
            return ""
        if self._beyond_since is None:
            self._beyond_since = time
        if not driven_there or time - self._beyond_since > _CUT_WITHIN:
            return (
                f"the voltage is {voltage:.3f} V, "
                f"outside the limits of {self._low:g} to {self._high:g} V"
            )
        return ""


def over_current(ratings: CellRatings, current: float) -> str:
    if math.isnan(current) or _exceeds(current, ratings.current_max):
        return f"the current is {current:.2f} A, over the limit of {ratings.current_max:g} A"
    if current > 0 and _exceeds(current, limit := ratings.charge_current_max):
        return f"the charging current is {current:.2f} A, over the limit of {limit:g} A"
    return ""


class PulseLength:
    """Counts the time above each continuous current, as `protocols.pulses` lays down."""

    def __init__(self, ratings: CellRatings) -> None:
        self._ratings = ratings
        self._time = -math.inf
        self._pulses = {-1: Pulse(), 1: Pulse()}

    def assume_spent(self, time: float) -> None:
        """For all that is known, the longest pulse has ended at this time."""
        self._time, self._pulses = time, dict.fromkeys((-1, 1), Pulse(self._ratings.pulse_max))

    def seconds(self, sign: int) -> float:
        return self._pulses[sign].seconds

    def check(self, sample: ElectricalSample) -> str:
        ratings, sign = self._ratings, 1 if sample.current > 0 else -1
        span, self._time = max(sample.time - self._time, 0.0), sample.time
        limit = (
            ratings.continuous_charge_current_max if sign > 0 else ratings.continuous_current_max
        )
        above = _exceeds(sample.current, limit) and span <= LONGEST_ROW
        for side, pulse in self._pulses.items():
            goes_on = above and side == sign
            self._pulses[side] = pulse.after(span if goes_on else _BREAK_SHARE * span, goes_on)
        if self.seconds(sign) > ratings.pulse_max + _PULSE_TOLERANCE:
            return (
                f"the current has been over the continuous limit of {limit:g} A for "
                f"{self.seconds(sign):.1f} s, and a pulse may last {ratings.pulse_max:g} s"
            )
        return ""


def past_charge_window(ratings: CellRatings, current: float, soc: float, allowance: float) -> str:
    """Current that leads back into the window is always allowed."""
    margin = SOC_MARGIN + allowance
    overcharged = current > 0 and soc > ratings.soc_max + margin
    overdischarged = current < 0 and soc < ratings.soc_min - margin
    if overcharged or overdischarged:
        return (
            f"the charge passed puts the state of charge at {soc:.0%}, outside the limits of "
            f"{ratings.soc_min:.0%} to {ratings.soc_max:.0%}"
        )
    return ""


def _exceeds(current: float, limit: float) -> bool:
    return abs(current) > _CURRENT_SHARE * limit + _CURRENT_OFFSET
