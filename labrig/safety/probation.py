"""A thermocouple that has never been seen to move may have been broken from the start.

Far from the air it reads just like one on a cell that has come in from the room a moment ago. Only
time tells them apart, since the cell would be on its way to the air.
"""

import math

ALIVE = 1.0
"""Kelvin by which a reading must move to show that it is alive."""
_DYING = 20.0
"""Seconds for which one that broke just before the start may still be drifting to the room."""
_RIPPLE_SHARE = 0.3
"""Of the distance that is far, by which the air must come back, so that ripple ends nothing."""
_EXPECTED = 8.0
"""Kelvin that the cell would have moved at its first rate. It may be that many times slower."""
_SHORTEST = 0.5
"""Of the cell's time constant. A core is late to follow, however far the air is."""


class Probation:
    def __init__(self) -> None:
        self._proven = False
        self._first_time = self._first = math.nan
        self._since: float | None = None
        self._distance = 0.0

    @property
    def pending(self) -> bool:
        """It has never moved, and is far from the air."""
        return self._since is not None

    def read(self, time: float, value: float, air: float, far: float) -> None:
        """`far` is in kelvin. While the air is not known, its last distance stands."""
        if math.isnan(self._first_time):
            self._first_time = time
        if time - self._first_time <= _DYING:
            self._first = value
        if not math.isnan(air):
            self._distance = abs(value - air)
        if abs(value - self._first) > ALIVE:
            self.end()
        elif self._distance < (1 - _RIPPLE_SHARE) * far:
            self._since = None
        elif self._distance > far and not (self._proven or self.pending):
            self._since = time

    def end(self) -> None:
        self._proven, self._since = True, None

    def failed(self, time: float, time_constant: float) -> bool:
        if self._since is None:
            return False
        return time - self._since > time_constant * max(_EXPECTED / self._distance, _SHORTEST)
