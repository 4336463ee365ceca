"""Loggers that scan any of their inputs, so that one logger can serve several cells."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from drivers.interfaces import Logger, TemperatureSample

NO_INPUTS = (
    "the logger has no thermocouple to read",
    "Give a channel for at least one of core, surface and ambient in the rig file.",
)
"""The cause and the remedy of an `InstrumentError`."""


class Scan(NamedTuple):
    time: float
    degrees: Mapping[int, float]
    """By input. NaN where a thermocouple is open or out of range."""

    def sample(self, inputs: Mapping[str, int]) -> TemperatureSample:
        """The core, surface and ambient of one cell, from the inputs that `inputs` gives them."""
        core, surface, ambient = (
            self.degrees[inputs[role]] if role in inputs else math.nan
            for role in ("core", "surface", "ambient")
        )
        return TemperatureSample(self.time, core=core, surface=surface, ambient=ambient)


@runtime_checkable
class ScanningLogger(Logger, Protocol):
    """Optional: a logger that has only `read` and `roles` serves one cell, at one scan a second."""

    inputs: Mapping[str, int]
    """By role (core, surface, top, bottom, ambient), as its own table of the rig file has them."""
    period_s: float
    """Between scans while anything is happening."""
    idle_period_s: float
    """Between scans while nothing is, which spares a multiplexer's relays."""

    def watch(self, inputs: Sequence[int]) -> None:
        """Before `connect`: scan these as well. Raises `InstrumentError` for one that it lacks."""

    def scan(self) -> Scan: ...


class RelayWear(NamedTuple):
    cycles: Mapping[int, int]
    """How often each scanned input's relay has closed."""
    rated: int
    """The most that such a relay can be expected to last."""


@runtime_checkable
class RelayLogger(Protocol):
    """Optional: a logger that scans through mechanical relays, and counts their operations."""

    def relay_wear(self) -> RelayWear: ...
