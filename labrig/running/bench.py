"""The bench that steps run on. No chain reaches the potentiostat except through its checks."""

import contextlib
import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from drivers import (
    ImpedanceSample,
    InstrumentError,
    MeasureImpedance,
    OpenCircuit,
    Potentiostat,
    Segment,
)
from drivers.interfaces import longest_unbroken
from labrig.running.acquisition import Acquisition, Event, Record
from labrig.running.links import Link
from labrig.running.player import Player, powered_seconds
from labrig.settings.cell import Cell
from protocols.bench import Played, SweepPoint, Temperatures, Trip

_PROBE_AMPLITUDE = 0.2
_PROBE_RESTING, _PROBE_POWERED, _PROBE_STARTING = 30.0, 55.0, 4.0
"""How old the estimate may get, in seconds, before a point is taken for its sake."""
_PAST_NOMINAL = 0.15


@dataclass(frozen=True)
class Place:
    """How far the run has come within its step."""

    state: Mapping[str, float] = field(default_factory=dict)
    fraction: float = 0.0
    detail: str = ""


class RigBench:
    """`attend` raises if the run is to end, and returns whether the user has paused it."""

    def __init__(
        self,
        cell: Cell,
        potentiostat: Potentiostat,
        chamber: Link | None,
        acquisition: Acquisition,
        player: Player,
        record: Record,
        event: Event,
        attend: Callable[[], bool],
    ) -> None:
        self.cell, self._calibration = cell.ratings, cell.calibration
        self.max_steps = potentiostat.max_steps
        self.impedance_overhead = potentiostat.impedance_overhead
        self.longest_unbroken = longest_unbroken(potentiostat)
        self.soc_known = False
        self.held = 0.0
        self.place = Place()
        self.hold: tuple[str, str] | None = None
        """The state and the reason, while the run is held."""
        self.setpoint: float | None = None
        self._chamber, self._acquisition, self._player = chamber, acquisition, player
        self._monitor = acquisition.monitor
        self._record, self._event, self._attend = record, event, attend

    @property
    def soc(self) -> float:
        return self._acquisition.soc

    @property
    def voltage(self) -> float:
        return self._acquisition.electrical.voltage

    def now(self) -> float:
        return self._acquisition.now()

    def play(self, chain: Sequence[Segment]) -> Played:
        powered, waited = powered_seconds(chain) > 0, False
        while objection := self._objection(powered):
            if objection != self.hold:
                self._event("info" if objection[0] == "paused" else "warning", ": ".join(objection))
            self.hold, waited = objection, True
            began = self.now()
            self._idle()
            self.held += self.now() - began
        if waited:
            self.hold = None
            self._event("info", "going on")
        measures = any(self._informs(segment) for segment in chain)
        if not measures and self._monitor.needs_estimate(self.now()):
            waited |= self._probe(_PROBE_POWERED if powered else _PROBE_RESTING)
            if waited and self._objection(powered):
                return Played(0.0, False, False, None, ())
        played = self._player.play(chain, lambda: bool(self._objection(powered)))
        return replace(played, undisturbed=False) if waited else played

    def settle_estimate(self) -> None:
        deadline = self.now() + (20.0 if self._monitor.measured(self.now()) else 200.0)
        while self._estimating() and self.now() < deadline:
            if math.isfinite(self._monitor.estimate_age(self.now())):
                return
            self._idle()

    def read_voltage(self) -> None:
        """A second at open circuit, with the limits checked."""
        self._player.play([OpenCircuit(1.0)], self._watch)

    def get_ready(self, needs_temperature: bool) -> None:
        """Hear from every instrument, and see the cell within its limits, before the first step."""
        while not all(self._monitor.fresh(kind, self.now()) for kind in self._monitor.heard):
            self.read_voltage()
        if needs_temperature and not self._monitor.measured(self.now()):
            self.settle_estimate()

    def set_temperature(self, setpoint: float) -> None:
        chamber = self._chamber
        if chamber is None:
            raise InstrumentError("the rig has no chamber")
        self.setpoint = chamber.wanted = setpoint
        while chamber.wanted is not None:
            if chamber.refusals > 3:
                raise InstrumentError(
                    self._acquisition.errors.get("chamber", "the chamber refuses its setpoint")
                )
            self.play([OpenCircuit(1.0)])

    def temperatures(self) -> Temperatures:
        now, monitor, acquisition = self.now(), self._monitor, self._acquisition
        chamber = acquisition.chamber.temperature if monitor.fresh("chamber", now) else math.nan
        time, _, _, ambient = acquisition.temperature
        ambient = chamber if math.isnan(ambient) or now - time > monitor.stale_after else ambient
        return Temperatures(statistics.fmean(monitor.measured(now) or [math.nan]), ambient, chamber)

    def impedance_temperature(self, point: ImpedanceSample) -> float:
        value = self._calibration.select(*point[1:4]) if self._calibration else None
        return (
            self._calibration.temperature(value)
            if self._calibration and value is not None
            else math.nan
        )

    def mark_soc(self, soc: float) -> None:
        self.soc_known = True
        self._acquisition.set_soc(soc)

    def at_equilibrium(self, temperature: float) -> None:
        self._event("info", f"at equilibrium at {temperature:.1f} °C")

    @contextlib.contextmanager
    def until_voltage(self) -> Iterator[None]:
        self._monitor.soc_allowance = _PAST_NOMINAL + (not self.soc_known)
        yield
        self._monitor.soc_allowance = 0.0
        if not 0 <= self.soc <= 1:
            self._acquisition.set_soc(min(max(self.soc, 0.0), 1.0))

    def checkpoint(
        self, state: Mapping[str, float], fraction: float, detail: str = "", per_second: float = 0.0
    ) -> None:
        self.place = Place(dict(state), fraction, detail)

    def warn(self, message: str) -> None:
        self._event("warning", message)

    def record_sweep(self, points: Sequence[SweepPoint]) -> None:
        for point in points:
            self._record("sweep", point)

    def _objection(self, powered: bool) -> tuple[str, str] | None:
        self._acquisition.collect()
        objection = self._monitor.objection(self.now()) if powered else None
        if self._monitor.cause:
            raise Trip(self._monitor.cause)
        return ("paused", "at the user's request") if self._attend() else objection

    def _idle(self) -> None:
        """A moment at open circuit, with the limits still checked and the estimate kept alive."""
        self._probe(_PROBE_RESTING)
        self.read_voltage()
        if self.hold and self.hold[0] == "paused":
            time.sleep(0.02)  # A simulated rig at full speed would fill the disk while it waits.

    def _watch(self) -> bool:
        self._objection(False)
        return False

    def _estimating(self) -> bool:
        return bool(self._calibration and not self._acquisition.estimator_off)

    def _informs(self, segment: Segment) -> bool:
        if not (self._calibration and isinstance(segment, MeasureImpedance)):
            return False
        return self._calibration.select(segment.frequency, 0.0, 0.0) is not None

    def _probe(self, oldest: float) -> bool:
        """Take a point if the estimate is older than `oldest`, and say whether one was taken."""
        now, last = self.now(), self._acquisition.point
        recent = (
            last
            and now - last.time < _PROBE_STARTING
            and not math.isnan(self.impedance_temperature(last))
        )
        if not self._estimating() or recent or self._monitor.estimate_age(now) < oldest:
            return False
        amplitude = min(_PROBE_AMPLITUDE, self.cell.current_max)
        self._player.play(
            [OpenCircuit(1.0), MeasureImpedance(self.cell.frequency, amplitude)], self._watch
        )
        return True
