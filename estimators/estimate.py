"""What every filter gives for one second, and the interface they share."""

from typing import NamedTuple, Protocol

from estimators.ticks import Tick

BAND = 1.96
"""Standard deviations on either side of the estimate that make the 95 % band."""

KELVIN = 273.15


class Estimate(NamedTuple):
    time: float
    core: float
    surface: float
    mean: float
    core_std: float
    h: float
    in_range: bool = True
    """False while the cell is outside the temperatures that the calibration covers."""
    settled: bool = False
    """True once measurements, and no longer the starting guess, decide the estimate."""
    age: float = float("inf")
    """Seconds since a measurement was last accepted."""
    disagreeing: bool = False
    """True while impedance and model keep disagreeing."""


class Filter(Protocol):
    def step(self, tick: Tick) -> Estimate: ...
