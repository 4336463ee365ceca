"""The `Potentiostat` interface on a BioLogic channel."""

import cmath
import contextlib
import math
import time
from collections import deque
from collections.abc import Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from drivers import settings, vendor_library
from drivers.biologic import boards
from drivers.biologic.channel import STOPPED, Channel
from drivers.biologic.library import Library, Parameter
from drivers.biologic.techniques import STEPS_PER_TECHNIQUE, TIMEBASE, translate
from drivers.clock import Clock
from drivers.interfaces import (
    LONGEST_CHAIN,
    CurrentSteps,
    ElectricalSample,
    HoldVoltage,
    ImpedanceSample,
    InstrumentError,
    MeasureImpedance,
    Progress,
    Segment,
)

AMPLITUDE_PER_PP = {"peak": 0.5, "peak-to-peak": 1.0, "rms": 0.5 / math.sqrt(2)}
_OCV, _GEIS = 100, 107
_FIVE_VOLT_RANGE = 1
_FIRMWARE_TIMEOUT = 90.0
_START_RACE = 2.0
"""Seconds for which the state may still read "stopped" after a start."""


class BioLogic:
    class Settings(settings.Settings):
        address: str
        library: str = "C:/EC-Lab Development Package/lib"
        channel: int = Field(default=1, ge=1, le=16)
        timeout_s: float = Field(default=5.0, gt=0, le=10)
        phase_unit: Literal["rad", "deg"] = "rad"
        phase_sign: Literal[1, -1] = 1
        amplitude: Literal["peak", "peak-to-peak", "rms"] = "peak"
        eis_duration_s: float = Field(default=0.5, ge=0, le=3)
        record_every_s: float = Field(default=0.5, ge=0.01, le=1)
        bandwidth: int = Field(default=5, ge=1, le=9)
        max_chain: int = Field(default=8, ge=4, le=100)

    longest_unbroken = 24 * 3600.0
    """A step may last 2**31 ticks, which is 29.8 h."""

    def __init__(self, config: Settings, clock: Clock, library: Any = None) -> None:
        self._config, self._clock, self._loaded = config, clock, library
        self.max_current = 0.0
        self.max_steps = STEPS_PER_TECHNIQUE * (config.max_chain - 3)
        self.impedance_overhead = config.eis_duration_s
        self._worker = vendor_library.Worker("potentiostat")
        self._opened: Channel | None = None
        # The worker fills these, so data that come after a poll's time-out reach the next poll.
        self._samples: deque[ElectricalSample | ImpedanceSample] = deque()
        self._warnings: deque[str] = deque()
        self._powered_before: list[float] = []
        self._origin = self._latest = self._awaited_until = -math.inf
        self._played, self._completed = 0.0, False
        self._times_per_technique = False

    def connect(self) -> str:
        config = self._config
        if self._opened is None:
            path = Path(config.library)
            if path.suffix.lower() not in (".dll", ".so"):
                path /= "EClib64.dll" if vendor_library.BITS == 64 else "EClib.dll"
            loaded = self._loaded or vendor_library.load(path, "the EC-Lab Development Package")
            self._opened = Channel(Library(loaded), path.parent.absolute(), config.channel)
        channel = self._opened
        model = self._run(lambda: channel.connect(config.address, config.timeout_s), extra=1.0)
        if not self._run(channel.has_firmware):
            self._run(channel.load_firmware, extra=_FIRMWARE_TIMEOUT)
        info = channel.info
        if not info.Zboard:
            raise InstrumentError("the channel has no impedance option", "Use a channel with EIS.")
        if info.AmpCode:
            self.max_current = boards.AMPLIFIER_CURRENT.get(info.AmpCode, math.inf) * max(
                info.NbAmps, 1
            )
        else:
            self.max_current = channel.board.unboosted_current
        return (
            f"BioLogic {model}, channel {config.channel}, board serial {info.BoardSerialNumber}, "
            f"firmware {info.FirmwareVersion}, up to {self.max_current:g} A"
        )

    def close(self) -> None:
        if self._opened:
            with contextlib.suppress(InstrumentError):
                self._run(self._opened.disconnect)
        self._worker.close()

    def start(self, chain: Sequence[Segment]) -> None:
        unbroken = any(getattr(segment, "unbroken", False) for segment in chain)
        longest = LONGEST_CHAIN + self.longest_unbroken * unbroken
        if sum(segment.duration for segment in chain) > longest:
            raise ValueError(f"this chain may last {longest:g} s at most")
        config, channel = self._config, self._channel
        techniques = translate(chain, config.record_every_s, AMPLITUDE_PER_PP[config.amplitude])
        shared: list[Parameter] = [
            ("I_Range", self._current_range(chain), 0),
            ("E_Range", _FIVE_VOLT_RANGE, 0),
            ("Bandwidth", config.bandwidth, 0),
            ("tb", TIMEBASE, 0),
        ]
        self._powered_before = [0.0, *accumulate(t.powered for t in techniques[:-1])]
        self._played, self._completed = 0.0, False
        # Two jobs, so that a load which outlives its time-out is never followed by a start.
        self._run(lambda: channel.load([(t.stem, t.parameters + shared) for t in techniques]))
        self._mark_start()
        self._run(channel.start)
        self._mark_start()

    def poll(self) -> Progress:
        running = self._run(self._drain) or self._clock.now() < self._awaited_until
        samples = [self._samples.popleft() for _ in range(len(self._samples))]
        warnings = [self._warnings.popleft() for _ in range(len(self._warnings))]
        return Progress(samples, running, self._completed, self._played, warnings)

    def stop(self) -> None:
        self._awaited_until = -math.inf
        for _ in range(10):
            self._run(self._channel.stop)
            if self._run(self._channel.values).State == STOPPED:
                return
            time.sleep(0.05)
        raise InstrumentError("the channel did not stop", "Switch the instrument off.")

    @property
    def _channel(self) -> Channel:
        if self._opened is None:
            raise InstrumentError("the potentiostat is not connected")
        return self._opened

    def _run(self, job: Any, extra: float = 0.0) -> Any:
        return self._worker.run(job, self._config.timeout_s + extra)

    def _mark_start(self) -> None:
        """The instrument's time restarts with each chain; stitch it to the PC's."""
        now = self._clock.now()
        self._origin, self._awaited_until = max(now, self._latest), now + _START_RACE

    def _current_range(self, chain: Sequence[Segment]) -> int:
        """A booster stays on its own range throughout, to avoid switching transients."""
        info = self._channel.info
        if info.AmpCode:
            return boards.BOOSTER_RANGE
        peak = 0.0
        for segment in chain:
            if isinstance(segment, CurrentSteps):
                peak = max(peak, *[abs(current) for current, _ in segment.steps])
            elif isinstance(segment, HoldVoltage):
                peak = max(peak, abs(segment.current_min), abs(segment.current_max))
            elif isinstance(segment, MeasureImpedance):
                peak = max(
                    peak, 2 * segment.amplitude_pp * AMPLITUDE_PER_PP[self._config.amplitude]
                )
        return boards.current_range(peak or 1.0, info.MinIRange, min(info.MaxIRange, 10))

    def _drain(self) -> bool:
        """Fetch the backlog. A chain is over only when it has stopped and no data are left."""
        for _ in range(200):
            rows, infos, values = self._channel.data()
            if rows or values.State != STOPPED:
                self._awaited_until = -math.inf
            # Rows that another program's chain left behind have no place on our time axis.
            if 0 <= infos.TechniqueIndex < len(self._powered_before):
                for row in rows:
                    self._decode(row, infos)
            if rows and infos.IRQskipped:
                self._warnings.append(f"the potentiostat missed {infos.IRQskipped} timer ticks")
            if values.OptErr:
                raise InstrumentError(f"the potentiostat reports hardware error {values.OptErr}")
            if values.MemFilled >= self._channel.info.MemSize > 0:
                raise InstrumentError("the potentiostat's buffer is full, so data are being lost")
            if not rows or not values.MemFilled:
                break
        return bool(values.State != STOPPED or values.MemFilled)

    def _decode(self, row: list[int], infos: Any) -> None:
        number, index = self._channel.number, infos.TechniqueIndex
        spectral = infos.TechniqueID == _GEIS and infos.ProcessIndex == 1
        if len(row) < (14 if spectral else 3 if infos.TechniqueID == _OCV else 4):
            raise InstrumentError(f"garbled row of {len(row)} columns from the potentiostat")
        played = self._powered_before[index]
        if spectral:
            # Sources differ on whether this time counts from the chain's or the technique's start.
            elapsed = number(row[13])
            self._times_per_technique |= elapsed < infos.StartTime
            when = self._stamp(elapsed + infos.StartTime * self._times_per_technique)
            self._samples.append(self._impedance(when, *[number(word) for word in row[:4]]))
            self._samples.append(ElectricalSample(when, number(row[5]), number(row[4])))
        else:
            elapsed = TIMEBASE * ((row[0] << 32) + row[1])
            current = 0.0 if infos.TechniqueID == _OCV else number(row[3])
            when = self._stamp(infos.StartTime + elapsed)
            self._samples.append(ElectricalSample(when, current, number(row[2])))
            if infos.TechniqueID not in (_OCV, _GEIS):
                played += elapsed
        self._played = played
        self._completed = index == len(self._powered_before) - 1

    def _stamp(self, elapsed: float) -> float:
        self._latest = max(self._origin + float(elapsed), self._latest + 1e-6)
        return self._latest

    def _impedance(
        self, when: float, frequency: float, voltage: float, current: float, phase: float
    ) -> ImpedanceSample:
        angle = math.radians(phase) if self._config.phase_unit == "deg" else phase
        z = complex(math.nan, math.nan)
        if current > 0 and math.isfinite(angle):
            z = cmath.rect(voltage / current, self._config.phase_sign * angle)
        return ImpedanceSample(when, frequency, z.real, z.imag, phase, current)
