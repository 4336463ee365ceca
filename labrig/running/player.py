"""Plays one chain on the potentiostat, and finds out what was played when something goes wrong."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from drivers import (
    Clock,
    CurrentSteps,
    ElectricalSample,
    HoldVoltage,
    ImpedanceSample,
    InstrumentError,
    OpenCircuit,
    Potentiostat,
    Progress,
    Segment,
)
from drivers.interfaces import CircuitError
from labrig.running.acquisition import Acquisition, Event
from labrig.running.links import explain
from labrig.safety.electrical import PulseLength
from protocols.bench import Played

_OVERRUN = 15.0
_CLOCK_ERROR = 1e-3
"""How much slower than the PC's the instrument's clock may run."""
_RECONNECTING = 120.0
"""Real seconds that the watchdog must allow, since the firmware may have to be loaded again."""
_INSTANT = 1e-6
_AT_AN_EDGE = 0.01
"""Seconds after the last sample within which the reading at a limit can stand for the interval."""


def powered_seconds(chain: Sequence[Segment]) -> float:
    return sum(s.duration for s in chain if isinstance(s, CurrentSteps | HoldVoltage))


@dataclass
class _Chain:
    segments: Sequence[Segment]
    started: float
    soc: float
    progress: Progress = field(default_factory=lambda: Progress((), True, False, 0.0))
    last_powered: ElectricalSample | None = None
    points: list[ImpedanceSample] = field(default_factory=list)
    stopped: float = math.inf
    """When a stop was first confirmed after a failure."""
    begun: bool = False
    """A row has come, or may have been lost."""


class Player:
    """`attend` runs between polls. It raises to end the run, and returns True to end the chain."""

    def __init__(
        self,
        potentiostat: Potentiostat,
        acquisition: Acquisition,
        clock: Clock,
        coulombs: float,
        patience: float,
        event: Event,
        allow: Callable[[float], None],
    ) -> None:
        self._potentiostat, self._acquisition, self._clock = potentiostat, acquisition, clock
        self._coulombs, self._patience = coulombs, patience + clock.slack
        self._event, self._allow = event, allow
        self._chain = _Chain((), -math.inf, math.nan)
        self._failing_since: float | None = None
        self._last_failure = -math.inf
        self._fails_under_current = False
        self.polled = acquisition.now()
        self.pulses = PulseLength(acquisition.cell.ratings)
        """For pacing the steps. The guard has a count of its own, which trips."""
        self.pulses.assume_spent(self.polled)

    def play(self, segments: Sequence[Segment], attend: Callable[[], bool]) -> Played:
        acquisition = self._acquisition
        chain = self._chain = _Chain(segments, acquisition.now(), acquisition.soc)
        try:
            self._potentiostat.start(segments)
            chain.begun = True
            if self._follow(attend):
                acquisition.disturbed = False
                # A rest that goes well says nothing about a fault that comes with the current.
                if powered_seconds(segments) or not self._fails_under_current:
                    self._failing_since = None
                acquisition.note_link("potentiostat", "")
                if chain.progress.completed:
                    seconds = powered_seconds(segments)
                    return Played(seconds, False, True, chain.last_powered, chain.points)
                self._potentiostat.stop()  # In case the instrument only seemed to have stopped.
                return self._limited()
            self._potentiostat.stop()
            stopped = acquisition.now()
            self._drain()
        except CircuitError:
            with contextlib.suppress(InstrumentError):  # The run's way out insists on the stop.
                self._potentiostat.stop()
            raise
        except InstrumentError as error:
            stopped = self._recover(error, attend)
        if chain.progress.at_limit:
            self._account(chain.progress.played)
            return self._limited()
        seconds = self._most_played(stopped)
        self._account(seconds)
        return Played(seconds, False, False, chain.last_powered, chain.points)

    def given_up(self) -> Played:
        """After `play` has raised: the most that its chain can have played until now."""
        chain = self._chain
        seconds = self._most_played(min(chain.stopped, self._acquisition.now()))
        self._account(seconds)
        return Played(seconds, False, False, chain.last_powered, chain.points)

    def seconds_left(self) -> float:
        """Until the chain in progress is over on the instrument, whatever the link does."""
        chain = self._chain
        length = sum(segment.duration for segment in chain.segments)
        return max(chain.started + length + 5.0 - self._acquisition.now(), 0.0)

    def wind_up(self) -> None:
        """After the final stop: the chain's last rows, then some that show the current is off."""
        self._drain()
        self._chain = _Chain([OpenCircuit(0.5)], self._acquisition.now(), math.nan)
        try:
            self._potentiostat.start(self._chain.segments)
            self._follow(lambda: False)
        finally:
            self._potentiostat.stop()

    def _limited(self) -> Played:
        chain = self._chain
        reading = chain.last_powered
        if at_limit := chain.progress.at_limit:
            reading = at_limit._replace(time=at_limit.time + self._offset())
            self._record_cut(reading)
        return Played(chain.progress.played, True, False, reading, chain.points)

    def _record_cut(self, reading: ElectricalSample) -> None:
        """The voltage at which a current was cut is the furthest that the cell has been driven."""
        last, pulses = self._acquisition.electrical, self._chain.segments[-1]
        if not isinstance(pulses, CurrentSteps) or abs(reading.time - last.time) > _AT_AN_EDGE:
            return
        beyond = not pulses.voltage_min <= reading.voltage <= pulses.voltage_max
        if beyond and reading.voltage != last.voltage:
            time = max(reading.time, last.time + _INSTANT)
            self._acquisition.take([reading._replace(time=time - self._offset())])

    def _offset(self) -> float:
        """From the driver's clock to the run's."""
        return self._acquisition.now() - self._clock.now()

    def _drain(self) -> None:
        for _ in range(20):
            if not self._poll().running:
                return
        raise InstrumentError("the potentiostat does not stop sending data")

    def _follow(self, attend: Callable[[], bool]) -> bool:
        """Whether the instrument ended the chain itself."""
        clock, now = self._clock, self._acquisition.now
        length = sum(segment.duration for segment in self._chain.segments)
        due = now() + length + 0.07
        while True:
            late = now() - due
            clock.sleep(min(clock.poll_interval, max(-late, late / 2, clock.poll_interval / 8)))
            running = self._poll().running
            if attend() and running:
                return False
            if not running:
                return True
            if late > _OVERRUN + _CLOCK_ERROR * length + clock.slack:
                raise InstrumentError(f"the chain has run {late:.0f} s too long")

    def _poll(self) -> Progress:
        chain = self._chain
        try:
            chain.progress = self._potentiostat.poll()
        except InstrumentError:
            chain.begun = True
            raise
        self.polled = self._acquisition.now()
        for sample in self._acquisition.take(chain.progress.samples):
            chain.begun = True
            if isinstance(sample, ImpedanceSample):
                chain.points.append(sample)
            else:
                self.pulses.check(sample)
                chain.last_powered = sample if sample.current != 0 else chain.last_powered
        for warning in chain.progress.warnings:
            self._event("warning", warning)
        return chain.progress

    def _recover(self, error: InstrumentError, attend: Callable[[], bool]) -> float:
        """Reconnect with back-off and stop the chain. Returns by when it had stopped."""
        acquisition, pause = self._acquisition, 0.0
        if self._failing_since is None or acquisition.now() - self._last_failure > self._patience:
            self._failing_since = acquisition.now()
        else:
            pause = 0.5
        self._fails_under_current = powered_seconds(self._chain.segments) > 0
        while True:
            self._last_failure = acquisition.now()
            acquisition.disturbed = True
            acquisition.note_link("potentiostat", explain(error))
            if acquisition.now() - self._failing_since > self._patience:
                raise InstrumentError(f"the potentiostat keeps failing: {error}", error.remedy)
            resume = acquisition.now() + pause
            while (left := resume - acquisition.now()) > 1e-6:
                self._clock.sleep(min(left, self._clock.poll_interval))
                attend()
            try:
                self._allow(_RECONNECTING)
                self._potentiostat.connect()
                self._potentiostat.stop()
                self._chain.stopped = min(self._chain.stopped, acquisition.now())
                self._drain()
            except CircuitError:
                raise
            except InstrumentError as again:
                error, pause = again, min(2 * pause or 0.25, 4.0)
            else:
                return self._chain.stopped

    def _most_played(self, stopped: float) -> float:
        """The most that can have been played, so that no pulse is played twice."""
        chain, total = self._chain, powered_seconds(self._chain.segments)
        if not chain.begun or not total:
            return 0.0
        if chain.last_powered:
            seconds = chain.progress.played + stopped - chain.last_powered.time
        else:
            seconds = stopped - chain.started - (sum(s.duration for s in chain.segments) - total)
        return total if chain.progress.completed else min(max(seconds, 0.0), total)

    def _account(self, seconds: float) -> None:
        """Rows may have been lost, so the charge is counted from what was asked for."""
        chain, left = self._chain, seconds
        steps = [step for s in chain.segments if isinstance(s, CurrentSteps) for step in s.steps]
        if steps and chain.begun:
            charge = 0.0
            for current, duration in steps:
                charge, left = charge + current * min(duration, left), max(left - duration, 0.0)
            self._acquisition.set_soc(chain.soc + charge / self._coulombs)
