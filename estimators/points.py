"""Gathers impedance points between two steps of the covariance, and learns how they scatter.

A point that says what was expected can wait for the next, and the two are then used as one. A
surprising point is used at once. Each is held as its miss: kelvin above the mean temperature that
was shown at its time.
"""

import math
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np

from estimators.contest import Linearised
from estimators.joint_state import JointState

_SHORTEST_WAIT = 10.0
"""Seconds from one use of points to the next, however surprising they are."""
_CALM_WAIT = 40.0
"""The same, while they are as expected."""
_SURPRISE = 2.5
"""Standard deviations."""
_SHARED = 20.0
"""Seconds within which points share their error, so that each counts for less."""
_REMEMBERED = 21
"""Points from which the scatter is found."""
_FEWEST = 7
"""Before the scatter is known. One wild point then spoils less than half of them."""
_MEDIAN_TO_STD = 1.483 / math.sqrt(6)
"""From the median size of a second difference to the standard deviation of one point."""


class PointModel(NamedTuple):
    """A point reads the mean, plus `curvature` times the field's variance, plus its own errors."""

    curvature: float
    curve_doubt: float
    extrapolation_doubt: float

    def miss(self, state: JointState, measured: float) -> Linearised:
        layout, index, x = state.layout, state.layout.index, state.x
        uneven = slice(1, layout.field.stop)
        row = np.zeros(layout.size)
        row[uneven] = self.curvature * x[uneven]
        row[0] = row[index["impedance_offset"]] = 1.0
        row[index["impedance_curve"]] = self.curve_doubt
        row[index["extrapolation"]] = self.extrapolation_doubt
        predicted = float(row.dot(x))
        row[uneven] *= 2
        return Linearised(measured - predicted, row)


class Gathered(NamedTuple):
    miss: float
    crowding: float
    """So many such measurements are worth one independent point."""


class Points:
    def __init__(self) -> None:
        self.calm = False
        """Whether the latest was as expected."""
        self._misses: list[float] = []
        self._used_at = -math.inf
        self._expected = self._allowed = 0.0
        self._last_miss = self._last_step = math.nan
        self._bends: deque[float] = deque(maxlen=_REMEMBERED)

    @property
    def due(self) -> float:
        """When those that wait are to be used."""
        return self._used_at + (_CALM_WAIT if self.calm else _SHORTEST_WAIT)

    @property
    def scatter(self) -> float:
        """In kelvin, or 0 until it is known. A smaller amplitude makes it larger.

        It comes from second differences, so a steady drift is not taken for noise.
        """
        return (
            _MEDIAN_TO_STD * statistics.median(self._bends) if len(self._bends) >= _FEWEST else 0.0
        )

    def add(self, miss: float) -> None:
        calm = abs(miss - self._expected) < self._allowed
        if self.calm and not calm:
            self._misses.clear()
        self.calm = calm and (self.calm or not self._misses)
        self._misses.append(miss)
        step = miss - self._last_miss
        if not math.isnan(step - self._last_step):
            self._bends.append(abs(step - self._last_step))
        self._last_miss, self._last_step = miss, step

    def take(self, time: float) -> Gathered | None:
        if not self._misses:
            return None
        independent = min(max(time - self._used_at, 1.0) / _SHARED, len(self._misses))
        gathered = Gathered(statistics.median(self._misses), 1 / independent)
        self._misses, self._used_at, self._allowed, self.calm = [], time, 0.0, False
        return gathered

    def expect(self, miss: float, std: float) -> None:
        """Until this is called after `take`, every point is a surprise."""
        self._expected, self._allowed = miss, _SURPRISE * std

    def mean_moved(self, kelvin: float) -> None:
        self._last_miss -= kelvin
