"""Every analytic derivative against a central difference."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.impedance import ImpedanceModel
from estimators.joint_state import JointState, Layout, Moved
from estimators.measurements import field_spread, impedance_measurement, surface_measurement
from estimators.points import PointModel
from estimators.thermal import ThermalModel
from labrig.settings.cell import load_cell

MODEL = ThermalModel(0.0129, 3.4219e-5, 2107, 1171.6, 0.404)
CELL = load_cell("a123-26650").model
ENDS = {"axial_conductivity": 25.0, "top_convection": 200.0, "bottom_convection": 10.0}
CURVES = [
    ImpedanceModel(215, "minus_imag", 0.001, (231.06, 4.645, 0.3156)),
    ImpedanceModel(215, "real", -0.008, (195.36, -1.349, 0.4078)),
]


def differences(function, point):
    steps = np.diag(1e-5 * np.abs(point))
    columns = [
        np.subtract(function(*(point + s)), function(*(point - s))) / (2 * s.sum()) for s in steps
    ]
    return np.array(columns).T


@pytest.mark.parametrize("function", [MODEL.transition, MODEL.readout])
@pytest.mark.parametrize("h", [3.0, 45.0, 800.0])
def test_model_by_h(function, h):
    expected = differences(lambda h: function(h)[0], [h])[:, 0]
    assert function(h)[1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("function", "point"),
    [
        (MODEL.spread, (2.0, -350.0)),
        (lambda *x: surface_measurement(MODEL, *x, 8.0), (21.0, -350.0, 45.0)),
        (lambda *x: field_spread(MODEL, *x, 8.0), (21.0, -350.0, 45.0)),
        *[(curve.predict, (21.0, 2.0)) for curve in CURVES],
        *[
            (
                lambda *x, c=c: impedance_measurement(c, x[0], field_spread(MODEL, *x, 8.0)),
                (21, -350, 45),
            )
            for c in CURVES
        ],
    ],
)
def test_measurements(function, point):
    expected = differences(lambda *x: function(*x)[0], point)
    assert function(*point)[1:] == pytest.approx(expected, rel=1e-5)


def warm_state(cell=CELL):
    """In the steady field of 2 W, with a covariance in which all is correlated."""
    state = JointState(Layout(cell, uses_skin=True), 8.0, cell.field.convection, True, False)
    state.restart(state.layout.field, cell.field.steady(2.0, 8.0), 0.0)
    root = np.random.default_rng(0).normal(size=state.covariance.shape)
    state.covariance = root @ root.T
    state.begin_stretch()
    return state


def test_the_row_of_an_impedance_point():
    state = warm_state()

    def predicted(*x):
        state.x[:] = x
        return -PointModel(0.02, 0.7, 1.3).miss(state, 0.0).miss

    point = state.x + 0.5
    expected = differences(predicted, point)
    state.x[:] = point
    assert PointModel(0.02, 0.7, 1.3).miss(state, 0.0).row == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", [*ENDS, "conductivity", "specific_heat", "convection"])
def test_a_stretch_carries_the_doubt_of_each_parameter_into_the_field(name):
    cell = replace(CELL, field=replace(CELL.field, **ENDS))
    state, seconds = warm_state(cell), 30
    start, place = state.x[state.layout.field].copy(), state.layout.index[name]
    state.covariance = np.diag(np.arange(state.layout.size) == place).astype(float)
    for _ in range(seconds):
        state.advance(2.5, 0.0, 0.0, 8.0)
    state.end_stretch(0.0, Moved())

    def ended(value):
        field = replace(cell.field, **{name: value})
        return field.simulate(np.full(seconds + 1, 2.5), np.full(seconds + 1, 8.0), start)[-1]

    value = getattr(cell.field, name)
    expected = value * differences(ended, [value])[:, 0]
    found = state.covariance[state.layout.field, place]
    assert found == pytest.approx(expected, abs=0.05 * abs(expected).max())


@pytest.mark.parametrize("miss", [0.3, 500.0])
def test_the_update_is_josephs_also_where_the_gain_is_cut(miss):
    state = warm_state()
    index, row = state.layout.index, np.linspace(1.0, 0.1, state.layout.size)
    state.x[[index["hidden_heat"], index["extrapolation"]]] = 1e3, -1e3
    x, covariance = state.x.copy(), state.covariance
    state.correct(miss, row, 0.04)
    gain = (state.x - x) / miss
    keep = np.eye(len(x)) - np.outer(gain, row)
    assert state.covariance == pytest.approx(
        keep @ covariance @ keep.T + 0.04 * np.outer(gain, gain)
    )
    assert gain[0] == pytest.approx((covariance @ row)[0] / (row @ covariance @ row + 0.04))
    assert abs(gain[index["convection"]] * miss) <= 1 + 1e-12 and gain[index["conductivity"]] == 0


@pytest.mark.parametrize("curve", CURVES)
def test_the_calibration_inverts(curve):
    assert curve.temperature(curve.predict(33.0)[0]) == pytest.approx(33.0)
