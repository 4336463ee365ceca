"""Turns a chain of segments into the library's techniques and their parameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

from drivers.biologic.library import Parameter
from drivers.interfaces import CurrentSteps, HoldVoltage, MeasureImpedance, OpenCircuit, Segment

TIMEBASE = 50e-6
"""Seconds per tick. The same for every technique, so rows never depend on a report of it."""

STEPS_PER_TECHNIQUE = 20
LEAD, TAIL = 0.01, 0.05
"""Open circuit around each chain. The lead gives the voltage before the current starts;
a row from the tail proves that no limit ended the chain."""

E_BELOW, E_ABOVE, I_BELOW, I_ABOVE = 1, 5, 97, 101
_STOP_EXPERIMENT = 2
_NEVER = 1000.0
"""For recording on a change of voltage or current, which can flood the buffer."""

_FASTEST_SUSTAINED = 41
"""Ticks between rows, about 2 ms. A prime, so that it does not keep step with a profile."""
_ROWS_PER_BLOCK = 200
"""One call fetches this many, so a short technique may record them at any rate."""
_UNSAMPLED_HEAT = 0.01
"""The share of a technique's I²t that may lie in steps too short to be sure of a row."""
_EXCESS_CURRENT = 0.2
"""Of the current asked for: how much more ends an unbroken step."""
_EXCESS_VOLTAGE_V = 0.05
"""How far past its voltage an unbroken hold may go."""
_REVERSE_CURRENT = 0.1
"""Of a hold's largest current: how much may flow the wrong way while it rises from 0 A."""


class Test(NamedTuple):
    config: int
    limit: float


class Step(NamedTuple):
    current: float
    """NaN while a voltage is held."""
    end: int
    """In ticks from the technique's start."""


@dataclass(frozen=True)
class Technique:
    stem: str
    parameters: list[Parameter]
    steps: tuple[Step, ...] = ()
    """Empty where no direct current flows."""
    interval: int = 0
    """Ticks between the rows of `steps`."""
    tests: frozenset[Test] = frozenset()
    link: int = 0
    """Ticks of its last step that are left to the hand-over to the next technique."""

    @property
    def powered(self) -> float:
        """Seconds of direct current."""
        return (self.steps[-1].end + self.link) * TIMEBASE if self.steps else 0.0


def translate(
    chain: Sequence[Segment],
    record: float,
    amplitude_per_pp: float,
    *,
    current_error: float = 0.0,
    link: float = 0.0,
) -> list[Technique]:
    """`current_error` is how far a reading of the current may be off, in amperes. `link` is the
    time from one technique to the next, through which the current goes on flowing."""
    lead = [] if isinstance(chain[0], OpenCircuit) else [OpenCircuit(LEAD)]
    techniques = []
    for segment in [*lead, *chain, OpenCircuit(TAIL)]:
        match segment:
            case OpenCircuit(duration):
                techniques.append(ocv(duration))
            case CurrentSteps():
                techniques += _pulses(
                    segment, _ticks(record), current_error, round(link / TIMEBASE)
                )
            case HoldVoltage():
                techniques.append(_hold(segment, _ticks(record)))
            case MeasureImpedance(frequency, amplitude_pp):
                techniques.append(_geis(frequency, amplitude_pp * amplitude_per_pp))
    return techniques


def ocv(duration: float) -> Technique:
    """Its first row comes after one interval, and there may be none at its end."""
    interval = min(max(0.32 * duration, TIMEBASE), 1.0)
    values = _floats(Rest_time_T=duration, Record_every_dT=interval, Record_every_dE=_NEVER)
    return Technique("ocv", values)


def _ticks(seconds: float) -> int:
    return max(round(seconds / TIMEBASE), 1)


def _floats(**values: float) -> list[Parameter]:
    return [(label, float(value), 0) for label, value in values.items()]


def _pulses(segment: CurrentSteps, record: int, current_error: float, link: int) -> list[Technique]:
    # The edges are rounded to ticks, not the durations, so that rounding does not add up.
    edges = [0, *[_ticks(edge) for edge in accumulate(seconds for _, seconds in segment.steps)]]
    steps = [
        (current, end - start)
        for (current, _), start, end in zip(segment.steps, edges, edges[1:], strict=False)
        if end > start
    ]
    window = [Test(E_BELOW, segment.voltage_min), Test(E_ABOVE, segment.voltage_max)]
    peak = max((abs(current) for current, _ in steps), default=0.0)
    most = (1 + _EXCESS_CURRENT) * peak + current_error

    def tests(current: float) -> list[Test]:
        excess = Test(I_BELOW, -most) if current < 0 else Test(I_ABOVE, most)
        return [*window, excess] if segment.unbroken else window

    techniques = []
    for first in range(0, len(steps), STEPS_PER_TECHNIQUE):
        part = steps[first : first + STEPS_PER_TECHNIQUE]
        interval = _interval(part, record)
        cut = 0
        if first + STEPS_PER_TECHNIQUE < len(steps):
            current, ticks = part[-1]
            cut = min(link, ticks // 2)
            part[-1] = (current, ticks - cut)
        settings = [(current, ticks, tests(current)) for current, ticks in part]
        ends = accumulate(ticks for _, ticks in part)
        techniques.append(
            Technique(
                "cplimit",
                _limited("Current_step", "Record_every_dE", settings, interval),
                tuple(Step(current, end) for (current, _), end in zip(part, ends, strict=True)),
                interval,
                frozenset(test for _, _, armed in settings for test in armed),
                cut,
            )
        )
    return techniques


def _interval(steps: Sequence[tuple[float, int]], record: int) -> int:
    """Two rows in every step that matters, since a row is an instant and knows no step.

    It is one tick short of a round number, so that rows fall just before the edges of a regular
    profile. On an edge, a row could show either side.
    """
    total = sum(ticks for _, ticks in steps)
    spare = _UNSAMPLED_HEAT * sum(current**2 * ticks for current, ticks in steps)
    shortest = total
    for current, shortest in sorted(steps, key=lambda step: step[1]):
        spare -= current**2 * shortest
        if spare < 0:
            break
    fastest = min(_FASTEST_SUSTAINED, total // _ROWS_PER_BLOCK)
    return max(min(record, shortest // 2) - 1, fastest, 5)


def _hold(segment: HoldVoltage, record: int) -> Technique:
    """A limit technique first tests the state from before it: 0 A, which would end the hold.

    So the window takes in 0 A until the first reading of the current has been recorded.
    """
    total = _ticks(segment.duration)
    interval = max(min(record, total // 3) - 1, 5)
    low, high = segment.current_min, segment.current_max
    reverse = 0.0 if low < 0 < high else _REVERSE_CURRENT * max(abs(low), abs(high))
    rising = [Test(I_BELOW, min(low, -reverse)), Test(I_ABOVE, max(high, reverse))]
    holding = [Test(I_BELOW, low), Test(I_ABOVE, high)]
    excess = []
    if segment.unbroken and low + high > 0:
        excess = [Test(E_ABOVE, segment.voltage + _EXCESS_VOLTAGE_V)]
    elif segment.unbroken:
        excess = [Test(E_BELOW, segment.voltage - _EXCESS_VOLTAGE_V)]
    rise = min(interval + 1, total)
    settings = [(segment.voltage, rise, rising + excess)]
    if total > rise:
        settings.append((segment.voltage, total - rise, holding + excess))
    parameters = _limited("Voltage_step", "Record_every_dI", settings, interval)
    tests = frozenset(holding + excess)
    return Technique("calimit", parameters, (Step(math.nan, total),), interval, tests)


def _limited(
    level: str, on_change: str, steps: Sequence[tuple[float, int, list[Test]]], interval: int
) -> list[Parameter]:
    values: list[Parameter] = [
        ("Step_number", len(steps) - 1, 0),
        ("N_Cycles", 0, 0),
        ("Record_every_dT", interval * TIMEBASE, 0),
        (on_change, _NEVER, 0),
    ]
    for index, (value, ticks, tests) in enumerate(steps):
        values += [(level, float(value), index), ("Duration_step", ticks * TIMEBASE, index)]
        values += [("vs_initial", False, index), ("Exit_Cond", _STOP_EXPERIMENT, index)]
        for number, (config, limit) in enumerate([*tests, Test(0, 0.0)][:3], start=1):
            values.append((f"Test{number}_Config", config, index))
            values.append((f"Test{number}_Value", float(limit), index))
    return values


def _geis(frequency: float, amplitude: float) -> Technique:
    values = _floats(
        Initial_Current_step=0,
        Duration_step=0,
        Record_every_dT=1,
        Record_every_dE=_NEVER,
        Initial_frequency=frequency,
        Final_frequency=frequency,
        Amplitude_Current=amplitude,
        Wait_for_steady=1,
    )
    values += [("vs_initial", False, 0), ("sweep", True, 0), ("Correction", False, 0)]
    return Technique("geis", [*values, ("Frequency_number", 1, 0), ("Average_N_times", 2, 0)])
