"""The `Potentiostat` interface on a BioLogic channel."""

import cmath
import math
import time
from collections import deque
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from drivers import settings
from drivers.biologic import boards
from drivers.biologic.channel import STOPPED, Channel
from drivers.biologic.connection import Connection
from drivers.biologic.library import NO_STATUS, WRONG_FIRMWARE, LibraryError, Parameter
from drivers.biologic.rows import ChainRecord, Row, Timeline
from drivers.biologic.status import CHECK_THE_CIRCUIT, StatusWatch, option_error
from drivers.biologic.structs import is_blank
from drivers.biologic.techniques import (
    LEAD,
    STEPS_PER_TECHNIQUE,
    TIMEBASE,
    Technique,
    ocv,
    translate,
)
from drivers.clock import Clock
from drivers.interfaces import (
    LONGEST_CHAIN,
    CircuitError,
    CurrentSteps,
    HoldVoltage,
    ImpedanceSample,
    InstrumentError,
    MeasureImpedance,
    OpenCircuit,
    Progress,
    Segment,
)

AMPLITUDE_PER_PP = {"peak": 0.5, "peak-to-peak": 1.0, "rms": 0.5 / math.sqrt(2)}
_OCV, _GEIS = 100, 107
_FIVE_VOLT_RANGE = 1
_FIRMWARE_TIMEOUT = 90.0
_CURRENT_ERROR = 0.005
"""Of the largest current: an allowance for the offset, noise and overshoot of a reading."""
_CURRENT_OFFSET = 0.002
"""The same for the offset alone."""
_UNDELIVERED_S = 1.0
_MOST_BLOCKS = 200
"""Fetched in one poll."""


class BioLogic:
    class Settings(settings.Settings):
        address: str
        library: str = "C:/EC-Lab Development Package/lib"
        channel: int = Field(default=1, ge=1, le=16)
        timeout_s: float = Field(default=5.0, gt=0, le=10)
        phase_unit: Literal["rad", "deg"] = "rad"
        phase_sign: Literal[1, -1] = 1
        amplitude: Literal["peak", "peak-to-peak", "rms"] = "peak"
        eis_duration_s: float = Field(default=0.8, ge=0, le=3)
        record_every_s: float = Field(default=0.5, ge=0.01, le=1)
        bandwidth: int = Field(default=5, ge=1, le=9)
        max_chain: int = Field(default=8, ge=4, le=100)
        link_s: float = Field(default=0.003, ge=0, le=0.02)
        booster_A: float | None = Field(default=None, gt=0)

    longest_unbroken = 24 * 3600.0
    """A step may last 2**31 ticks, which is 29.8 h."""

    def __init__(self, config: Settings, clock: Clock, library: Any = None) -> None:
        """`library` is a loaded EClib, or the `Connection` of another channel."""
        self._config, self._clock = config, clock
        self.max_current = 0.0
        self.max_steps = STEPS_PER_TECHNIQUE * (config.max_chain - 3)
        self.impedance_overhead = config.eis_duration_s
        if not isinstance(library, Connection):
            library = Connection(config.address, Path(config.library), config.timeout_s, library)
        self._connection: Connection = library
        self._channel = Channel(library, config.channel)
        self._boosted = self._proven = self._times_per_technique = False
        # The worker fills these, so data that come after a poll's time-out reach the next poll.
        self._timeline = Timeline()
        self._warnings: deque[str] = deque()
        self._record: ChainRecord | None = None
        self._status = StatusWatch()
        self._over = True
        """No more rows of our last chain will come."""
        self._stopped_at: float | None = None

    def for_channel(self, number: int) -> "BioLogic":
        if number == self._config.channel:
            return self
        config = self.Settings.model_validate(self._config.model_dump() | {"channel": number})
        return BioLogic(config, self._clock, self._connection)

    def connect(self) -> str:
        config, channel, run = self._config, self._channel, self._connection.run
        model = run(channel.connect, extra=1.0)
        if not run(channel.has_firmware):
            if is_blank(channel.info) and not (self._over or channel.firmware_refused):
                raise InstrumentError(*NO_STATUS)  # Our chain may well be running.
            run(channel.load_firmware, extra=_FIRMWARE_TIMEOUT)
        info = channel.info
        if not info.Zboard:
            raise InstrumentError("the channel has no impedance option", "Use a channel with EIS.")
        booster = config.booster_A or boards.booster_current(info)
        self._boosted, self.max_current = bool(booster), booster or channel.board.unboosted_current
        self._timeline.current_offset = _CURRENT_OFFSET * self.max_current
        if channel.firmware_refused or not self._proven:
            self._prove_firmware()
        identity = (
            f"BioLogic {model}, channel {config.channel}, board serial {info.BoardSerialNumber}, "
            f"firmware {info.FirmwareVersion}, up to {self.max_current:g} A"
        )
        if not booster and info.AmpCode not in boards.KNOWN_AMPLIFIERS:
            identity += f" (amplifier code {info.AmpCode} is unknown: for a booster, set booster_A)"
        return identity

    def close(self) -> None:
        self._connection.release(self._channel)

    def start(self, chain: Sequence[Segment]) -> None:
        unbroken = any(getattr(segment, "unbroken", False) for segment in chain)
        longest = LONGEST_CHAIN + self.longest_unbroken * unbroken
        if sum(segment.duration for segment in chain) > longest:
            raise ValueError(f"this chain may last {longest:g} s at most")
        config, run, asked = self._config, self._connection.run, self._clock.now()
        current_range = self._current_range(chain)
        with self._connection.turn():
            techniques = translate(
                _hastened(chain, self._clock.now() - asked),
                config.record_every_s,
                AMPLITUDE_PER_PP[config.amplitude],
                current_error=_CURRENT_ERROR * self.max_current,
                link=config.link_s,
            )
            self._record, self._over = None, True
            # Two jobs, so that a load which outlives its time-out is never followed by a start.
            run(lambda: self._load(techniques, current_range))
            run(lambda: self._begin(techniques))

    def poll(self) -> Progress:
        running = self._connection.run(self._fetch)
        if self._timeline.undelivered >= _UNDELIVERED_S:
            self._timeline.undelivered = 0.0
            raise CircuitError("the current that is asked for does not flow", CHECK_THE_CIRCUIT)
        record, waiting = self._record, self._timeline.samples
        samples = [waiting.popleft() for _ in range(len(waiting))]
        warnings = [self._warnings.popleft() for _ in range(len(self._warnings))]
        if record is None:
            return Progress(samples, running, False, 0.0, warnings)
        at_limit = None if running else record.at_limit()
        return Progress(samples, running, record.completed, record.played, warnings, at_limit)

    def stop(self) -> None:
        for _ in range(10):
            if self._connection.run(self._halt):
                return
            time.sleep(0.05)
        raise InstrumentError("the channel does not confirm a stop", "Switch the instrument off.")

    def _prove_firmware(self) -> None:
        """Firmware from another version of the package shows itself only by refusing a technique.

        An idle channel is given one to refuse, and then gets this package's firmware.
        """
        channel, run = self._channel, self._connection.run
        if not run(channel.is_stopped):
            return
        run(channel.clear_option_error)
        trial = [ocv(LEAD)], self._current_range([])
        if not channel.firmware_refused:
            try:
                run(lambda: self._load(*trial))
            except LibraryError as error:
                if error.code not in WRONG_FIRMWARE:
                    return  # A real start will meet the same error, and report it.
        if channel.firmware_refused:
            run(channel.load_firmware, extra=_FIRMWARE_TIMEOUT)
            run(lambda: self._load(*trial))
        self._proven = True

    def _load(self, techniques: Sequence[Technique], current_range: int) -> None:
        shared: list[Parameter] = [
            ("I_Range", current_range, 0),
            ("E_Range", _FIVE_VOLT_RANGE, 0),
            ("Bandwidth", self._config.bandwidth, 0),
            ("tb", TIMEBASE, 0),
        ]
        self._channel.load([(t.stem, t.parameters + shared) for t in techniques])

    def _begin(self, techniques: Sequence[Technique]) -> None:
        record = self._record = ChainRecord(techniques, self._config.record_every_s, self._timeline)
        self._status, self._over, self._stopped_at = StatusWatch(), False, None
        self._proven = True
        # The instrument's time restarts with each chain. If the reply is lost, this time stands.
        record.origin = max(self._clock.now(), self._timeline.latest)
        self._channel.start()
        record.origin = max(self._clock.now(), self._timeline.latest)

    def _halt(self) -> bool:
        self._channel.stop()
        if self._stopped_at is None:
            self._stopped_at = self._clock.now()
        return self._channel.is_stopped()

    def _current_range(self, chain: Sequence[Segment]) -> int:
        """A booster stays on its own range throughout, to avoid switching transients."""
        if self._boosted:
            return boards.BOOSTER_RANGE
        peak, info = 0.0, self._channel.info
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

    def _fetch(self) -> bool:
        """Take in the backlog, and say whether the channel may still be running."""
        stops = blanks = 0
        for _ in range(_MOST_BLOCKS):
            rows, infos, values = self._channel.data()
            now = self._clock.now()
            try:
                usable = self._status.is_usable(values, now, self._clock.slack)
                self._check(values, now)
            finally:
                self._take(rows, infos)
            if not usable:
                blanks += not rows
                if blanks == 3:
                    break
            elif values.State != STOPPED or values.MemFilled:
                if not (rows and values.MemFilled):
                    break
            elif (stops := stops + 1) == 2 or self._ended_in_order():
                return not self._accept_stop(now)
        return True

    def _ended_in_order(self) -> bool:
        record = self._record
        return bool(record and record.completed) or self._stopped_at is not None

    def _accept_stop(self, now: float) -> bool:
        record = self._record
        if record is None or self._over:
            return True
        if self._ended_in_order() or record.at_limit() or self._status.has_stayed_stopped(now):
            record.finish(self._stopped_at)
            self._over = True
        return self._over

    def _check(self, values: Any, now: float) -> None:
        if values.OptErr:
            self._channel.clear_option_error()
            raise option_error(values.OptErr)
        if values.MemFilled >= self._channel.info.MemSize > 0:
            raise InstrumentError("the potentiostat's buffer is full, so data are being lost")
        if record := self._record:
            flagged = self._status.check_flags(values, now, record.powered, record.delivering)
            self._warnings += flagged

    def _take(self, rows: list[list[int]], infos: Any) -> None:
        record, index, number = self._record, infos.TechniqueIndex, self._channel.number
        # Rows that another program's chain left behind have no place on our time axis.
        if not rows or record is None or not 0 <= index < len(record.techniques):
            return
        if infos.IRQskipped:
            self._warnings.append(f"the potentiostat missed {infos.IRQskipped} timer ticks")
        resting = infos.TechniqueID == _OCV
        spectral = infos.TechniqueID == _GEIS and infos.ProcessIndex == 1
        if len(rows[0]) < (14 if spectral else 3 if resting else 4):
            raise InstrumentError(f"garbled row of {len(rows[0])} columns from the potentiostat")
        for row in rows:
            if spectral:
                record.add_point(index, infos.StartTime, self._point(row, infos), number(row[4]))
            else:
                ticks, current = (row[0] << 32) + row[1], 0.0 if resting else number(row[3])
                record.add(index, infos.StartTime, Row(ticks, current, number(row[2])))

    def _point(self, row: list[int], infos: Any) -> ImpedanceSample:
        frequency, voltage, current, phase = map(self._channel.number, row[:4])
        # Sources differ on whether this time counts from the chain's or the technique's start.
        elapsed = self._channel.number(row[13])
        self._times_per_technique |= elapsed < infos.StartTime
        elapsed += infos.StartTime * self._times_per_technique
        angle = math.radians(phase) if self._config.phase_unit == "deg" else phase
        z = complex(math.nan, math.nan)
        if current > 0 and math.isfinite(angle) and not self._status.overflowed:
            z = cmath.rect(voltage / current, self._config.phase_sign * angle)
        return ImpedanceSample(elapsed, frequency, z.real, z.imag, phase, current)


def _hastened(chain: Sequence[Segment], waited: float) -> Sequence[Segment]:
    """Time spent waiting for other channels counts towards a rest that leads the chain."""
    first, *rest = chain
    if rest and isinstance(first, OpenCircuit) and waited > LEAD:
        return [OpenCircuit(max(first.duration - waited, LEAD)), *rest]
    return chain
