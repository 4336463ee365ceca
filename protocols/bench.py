"""What a step may ask of the rig. The application supplies it, with the safety checks inside."""

import math
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from itertools import takewhile
from typing import NamedTuple, Protocol

from drivers import CurrentSteps, ElectricalSample, ImpedanceSample, MeasureImpedance, Segment

CHAIN_SECONDS = 20.0
"""How much of a long step goes to the instrument at a time."""
USUAL_AMPLITUDE = 0.2
"""Amperes peak to peak, as in the paper."""
_NEAR_ITS_VOLTAGE = 0.15
"""Volts by which the last row may fall short of a limit that was reached after it."""
_AT_ITS_LIMIT = 0.005
"""Volts within which noise may carry a resting cell over a limit."""
_ROOM_BEHIND = 0.05
"""Volts by which such a cell may drift before the current starts."""
_SMALL_SIGNAL = 0.25
"""In C: the peak of a sine that is too small to count as charging."""
_DOUBLE_LAYER = 10.0
"""Hz from which a half-wave is too brief to count as charging."""


class Trip(Exception):
    """A safety limit has been reached."""


class StepFailed(Exception):
    """A step cannot reach its goal."""


@dataclass(frozen=True)
class CellRatings:
    capacity_Ah: float
    voltage_min: float
    voltage_max: float
    current_max: float
    temperature_min: float
    temperature_max: float
    soc_min: float
    soc_max: float
    charge_voltage: float | None
    frequency: float
    """Where a step names none: that of the cell's calibration, or 215 Hz."""
    charge_current_max: float = math.inf
    continuous_current_max: float = math.inf
    continuous_charge_current_max: float = math.inf
    pulse_max: float = math.inf
    """Seconds for which the current may stay above a continuous limit."""
    charge_temperature_min: float = -math.inf
    charge_temperature_max: float = math.inf
    amplitude: float | None = None
    """At which the cell was calibrated."""
    ocv: tuple[tuple[float, float], ...] = ()
    """(state of charge, volts) in order; empty if the cell has no curve."""

    def point(
        self, frequency: float | None = None, amplitude: float | None = None
    ) -> MeasureImpedance:
        """What is not given is as in the cell's calibration."""
        most = min(self.current_max, 2 * self.continuous_limit(charging=True))
        usual = min(self.amplitude or USUAL_AMPLITUDE, most)
        return MeasureImpedance(frequency or self.frequency, amplitude or usual)

    def is_charged_by(self, point: MeasureImpedance) -> bool:
        """Whether a sine is so large and slow that its half-waves count as charging."""
        small = max(2 * _SMALL_SIGNAL * self.capacity_Ah, self.point().amplitude_pp)
        return point.amplitude_pp > small and point.frequency < _DOUBLE_LAYER

    @property
    def limits_charge_temperature(self) -> bool:
        return self.charge_temperature_min > -math.inf or self.charge_temperature_max < math.inf

    @property
    def coulombs(self) -> float:
        return 3600 * self.capacity_Ah

    @property
    def working_voltage(self) -> float:
        """A rough mean over a discharge, for forecasts."""
        return 0.3 * self.voltage_min + 0.7 * (self.charge_voltage or self.voltage_max)

    def peak_limit(self, charging: bool) -> float:
        return min(self.current_max, self.charge_current_max if charging else math.inf)

    def continuous_limit(self, charging: bool) -> float:
        limit = self.continuous_charge_current_max if charging else self.continuous_current_max
        return min(limit, self.peak_limit(charging))


@dataclass(frozen=True)
class Played:
    seconds: float
    """Of direct current. It is never too small, so going on from here repeats nothing."""
    limited: bool
    """A limit on the instrument ended the chain."""
    undisturbed: bool
    """It began at once and ran to its end: no pause, no fault."""
    last_powered: ElectricalSample | None
    impedance: Sequence[ImpedanceSample]


def at_voltage(last: ElectricalSample, limit: float) -> bool:
    """Whether a chain that was cut on this row was cut by its voltage limit, not by a hand."""
    return (limit - last.voltage) * math.copysign(1, last.current) <= _NEAR_ITS_VOLTAGE


def leading_back(steps: CurrentSteps, voltage: float) -> CurrentSteps:
    """For a cell that rests at `voltage`. At or beyond a limit, that limit would end the chain
    before it began. So it is moved out of the way, for only those steps that do not lead further.
    """
    if voltage < steps.voltage_min + _AT_ITS_LIMIT:
        back, widened = 1, replace(steps, voltage_min=voltage - _ROOM_BEHIND)
    elif voltage > steps.voltage_max - _AT_ITS_LIMIT:
        back, widened = -1, replace(steps, voltage_max=voltage + _ROOM_BEHIND)
    else:
        return steps
    harmless = tuple(takewhile(lambda step: step[0] * back >= 0, steps.steps))
    return replace(widened, steps=harmless) if harmless else steps


class Temperatures(NamedTuple):
    """The latest trustworthy readings; NaN where there is none."""

    cell: float
    """The mean of the cell's thermocouples."""
    ambient: float
    chamber: float


class SweepPoint(NamedTuple):
    time: float
    setpoint: float
    temperature: float
    soc: float
    frequency: float
    real: float
    imag: float
    settled: float


class Bench(Protocol):
    cell: CellRatings
    max_steps: int
    impedance_overhead: float
    longest_unbroken: float
    """Seconds for which the potentiostat can run one segment by itself."""

    @property
    def soc(self) -> float: ...

    @property
    def soc_known(self) -> bool: ...

    @property
    def voltage(self) -> float:
        """The latest reading."""

    @property
    def held(self) -> float:
        """Seconds so far for which pauses and holds have kept chains waiting."""

    def now(self) -> float: ...

    def play(self, chain: Sequence[Segment]) -> Played:
        """Wait until it is safe, run the chain, and return when it has ended or been broken off."""

    def settle_estimate(self) -> None:
        """Take the impedance points that the estimator needs to get started, if any."""

    def set_temperature(self, setpoint: float) -> None: ...

    def temperatures(self) -> Temperatures: ...

    def impedance_temperature(self, point: ImpedanceSample) -> float:
        """By the cell's calibration; NaN without one."""

    def mark_soc(self, soc: float) -> None:
        """The cell has been filled or emptied, so its state of charge is known."""

    def at_equilibrium(self, temperature: float) -> None:
        """The whole cell is at this temperature, so its calibration can be zeroed again."""

    def until_voltage(self) -> AbstractContextManager[None]:
        """While only voltage ends a step, the count may run past the nominal capacity."""

    def checkpoint(
        self, state: Mapping[str, float], fraction: float, detail: str = "", per_second: float = 0.0
    ) -> None:
        """Report progress, and its rate until the next report. A resumed step gets `state`."""

    def warn(self, message: str) -> None: ...

    def record_sweep(self, points: Sequence[SweepPoint]) -> None: ...
