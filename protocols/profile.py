"""A current profile: values that each hold for a time, looping at the end."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from protocols.bench import CellRatings
from protocols.pulses import Tally

Array = NDArray[np.float64]
SHORTEST_STEP = 1e-3
_SUSTAINING = 0.01
"""A net charge under this share of all the charge that passes counts as none."""


@dataclass(frozen=True, eq=False)
class Profile:
    edges: Array
    """From 0 to the duration: one more than there are currents."""
    current: Array

    @classmethod
    def from_rows(cls, time: ArrayLike, current: ArrayLike) -> "Profile":
        """The last row holds as long as the one before; if it is 0 A, for a second at most."""
        t, amperes = np.asarray(time, float), np.asarray(current, float)
        if len(t) < 2 or np.diff(t).min() < SHORTEST_STEP * 0.999:
            raise ValueError("a profile needs two rows or more, at least 1 ms apart")
        last = t[-1] - t[-2] if amperes[-1] else min(t[-1] - t[-2], 1.0)
        return cls(np.append(t, t[-1] + last) - t[0], amperes)

    @property
    def duration(self) -> float:
        return float(self.edges[-1])

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.average(self.current**2, weights=np.diff(self.edges))))

    def charge(self) -> Array:
        """Coulombs gained by each edge."""
        return np.append(0.0, np.cumsum(self.current * np.diff(self.edges)))

    @property
    def direction(self) -> int:
        """1 if a pass charges the cell, -1 if it discharges it, 0 if it sustains the charge."""
        net, passed = self.charge()[-1], np.abs(self.current) @ np.diff(self.edges)
        return int(np.sign(net)) if abs(net) > _SUSTAINING * passed else 0

    def seconds_to_gain(self, coulombs: float) -> float:
        """From the start, looping, until so much has been gained (or lost). Infinite if never."""
        if not coulombs:
            return 0.0
        gained, wanted = self.charge() * np.sign(coulombs), abs(coulombs)
        passes = 0
        if gained.max() < wanted:
            if self.direction != np.sign(coulombs):
                return math.inf
            passes = math.ceil((wanted - gained.max()) / gained[-1])
        wanted = min(wanted - passes * gained[-1], gained.max())
        after = max(int(np.argmax(gained >= wanted)), 1)
        within = np.interp(wanted, gained[after - 1 : after + 1], self.edges[after - 1 : after + 1])
        return passes * self.duration + float(within)

    def stretches(self, current: float) -> list[tuple[float, bool]]:
        """One pass, as seconds that are in turn beyond a signed current and not."""
        beyond = self.current / current > 1 + 1e-9
        starts = np.flatnonzero(np.diff(beyond, prepend=~beyond[0]))
        seconds = np.diff(self.edges[starts], append=self.duration)
        return list(zip(seconds.tolist(), beyond[starts].tolist(), strict=True))

    def steps(self, start: float, length: float, most: int) -> list[tuple[float, float]]:
        """Up to `most` (current, duration) pairs for `length` seconds from `start`."""
        position = start % self.duration
        index = int(np.searchsorted(self.edges, position, side="right")) - 1
        steps: list[tuple[float, float]] = []
        while length > SHORTEST_STEP / 4 and len(steps) < most:
            held = min(float(self.edges[index + 1]) - position, length)
            if held > SHORTEST_STEP / 4:
                steps.append((float(self.current[index]), held))
            length -= held
            index = (index + 1) % len(self.current)
            position = float(self.edges[index])
        return steps

    def cut(self, start: float, end: float) -> "Profile":
        if not 0 <= start < end - SHORTEST_STEP or end > self.duration + 1e-9:
            raise ValueError(f"the portion must lie within 0 to {self.duration:g} s, start first")
        current, held = np.array(self.steps(start, end - start, len(self.current))).T
        return Profile(np.append(0.0, np.cumsum(held)), current)

    def looped(self, count: int) -> "Profile":
        held = np.tile(np.diff(self.edges), count)
        return Profile(np.append(0.0, np.cumsum(held)), np.tile(self.current, count))

    def scaled_into(self, lowest: float, highest: float) -> "Profile":
        """The largest multiple that fits, so that a charge-sustaining profile stays so."""
        check_range(lowest, highest)
        fill = max(self.current.min() / lowest, self.current.max() / highest)
        return Profile(self.edges, np.clip(self.current / (fill or 1.0), lowest, highest))

    def within(self, cell: CellRatings) -> "Profile":
        """Scaled down, if need be, to the cell's peak currents and its longest pulse."""
        fitted = self
        lowest, highest = -cell.peak_limit(charging=False), cell.peak_limit(charging=True)
        if self.current.min() < lowest or self.current.max() > highest:
            fitted = self.scaled_into(lowest, highest)

        def allowed(scale: float) -> bool:
            limits = (-cell.continuous_limit(charging=False), cell.continuous_limit(charging=True))
            tallies = (Tally().looping(fitted.stretches(each / scale), math.inf) for each in limits)
            return all(tally.longest <= cell.pulse_max for tally in tallies)

        if allowed(1.0):
            return fitted
        small, large = 0.0, 1.0
        for _ in range(20):
            middle = (small + large) / 2
            small, large = (middle, large) if allowed(middle) else (small, middle)
        return Profile(self.edges, fitted.current * small)


def check_range(lowest: float, highest: float) -> None:
    if not -np.inf < lowest < 0 < highest < np.inf:
        raise ValueError("a current range is a negative (discharge) then a positive number")


def charge_sustaining(demand: Array, lowest: float, highest: float) -> Array:
    """Shift, then clip to the range, so that the mean is zero."""
    low, high = lowest - demand.max(), highest - demand.min()
    for _ in range(60):
        shift = (low + high) / 2
        current = np.clip(demand + shift, lowest, highest)
        low, high = (low, shift) if current.mean() > 0 else (shift, high)
    return np.asarray(current)


def synthetic_ev() -> Profile:
    """The same sines about a discharge: charge-depleting, with a little regenerative braking."""
    swings = synthetic_hev().current
    return Profile.from_rows(np.arange(len(swings)), (0.4 * swings - 6.0).round(3))


def synthetic_hev() -> Profile:
    """Ten synthetic minutes, from no vehicle: a sum of sines, gentle at first for a cold cell."""
    time = np.arange(600.0)
    waves = ((14, 1.0, 3.3), (23, 0.8, 2.6), (37, 0.7, 4.4), (59, 0.45, 0.9), (97, 0.3, 5.2))
    demand = sum(
        size * np.sin(2 * np.pi * turns * time / 600 + phase) for turns, size, phase in waves
    )
    envelope = np.interp(time, [0, 240, 480, 600], [0.6, 1.0, 1.2, 0.6])
    return Profile.from_rows(time, charge_sustaining(11.6 * envelope * demand, -23, 30).round(3))
