"""Heat generation: Q = I (V - U) + I T dU/dT, with positive current charging."""

from bisect import bisect_right
from dataclasses import dataclass
from typing import Literal

HeatRule = Literal["integrated", "sampled"]
Curve = float | tuple[tuple[float, float], ...]
"""A constant, or (state of charge, value) pairs in ascending order."""


@dataclass(frozen=True)
class HeatModel:
    capacity: float
    """In coulombs."""
    ocv: Curve
    entropic: Curve = 0.0
    rule: HeatRule = "integrated"
    hysteresis: Curve = 0.0
    """How far the rested voltage lies above `ocv` after a charge, and below after a discharge."""
    ocv_std: float | None = None
    entropic_std: float | None = None
    """None where no fit has said how well the curve is known."""


def lookup(curve: Curve, soc: float) -> float:
    """Linear interpolation, flat beyond the ends."""
    if not isinstance(curve, tuple):
        return curve
    index = bisect_right(curve, (soc, 0.0))
    if index == 0:
        return curve[0][1]
    if index == len(curve):
        return curve[-1][1]
    (x0, y0), (x1, y1) = curve[index - 1], curve[index]
    return y0 + (y1 - y0) * (soc - x0) / (x1 - x0)


def soc_at_rest(ocv: Curve, voltage: float) -> float | None:
    """The state of charge of a rested cell, or None where the curve is too flat to tell."""
    if isinstance(ocv, tuple):
        for (x0, y0), (x1, y1) in zip(ocv, ocv[1:], strict=False):
            if y0 <= voltage <= y1 and y1 - y0 > 0.25 * (x1 - x0):
                return x0 + (x1 - x0) * (voltage - y0) / (y1 - y0)
    return None
