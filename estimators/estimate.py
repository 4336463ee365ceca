"""What every filter gives for one second."""

import math
from typing import NamedTuple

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
    hottest: float = math.nan
    """The hottest point of the field, wherever it is."""
    hottest_std: float = math.nan
    ceiling: float = math.nan
    """The top of the hottest point's band, less what a thermocouple that reads too cold added."""
    surface_std: float = math.nan
    contradiction: float = 0.0
    """Kelvin between the estimate and a thermocouple, while that is more than both allow."""
    across: float = math.nan
    """With `along`, where the hottest point is. These and the next four need a model with ends."""
    along: float = math.nan
    top: float = math.nan
    top_std: float = math.nan
    bottom: float = math.nan
    bottom_std: float = math.nan
    section: list[tuple[float, float, float]] | None = None
    """Across, along and temperature on a grid, once a minute if the model has ends."""
