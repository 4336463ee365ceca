"""Whether the chamber does as it was told."""

import math

from drivers import ChamberSample
from labrig.safety.findings import Hold

_SETPOINT_TOLERANCE = 0.2
"""Kelvin, since controllers round."""
_PROGRESS = 0.3
"""Kelvin nearer to the setpoint than before."""
_STALLED = 300.0
"""Seconds without progress."""
_SETBACK = 3.0
"""Kelvin lost on the way, which is more than ripple."""
_TURNED = 1.5
"""Kelvin regained after a setback, which is more than ripple."""
_STRAYED = 120.0
"""Seconds in which the air must turn back after a setback: time to shut a door, and then some."""
_LONGEST_ABSENCE = 3600.0


def disobeys(sample: ChamberSample, commanded: float | None) -> str:
    if sample.fault:
        return f"the chamber reports a fault: {sample.fault}"
    if commanded is not None and not sample.running:
        return "the chamber has stopped"
    if commanded is not None and abs(sample.setpoint - commanded) > _SETPOINT_TOLERANCE:
        return f"the chamber's setpoint changed from {commanded:g} to {sample.setpoint:g} °C"
    return ""


class Approach:
    """The air may be far from the setpoint for as long as it is on its way there."""

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._setpoint = math.nan
        self._distance = self._progress_at = 0.0
        """The distance to beat, and since when."""
        self._set_back = self._arrived = False
        self._left_at: float | None = None

    def hold(self) -> Hold | None:
        if self._left_at is not None:
            return Hold("waiting", "the chamber has left its setpoint; its door may be open")
        return None

    def check(self, time: float, setpoint: float, air: float) -> str:
        """`setpoint` is NaN while the chamber is off."""
        distance = abs(air - setpoint)
        if setpoint != self._setpoint:
            self._setpoint, self._arrived, self._left_at = setpoint, False, None
            self._advance(time, distance)
        if not distance > self._tolerance:
            self._arrived, self._left_at = True, None
            self._advance(time, 0.0)
            return ""
        if self._arrived and self._left_at is None:
            self._left_at, self._set_back = time, True
        self._follow(time, distance)
        found = f"the chamber is at {air:.1f} °C, far from its setpoint of {setpoint:g} °C"
        if time - self._progress_at > (_STRAYED if self._set_back else _STALLED):
            return f"{found}, and gets no nearer"
        if self._left_at is not None and time - self._left_at > _LONGEST_ABSENCE:
            return f"{found}, an hour after it left"
        return ""

    def _follow(self, time: float, distance: float) -> None:
        if distance < self._distance - (_TURNED if self._set_back else _PROGRESS):
            self._advance(time, distance)
        elif self._set_back:
            self._distance = max(self._distance, distance)
        elif distance > self._distance + _SETBACK:
            self._distance, self._progress_at, self._set_back = distance, time, True

    def _advance(self, time: float, distance: float) -> None:
        self._distance, self._progress_at, self._set_back = distance, time, False
