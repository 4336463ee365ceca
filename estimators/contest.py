"""Rival explanations of measurements that keep disagreeing with the model.

A Kalman filter alone would blame whichever state happens to be most doubtful. So when misses keep
to one side, the filter splits into copies. One believes that the cooling changed, one that the
cell makes heat of its own, and one that the impedance calibration has shifted. Each later
measurement scores them, and meanwhile the band covers them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from estimators.field import Array
from estimators.joint_state import JointState

GATE = 4.0
"""Standard deviations beyond which a measurement is an outlier."""

_DRIFT = 1.0
"""Standard deviations of each miss that are put down to chance."""
_ALARM = 5.0
"""The sum of what is left of the misses, on one side, that declares a change."""
_CLEAR_LEAD = 0.9
"""The probability at which a copy is believed."""
_ALARMING_SHIFT = 2.0
"""K."""
_COOLING_ODDS = 2.0
"""Log odds for changed cooling over hidden heat, before any evidence."""
_SHIFT_ODDS = -2.0
"""The same for a shifted calibration."""
_DECIDED = 12.0
"""Log odds at which a copy is dropped."""
_LONGEST_CONTEST = 1800.0
"""Seconds after which the leader wins, however narrowly."""
_HEATING_TIME = 100.0
"""Seconds in which hidden heat is supposed to have caused the miss."""
_LEAST_HEATING = 0.003
"""K/s that it may be, however small the miss."""
_SUDDEN_FALL = 0.5
"""K by which the whole cell may have cooled unnoticed. Only its skin can fall further at once."""
_START_STD = 0.5
"""K by which a cell that has stood in the air differs from it."""


class Linearised(NamedTuple):
    miss: float
    """The measurement less the state's prediction of it."""
    row: Array
    """The prediction's derivatives by the states."""


class Accepted(NamedTuple):
    """A measurement as the shown copy saw it."""

    miss: float
    variance: float
    """Of the prediction."""


Measurement = Callable[[JointState], Linearised]


@dataclass
class Hypothesis:
    state: JointState
    log_weight: float = 0.0
    shifted: bool = False
    """It blames the calibration."""
    excuses_heat: bool = False
    """It says that a warm reading is false. That may widen the band, but is never shown."""


@dataclass
class _Tally:
    """Cumulative sums of the misses above and below the prediction."""

    above: float = 0.0
    below: float = 0.0

    def add(self, deviation: float, crowding: float) -> bool:
        """Whether the misses have kept to one side. No single one can decide it."""
        clipped = min(max(deviation, -GATE), GATE)
        weight = 1.0 if abs(deviation) > GATE else 1 / crowding
        self.above = max(self.above + (clipped - _DRIFT) * weight, 0.0)
        self.below = max(self.below + (-clipped - _DRIFT) * weight, 0.0)
        return max(self.above, self.below) > _ALARM


@dataclass
class Contest:
    hypotheses: list[Hypothesis]
    """The one that is shown comes first. Mostly there is no other."""
    alarm: float = -math.inf
    """When measurements last disagreed with the model."""
    accepted: int = 0
    _began: float = -math.inf
    _tallies: dict[str, _Tally] = field(default_factory=dict)

    def measure(
        self, time: float, sensor: str, measurement: Measurement, noise: float, crowding: float
    ) -> Accepted | None:
        """None for an outlier. `crowding` such measurements are worth an independent one."""
        fits = self._fits(measurement)
        # It is no outlier, and no sign of a new change, if any copy expected it.
        deviation, miss = math.inf, 0.0
        for hypothesis, fit, variance in fits:
            sigmas = fit.miss / math.sqrt(variance + noise)
            if abs(sigmas) < abs(deviation) and not hypothesis.excuses_heat:
                deviation, miss = sigmas, fit.miss
        if (tally := self._tallies.get(sensor)) is None:
            tally = self._tallies[sensor] = _Tally()
        if tally.add(deviation, crowding):
            self._split(time, Linearised(miss, fits[0][1].row), on_skin=sensor != "impedance")
            fits = self._fits(measurement)
        elif abs(deviation) > GATE:
            return None
        for hypothesis, fit, variance in fits:
            total = variance + noise * crowding
            hypothesis.log_weight -= (fit.miss**2 / total + math.log(total)) / 2
            hypothesis.state.correct(fit.miss, fit.row, noise * crowding)
        self.accepted += 1
        if len(fits) > 1:
            self._judge(time)
        self._watch_shift(time)
        return Accepted(fits[0][1].miss, fits[0][2])

    def doubt_the_start(self, time: float, ambient: float, apart: float) -> None:
        """The first point is far from the air. Either the cell is, or the calibration is off."""
        shown = self.hypotheses[0]
        del self.hypotheses[1:]
        state, layout = shown.state.fork(), shown.state.layout
        variance = np.diag(layout.cell.field.uniform(_START_STD**2))
        state.restart(layout.field, layout.cell.field.uniform(ambient), variance)
        state.widen(layout.index["impedance_offset"], max(apart**2, shown.state.covariance[0, 0]))
        self.hypotheses.append(Hypothesis(state, shown.log_weight + _SHIFT_ODDS, True, apart > 0))
        self._began = time

    def settle(self) -> JointState:
        """End the contest, and give the state that was shown."""
        self.hypotheses = [Hypothesis(self.hypotheses[0].state)]
        self._tallies.clear()
        return self.hypotheses[0].state

    def shares(self) -> list[float]:
        """How likely each copy is."""
        best = max(hypothesis.log_weight for hypothesis in self.hypotheses)
        weights = [math.exp(hypothesis.log_weight - best) for hypothesis in self.hypotheses]
        return [weight / sum(weights) for weight in weights]

    def _fits(self, measurement: Measurement) -> list[tuple[Hypothesis, Linearised, float]]:
        """Each copy with its miss and the variance of its prediction."""
        fits = []
        for hypothesis in self.hypotheses:
            fit = measurement(hypothesis.state)
            fits.append(
                (hypothesis, fit, float(hypothesis.state.covariance.dot(fit.row).dot(fit.row)))
            )
        return fits

    def _split(self, time: float, fit: Linearised, on_skin: bool) -> None:
        shown, self._tallies, miss = self.hypotheses[0], {}, fit.miss
        cooling, layout = shown.state, shown.state.layout
        if self.accepted < 2:
            cooling.widen(0, miss**2)
            return  # It is the starting guess or the first measurement that was wrong.
        cooling.widen(0, (max(miss, -_SUDDEN_FALL) if on_skin else miss) ** 2)
        heating, shifted = cooling.fork(), cooling.fork()
        cooling.widen(layout.cooling, layout.remounting)
        if on_skin:
            cooling.suspect_the_cooling(*fit)
        rate = max(abs(miss) / _HEATING_TIME, _LEAST_HEATING)
        heating.widen(
            layout.index["hidden_heat"], (2 * rate * layout.cell.field.heat_capacity) ** 2
        )
        shifted.widen(layout.index["impedance_offset"], (2 * miss) ** 2)
        excuses = [hypothesis for hypothesis in self.hypotheses if hypothesis.excuses_heat]
        self.hypotheses = [
            Hypothesis(cooling, shown.log_weight + _COOLING_ODDS, shown.shifted),
            Hypothesis(heating, shown.log_weight, shown.shifted),
            *excuses,
        ]
        # In mid-run a warm reading is always believed, since the cell's safety comes first. A skin
        # that is colder than expected says that the impedance reads warm.
        reads_warm = miss < 0 if on_skin else miss > 0
        if not reads_warm and layout.cell.impedance:
            self.hypotheses.append(Hypothesis(shifted, shown.log_weight + _SHIFT_ODDS, True))
        self._began = self.alarm = time

    def _judge(self, time: float) -> None:
        self.hypotheses.sort(key=lambda other: (other.excuses_heat, -other.log_weight))
        shown, *rivals = self.hypotheses
        if time - self._began > _LONGEST_CONTEST:
            rivals = [rival for rival in rivals if rival.excuses_heat]
        rivals = [rival for rival in rivals if shown.log_weight - rival.log_weight < _DECIDED]
        self.hypotheses = [shown, *rivals]

    def _watch_shift(self, time: float) -> None:
        """The alarm goes on for as long as the likeliest copy needs a shifted calibration."""
        leader = max(self.hypotheses, key=lambda hypothesis: hypothesis.log_weight)
        if leader.shifted and max(self.shares()) > _CLEAR_LEAD:
            offset = leader.state.x[leader.state.layout.index["impedance_offset"]]
            if abs(offset) > _ALARMING_SHIFT:
                self.alarm = time
