"""What jumps in the current show: the cell's resistance, and a skew between voltage and current.

Each second's change of voltage is regressed on the change of current in that second, the one
before and the one after. The three coefficients add up to the resistance. Where voltage and
current were sampled at different moments, as by two loggers, one of the outer two is large, and the
product I (V - U) then misses that coefficient times half the square of every jump.
"""

import math

_LEAST_JUMP = 0.1 / 3600
"""Capacities a second (C/10) by which the current must change to count."""
_USUAL_RESISTANCE = 300.0
"""Ohm times coulombs of capacity, until a jump has shown the cell's own."""
_MEMORY = 0.98
"""The weight that earlier seconds keep at each one that is near a jump."""
_RELAXING = 0.2
"""The share of the resistance that a real cell may show a second late."""
_RIDGE = 1.02
"""Keeps the regression solvable for a current that merely alternates."""


class Jumps:
    def __init__(self, capacity: float) -> None:
        self.resistance = _USUAL_RESISTANCE / capacity
        """Ohm, over about two seconds."""
        self.measured = False
        self._least = _LEAST_JUMP * capacity
        self._current = self._voltage = math.nan
        self._last_jump = self._jump_before = self._last_rise = 0.0
        self._sums = [0.0] * 6

    def restart(self, current: float = math.nan, voltage: float = math.nan) -> None:
        self._current, self._voltage = current, voltage
        self._last_jump = self._jump_before = self._last_rise = 0.0

    def take(self, current: float, voltage: float) -> float:
        """One second's means. Returns the watts that a skew has hidden in it."""
        jump, rise = current - self._current, voltage - self._voltage
        if math.isnan(jump):
            self.restart(current, voltage)
            return 0.0
        last, before, last_rise = self._last_jump, self._jump_before, self._last_rise
        self._current, self._voltage = current, voltage
        self._last_jump, self._jump_before, self._last_rise = jump, last, rise
        if abs(jump) + abs(last) + abs(before) < self._least:
            return 0.0
        products = (
            jump * jump,
            jump * last,
            jump * before,
            rise * jump,
            rise * last,
            last_rise * jump,
        )
        self._sums = [_MEMORY * old + new for old, new in zip(self._sums, products, strict=True)]
        own, next_to, two_apart, at_once, late, early = self._sums
        own *= _RIDGE
        determinant = own * (own + two_apart) - 2 * next_to * next_to
        if determinant <= 0 or own <= two_apart:
            return 0.0
        middle = (at_once * (own + two_apart) - next_to * (late + early)) / determinant
        outer = (own * (late + early) - 2 * next_to * at_once) / determinant
        self.resistance, self.measured = max(middle + outer, 0.0), True
        lateness = (late - early) / (own - two_apart)
        skewed = abs(lateness) - _RELAXING * self.resistance
        return min(skewed, self.resistance) * jump * jump / 2 if skewed > 0 else 0.0
