"""The three kinds of instrument, what they are asked to do, and the samples they give.

Every method returns or raises `InstrumentError` within the driver's time-out. After an error the
caller calls `connect` again, which must discard late replies and leave the instrument doing what
it was doing. `close` never raises. Positive current charges; capacitive Im Z is negative.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, runtime_checkable

TRACE = logging.getLogger("drivers.trace")
"""Drivers log all traffic here at DEBUG."""

LONGEST_CHAIN = 28.0
"""Seconds. Only a chain with an `unbroken` segment is longer, so otherwise a dead PC leaves the
cell at open circuit within 30 s."""


class InstrumentError(Exception):
    def __init__(self, cause: str, remedy: str = "") -> None:
        super().__init__(cause)
        self.remedy = remedy


class CircuitError(InstrumentError):
    """The link is sound, but the circuit through the cell is not. A fuse or a cut-out may have
    acted, so the current must not be tried again."""


class ElectricalSample(NamedTuple):
    """Closes the interval since the sample before it."""

    time: float
    current: float
    voltage: float


class ImpedanceSample(NamedTuple):
    time: float
    frequency: float
    real: float
    imag: float
    raw_phase: float = math.nan
    raw_current: float = math.nan
    """Phase and current modulus as the instrument gave them, before any rig setting."""


class TemperatureSample(NamedTuple):
    """NaN where a thermocouple is absent or open."""

    time: float
    core: float = math.nan
    surface: float = math.nan
    ambient: float = math.nan


class ChamberSample(NamedTuple):
    time: float
    setpoint: float
    temperature: float
    running: bool = True
    fault: str = ""


@dataclass(frozen=True)
class OpenCircuit:
    duration: float


@dataclass(frozen=True)
class CurrentSteps:
    """(current, duration) pairs. Leaving the voltage window ends the whole chain."""

    steps: tuple[tuple[float, float], ...]
    voltage_min: float
    voltage_max: float
    unbroken: bool = field(default=False, kw_only=True)
    """It may outlast `LONGEST_CHAIN`, and a current well over the one asked for ends it too.
    Only a driver with a `longest_unbroken` is given such a segment."""

    @property
    def duration(self) -> float:
        return sum(duration for _, duration in self.steps)


@dataclass(frozen=True)
class HoldVoltage:
    """Leaving the current window ends the whole chain.

    The window need not hold zero: the rise of the current from open circuit does not count.
    """

    voltage: float
    duration: float
    current_min: float
    current_max: float
    unbroken: bool = field(default=False, kw_only=True)
    """As for `CurrentSteps`; a voltage well past the one asked for ends it too."""


@dataclass(frozen=True)
class MeasureImpedance:
    """One galvanostatic point at zero mean current."""

    frequency: float
    amplitude_pp: float

    @property
    def duration(self) -> float:
        """Of the sine alone: one period to settle and two to average."""
        return 3 / self.frequency


Segment = OpenCircuit | CurrentSteps | HoldVoltage | MeasureImpedance


@dataclass(frozen=True)
class Progress:
    samples: Sequence[ElectricalSample | ImpedanceSample]
    """New since the last poll, oldest first."""
    running: bool
    completed: bool
    """The chain ran to its end: no limit and no `stop` cut it short."""
    played: float
    """Seconds of `CurrentSteps` and `HoldVoltage` in this chain that the samples so far cover."""
    warnings: Sequence[str] = ()
    at_limit: ElectricalSample | None = None
    """The reading on which a limit ended the chain. If that was at the very edge of a step, it
    stands for microseconds only, and is not among the samples."""


class Instrument(Protocol):
    def connect(self) -> str:
        """Open or reopen the link and return the instrument's identity."""

    def close(self) -> None: ...


class Potentiostat(Instrument, Protocol):
    max_current: float
    """Known after `connect`, like the next two."""
    max_steps: int
    """The most current steps that one chain may hold."""
    impedance_overhead: float
    """Seconds that an impedance point takes beyond its sine."""

    def start(self, chain: Sequence[Segment]) -> None:
        """Run the chain on the instrument's own clock, ending at open circuit."""

    def poll(self) -> Progress: ...

    def stop(self) -> None:
        """Open the circuit now, and return only once the instrument confirms it."""


@runtime_checkable
class SharedPotentiostat(Protocol):
    """Optional: a driver whose channels share one link. Any other is made once for each channel."""

    def for_channel(self, number: int) -> Potentiostat:
        """That channel, counted from 1. Each may be used from a thread of its own.

        It is connected and closed like any driver, and neither disturbs the other channels.
        """


def longest_unbroken(potentiostat: object) -> float:
    """Seconds that an `unbroken` segment may last on this driver or driver class; 0 if it has none.

    A driver that can run one says so with a class attribute of this name.
    """
    return float(getattr(potentiostat, "longest_unbroken", 0.0))


class Chamber(Instrument, Protocol):
    def read(self) -> ChamberSample: ...

    def set_temperature(self, setpoint: float) -> None:
        """Set, start, and read back."""

    def stop(self) -> None: ...


@runtime_checkable
class AdjustableChamber(Protocol):
    """Optional: lets `labrig check` see that a stopped chamber obeys, without starting it."""

    def move_setpoint(self, setpoint: float) -> None:
        """Set and read back. The chamber is neither started nor stopped."""


class Logger(Instrument, Protocol):
    roles: tuple[str, ...]
    """Which of "core", "surface" and "ambient" have a thermocouple."""

    def read(self) -> TemperatureSample: ...


def confirm_chamber(state: ChamberSample, setpoint: float | None, *, started: bool = True) -> None:
    """Raise unless the chamber is stopped where `setpoint` is None, or else has that setpoint
    and, if it was `started`, runs."""
    if setpoint is None:
        wanted, obeyed = "stop", not state.running
    else:
        wanted = f"{'run at' if started else 'take a setpoint of'} {setpoint:.1f} °C"
        obeyed = (state.running or not started) and abs(state.setpoint - setpoint) < 0.051
    if not obeyed:
        raise InstrumentError(
            f"the chamber ignored the command to {wanted}: it reports {state.setpoint:.1f} °C, "
            f"{'running' if state.running else 'stopped'}",
            "Switch the chamber to remote (external) mode on its panel, and end any program or "
            'ramp. Some newer chambers obey only driver = "votsch-simserv".',
        )
