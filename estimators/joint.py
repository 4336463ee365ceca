"""`joint`: the temperature field and the cooling, from current, voltage, impedance and ambient.

Each impedance point is first turned into its impedance-mean temperature, which makes the
measurement almost linear in the state and needs no iteration from a bad start. This module decides
when to measure and what to report. `joint_state` holds the matrices, and `contest` what happens
when measurements disagree with the model.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from estimators.cell_model import CellModel
from estimators.contest import Contest, Hypothesis, Linearised
from estimators.contradiction import Contradiction
from estimators.estimate import BAND, KELVIN, Estimate
from estimators.impedance import PLAUSIBLE, ZERO_STD, ImpedanceModel, Zero
from estimators.joint_state import (
    BOTTOM,
    HOTTEST,
    MEAN,
    OUTPUT_OF,
    SURFACE,
    TOP,
    JointState,
    Layout,
    Moved,
)
from estimators.points import Points
from estimators.smoother import smooth
from estimators.ticks import Tick

_LONGEST_STRETCH = 50.0
"""Seconds between steps of the covariance, while impedance points keep coming as expected."""
_BLIND_STRETCH = 25.0
"""The same while they do not, so that the band grows in good time."""
_SKIN_STRETCH = 10.0
"""The same where thermocouples are used."""
_LOST = 70.0
"""Seconds with only absurd points that raise an alarm."""
_SKIN_MEMORY = 100.0
"""Seconds within which a thermocouple's readings share their error, which is mostly the model's."""
_FIT_FLOOR = 0.05
"""K. No fit is better than the noise of the thermocouples it was made with."""
_REFERENCE_STD = 0.1
"""K by which the thermocouple that all was fitted to may itself be off."""
_SKIN_DOUBT = 0.4
"""The share of the drop from the mean to the skin that is doubted where faces cannot be told
apart. Insulating a face takes that whole drop away, which the linear covariance understates."""
_LENGTHWISE_DOUBT = 0.05
"""The share of its rise by which a flat cell may differ along its length, where the model has no
ends to say how much heat its tabs carry."""
_UNLEARNT = 2 / 3
"""The share of the calibration's doubt that stays in the band, whatever the filter has learnt."""
_BENDING = 0.0055
"""The share of the rise above the air that is doubted, for each kelvin outside the range."""
_SOC_SLACK = 0.02
_KELVIN_SLACK = 1.0
"""Swings within these return to the same errors of the models, and teach nothing new."""
_STALE_AMBIENT_STD = 2.0
"""K by which the air may have moved while nothing measured it."""
_FAR_FROM_AIR = 2.0
"""K beyond which a first point casts doubt on the calibration."""
_NEW_CALIBRATION = 1.0
"""K. A zeroing that moves the readings further also voids what they taught about the cooling."""
_DISAGREEING = 300.0
"""Seconds for which an alarm is shown."""
_SECTION_PERIOD = 60.0


class Band(NamedTuple):
    """The standard deviations of the outputs, which hold for a stretch."""

    core: float
    surface: float
    top: float
    bottom: float
    mean: float
    hottest: float
    upward: float
    """Of the hottest point, without the rivals and thermocouples that say it is colder."""


class PointModel(NamedTuple):
    """A point reads the mean, plus `curvature` times the field's variance, plus its own errors."""

    curvature: float
    curve_doubt: float
    extrapolation_doubt: float

    def miss(self, state: JointState, measured: float) -> Linearised:
        layout, index, x = state.layout, state.layout.index, state.x
        uneven = slice(1, layout.field.stop)
        row = np.zeros(layout.size)
        row[uneven] = self.curvature * x[uneven]
        row[0] = row[index["impedance_offset"]] = 1.0
        row[index["impedance_curve"]] = self.curve_doubt
        row[index["extrapolation"]] = self.extrapolation_doubt
        predicted = float(row.dot(x))
        row[uneven] *= 2
        return Linearised(measured - predicted, row)


class _Ground:
    """How far a value has gone, not counting a swing to and fro within `slack`."""

    def __init__(self, slack: float) -> None:
        self._slack, self._anchor = slack, math.nan

    def gained(self, value: float) -> float:
        before = value if math.isnan(self._anchor) else self._anchor
        self._anchor = min(max(before, value - self._slack), value + self._slack)
        return abs(self._anchor - before)


class JointFilter:
    """With no calibration and no `use_surface` it measures nothing: that is `open-loop`."""

    def __init__(
        self,
        cell: CellModel,
        temperature: float,
        h: float,
        *,
        use_surface: bool = False,
        smoothing: bool = False,
    ) -> None:
        self._cell, self._calibration, self._layout = (
            cell,
            cell.impedance,
            Layout(cell, use_surface),
        )
        self._measures = use_surface or cell.impedance is not None
        state = JointState(self._layout, temperature, h, self._measures, smoothing)
        if cell.impedance:
            state.widen(self._layout.index["impedance_offset"], cell.impedance.connection_std**2)
        self._contest, self._contradiction = Contest([Hypothesis(state)]), Contradiction(cell)
        self._states, self._points = [state], Points()
        self._has_ends = cell.field.has_ends
        skin = ("surface", "top", "bottom") if self._has_ends else ("surface",)
        self._used = skin if use_surface else ()
        self._offsets = [cell.thermocouples.offsets.get(place, 0.0) for place in OUTPUT_OF]
        self._ambient_offset = cell.thermocouples.ambient_offset
        self._time_constant = cell.field.time_constant
        self._model_variance = cell.residuals.temperature**2 + _FIT_FLOOR**2
        # The core lies half the core-to-surface difference above the mean, unseen by impedance.
        self._unseen_variance = (cell.residuals.gradient / 2) ** 2 + _REFERENCE_STD**2
        self._history: list[Estimate] | None = [] if smoothing else None

        self._skin_misses: dict[str, float] = {}
        self._began = self._due = self._last_accepted = -math.inf
        self._next_section = -math.inf
        self._soc_ground, self._kelvin_ground = _Ground(_SOC_SLACK), _Ground(_KELVIN_SLACK)
        self._point_model = PointModel(0.0, 0.0, 0.0)
        self._usual_heat = self._gap_seconds = self._noise = 0.0
        self._take_stock(0.0, temperature)

    def step(self, tick: Tick) -> Estimate:
        time, heat, entropic, heat_doubt, _, _, ambient, stale, readings, points, zero = tick
        ambient += self._ambient_offset
        if math.isnan(heat):
            heat = self._guess_heat()
        else:
            self._usual_heat += (heat - self._usual_heat) * 0.01
            self._gap_seconds = 0.0
        if stale:
            self._noise += 2 * _STALE_AMBIENT_STD**2 / self._time_constant
        if self._began > -math.inf:
            reversible = entropic * (self._states[0].outputs[MEAN] + KELVIN)
            for state in self._states:
                state.advance(heat, reversible, heat_doubt, ambient)
        if points:
            self._gather(tick)
        if readings and self._used:
            self._gather_skin(readings)
        if time >= self._due or zero:
            self._update(tick)
        if readings or self._contradiction.gap:
            self._compare(time, readings, ambient)
        estimate = self._estimate(time, self._states[0].outputs, self._band)
        if self._history is not None:
            self._history.append(estimate)
        return estimate

    def smoothed(self) -> list[Estimate]:
        """Every estimate so far, improved by the measurements that came after it."""
        state = self._states[0].fork()
        state.end_stretch(0.0, Moved())
        history, estimates = iter(self._history or []), []
        side = self._layout.index["convection"]
        for stretch in smooth(state):
            h = self._cell.field.convection * math.exp(stretch.x[side])
            stds = np.sqrt(stretch.variances + self._unseen_variance).tolist()
            for outputs, std in zip(stretch.outputs.tolist(), stds, strict=True):
                forward = next(history)
                estimates.append(self._revised(forward, outputs, Band(*std, std[HOTTEST]), h))
        return estimates

    def _guess_heat(self) -> float:
        """In a gap the heat is taken to fade from what it was, and to be wrong by as much."""
        self._gap_seconds += 1.0
        rate = self._usual_heat / self._cell.field.heat_capacity
        self._noise += rate * rate * (25 + 2 * min(self._gap_seconds, self._time_constant))
        return self._usual_heat * math.exp(-self._gap_seconds / self._time_constant)

    def _gather(self, tick: Tick) -> None:
        if self._calibration is None or tick.zero:
            return
        points, mean = self._points, self._states[0].outputs[MEAN]
        for value in tick.impedance:
            points.add(self._calibration.read(value, tick.soc) - mean)
        if points.calm:
            self._last_accepted = tick.time
        if self._contest.accepted < 2:
            self._due = tick.time
        elif points.calm and tick.time < points.due and not self._used:
            self._due = self._began + _LONGEST_STRETCH
        else:
            self._due = min(self._due, points.due)

    def _gather_skin(self, readings: dict[str, float]) -> None:
        outputs = self._states[0].outputs
        for place in self._used:
            if place in readings:
                self._skin_misses[place] = readings[place] - outputs[OUTPUT_OF[place]]

    def _update(self, tick: Tick) -> None:
        """End the stretch, use what was measured in it, and begin the next."""
        first = self._began == -math.inf
        seconds = 0.0 if first else tick.time - self._began
        # Noise that, left to itself, makes the model wander as far as the fit's residual.
        noise = self._noise + 2 * self._model_variance * seconds / self._time_constant
        shown = self._states[0]
        before, earlier = shown.outputs, shown.covariance.item(0, 0)
        moved = Moved(self._soc_ground.gained(tick.soc), self._kelvin_ground.gained(before[MEAN]))
        for state in self._states:
            state.end_stretch(noise, moved)
        growth = max(shown.covariance.item(0, 0) - earlier, 0.0)

        gathered = self._points.take(tick.time)
        if tick.zero:
            self._rezero(tick.zero)
        for place, miss in self._skin_misses.items():
            self._measure_skin(tick.time, place, before[OUTPUT_OF[place]] + miss, seconds)
        if gathered and self._calibration and not tick.zero:
            measured = before[MEAN] + gathered.miss
            self._measure_impedance(tick, self._calibration, measured, gathered.crowding)

        self._states = [hypothesis.state for hypothesis in self._contest.hypotheses]
        for state in self._states:
            state.begin_stretch()
        self._points.mean_moved(self._states[0].outputs[MEAN] - before[MEAN])
        self._skin_misses = {}
        self._began, self._noise = tick.time, 0.0
        self._due = tick.time + (_SKIN_STRETCH if self._used else _BLIND_STRETCH)
        self._take_stock(growth, tick.ambient + self._ambient_offset)

    def _measure_impedance(
        self, tick: Tick, calibration: ImpedanceModel, measured: float, crowding: float
    ) -> None:
        contest, time, ambient = self._contest, tick.time, tick.ambient + self._ambient_offset
        if not PLAUSIBLE[0] < measured < PLAUSIBLE[1]:
            if time - self._last_accepted > _LOST:
                contest.alarm = time
            return
        # Noise is judged where the cell is believed to be, or a wild point would excuse itself.
        believed = self._states[0].outputs[MEAN] if contest.accepted else measured
        noise = max(calibration.noise_kelvin(believed), self._points.scatter) ** 2 + _FIT_FLOOR**2
        self._point_model = model = PointModel(
            calibration.uneven_effect(believed),
            calibration.curve_doubt(believed, tick.soc, tick.soc_std),
            calibration.extrapolation_doubt(believed),
        )
        if not contest.accepted:
            allowed = _FAR_FROM_AIR + 2 * calibration.doubt(believed, tick.soc, tick.soc_std)
            if abs(measured - ambient) > allowed + 2 * math.sqrt(noise):
                contest.doubt_the_start(time, ambient, measured - ambient)

        def measurement(state: JointState) -> Linearised:
            return model.miss(state, measured)

        accepted = contest.measure(time, "impedance", measurement, noise, crowding)
        if accepted is None:
            return
        self._last_accepted = time
        # Points may wait only once a single one would teach the filter little.
        if accepted.variance < noise and len(contest.hypotheses) == 1:
            left = accepted.miss * noise * crowding / (accepted.variance + noise * crowding)
            mean = contest.hypotheses[0].state.output(MEAN)
            self._points.expect(measured - left - mean, math.sqrt(accepted.variance + noise))

    def _measure_skin(self, time: float, place: str, reading: float, seconds: float) -> None:
        output = OUTPUT_OF[place]
        measured, row = reading - self._offsets[output], self._layout.readout[output]
        crowding = _SKIN_MEMORY / max(seconds, _SKIN_STRETCH) if self._contest.accepted else 1.0

        def measurement(state: JointState) -> Linearised:
            return Linearised(measured - state.output(output), row)

        accepted = self._contest.measure(time, place, measurement, self._model_variance, crowding)
        if accepted and self._calibration is None:
            self._last_accepted = time

    def _rezero(self, zero: Zero) -> None:
        old = self._calibration
        if old is None or zero == old.zero:
            return
        self._calibration = new = old.zeroed(zero)
        known = self._contest.accepted > 0
        state, layout, index = self._contest.settle(), self._layout, self._layout.index
        state.restart(index["impedance_offset"], 0.0, new.connection_std**2)
        for name in ("impedance_curve", "extrapolation"):
            state.restart(index[name], 0.0, 1.0)
        if not known:
            return  # It was carried over from an earlier run, and says nothing of the present.
        self._skin_misses = {}
        uniform = self._cell.field.uniform
        state.restart(layout.field, uniform(zero.temperature), np.diag(uniform(ZERO_STD**2)))
        if abs(old.read(new.expected(zero.temperature)) - zero.temperature) > _NEW_CALIBRATION:
            learnt = slice(layout.cooling.start, index["impedance_offset"])
            state.restart(learnt, 0.0, layout.prior(measured=True)[learnt, learnt])
            self._contest.alarm = -math.inf

    def _take_stock(self, growth: float, ambient: float) -> None:
        """The band for the stretch to come, which is expected to grow as the last one did."""
        shown, *rivals = self._states
        own = shown.variances()
        added = growth + self._unseen_variance + self._beyond_the_states(shown, ambient)
        variances = [variance + added for variance in own]
        if self._layout.face_shares is not None and self._calibration:
            for skin in (SURFACE, TOP, BOTTOM):
                variances[skin] += (_SKIN_DOUBT * (shown.outputs[MEAN] - shown.outputs[skin])) ** 2
        upward = variances[HOTTEST]
        for rival, share in zip(rivals, self._contest.shares()[1:], strict=True) if rivals else ():
            apart = np.subtract(rival.outputs, shown.outputs)
            wider = np.maximum(np.subtract(rival.variances(), own), 0.0)
            variances = (variances + share * (apart**2 + wider)).tolist()
            upward += share * (apart[HOTTEST] ** 2 + wider[HOTTEST]) * (apart[HOTTEST] > 0)
        self._own_variances = variances
        self._band = self._own_band = Band(*map(math.sqrt, (*variances, upward)))
        self._h, calibration = shown.h, self._calibration
        self._in_range = calibration is None or calibration.outside(shown.outputs[MEAN]) < 0.5

    def _beyond_the_states(self, state: JointState, ambient: float) -> float:
        """The variance of what the filter cannot learn, however long it runs."""
        mean, point = state.outputs[MEAN], self._point_model
        # What the filter puts down to the calibration's error could be slow internal heating.
        variance = (_UNLEARNT * point.curve_doubt) ** 2
        if calibration := self._calibration:
            bent = _BENDING * calibration.outside(mean) * abs(mean - ambient)
            beyond = _UNLEARNT * calibration.extrapolation_doubt(mean) + bent
            variance += beyond**2
        if self._cell.field.shape == "slab" and not self._has_ends:
            variance += (_LENGTHWISE_DOUBT * (mean - ambient)) ** 2
        return variance

    def _compare(self, time: float, readings: dict[str, float], ambient: float) -> None:
        """The thermocouples never move the estimate here. They can only widen its band."""
        doubt, own = self._contradiction, self._own_band
        doubt.check(time, readings, ambient, self._states[0].outputs, self._own_variances)
        self._band = _widened(own, doubt.error, doubt.warmer) if doubt.gap else own

    def _estimate(self, time: float, outputs: Sequence[float], band: Band) -> Estimate:
        core, surface, _, _, mean, hottest = outputs
        if surface > hottest or core > hottest:
            hottest = max(core, surface)
        estimate = Estimate(
            time,
            core,
            surface + self._offsets[SURFACE],
            mean,
            band.core,
            self._h,
            self._in_range,
            self._contest.accepted >= 2,
            time - self._last_accepted,
            time - self._contest.alarm < _DISAGREEING,
            hottest,
            band.hottest,
            hottest + BAND * band.upward,
            band.surface,
            self._contradiction.gap,
        )
        return self._with_ends(estimate, outputs, band) if self._has_ends else estimate

    def _with_ends(self, estimate: Estimate, outputs: Sequence[float], band: Band) -> Estimate:
        state, section = self._states[0], None
        if estimate.time >= self._next_section:
            self._next_section = estimate.time + _SECTION_PERIOD
            temperatures = self._layout.grid_readout.dot(state.x).tolist()
            section = [
                (*place, t) for place, t in zip(self._layout.grid, temperatures, strict=True)
            ]
        top, bottom = (outputs[i] + self._offsets[i] for i in (TOP, BOTTOM))
        return estimate._replace(
            across=state.hottest_place.across,
            along=state.hottest_place.along,
            top=top,
            top_std=band.top,
            bottom=bottom,
            bottom_std=band.bottom,
            section=section,
        )

    def _revised(self, forward: Estimate, outputs: list[float], band: Band, h: float) -> Estimate:
        if forward.contradiction:
            band = Band(*[max(std, forward.core_std) for std in band])
        kept = ("settled", "age", "disagreeing", "contradiction", "across", "along", "section")
        outside = self._calibration.outside(outputs[MEAN]) if self._calibration else 0.0
        return self._estimate(forward.time, outputs, band)._replace(
            h=h, in_range=outside < 0.5, **{name: getattr(forward, name) for name in kept}
        )


def _widened(band: Band, error: float, warmer: float) -> Band:
    """So that the implied error lies well inside it."""
    stds = [math.hypot(std, error / 1.5) for std in band]
    return Band(*stds)._replace(upward=math.hypot(band.upward, warmer / 1.5))
