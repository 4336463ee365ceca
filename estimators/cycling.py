"""A record of current and voltage, cut into what an open-circuit curve is made from."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SHORTEST_REST = 600.0
"""Seconds after which a voltage counts as rested."""
_NO_CURRENT = 0.003
"""In C. Cyclers log a small offset at rest."""
_LONGEST_ROW = 1800.0
"""Seconds. A row that closes a longer interval follows a gap in the record."""
_SHORTEST_LEG = 0.025
"""Of capacity. Less charge in one direction is a pulse."""
_FULL_WITHIN = 0.04
_EMPTY_WITHIN = 0.3
"""Volts from the cell's two ends. The curve is steep at the lower one, and cut-offs differ."""
_FULL_CURRENT = 0.11
"""In C. A faster charge meets the voltage well before the cell is full."""
_LEFT_WHEN_EMPTY = 0.1
"""Of capacity. A count that says more than this of an empty cell began at a guess."""
_COUNT_TOLERANCE = 0.02
"""Of capacity. A count that is further off at a full cell is corrected."""


class Ends(NamedTuple):
    """What the data sheet says."""

    capacity: float
    """Coulombs."""
    empty_voltage: float
    full_voltage: float


class Rest(NamedTuple):
    rows: slice
    direction: int
    """Of the current before it; 0 if there was none."""


@dataclass(frozen=True)
class Cycling:
    """Each row closes the interval before it."""

    time: Array
    current: Array
    voltage: Array
    temperature: Array
    """NaN where it is not known."""
    on_cell: bool
    """The temperature is the cell's own, not that of the air."""
    ends: Ends
    first_soc: float | None = None

    @cached_property
    def flowing(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.abs(self.current) > _NO_CURRENT * self.ends.capacity / 3600)

    @cached_property
    def charge(self) -> Array:
        """Coulombs gained since the first row."""
        span, moved = np.diff(self.time, prepend=self.time[0]), np.zeros(len(self.time))
        moved[self.flowing] = (self.current * np.where(span > _LONGEST_ROW, 0, span))[self.flowing]
        return np.cumsum(moved)

    @cached_property
    def legs(self) -> list[NDArray[np.intp]]:
        """The rows under load of each long charge or discharge. A rest does not end one."""
        turns = np.flatnonzero(np.diff(np.sign(self.current[self.flowing]))) + 1
        least = _SHORTEST_LEG * self.ends.capacity
        parts = np.split(self.flowing, turns)
        return [rows for rows in parts if len(rows) > 2 and np.ptp(self.charge[rows]) >= least]

    @cached_property
    def rests(self) -> list[Rest]:
        """A record that begins at open circuit is taken to have rested before it."""
        before = np.append(-1, self.flowing)
        after = np.append(self.flowing, len(self.time))
        long = self.time[after - 1] - self.time[np.maximum(before, 0)] >= SHORTEST_REST
        return [
            Rest(slice(last + 1, end), int(np.sign(self.current[last])) if last >= 0 else 0)
            for last, end in np.column_stack([before, after])[long | (before < 0)].tolist()
            if end > last + 1
        ]

    @cached_property
    def full_rows(self) -> list[int]:
        """Where a charge has tapered, or the record begins at rest on a full cell."""
        ends, gentle = self.ends, _FULL_CURRENT * self.ends.capacity / 3600
        candidates = [int(leg[-1]) for leg in self.legs if 0 < self.current[leg[-1]] <= gentle]
        rested = [0] if self.rests and self.rests[0].direction == 0 else []
        high = ends.full_voltage - _FULL_WITHIN
        return [row for row in rested + candidates if self.voltage[row] >= high]

    @cached_property
    def empty_rows(self) -> list[int]:
        low = self.ends.empty_voltage + _EMPTY_WITHIN
        last = [int(leg[-1]) for leg in self.legs if self.current[leg[-1]] < 0]
        return [row for row in last if self.voltage[row] <= low]

    def capacity(self) -> float | None:
        """The most charge between a full cell and an empty one, if the record has both.

        A rested LFP cell does not show that it is full, so nearly the data sheet's charge will do.
        """
        spans = [
            self.charge[min(self.full_rows, key=lambda full: abs(full - row) * (1 + (full > row)))]
            - self.charge[row]
            for row in self.empty_rows
            if self.full_rows
        ]
        whole = [np.ptp(self.charge[leg]) for leg in self.legs]
        spans = spans or [span for span in whole if span >= 0.9 * self.ends.capacity]
        return float(max(spans)) if spans else None

    def soc(self, capacity: float) -> Array | None:
        """None if nothing in the record says where it is."""
        count = self.charge / capacity
        if self.full_rows:
            soc = 1 + count - count[self.full_rows[0]]
            for row in self.full_rows[1:]:
                if abs(soc[row] - 1) > _COUNT_TOLERANCE:
                    soc[row + 1 :] += 1 - soc[row]
            return np.asarray(soc)
        if self.first_soc is not None:
            soc = self.first_soc + count
            if all(abs(soc[row]) < _LEFT_WHEN_EMPTY for row in self.empty_rows):
                return soc
        if self.empty_rows or self.capacity():
            return np.asarray(count - count.min())
        return None
