"""What the rules pass to each other and to the runner."""

import math
from collections.abc import Iterable
from typing import Literal, NamedTuple


class Hold(NamedTuple):
    """No current may flow for now. The reason has no number that changes while the hold lasts."""

    state: Literal["waiting", "cooling"]
    reason: str


class Reading(NamedTuple):
    """A temperature, and the sensor or model that it rests on."""

    value: float
    source: str

    def __str__(self) -> str:
        return f"{self.source} is at {self.value:.1f} °C"


UNKNOWN = Reading(math.nan, "")


def highest(readings: Iterable[Reading]) -> Reading:
    return max((r for r in readings if not math.isnan(r.value)), default=UNKNOWN)


def lowest(readings: Iterable[Reading]) -> Reading:
    return min((r for r in readings if not math.isnan(r.value)), default=UNKNOWN)


class Stopwatch:
    """For how long a condition has held without a break."""

    def __init__(self, forget_after: float = math.inf) -> None:
        """Not having been asked for `forget_after` seconds counts as a break."""
        self._forget_after = forget_after
        self._since: float | None = None
        self._asked = -math.inf

    def lasted(self, holds: bool, now: float) -> float:
        if self._since is None or not holds or now - self._asked > self._forget_after:
            self._since = now if holds else None
        self._asked = now
        return 0.0 if self._since is None else now - self._since
