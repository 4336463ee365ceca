"""Thermocouples as they are on a real cell: late, a little off, noisy, and sometimes broken."""

import math
import random
from collections.abc import Container
from typing import NamedTuple

from mock_instruments.physics import ROOM


class Flaws(NamedTuple):
    lag: float
    """Seconds."""
    offset: float
    """Kelvin."""


FLAWS = {
    "core": Flaws(4.0, 0.10),
    "surface": Flaws(15.0, -0.12),
    "ambient": Flaws(3.0, 0.18),
    "top": Flaws(12.0, 0.15),
    "bottom": Flaws(18.0, -0.08),
}
IDEAL = Flaws(0.0, 0.0)
_NOISE = 0.01
_BROKEN_NOISE = 0.05
_BROKEN_LAG = 6.0
"""Seconds in which a broken input drifts most of the way to the room's temperature."""


class Thermocouple:
    """`faults` are the names of those that act on this thermocouple now."""

    def __init__(self, flaws: Flaws, temperature: float, rng: random.Random) -> None:
        self._flaws, self._junction, self._rng = flaws, temperature, rng
        self._stuck: float | None = None

    def follow(self, true: float, air: float, faults: Container[str]) -> None:
        """One second."""
        target, lag = true, self._flaws.lag
        if "drifting-thermocouple" in faults:
            target, lag = ROOM, _BROKEN_LAG
        elif "detached-thermocouple" in faults:
            target, lag = air, _BROKEN_LAG
        self._junction = target + (self._junction - target) * (math.exp(-1 / lag) if lag else 0.0)

    def read(self, faults: Container[str]) -> float | None:
        """None if it is open, and the logger can tell."""
        drifting = "drifting-thermocouple" in faults
        if "open-thermocouple" in faults and not drifting:
            return None
        noise = self._rng.gauss(0, _BROKEN_NOISE if drifting else _NOISE)
        reading = self._junction + self._flaws.offset + noise
        if "stuck-thermocouple" not in faults:
            self._stuck = None
        elif self._stuck is None:
            self._stuck = reading
        return reading if self._stuck is None else self._stuck
