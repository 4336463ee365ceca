"""Decides whether a thermocouple's readings can be believed."""

import math

_FROZEN_SECONDS = 30.0
_SHOULD_HAVE_MOVED = 1.0
_UNANSWERED_HEAT = 6.0
_WATCHED = 180.0
_LEAP = 4.0


class Thermocouple:
    """Catches one that is open, stuck, or off the cell. It is believed again once it moves."""

    def __init__(self) -> None:
        self.value = math.nan
        self.doubt = ""
        """Why it is not believed; empty while it is."""
        self._time = -math.inf
        self._frozen = self._quiet = (math.nan, -math.inf, 0.0)
        self._doubted_at = math.nan

    @property
    def trusted(self) -> float:
        return math.nan if self.doubt else self.value

    def read(self, time: float, value: float, ambient: float, push: float) -> None:
        """`push` sums, in kelvin, the heat and the change of air that have acted on it so far."""
        before, recent = self.value, time - self._time < 3
        self.value, self._time = value, time
        if value != self._frozen[0]:
            self._frozen = (value, time, push)
        if not abs(value - self._quiet[0]) < 0.2 or time - self._quiet[1] > _WATCHED:
            self._quiet = (value, time, push)
        doubt = ""
        if math.isnan(value):
            doubt = "is open"
        elif (
            time - self._frozen[1] >= _FROZEN_SECONDS
            and push - self._frozen[2] > _SHOULD_HAVE_MOVED
        ):
            doubt = f"is stuck at {value:.2f} °C"
        elif push - self._quiet[2] > _UNANSWERED_HEAT and abs(value - ambient) < 0.3:
            doubt = "stays at the air's temperature while the cell is heated; it may have come off"
        elif recent and before - value > _LEAP:
            doubt = f"fell by {before - value:.1f} K at once; it may be broken"
        if doubt and not self.doubt:
            self.doubt, self._doubted_at = doubt, value
        elif not doubt and not abs(value - self._doubted_at) < 1.0:
            self.doubt = ""
