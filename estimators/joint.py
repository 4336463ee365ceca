"""`joint`: the temperature field and the cooling, from current, voltage, impedance and ambient.

Each impedance point is first turned into its impedance-mean temperature, which makes the
measurement almost linear in the state and needs no iteration from a bad start. This module decides
when to measure and what to report. `joint_state` holds the matrices, `contest` what happens when
measurements disagree with the model, and `band` how sure the result is.
"""

import math
from collections.abc import Sequence

import numpy as np

from estimators.band import Band, band_of, contested_band, unlearnt
from estimators.cell_model import CellModel
from estimators.contest import Contest, Hypothesis, Linearised
from estimators.contradiction import Contradiction
from estimators.estimate import BAND, KELVIN, Estimate
from estimators.impedance import PLAUSIBLE, ZERO_STD, ImpedanceModel, Zero
from estimators.joint_state import (
    BOTTOM,
    MEAN,
    OUTPUT_OF,
    SURFACE,
    TOP,
    Ground,
    JointState,
    Layout,
    Moved,
)
from estimators.points import PointModel, Points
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
_LONG_GAP = 30.0
"""Seconds without current and voltage in which their heat can be taken for hidden heat."""
_SKIN_MEMORY = 100.0
"""Seconds within which a thermocouple's readings share their error, which is mostly the model's."""
_FIT_FLOOR = 0.05
"""K. No fit is better than the noise of the thermocouples it was made with."""
_SOC_SLACK = 0.02
"""A swing within this returns to the same errors of the models."""
_KELVIN_SLACK = 1.0
"""The same for the temperature."""
_STALE_AMBIENT_STD = 2.0
"""K by which the air may have moved while nothing measured it."""
_FAR_FROM_AIR = 2.0
"""K beyond which a first point casts doubt on the calibration."""
_NEW_CALIBRATION = 1.0
"""K. A zeroing that moves the readings further also voids what they taught about the cooling."""
_DISAGREEING = 300.0
"""Seconds for which an alarm is shown."""
_SECTION_PERIOD = 60.0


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
        self._history: list[tuple[Estimate, float, float]] | None = [] if smoothing else None
        """With the air's temperature and the calibration's doubt at the time."""

        self._skin_misses: dict[str, float] = {}
        self._began = self._due = self._last_accepted = -math.inf
        self._next_section = -math.inf
        self._soc_ground, self._kelvin_ground = Ground(_SOC_SLACK), Ground(_KELVIN_SLACK)
        self._point_model = PointModel(0.0, 0.0, 0.0)
        self._usual_heat = self._gap_seconds = self._noise = 0.0
        self._after_gap = False
        self._take_stock(0.0, temperature)

    def step(self, tick: Tick) -> Estimate:
        time, heat, entropic, heat_doubt, _, _, ambient, stale, readings, points, zero = tick
        ambient += self._ambient_offset
        if math.isnan(heat):
            heat = self._guess_heat()
        else:
            self._usual_heat += (heat - self._usual_heat) * 0.01
            if self._gap_seconds > _LONG_GAP:
                self._after_gap, self._due = True, time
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
            self._history.append((estimate, ambient, self._point_model.curve_doubt))
        return estimate

    def smoothed(self) -> list[Estimate]:
        """Every estimate so far, improved by the measurements that came after it."""
        state = self._states[0].fork()
        state.end_stretch(0.0, Moved())
        history, estimates = iter(self._history or []), []
        side = self._layout.index["convection"]
        for stretch in smooth(state):
            h = self._cell.field.convection * math.exp(stretch.x[side])
            for outputs, own in zip(
                stretch.outputs.tolist(), stretch.variances.tolist(), strict=True
            ):
                forward, ambient, doubt = next(history)
                band = band_of(own, unlearnt(state, outputs, ambient, self._calibration, doubt))
                estimates.append(self._revised(forward, outputs, band, h))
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
        if self._after_gap:
            self._doubt_hidden_heat()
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

    def _doubt_hidden_heat(self) -> None:
        """What was found in a gap may have been the current's own heat, which is known again."""
        self._after_gap, hidden = False, self._layout.index["hidden_heat"]
        for state in self._states:
            if (watts := state.x.item(hidden)) > 0:
                state.restart(hidden, 0.0, watts**2)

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
        shown, doubt = self._states[0], self._point_model.curve_doubt
        added = unlearnt(shown, shown.outputs, ambient, self._calibration, doubt)
        self._band = self._own_band = contested_band(self._contest, [growth + v for v in added])
        self._h, calibration = shown.h, self._calibration
        self._in_range = calibration is None or calibration.outside(shown.outputs[MEAN]) < 0.5

    def _compare(self, time: float, readings: dict[str, float], ambient: float) -> None:
        """The thermocouples never move the estimate here. They can only widen its band."""
        doubt, own = self._contradiction, self._own_band
        doubt.check(time, readings, ambient, self._states[0].outputs, own)
        self._band = own.widened(doubt.error, doubt.warmer) if doubt.gap else own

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
