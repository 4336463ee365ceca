"""The bench that steps run on. No chain reaches the potentiostat except through its checks."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple

from drivers import (
    CurrentSteps,
    ImpedanceSample,
    InstrumentError,
    MeasureImpedance,
    OpenCircuit,
    Segment,
)
from drivers.interfaces import longest_unbroken
from labrig.running.orders import Ended, Outcome
from labrig.running.player import Player, powered_seconds
from protocols.bench import Played, SweepPoint, Temperatures, Trip
from protocols.resting import measure

if TYPE_CHECKING:
    from labrig.running.channel import Channel

_PAST_NOMINAL = 0.15
"""Of capacity, which a cell may hold beyond its data sheet's."""
_ZEROING_POINTS = 3
_REFERENCE_POINTS = 2
_REFUSALS = 3
"""How often a chamber may ignore a setpoint before the run fails."""
_PULSE_SLACK = 0.2
"""Seconds by which a pulse may outlast its plan, well within what the guard allows."""


class Hold(NamedTuple):
    state: str
    reason: str


_PAUSED = Hold("paused", "at the user's request")
_FOR_OTHERS = Hold("waiting", "for the other cells")


@dataclass(frozen=True)
class Place:
    """How far the run has come."""

    step: int
    state: Mapping[str, float] = field(default_factory=dict)
    """From which the step would be resumed."""
    fraction: float = 0.0
    detail: str = ""
    time: float = 0.0
    per_second: float = 0.0
    """By which `fraction` grows after `time`."""


class RigBench:
    """One run's. `attend` raises if the run is to end, and returns whether it is paused."""

    def __init__(self, channel: "Channel", attend: Callable[[], bool]) -> None:
        station, potentiostat = channel.station, channel.potentiostat
        self._channel, self._attend, self._event = channel, attend, channel.event
        self._acquisition, self._guard = channel.acquisition, channel.acquisition.guard
        self._climate = station.climate
        self.cell = channel.cell.ratings
        self.max_steps = potentiostat.max_steps
        self.impedance_overhead = potentiostat.impedance_overhead
        self.longest_unbroken = longest_unbroken(potentiostat)
        self.player = Player(
            potentiostat,
            self._acquisition,
            station.clock,
            self.cell.coulombs,
            station.rig.settings.safety.give_up_s,
            channel.event,
            channel.allow,
        )
        self.held = 0.0
        self.place = Place(0)
        self.hold: Hold | None = None
        self.unbroken_since: float | None = None
        """Set while the potentiostat plays a chain that would outlive the PC."""
        self._waiting_for_others = self._keeping_place = False
        self._ending: Exception | None = None

    @property
    def soc(self) -> float:
        return self._acquisition.soc

    @property
    def soc_known(self) -> bool:
        return self._acquisition.soc_known

    @property
    def voltage(self) -> float:
        return self._acquisition.electrical.voltage

    @property
    def waiting(self) -> Hold | None:
        """Why the step makes no progress now, if it makes none."""
        return self.hold or (_FOR_OTHERS if self._waiting_for_others else None)

    def now(self) -> float:
        return self._acquisition.now()

    def play(self, chain: Sequence[Segment]) -> Played:
        powered = powered_seconds(chain) > 0
        waited = self._wait_for_leave(chain)
        if not any(self._informs(segment) for segment in chain):
            waited |= self._probe(powered)
            if waited and self._objection(chain):
                return Played(0.0, False, False, None, ())
        unbroken = any(getattr(segment, "unbroken", False) for segment in chain)
        self.unbroken_since = self.now() if unbroken else None
        try:
            played = self.player.play(chain, lambda: self._must_break(chain))
        except (Trip, Ended, InstrumentError) as ending:
            if not powered or unbroken:
                raise
            self._ending = ending
            return self.player.given_up()
        self.unbroken_since = None
        if played.limited:
            with self._acquisition.lock:
                self._guard.limited()
        return replace(played, undisturbed=False) if waited else played

    def settle_estimate(self) -> None:
        deadline = self.now() + (20.0 if self._guard.measured(self.now()) else 200.0)
        while self._channel.cell.calibration and not self._acquisition.estimator.off:
            if self.now() >= deadline or math.isfinite(self._guard.estimate_age(self.now())):
                return
            self._idle()

    def read_voltage(self) -> None:
        """A second at open circuit, with the limits checked."""
        self.player.play([OpenCircuit(1.0)], self._watch)

    def get_ready(self, needs_temperature: bool) -> None:
        """Hear from every instrument, and see the cell within its limits, before the first step."""
        rig = self._acquisition.rig_guard
        self.read_voltage()
        while not all(rig.fresh(kind, self.now()) for kind in rig.last_heard):
            self.read_voltage()
        if needs_temperature and not self._guard.measured(self.now()):
            self.settle_estimate()

    def finish_break(self, room: Mapping[int, float]) -> None:
        """Rest until no more of an earlier pulse counts than the next step has room for.

        The plan cannot see the protocol before, nor a step that a limit has cut short.
        """
        pulses = self.player.pulses
        while any(pulses.seconds(sign) > max(room[sign], 0.0) + _PULSE_SLACK for sign in room):
            self.play([OpenCircuit(0.5)])

    def set_temperature(self, setpoint: float) -> None:
        channel, climate = self._channel, self._climate
        if climate.link is None:
            raise InstrumentError("the rig has no chamber")
        self._wait_for_leave(())
        channel.setpoint = setpoint
        while not climate.ask(channel.name, setpoint, (self.place.step, self.place.fraction)):
            if climate.link.refusals > _REFUSALS:
                cause = self._acquisition.errors.get("chamber", "the chamber refuses its setpoint")
                channel.station.halt(Outcome("failed", cause))
            self._wait_a_moment(for_others=climate.setpoint != setpoint)
        self._waiting_for_others = False

    def wait_for_others(self) -> None:
        """After the last step, so that all cells end a protocol and begin the next together."""
        self._climate.leave(self._channel.name)
        while self._climate.anyone_working:
            self._wait_a_moment(for_others=True)
        self._waiting_for_others = False

    def temperatures(self) -> Temperatures:
        now, rig = self.now(), self._acquisition.rig_guard
        chamber = self._acquisition.chamber.temperature if rig.fresh("chamber", now) else math.nan
        cell = statistics.fmean(self._guard.measured(now) or [math.nan])
        return Temperatures(cell, rig.air(now), chamber)

    def impedance_temperature(self, point: ImpedanceSample) -> float:
        calibration = self._acquisition.estimator.calibration
        value = calibration.select(point.frequency, point.real, point.imag) if calibration else None
        if calibration is None or value is None:
            return math.nan
        return calibration.read(value, self.soc if self.soc_known else None)

    def mark_soc(self, soc: float) -> None:
        self._acquisition.soc_known = True
        self._acquisition.set_soc(soc)

    def at_equilibrium(self, temperature: float) -> None:
        self._event("info", f"at equilibrium at {temperature:.1f} °C")
        if not (calibration := self._channel.cell.calibration):
            return
        frequencies = [calibration.frequency] * _ZEROING_POINTS
        if calibration.reference_frequency:
            frequencies += [calibration.reference_frequency] * _REFERENCE_POINTS
        for frequency in frequencies:
            measure(self, self.cell.point(frequency))
        self._acquisition.zero_at(temperature)

    @contextlib.contextmanager
    def until_voltage(self) -> Iterator[None]:
        self._guard.soc_allowance = _PAST_NOMINAL + (not self.soc_known)
        try:
            yield
        finally:
            if not 0 <= self.soc <= 1:
                self._acquisition.set_soc(min(max(self.soc, 0.0), 1.0))
            self._guard.soc_allowance = 0.0

    def checkpoint(
        self, state: Mapping[str, float], fraction: float, detail: str = "", per_second: float = 0.0
    ) -> None:
        if self._keeping_place:
            self.place = replace(self.place, detail=detail)
        else:
            step = self.place.step
            self.place = Place(step, dict(state), fraction, detail, self.now(), per_second)

    @contextlib.contextmanager
    def keeping_place(self) -> Iterator[None]:
        """For work that is no step of the protocol, and must not move where a resume begins."""
        self._keeping_place = True
        yield
        self._keeping_place = False

    def warn(self, message: str) -> None:
        self._event("warning", message)

    def record_sweep(self, points: Sequence[SweepPoint]) -> None:
        for point in points:
            self._channel.record("sweep", point)

    def check_limits(self) -> None:
        """Raises `Trip` if one has been broken, or whatever else has ended the last chain."""
        if self._ending:
            raise self._ending
        if self._guard.cause:
            raise Trip(self._guard.cause)

    def _objection(self, chain: Sequence[Segment]) -> Hold | None:
        """Why the chain may not run now, if it may not. Raises if the run is to end."""
        self._acquisition.collect()
        with self._acquisition.lock:
            hold = self._guard.hold(self.now(), [*map(self._as_judged, chain)])
        self.check_limits()
        return _PAUSED if self._attend() else hold and Hold(*hold)

    def _as_judged(self, segment: Segment) -> Segment:
        """A sine that charges the cell needs the same leave as a direct current."""
        cell = self.cell
        if not (isinstance(segment, MeasureImpedance) and cell.limits_charge_temperature):
            return segment
        half_wave = ((segment.amplitude_pp / 2, 0.5 / segment.frequency),)
        charge = CurrentSteps(half_wave, cell.voltage_min, cell.voltage_max)
        return charge if cell.is_charged_by(segment) else segment

    def _must_break(self, chain: Sequence[Segment]) -> bool:
        """An end is first only a break, so that the step learns what was played and a resumed
        run repeats none of it. Asking for the next chain raises it again.

        While the link is down, the player goes on trying to stop the chain until it has run out.
        """
        try:
            if self._objection(chain):
                return True
        except (Trip, Ended):
            if self._acquisition.disturbed and not self.player.seconds_left():
                raise
            return True
        if self.unbroken_since is None or self._guard.measured(self.now()):
            return False
        return self._guard.wants_point(self.now(), True)  # Nothing else watches its temperature.

    def _watch(self) -> bool:
        self._objection(())
        return False

    def _wait_for_leave(self, chain: Sequence[Segment]) -> bool:
        """Until nothing speaks against the chain. Returns whether anything did."""
        began, waited, powered = self.now(), False, powered_seconds(chain) > 0
        while (hold := self._objection(chain)) or (powered and self._acquisition.awaits_scan()):
            if hold and hold != self.hold:
                self._event("info" if hold == _PAUSED else "warning", ": ".join(hold))
            self.hold, waited = hold or self.hold, True
            self._idle()
        if self.hold:
            self.hold = None
            self._event("info", "going on")
        self.held += self.now() - began if waited else 0.0
        return waited

    def _wait_a_moment(self, for_others: bool) -> None:
        began, held = self.now(), self.held
        self._waiting_for_others = for_others
        self.play([OpenCircuit(1.0)])
        if for_others:
            self.held = held + self.now() - began

    def _idle(self) -> None:
        """A moment at open circuit, with the limits still checked and the estimate kept alive."""
        self._probe(powered=False)
        self.read_voltage()
        if self.hold == _PAUSED:
            time.sleep(0.02)  # A simulated rig at full speed would fill the disk while it waits.

    def _informs(self, segment: Segment) -> bool:
        calibration = self._channel.cell.calibration
        if not (calibration and isinstance(segment, MeasureImpedance)):
            return False
        return calibration.select(segment.frequency, 0.0, 0.0) is not None

    def _probe(self, powered: bool) -> bool:
        """Take a point if the safety rules want one, and say whether one was taken."""
        if not self._guard.wants_point(self.now(), powered):
            return False
        self.player.play([OpenCircuit(1.0), self.cell.point()], self._watch)
        return True
