"""`joint`: temperature and h from current, voltage, impedance and ambient.

Each impedance point is first turned into its impedance-mean temperature, which makes the
measurement almost linear in the state and needs no iteration from a bad start. When points keep
disagreeing with the model, the filter splits in two: one copy believes that the cooling changed,
the other that the cell makes heat of its own. Later points decide between them.
"""

import math
from dataclasses import dataclass, field

from estimators.cell_model import Residuals
from estimators.estimate import KELVIN, Estimate
from estimators.impedance import ImpedanceModel
from estimators.joint_state import GRADIENT, MEAN, JointState, Row
from estimators.measurements import field_spread, surface_measurement
from estimators.thermal import ThermalModel
from estimators.ticks import Tick

_GATE = 4.0
"""Standard deviations beyond which a point is an outlier."""
_DRIFT, _ALARM = 1.0, 5.0
"""A cumulative sum of deviations beyond `_DRIFT` declares a change when it passes `_ALARM`."""
_COOLING_ODDS, _DECIDED, _LONGEST_CONTEST = 2.0, 12.0, 1800.0
"""Log odds for changed cooling before any evidence; those that end a contest; its time limit."""
_BURST = 20.0
"""Points closer together than this share their error, so each counts for less."""
_SURFACE_MEMORY = 100.0
"""So many surface readings, a second apart, share their model error."""
_EXTRAPOLATION = 0.1
"""Standard deviation per kelvin outside the calibrated range."""
_THERMOCOUPLE = 0.05
"""No fit is better than the thermocouples it was made with."""


@dataclass
class _Hypothesis:
    state: JointState
    log_weight: float = 0.0
    sums: list[float] = field(default_factory=lambda: [0.0, 0.0])
    """Cumulative sums of deviations above and below the prediction."""


def apparent_temperature(
    state: JointState, calibration: ImpedanceModel, ambient: float
) -> tuple[float, Row]:
    """The impedance-mean temperature of the state's field, and its Jacobian."""
    mean = state.x[MEAN]
    spread = field_spread(state.model, mean, state.x[GRADIENT], state.h, ambient)
    c, c_by_mean = calibration.curvature(mean)
    row = (1 + c * spread[1] + c_by_mean * spread[0], c * spread[2], c * spread[3] * state.h)
    return mean + c * spread[0], row


class JointFilter:
    def __init__(
        self,
        model: ThermalModel,
        calibration: ImpedanceModel,
        residuals: Residuals,
        fitted_h: float,
        temperature: float,
        h: float,
        use_surface: bool = False,
        smoothing: bool = False,
    ) -> None:
        self._calibration, self._use_surface = calibration, use_surface
        self._capacity = model.heat_capacity
        self._time_constant = model.time_constant(fitted_h)
        self._model_variance = residuals.temperature**2 + _THERMOCOUPLE**2
        # Noise that, left to itself, makes the model wander as far as the fit's residual.
        self._mean_noise = 2 * self._model_variance / self._time_constant
        self._gradient_noise = self._mean_noise / model.radius**2
        # The core lies half the core-to-surface difference above the mean, unseen by impedance.
        self._unseen_variance = (residuals.gradient / 2) ** 2 + _THERMOCOUPLE**2
        self._low, self._high = calibration.valid_range or (-math.inf, math.inf)
        self._best = _Hypothesis(JointState(model, temperature, h, smoothing))
        self._rival: _Hypothesis | None = None
        self._history: list[tuple[float, Estimate]] | None = [] if smoothing else None
        self._started = self._settled = False
        self._usual_heat = self._blind = 0.0
        self._accepted = 0
        self._last_point = self._last_accepted = self._contest_start = self._alarm = -math.inf

    def step(self, tick: Tick) -> Estimate:
        time, heat, entropic, _, _, _, ambient, ambient_stale, readings, points, _ = tick
        surface = readings.get("surface", math.nan)
        state = self._best.state
        noise = self._mean_noise
        if heat == heat:
            self._usual_heat += (heat - self._usual_heat) * 0.01
            self._blind = 0.0
        else:
            # In a gap the heat is taken to go on as it was, and to be wrong by as much.
            self._blind += 1.0
            heat = self._usual_heat * math.exp(-self._blind / self._time_constant)
            doubt = self._usual_heat / self._capacity
            noise += doubt * doubt * (25 + 2 * min(self._blind, self._time_constant))
        if ambient_stale:
            noise += 2 * 2.0**2 / self._time_constant
        if self._started:
            if entropic:
                heat += entropic * (state.x[MEAN] + KELVIN)
            state.predict(heat, ambient, noise, self._gradient_noise)
            if self._rival:
                self._rival.state.predict(heat, ambient, noise, self._gradient_noise)
        self._started = True
        if points:
            for value in points:
                self._measure_impedance(value, time, ambient)
            state = self._best.state
        if self._use_surface and surface == surface:
            self._measure_surface(surface, ambient)

        core, surface, variance = state.read(ambient)
        variance += self._unseen_variance
        if self._rival:
            share = 1 / (1 + math.exp(min(self._best.log_weight - self._rival.log_weight, 50.0)))
            variance += share * (self._rival.state.read(ambient)[0] - core) ** 2
        mean = state.x[MEAN]
        outside = 0.0 if self._low <= mean <= self._high else self._calibration.outside(mean)
        std = math.sqrt(variance + (_EXTRAPOLATION * outside) ** 2 if outside else variance)
        age, disagreeing = time - self._last_accepted, time - self._alarm < 300
        row = (
            time,
            core,
            surface,
            mean,
            std,
            state.h,
            outside < 0.5,
            self._settled,
            age,
            disagreeing,
        )
        estimate = Estimate(*row)
        if self._history is not None:
            self._history.append((ambient, estimate))
        return estimate

    def smoothed(self) -> list[Estimate]:
        """Every estimate so far, improved by the measurements that came after it."""
        probe, estimates = self._best.state.fork(), []
        states = probe.smoothed()
        for (x, p), (ambient, forward) in zip(states, self._history or [], strict=False):
            probe.move(x)
            probe.p = p
            core, surface, variance = probe.read(ambient)
            outside = self._calibration.outside(x[MEAN])
            variance = max(variance, 0) + self._unseen_variance + (_EXTRAPOLATION * outside) ** 2
            values = (core, surface, x[MEAN], math.sqrt(variance), probe.h, outside < 0.5)
            estimates.append(Estimate(forward.time, *values, *forward[7:10]))
        return estimates

    def _measure_impedance(self, value: float, time: float, ambient: float) -> None:
        measured = self._calibration.temperature(value)
        if not -80 < measured < 250:
            self._best.sums[0] += _GATE
            if self._best.sums[0] > 2 * _GATE:
                self._alarm = time
            return
        crowding = _BURST / min(max(time - self._last_point, 1.0), _BURST)
        self._last_point = time
        # Noise is judged where the cell is believed to be, or a wild point would excuse itself.
        believed = self._best.state.x[MEAN] if self._accepted else measured
        noise = self._calibration.noise_kelvin(believed) ** 2 + _THERMOCOUPLE**2
        noise += (0.02 * self._calibration.outside(believed)) ** 2
        misses = self._misses(measured, ambient)
        # A point is no outlier, and no sign of a new change, if either hypothesis expected it.
        deviation, innovation = math.inf, 0.0
        for _, miss, _, variance in misses:
            if abs(sigmas := miss / math.sqrt(variance + noise)) < abs(deviation):
                deviation, innovation = sigmas, miss
        if self._changed(deviation, crowding):
            self._split(innovation, time)
            misses = self._misses(measured, ambient)
        elif abs(deviation) > _GATE:
            return
        for hypothesis, miss, row, variance in misses:
            total = variance + noise * crowding
            hypothesis.log_weight -= (miss * miss / total + math.log(total)) / 2
            hypothesis.state.correct(miss, row, noise * crowding)
        self._judge(time)
        self._accepted += 1
        self._settled = self._accepted >= 2
        self._last_accepted = time

    def _misses(
        self, measured: float, ambient: float
    ) -> list[tuple[_Hypothesis, float, Row, float]]:
        """Each hypothesis with its innovation, Jacobian and variance of prediction."""
        misses = []
        for hypothesis in filter(None, (self._best, self._rival)):
            state = hypothesis.state
            predicted, row = apparent_temperature(state, self._calibration, ambient)
            misses.append((hypothesis, measured - predicted, row, state.variance_along(row)))
        return misses

    def _changed(self, deviation: float, crowding: float) -> bool:
        """Whether the points have kept to one side. No single point can decide it."""
        sums = self._best.sums
        clipped = min(max(deviation, -_GATE), _GATE)
        weight = 1.0 if abs(deviation) > _GATE else 1 / crowding
        sums[0] = max(sums[0] + (clipped - _DRIFT) * weight, 0.0)
        sums[1] = max(sums[1] + (-clipped - _DRIFT) * weight, 0.0)
        return max(sums) > _ALARM

    def _split(self, innovation: float, time: float) -> None:
        cooling, heating = self._best.state, self._best.state.fork()
        if self._accepted < 2:
            # It is the starting guess or the first point that was wrong, not the model.
            cooling.widen((innovation**2, 0.0, 0.0, 0.0))
            self._best = _Hypothesis(cooling)
            return
        power = max(abs(innovation) * self._capacity / 100, 0.3)
        cooling.widen((innovation**2, 0.0, 0.5, 0.0))
        heating.widen((innovation**2, 0.0, 0.0, (2 * power) ** 2))
        self._best, self._rival = _Hypothesis(cooling, _COOLING_ODDS), _Hypothesis(heating)
        self._contest_start = self._alarm = time

    def _judge(self, time: float) -> None:
        if self._rival is None:
            return
        if self._rival.log_weight > self._best.log_weight:
            self._best, self._rival = self._rival, self._best
        lead = self._best.log_weight - self._rival.log_weight
        if lead > _DECIDED or time - self._contest_start > _LONGEST_CONTEST:
            self._rival = None

    def _measure_surface(self, measured: float, ambient: float) -> None:
        for hypothesis in filter(None, (self._best, self._rival)):
            state = hypothesis.state
            mean, gradient = state.x[:2]
            predicted, *slopes = surface_measurement(state.model, mean, gradient, state.h, ambient)
            row = (slopes[0], slopes[1], slopes[2] * state.h)
            noise = self._model_variance * _SURFACE_MEMORY
            total = state.variance_along(row) + noise
            if (measured - predicted) ** 2 < _GATE**2 * total:
                state.correct(measured - predicted, row, noise)
