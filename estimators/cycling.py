"""A record of current and voltage, cut into what an open-circuit curve is made from."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from estimators.gaps import gaps

Array = NDArray[np.float64]

SHORTEST_REST = 600.0
"""Seconds after which a voltage counts as rested."""
_NO_CURRENT = 0.003
"""In C. Cyclers log a small offset at rest."""
_MOST_RELAXATION = 0.3
"""Volts by which a cell recovers in a pause."""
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
_NEARLY_WHOLE = 0.9
"""Of capacity. Less than this says too little of the rest."""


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


class Gap(NamedTuple):
    row: int
    """The first after it."""
    charge: float
    """Coulombs that it may hide."""
    paused: bool
    """The voltage has not moved on, so it seems that nothing flowed."""


class Capacity(NamedTuple):
    coulombs: float
    whole: bool
    """Both ends are known. Otherwise the cell holds at least this."""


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

    @property
    def _noise(self) -> float:
        return _NO_CURRENT * self.ends.capacity / 3600

    @cached_property
    def flowing(self) -> NDArray[np.intp]:
        return np.flatnonzero(np.abs(self.current) > self._noise)

    @cached_property
    def gaps(self) -> list[Gap]:
        lost = gaps(self.time, self.current, self.voltage, self._noise)
        return [self._gap(int(last) + 1) for last in np.flatnonzero(lost)]

    def _gap(self, row: int) -> Gap:
        sides = self.current[row - 1 : row + 1]
        before, after = np.where(abs(sides) > self._noise, sides, 0.0)
        if not before and not after:
            return Gap(row, self.ends.capacity, paused=False)
        charge = max(abs(before), abs(after)) * (self.time[row] - self.time[row - 1])
        onward = np.sign(before) * (self.voltage[row] - self.voltage[row - 1])
        in_one_row = abs(self.voltage[row - 1] - self.voltage[max(row - 2, 0)])
        same_way = before != 0 and before * after >= 0
        return Gap(row, charge, bool(same_way and -_MOST_RELAXATION <= onward <= 2 * in_one_row))

    def unbroken(self) -> list["Cycling"]:
        """Cut at the gaps across which the count is lost, so that each part is placed by itself."""
        lost = [gap for gap in self.gaps if not gap.paused]
        if sum(gap.charge for gap in lost) <= _COUNT_TOLERANCE * self.ends.capacity:
            return [self]
        edges = [0, *[gap.row for gap in lost], len(self.time)]
        return [
            replace(
                self,
                time=self.time[first:stop],
                current=self.current[first:stop],
                voltage=self.voltage[first:stop],
                temperature=self.temperature[first:stop],
                first_soc=None if first else self.first_soc,
            )
            for first, stop in itertools.pairwise(edges)
        ]

    @cached_property
    def charge(self) -> Array:
        """Coulombs gained since the first row. None are counted in a gap."""
        span, moved = np.diff(self.time, prepend=self.time[0]), np.zeros(len(self.time))
        span[[gap.row for gap in self.gaps]] = 0.0
        moved[self.flowing] = (self.current * span)[self.flowing]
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

    def capacity(self) -> Capacity | None:
        """The most charge between a full cell and an empty one, if the record has both.

        A rested LFP cell does not show that it is full, so nearly the data sheet's charge will do.
        """
        spans = [
            self.charge[min(self.full_rows, key=lambda full: abs(full - row) * (1 + (full > row)))]
            - self.charge[row]
            for row in self.empty_rows
            if self.full_rows
        ]
        if spans:
            return Capacity(float(max(spans)), whole=True)
        least = _NEARLY_WHOLE * self.ends.capacity
        if self.empty_rows and self.first_soc is not None and self.first_soc >= _NEARLY_WHOLE:
            scaled = float(-self.charge[self.empty_rows].min() / self.first_soc)
            if scaled >= least:
                return Capacity(scaled, whole=True)
        longest = max((float(np.ptp(self.charge[leg])) for leg in self.legs), default=0.0)
        return Capacity(longest, whole=False) if longest >= least else None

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
