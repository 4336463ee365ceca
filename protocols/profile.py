"""A current profile: values that each hold for a time, looping at the end."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
SHORTEST_STEP = 1e-3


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


def synthetic_hev() -> Profile:
    """Ten synthetic minutes, from no vehicle: a sum of sines, gentle at first for a cold cell."""
    time = np.arange(600.0)
    waves = ((14, 1.0, 3.3), (23, 0.8, 2.6), (37, 0.7, 4.4), (59, 0.45, 0.9), (97, 0.3, 5.2))
    demand = sum(
        size * np.sin(2 * np.pi * turns * time / 600 + phase) for turns, size, phase in waves
    )
    envelope = np.interp(time, [0, 240, 480, 600], [0.6, 1.0, 1.2, 0.6])
    return Profile.from_rows(time, charge_sustaining(11.6 * envelope * demand, -23, 30).round(3))
