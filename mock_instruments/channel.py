"""A potentiostat channel's firmware: it plays a loaded chain and buffers the rows."""

import cmath
import math
import random
from collections import deque
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any, Protocol

from mock_instruments.faults import Switches

Parameters = dict[str, list[Any]]
Program = Generator[float, None, bool]
"""Yields the chain time at which it next needs to act; returns whether the chain goes on."""

TECHNIQUE_IDS = {"ocv": 100, "geis": 107, "cplimit": 155, "calimit": 157}
MEMORY_BYTES = 200_000
_PEAK_PER_SETTING = {"peak": 1.0, "peak-to-peak": 0.5, "rms": math.sqrt(2)}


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


class Channel:
    def __init__(self, load: Load, switches: Switches, noise: float, rng: random.Random) -> None:
        self._load, self._switches, self._noise, self._rng = load, switches, noise, rng
        self._wide = switches.potentiostat == "hcp-1005"
        self.blocks: deque[Block] = deque()
        self.current = self.timebase = 0.0
        self.dropping = False
        """While set, rows are lost, as in a full buffer."""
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
        self._program, self.current = None, 0.0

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
            self._load.carry(self.current, until - self._time)
            self._time = until

    def _play(self, chain: list[tuple[str, Parameters]]) -> Program:
        for index, (stem, parameters) in enumerate(chain):
            self.timebase = parameters.get("tb", [20e-6 if stem == "ocv" else 50e-6])[0]
            block = Block(index, TECHNIQUE_IDS[stem], 0, self._time - self._origin)
            if stem == "geis":
                yield from self._geis(block, parameters)
            elif not (yield from self._steps(block, stem, parameters)):
                break
        return False

    def _steps(self, block: Block, stem: str, p: Parameters) -> Program:
        """A row at the start, then at each recording interval and at each step's end."""
        every = max(round(p["Record_every_dT"][0] / self.timebase), 1)
        durations = p["Rest_time_T"] if stem == "ocv" else p["Duration_step"]
        ticks = 0
        for step, duration in enumerate(durations):
            end, due = ticks + round(duration / self.timebase), ticks + every
            self.current = self._drive(stem, p, step)
            tripped = self._tripped(p, step)
            if step == 0 or tripped:
                self._record(block, ticks)
            while ticks < end and not tripped:
                ticks = min(end, due, ticks + self._slice(stem, p, step))
                yield block.start + ticks * self.timebase
                self.current = self._drive(stem, p, step)
                tripped = self._tripped(p, step)
                if tripped or ticks in (end, due):
                    self._record(block, ticks)
                    due = ticks + every
            if tripped and p["Exit_Cond"][step]:
                return bool(p["Exit_Cond"][step] == 1)
        return True

    def _slice(self, stem: str, p: Parameters, step: int) -> int:
        """Ticks until the limits are next tested. The real firmware tests on every tick."""
        seconds = 1.0 if stem == "ocv" else 0.5
        if stem == "cplimit":
            voltage = self._load.voltage(self.current)
            if min(abs(voltage - p[f"Test{n}_Value"][step]) for n in (1, 2)) < 0.08:
                seconds = min(max(0.25 / (abs(self.current) + 0.1), 0.01), 0.5)
        return round(seconds / self.timebase)

    def _drive(self, stem: str, p: Parameters, step: int) -> float:
        if stem != "calimit":
            return float(p["Current_step"][step]) if stem == "cplimit" else 0.0
        current = 0.0
        for _ in range(8):
            here = self._load.voltage(current)
            slope = (self._load.voltage(current + 1e-3) - here) / 1e-3
            current += (p["Voltage_step"][step] - here) / slope
        return current

    def _tripped(self, p: Parameters, step: int) -> bool:
        """(1 op 2) op 3, where a test counts only if those before it are active."""
        result, conjunction = False, False
        for number in (1, 2, 3):
            config = p[f"Test{number}_Config"][step] if f"Test{number}_Config" in p else 0
            if not config & 1:
                break
            value = {0: self._load.voltage(self.current), 3: self.current}.get(config >> 5, 0.0)
            limit = p[f"Test{number}_Value"][step]
            met = value >= limit if config >> 2 & 7 else value <= limit
            result = (result and met) if conjunction else (result or met)
            conjunction = bool(config & 2)
        return result

    def _geis(self, block: Block, p: Parameters) -> Program:
        switches, gauss = self._switches, self._rng.gauss
        self.current = p["Initial_Current_step"][0]
        if hold := p["Duration_step"][0]:
            yield block.start + hold
            self._record(block, round(hold / self.timebase))
        block = Block(block.index, block.technique, 1, block.start)
        first, last, count = (
            p["Initial_frequency"][0],
            p["Final_frequency"][0],
            p["Frequency_number"][0],
        )
        periods = p["Wait_for_steady"][0] + p["Average_N_times"][0]
        peak = p["Amplitude_Current"][0] * _PEAK_PER_SETTING[switches.amplitude]
        elapsed = hold
        for point in range(count):
            share = point / max(count - 1, 1)
            frequency = (
                first + share * (last - first) if p["sweep"][0] else first * (last / first) ** share
            )
            elapsed += switches.eis_duration_s + periods / frequency
            yield block.start + elapsed
            z = (
                self._load.impedance(frequency)
                + complex(gauss(), gauss()) * self._noise * 0.1 / peak
            )
            phase = cmath.phase(z) * int(switches.phase_sign)
            phase = math.degrees(phase) if switches.phase_unit == "deg" else phase
            when = elapsed + (block.start if switches.eis_time == "total" else 0.0)
            row = [
                frequency,
                abs(z) * peak,
                peak,
                phase,
                self._voltage(),
                self.current,
                *[0.0] * 7,
                when,
            ]
            self._store(block, row + [11.0] * self._wide)
        return True

    def _voltage(self) -> float:
        return self._load.voltage(self.current) + self._rng.gauss(0, 1.5e-4)

    def _record(self, block: Block, ticks: int) -> None:
        row: list[float] = [ticks >> 32, ticks & 0xFFFFFFFF, self._voltage()]
        if block.technique == TECHNIQUE_IDS["ocv"]:
            row += [0.0] * self._wide
        else:
            row += [self.current + self._rng.gauss(0, 1e-3), 0]
        self._store(block, row[:4] if block.technique == TECHNIQUE_IDS["geis"] else row)

    def _store(self, block: Block, row: list[float]) -> None:
        if not self.dropping:
            if not block.rows:
                self.blocks.append(block)
            block.rows.append(row)
