"""A potentiostat channel's firmware: it plays a loaded chain and buffers the rows.

Rows come as in captures from real instruments. One interval counter runs across a technique's
steps, each row is an instant, and open circuit has no row at its start.
"""

import cmath
import math
import random
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from mock_instruments.instrument_switches import InstrumentSwitches

Parameters = dict[str, list[Any]]
Program = Generator[float, None, bool]
"""Yields the chain time at which it next needs to act; returns whether the chain goes on."""

TECHNIQUE_IDS = {"ocv": 100, "geis": 107, "cplimit": 155, "calimit": 157}
MEMORY_BYTES = 200_000
_PEAK_PER_SETTING = {"peak": 1.0, "peak-to-peak": 0.5, "rms": math.sqrt(2)}
_VOLTAGE_NOISE, _CURRENT_NOISE = 1.5e-4, 1e-3
_VOLTAGE, _CURRENT = 0, 3
"""The variables that a limit test can watch."""
_NEXT_STEP, _NEXT_TECHNIQUE = 0, 1


class Load(Protocol):
    def voltage(self, current: float) -> float: ...

    def carry(self, current: float, seconds: float) -> None: ...

    def impedance(self, frequency: float) -> complex: ...


@dataclass
class Block:
    """Rows of one technique and process. An int is sent as it is; a float as a coded word."""

    index: int
    technique: int
    process: int
    start: float
    rows: list[list[float]] = field(default_factory=list)


class _Reading(NamedTuple):
    voltage: float
    current: float


class _Test(NamedTuple):
    variable: int
    above: bool
    limit: float
    and_next: bool


def _tests(p: Parameters, step: int) -> list[_Test]:
    """A test counts only if those before it are active."""
    tests = []
    for number in (1, 2, 3):
        config = p[f"Test{number}_Config"][step]
        if not config & 1:
            break
        limit = p[f"Test{number}_Value"][step]
        tests.append(_Test(config >> 5, bool(config >> 2 & 7), limit, bool(config & 2)))
    return tests


def _tripped(tests: list[_Test], reading: _Reading) -> bool:
    """(1 op 2) op 3"""
    result, conjunction = False, False
    for variable, above, limit, and_next in tests:
        value = {_VOLTAGE: reading.voltage, _CURRENT: reading.current}.get(variable, 0.0)
        met = value >= limit if above else value <= limit
        result = (result and met) if conjunction else (result or met)
        conjunction = and_next
    return result


class Channel:
    def __init__(
        self, load: Load, switches: InstrumentSwitches, noise: float, rng: random.Random
    ) -> None:
        self.load, self._switches, self._noise, self._rng = load, switches, noise, rng
        self._wide = switches.potentiostat == "hcp-1005"
        self.blocks: deque[Block] = deque()
        self.current = self.timebase = 0.0
        self.dropping = False
        """While set, rows are lost, as in a full buffer."""
        self.lead_open = False
        """While set, no current flows, whatever is asked for."""
        self.saturated = False
        self._program: Program | None = None
        self._time = self._origin = self._due = 0.0

    @property
    def running(self) -> bool:
        return self._program is not None

    @property
    def backlog(self) -> int:
        return sum(4 * len(block.rows) * len(block.rows[0]) for block in self.blocks)

    def start(self, chain: list[tuple[str, Parameters]]) -> None:
        self.blocks.clear()
        self._origin = self._due = self._time
        self._program = self._play(chain)

    def stop(self) -> None:
        self._program, self.current, self.saturated = None, 0.0, False

    def advance(self, until: float) -> None:
        while self._program and self._due <= until:
            self._carry(self._due)
            try:
                self._due = self._origin + next(self._program)
            except StopIteration:
                self.stop()
        self._carry(until)

    def _carry(self, until: float) -> None:
        if until > self._time:
            self.load.carry(self.current, until - self._time)
            self._time = until

    def _play(self, chain: list[tuple[str, Parameters]]) -> Program:
        for index, (stem, p) in enumerate(chain):
            if index and stem.endswith("limit") and chain[index - 1][0].endswith("limit"):
                # The current goes on flowing until the next technique has begun.
                yield self._time - self._origin + self._switches.link_s
            self.timebase = p.get("tb", [20e-6 if stem == "ocv" else 50e-6])[0]
            block = Block(index, TECHNIQUE_IDS[stem], 0, self._time - self._origin)
            if stem == "ocv":
                self.current, self.saturated = 0.0, False
                yield from self._wait(block, p, p["Rest_time_T"][0], self._switches.closing_row)
            elif stem == "geis":
                self.current, self.saturated = p["Initial_Current_step"][0], False
                yield from self._wait(block, p, p["Duration_step"][0], closing_row=False)
                yield from self._sweep(block, p)
            elif not (yield from self._steps(block, stem, p)):
                break
        return False

    def _ticks(self, seconds: float) -> int:
        return round(seconds / self.timebase)

    def _wait(self, block: Block, p: Parameters, seconds: float, closing_row: bool) -> Program:
        every, end = max(self._ticks(p["Record_every_dT"][0]), 1), self._ticks(seconds)
        for ticks in range(every, end, every):
            yield block.start + ticks * self.timebase
            self._record(block, ticks, self._reading())
        yield block.start + end * self.timebase
        if closing_row:
            self._record(block, end, self._reading())
        return True

    def _steps(self, block: Block, stem: str, p: Parameters) -> Program:
        """A limit technique. It has a row at its start, and one where it ends."""
        every = max(self._ticks(p["Record_every_dT"][0]), 1)
        ticks, due, goes_on = 0, every, True
        reading = self._reading()
        for step, duration in enumerate(p["Duration_step"]):
            tests, end, before = _tests(p, step), ticks + self._ticks(duration), reading
            reading = self._drive(stem, p, step)
            tripped = _tripped(tests, reading)
            if step == 0:
                first = before if self._switches.first_row == "stale" else reading
                tripped |= _tripped(tests, first)
                self._record(block, 0, first)
            elif ticks == due or self._switches.step_end_row != "none":
                self._record(block, ticks, self._at_edge(before, reading))
                due = ticks + every
            if tripped:
                ticks += 1
                yield block.start + ticks * self.timebase
            while ticks < end and not tripped:
                if ticks >= due:
                    self._record(block, ticks, reading)
                    due = ticks + every
                ticks = min(end, due, ticks + self._slice(stem, tests, reading))
                yield block.start + ticks * self.timebase
                reading = self._drive(stem, p, step)
                tripped = _tripped(tests, reading)
            if tripped and p["Exit_Cond"][step] != _NEXT_STEP:
                goes_on = p["Exit_Cond"][step] == _NEXT_TECHNIQUE
                break
        self._record(block, ticks, reading)
        return goes_on

    def _at_edge(self, before: _Reading, after: _Reading) -> _Reading:
        mixed = _Reading(before.voltage, after.current)
        return {"old": before, "mixed": mixed}.get(self._switches.step_end_row, after)

    def _slice(self, stem: str, tests: list[_Test], reading: _Reading) -> int:
        """Ticks until the limits are next tested. The real firmware tests on every tick."""
        seconds = 0.5
        if stem == "cplimit":
            for test in tests:
                if test.variable == _VOLTAGE and abs(reading.voltage - test.limit) < 0.08:
                    seconds = min(max(0.25 / (abs(reading.current) + 0.1), 0.01), 0.5)
        return self._ticks(seconds)

    def _drive(self, stem: str, p: Parameters, step: int) -> _Reading:
        self.saturated = self.lead_open
        if self.lead_open:
            self.current = 0.0
        elif stem == "cplimit":
            self.current = float(p["Current_step"][step])
        else:
            self.current = self._current_at(p["Voltage_step"][step])
        return self._reading()

    def _current_at(self, voltage: float) -> float:
        """Newton's method from 0 A, where the load's curve is steepest, so it never overshoots."""
        current = 0.0
        for _ in range(12):
            here = self.load.voltage(current)
            if abs(voltage - here) < 1e-7:
                break
            current += (voltage - here) * 1e-3 / (self.load.voltage(current + 1e-3) - here)
        return current

    def _sweep(self, hold: Block, p: Parameters) -> Program:
        switches, gauss = self._switches, self._rng.gauss
        block = Block(hold.index, hold.technique, 1, hold.start)
        first, last = p["Initial_frequency"][0], p["Final_frequency"][0]
        count, amplitude = p["Frequency_number"][0], p["Amplitude_Current"][0]
        periods = p["Wait_for_steady"][0] + p["Average_N_times"][0]
        peak = amplitude * _PEAK_PER_SETTING[switches.amplitude]
        noise = self._noise * switches.eis_noise * 0.1 / peak
        elapsed = p["Duration_step"][0]
        for point in range(count):
            share = point / max(count - 1, 1)
            frequency = (
                first + share * (last - first) if p["sweep"][0] else first * (last / first) ** share
            )
            elapsed += switches.eis_duration_s + periods / frequency
            yield block.start + elapsed
            z = self.load.impedance(frequency) + complex(gauss(), gauss()) * noise
            phase = cmath.phase(z) * int(switches.phase_sign)
            phase = math.degrees(phase) if switches.phase_unit == "deg" else phase
            when = elapsed + (block.start if switches.eis_time == "total" else 0.0)
            # The modulus of the current is the number sent, whatever that number stands for.
            row = [frequency, abs(z) * amplitude, amplitude, phase, *self._noisy(self._reading())]
            self._store(block, [*row, *[0.0] * 7, when, *[11.0] * self._wide])
        return True

    def _reading(self) -> _Reading:
        return _Reading(self.load.voltage(self.current), self.current)

    def _noisy(self, reading: _Reading) -> _Reading:
        gauss = self._rng.gauss
        return _Reading(
            gauss(reading.voltage, _VOLTAGE_NOISE), gauss(reading.current, _CURRENT_NOISE)
        )

    def _record(self, block: Block, ticks: int, reading: _Reading) -> None:
        voltage, current = self._noisy(reading)
        row: list[float] = [ticks >> 32, ticks & 0xFFFFFFFF, voltage]
        if block.technique == TECHNIQUE_IDS["ocv"]:
            row += [0.0] * self._wide
        else:
            row += [current] if block.technique == TECHNIQUE_IDS["geis"] else [current, 0]
        self._store(block, row)

    def _store(self, block: Block, row: list[float]) -> None:
        if not self.dropping:
            if not block.rows:
                self.blocks.append(block)
            block.rows.append(row)
