"""What impedance points say of the temperature, with no filter between."""

import math

from labrig.safety.findings import UNKNOWN, Hold, Reading
from labrig.safety.temperature import too_hot

_CONFIRMED = 3
"""Points in a row. One or two may be wild."""
_SURPRISE = 3.0
"""Kelvin above the estimated mean."""
_SOURCE = "the mean temperature by impedance"


class ImpedanceWatch:
    """The filter rejects a point that is far off, and a sudden fault begins with such points."""

    def __init__(self, limit: float) -> None:
        self.time = -math.inf
        self.unexplained = UNKNOWN
        """The latest point, if it is much hotter than the estimate."""
        self._limit = limit
        self._hot = self._surprises = 0

    def check(self, time: float, mean: float, estimated_mean: float, noise: float) -> str:
        self.time, reading = time, Reading(mean, _SOURCE)
        cause = too_hot(reading, self._limit)
        surprising = bool(cause) or mean - estimated_mean > _SURPRISE + 2 * noise
        self._hot = self._hot + 1 if cause else 0
        self._surprises = self._surprises + 1 if surprising else 0
        self.unexplained = reading if surprising else UNKNOWN
        if self._hot >= _CONFIRMED:
            return cause
        return ""

    def hold(self) -> Hold | None:
        if self._hot or 0 < self._surprises < _CONFIRMED:
            return Hold("waiting", "an impedance point is unexpectedly hot, and is taken again")
        return None
