"""One extended Kalman filter on the temperature field and on all that is doubtful about it.

The state x is the field's coefficients followed by `Layout.parameters`. Its mean takes a step
every second, which is one matrix product. Its covariance P takes one step for a whole stretch of
seconds, since nothing is measured in between: P <- F P F' + Q.

To add a state, name it in `Layout`, give it a prior there, and say in `_transition` how it drives
the field.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from estimators.cell_model import CellModel
from estimators.field import FACES, PLACES, Array, Place, kept_share

CORE, SURFACE, TOP, BOTTOM, MEAN, HOTTEST = range(6)
"""The temperatures that a state gives each second."""
OUTPUT_OF = {"core": CORE, "surface": SURFACE, "top": TOP, "bottom": BOTTOM}

_HEAT, _AMBIENT, _STATE = 6, 7, 8
"""After those come the two inputs, and then x."""
_ANY_START = 20.0
"""K, the standard deviation of a starting temperature that measurements are to correct."""
_GIVEN_START = 1.0
"""K, of one that nothing will correct."""
_ONE_FACE = 1.0
"""Variance of log h at one face against the others: insulation or a cold plate does that much."""
_REMOUNTED = 0.5
"""Variance of log h when the mounting may be new: a factor of two is one standard deviation."""
_SAME_MOUNTING = 0.15**2
"""The same, where the fitted mounting is taken on trust."""
_COOLING_DRIFT = 1e-6
"""Variance that log h gains each second."""
_COOLING_RANGE = 5.0
"""log h stays within this of its fitted value."""
_UNNOTICED = 20
"""Seconds from a change of the cooling to a thermocouple's alarm."""
_GREATEST_CHANGE = 9.0
"""The factor on the variance of a remounting that a large miss may ask for."""
_AMBIENT_STD = 0.2
"""K between the air at the cell and at its sensor, beyond what was fitted."""
_AMBIENT_MEMORY = 7200.0
"""Seconds over which that difference changes."""
_VOLTAGE_MEMORY = 0.3
"""State of charge over which the open-circuit voltage's error changes."""
_CURVE_MEMORY_SOC = 0.5
"""State of charge over which the impedance calibration's error changes."""
_CURVE_MEMORY_K = 30.0
"""Kelvin over which it does."""
_REBUILD = 0.03
"""Change of log h at which the matrices are made anew. Less is applied to first order."""


class Layout:
    """Where each state stands in x, and all else that the copies of a filter share."""

    def __init__(self, cell: CellModel, uses_skin: bool) -> None:
        self.cell, self.uses_skin, model = cell, uses_skin, cell.field
        self.faces = [name for name in FACES if name in model.terms and getattr(model, name) > 0]
        conduction = [name for name in model.terms if name not in FACES]
        material = [*conduction, "specific_heat"]
        others = [
            "hidden_heat",
            "ambient",
            "voltage",
            "impedance_offset",
            "impedance_curve",
            "extrapolation",
        ]
        self.parameters = [*self.faces, *material, *others]
        """Logarithms of factors on the fitted values; then watts, kelvin, standard deviations of
        the open-circuit voltage, kelvin, and standard deviations of the calibration within
        and beyond its range."""
        self.index = {name: model.size + place for place, name in enumerate(self.parameters)}
        self.size = model.size + len(self.parameters)
        self.field = slice(0, model.size)
        self.cooling = slice(model.size, model.size + len(self.faces))
        self.in_field = (np.arange(self.size) < model.size).astype(float)
        self.terms = np.array([model.terms[name] for name in (*self.faces, *conduction)])
        self.estimated = np.ones(self.size)
        """0 for the material. Its doubt widens the band, but one run is not trusted to refit it."""
        self.estimated[[self.index[name] for name in material]] = 0.0

        steady = model.steady(1.0)
        losses = np.array([model.terms[name][0] @ steady for name in self.faces])
        self.face_shares = None if uses_skin or len(losses) == 1 else losses / losses.sum()
        """Of the heat that leaves. Impedance cannot tell the faces apart, so they move as one."""

        places = [PLACES[name] for name in OUTPUT_OF]
        self.readout = self.padded(
            np.vstack([model.readout(places), model.uniform(1.0), model.readout(places[:1])])
        )
        two_sided = model.back_convection is not None
        across = np.linspace(-1, 1, 13) if two_sided else np.linspace(0, 1, 7)
        along = np.linspace(0, 1, 13) if model.has_ends else [0.5]
        self.grid = [Place(float(a), float(b)) for a in across for b in along]
        self.grid_readout = self.padded(model.readout(self.grid))
        self.searches = model.has_ends or two_sided
        """Otherwise the hottest point is the core, or the surface while the air is warmer."""
        self.kept = np.zeros(len(self.readout))
        for place, output in OUTPUT_OF.items():
            self.kept[output] = kept_share(cell.thermocouples.lag_at(place))

    def padded(self, rows: Array) -> Array:
        return np.pad(rows, [(0, 0), (0, len(self.parameters))])

    def prior(self, measured: bool) -> Array:
        """The covariance at the start. `measured` is False if no measurement will ever come."""
        index, covariance = self.index, np.zeros((self.size, self.size))
        for (first, second), value in self.cell.covariance.items():
            if first in index and second in index:
                covariance[index[first], index[second]] = value
        mounting = self.remounting if measured else _SAME_MOUNTING * np.eye(len(self.faces))
        covariance[self.cooling, self.cooling] += mounting
        covariance[0, 0] = (_ANY_START if measured else _GIVEN_START) ** 2
        covariance[1, 1] = 0.1**2
        covariance[index["ambient"], index["ambient"]] = _AMBIENT_STD**2
        for name in ("voltage", "impedance_curve", "extrapolation"):
            covariance[index[name], index[name]] = 1.0
        return covariance

    @property
    def remounting(self) -> Array:
        """The covariance of a change in the cooling: of all faces together, and of each alone."""
        count = len(self.faces)
        return np.asarray(_REMOUNTED + _ONE_FACE * (count > 1) * np.eye(count))


class Moved(NamedTuple):
    """New ground that a stretch covered, on which the models' errors may be other ones."""

    soc: float = 0.0
    kelvin: float = 0.0


class Ground:
    """How far a value has gone, not counting a swing to and fro within `slack`."""

    def __init__(self, slack: float) -> None:
        self._slack, self._anchor = slack, math.nan

    def gained(self, value: float) -> float:
        before = value if math.isnan(self._anchor) else self._anchor
        self._anchor = min(max(before, value - self._slack), value + self._slack)
        return abs(self._anchor - before)


class Stretch(NamedTuple):
    """What a backward pass needs of the seconds between two steps of the covariance."""

    before: "Stretch | None"
    outputs: list[list[float]]
    readout: Array
    start: Array
    start_covariance: Array
    end: Array
    """As predicted, before any measurement."""
    carried: Array
    """How much of an error at the start is left in the state, after the measurements at the end."""
    evidence: Array
    information: Array
    """What those measurements say of that error: the gradient and the curvature of their score."""


class JointState:
    def __init__(
        self, layout: Layout, temperature: float, h: float, measured: bool, traced: bool
    ) -> None:
        self.layout = layout
        self.covariance = layout.prior(measured)
        self.readout = layout.readout
        self.hottest_place = PLACES["core"]
        self.trace: Stretch | None = None
        self._vector = np.zeros(_STATE + layout.size)
        self._vector[:_HEAT] = self.x[0] = temperature
        self.x[layout.index["convection"]] = math.log(h / layout.cell.field.convection)
        self.outputs: list[float] = self._vector[:_HEAT].tolist()
        self._history = [self.outputs] if traced else None
        self._build()
        self.begin_stretch()

    @property
    def x(self) -> Array:
        return self._vector[_STATE:]

    @property
    def h(self) -> float:
        factor = math.exp(self.x[self.layout.index["convection"]])
        return self.layout.cell.field.convection * factor

    def output(self, index: int) -> float:
        """As corrected so far, whereas `outputs` waits for the next stretch."""
        return self._vector.item(index)

    def fork(self) -> "JointState":
        other = copy.copy(self)
        other._vector, other._step = self._vector.copy(), self._step.copy()
        other._history = copy.copy(self._history)
        return other

    def advance(self, heat: float, reversible: float, heat_doubt: float, ambient: float) -> None:
        """One second of the mean."""
        heat += self._voltage_error * heat_doubt
        heat = heat + reversible if heat > 0 else reversible
        self._seconds += 1
        self._heat += heat
        self._heat_doubt += heat_doubt
        self._ambient += ambient
        vector = self._vector
        vector[_HEAT] = heat
        vector[_AMBIENT] = ambient
        self._vector = vector = self._step.dot(vector)
        self.outputs = vector[:_HEAT].tolist()
        if self._history is not None:
            self._history.append(self.outputs)

    def end_stretch(self, noise: float, moved: Moved) -> None:
        """Bring the covariance up to the present. `noise` is K² that the mean has wandered."""
        layout, index, x = self.layout, self.layout.index, self.x
        start_covariance, transition = self.covariance, self._transition()
        if self._seconds:
            unbuilt = x[layout.cooling] - self._built_for
            self._shift(transition[:, layout.cooling].dot(unbuilt) * layout.in_field)
        fading = (
            ("ambient", _AMBIENT_STD, self._seconds / _AMBIENT_MEMORY),
            ("voltage", 1.0, moved.soc / _VOLTAGE_MEMORY),
            (
                "impedance_curve",
                1.0,
                moved.soc / _CURVE_MEMORY_SOC + moved.kelvin / _CURVE_MEMORY_K,
            ),
        )
        added = [(0, noise)]
        for name, std, rate in fading:
            place = index[name]
            transition[place, place] = kept = math.exp(-rate)
            x[place] *= kept
            added.append((place, std * std * (1 - kept * kept)))
        for name in layout.faces:
            if start_covariance.item(index[name], index[name]) < _REMOUNTED:
                added.append((index[name], _COOLING_DRIFT * self._seconds))
        self.covariance = covariance = transition.dot(start_covariance).dot(transition.T)
        for place, variance in added:
            covariance[place, place] += variance
        if self._history is not None:
            ends = (self._start, start_covariance, x.copy(), transition)
            unmeasured = (np.zeros_like(x), np.zeros_like(covariance))
            self.trace = Stretch(self.trace, self._history, self.readout, *ends, *unmeasured)
            self._history = []

    def begin_stretch(self) -> None:
        """After the measurements, take what they changed into the one-second step."""
        layout, x = self.layout, self.x
        if max(map(abs, (x[layout.cooling] - self._built_for).tolist())) > _REBUILD:
            x[layout.cooling] = x[layout.cooling].clip(-_COOLING_RANGE, _COOLING_RANGE)
            self._build()
        if layout.searches:
            hottest = int(layout.grid_readout.dot(x).argmax())
            self.hottest_place, row = layout.grid[hottest], layout.grid_readout[hottest]
            self.readout = np.vstack([layout.readout[:HOTTEST], row])
            self._step[HOTTEST] = row.dot(self._step[_STATE:])
            self._vector[HOTTEST] = row.dot(x)
        self.outputs = self._vector[:_HEAT].tolist()
        self._start, self._voltage_error = x.copy(), x.item(layout.index["voltage"])
        self._seconds, self._heat, self._heat_doubt, self._ambient = 0, 0.0, 0.0, 0.0

    def variances(self) -> list[float]:
        """Of the outputs."""
        return list(
            map(abs, self.readout.dot(self.covariance).dot(self.readout.T).diagonal().tolist())
        )

    def correct(self, miss: float, row: Array, noise: float) -> None:
        """A scalar measurement, in Joseph's form, which holds for any gain k.

        With m = P row and s = row m + noise, it is P - k m' - m k' + s k k'.
        """
        layout = self.layout
        shared = self.covariance.dot(row)
        total = float(shared.dot(row)) + noise
        if trace := self.trace:
            seen = row.dot(trace.carried)
            self.trace = trace._replace(
                carried=trace.carried - np.outer(shared / total, seen),
                evidence=trace.evidence + seen * (miss / total),
                information=trace.information + np.outer(seen, seen / total),
            )
        gain = shared * layout.estimated / total
        if layout.face_shares is not None:
            gain[layout.cooling] = layout.face_shares.dot(gain[layout.cooling])
        # h enters the model non-linearly, so one measurement may move it by a factor of e at most.
        if (jump := max(map(abs, gain[layout.cooling].tolist())) * abs(miss)) > 1:
            gain[layout.cooling] /= jump
        pair = np.array([gain, shared - total / 2 * gain])
        self.covariance = self.covariance - pair.T.dot(pair[::-1])
        self._shift(gain * miss)
        if self.x.item(hidden := layout.index["hidden_heat"]) < 0:
            self.x[hidden] = 0.0
        # Extrapolation may excuse a cold reading, but a warm one could be slow internal heating.
        if self.x.item(beyond := layout.index["extrapolation"]) > 0:
            self.x[beyond] = 0.0

    def widen(self, where: int | slice, variance: float | Array) -> None:
        """Add to the covariance, as process noise of the stretch that has just ended."""
        extra = np.zeros_like(self.covariance)
        extra[where, where] = variance
        self.covariance = self.covariance + extra

    def suspect_the_cooling(self, miss: float, row: Array) -> None:
        """Allow that it changed a moment ago, which has moved the skin but not yet the core."""
        layout = self.layout
        excess = self.x[layout.field].copy()
        excess[0] -= self._vector[_AMBIENT] + self.x[layout.index["ambient"]]
        effect = np.eye(layout.size)[:, layout.cooling]
        losses = self._terms[: len(layout.faces)].dot(excess).T
        effect[layout.field] = -self._span(_UNNOTICED)[1].dot(losses)
        extra = effect @ layout.remounting @ effect.T
        needed = miss**2 / max(float(row @ extra @ row), 1e-12)
        self.covariance = self.covariance + extra * min(max(needed, 1.0), _GREATEST_CHANGE)

    def restart(self, where: int | slice, values: float | Array, variance: float | Array) -> None:
        """Give some states new values, which owe nothing to the past."""
        kept, change = np.ones(self.layout.size), np.zeros(self.layout.size)
        kept[where], change[where] = 0.0, values - self.x[where]
        self._shift(change)
        self.covariance = self.covariance * np.outer(kept, kept)
        if trace := self.trace:
            self.trace = trace._replace(
                carried=trace.carried * kept[:, None], end=trace.end * kept + self.x * (1 - kept)
            )
        self.widen(where, variance)

    def _shift(self, change: Array) -> None:
        self._vector[_STATE:] += change
        self._vector[:_HEAT] += self.readout.dot(change)

    def _build(self) -> None:
        """The one-second step, for the cooling that is now believed."""
        layout, index, field = self.layout, self.layout.index, self.layout.field
        self._built_for = self.x[layout.cooling].copy()
        self._terms = layout.terms.copy()
        self._terms[: len(layout.faces)] *= np.exp(self._built_for)[:, None, None]
        self._rates, self._shapes = np.linalg.eigh(self._terms.sum(axis=0))
        self._spans: dict[int, tuple[Array, Array]] = {}
        transition, _ = self._span(1)
        self._step = step = np.zeros((len(self._vector),) * 2)
        step[_STATE:, _STATE:] = transition
        step[_STATE:, _HEAT][field] = transition[field, index["hidden_heat"]]
        step[_STATE:, _AMBIENT][field] = transition[field, index["ambient"]]
        # A thermocouple follows the field with a lag.
        step[:_HEAT] = (1 - layout.kept[:, None]) * self.readout.dot(step[_STATE:])
        step[:_HEAT, :_HEAT] = np.diag(layout.kept)

    def _span(self, seconds: int) -> tuple[Array, Array]:
        """The part of F that no input changes, and the field's response to a steady dx/dt."""
        if seconds not in self._spans:
            layout, shapes = self.layout, self._shapes
            field, index = layout.field, layout.index
            decay = np.exp(-seconds * self._rates)
            response = (shapes * ((1 - decay) / self._rates)).dot(shapes.T)
            transition = np.eye(layout.size)
            transition[field, field] = (shapes * decay).dot(shapes.T)
            transition[field, index["hidden_heat"]] = (
                response[:, 0] / layout.cell.field.heat_capacity
            )
            transition[field, index["ambient"]] = shapes.dot((1 - decay) * shapes[0])
            self._spans[seconds] = transition, response
        return self._spans[seconds]

    def _transition(self) -> Array:
        """F for the stretch. The parameters act through the stretch's mean field and inputs."""
        index, field = self.layout.index, self.layout.field
        transition, response = self._span(self._seconds)
        transition = transition.copy()
        if not (seconds := self._seconds):
            return transition
        x = self.x
        excess = (self._start[field] + x[field]) / 2
        excess[0] -= self._ambient / seconds + x.item(index["ambient"])
        losses = response.dot(self._terms.dot(excess).T)
        by_watt = transition[field, index["hidden_heat"]]
        heat = self._heat / seconds + x.item(index["hidden_heat"])
        transition[field, field.stop : index["specific_heat"]] = -losses
        transition[field, index["specific_heat"]] = losses.sum(axis=1) - by_watt * heat
        transition[field, index["voltage"]] = by_watt * (self._heat_doubt / seconds)
        return transition
