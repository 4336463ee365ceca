"""The noise of impedance points as they come, which a smaller amplitude makes larger."""

import math
import statistics
from collections import deque

_REMEMBERED = 21
"""Points."""
_FEWEST = 7
"""Before the scatter is known. One wild point then spoils less than half of them."""
_MEDIAN_TO_STD = 1.483 / math.sqrt(6)
"""From the median size of a second difference to the standard deviation of one point."""


class Scatter:
    """Takes second differences of the points about the model, so a steady drift is not noise."""

    def __init__(self) -> None:
        self.std = 0.0
        """In kelvin; 0 until it is known."""
        self._left = self._step = math.nan
        self._sizes: deque[float] = deque(maxlen=_REMEMBERED)

    def add(self, miss: float, left: float) -> None:
        """A point's distance from the mean temperature, before and after it was used."""
        step = miss - self._left
        if not math.isnan(step - self._step):
            self._sizes.append(abs(step - self._step))
        self._left, self._step = left, step
        if len(self._sizes) >= _FEWEST:
            self.std = _MEDIAN_TO_STD * statistics.median(self._sizes)
