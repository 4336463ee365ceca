"""Heat generation: Q = I (V - U) + I T dU/dT, with positive current charging."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

HeatRule = Literal["integrated", "sampled"]
Curve = float | tuple[tuple[float, float], ...]
"""A constant, or (state of charge, value) pairs in ascending order."""

_TELLING_SLOPE = 0.25
"""Volts per unit state of charge, below which a voltage does not tell the state of charge."""
_PAST_THE_TOP = 0.15
"""Volts by which a full cell may rest above its table."""
_PAST_THE_BOTTOM = 0.6
"""Volts by which an empty one may rest below it, where the curve is nearly upright."""
_PLATEAU = (3.15, 3.4)
"""Volts. One number in this range is taken for the flat curve of an LFP cell."""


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
    learns: bool = True
    """False takes the curve and the charge count at their word, as the paper does."""

    @property
    def lacks_curve(self) -> bool:
        """Whether one number stands for a voltage that must slope."""
        return not isinstance(self.ocv, tuple) and not _PLATEAU[0] <= self.ocv <= _PLATEAU[1]


def lookup(curve: Curve, soc: float) -> float:
    """Linear interpolation, flat beyond the ends."""
    if not isinstance(curve, tuple):
        return curve
    index = bisect_right(curve, (soc, -math.inf))
    if index == 0:
        return curve[0][1]
    if index == len(curve):
        return curve[-1][1]
    (x0, y0), (x1, y1) = curve[index - 1], curve[index]
    return y0 + (y1 - y0) * (soc - x0) / (x1 - x0)


def soc_at_rest(ocv: Curve, voltage: float) -> float | None:
    """The state of charge of a rested cell, or None where the curve cannot tell.

    A voltage just past an end of the table gives that end: the cell is full, or empty.
    """
    if not isinstance(ocv, tuple):
        return None
    (emptiest, lowest), (fullest, highest) = ocv[0], ocv[-1]
    if highest <= voltage <= highest + _PAST_THE_TOP:
        return fullest
    if lowest - _PAST_THE_BOTTOM <= voltage <= lowest:
        return emptiest
    for (x0, y0), (x1, y1) in pairwise(ocv):
        if y0 <= voltage <= y1 and y1 > y0:
            soc = x0 + (x1 - x0) * (voltage - y0) / (y1 - y0)
            # Judged over a span, since one step of a fine table may be steep or flat by noise.
            low, high = max(soc - 0.04, emptiest), min(soc + 0.04, fullest)
            rise = lookup(ocv, high) - lookup(ocv, low)
            return soc if rise > _TELLING_SLOPE * (high - low) else None
    return None
