"""Every analytic derivative against a central difference."""

import math

import numpy as np
import pytest

from estimators.impedance import ImpedanceModel
from estimators.joint import apparent_temperature
from estimators.joint_state import JointState, square
from estimators.measurements import field_spread, impedance_measurement, surface_measurement
from estimators.thermal import ThermalModel

MODEL = ThermalModel(0.0129, 3.4219e-5, 2107, 1171.6, 0.404)
CURVES = [
    ImpedanceModel(215, "minus_imag", 0.001, (231.06, 4.645, 0.3156)),
    ImpedanceModel(215, "real", -0.008, (195.36, -1.349, 0.4078)),
]
STATE = (21.0, -350.0, math.log(45.0), 0.4)
ROOT = np.random.default_rng(0).normal(size=(4, 4)) * [[1], [30], [0.2], [0.5]]
COVARIANCE = ROOT @ ROOT.T


def differences(function, point):
    steps = np.diag(1e-5 * np.abs(point))
    columns = [
        np.subtract(function(*(point + s)), function(*(point - s))) / (2 * s.sum()) for s in steps
    ]
    return np.array(columns).T


def state_at(*x):
    state = JointState(MODEL, 0.0, 1.0, False)
    state.move(x)
    state.p = tuple(COVARIANCE[np.triu_indices(4)])
    return state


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


@pytest.mark.parametrize("curve", CURVES)
def test_apparent_temperature(curve):
    expected = differences(lambda *x: apparent_temperature(state_at(*x), curve, 8.0)[0], STATE)
    row = apparent_temperature(state_at(*STATE), curve, 8.0)[1]
    assert [*row, 0.0] == pytest.approx(expected, rel=1e-5)


def test_joint_prediction_carries_the_covariance_through_its_jacobian():
    def predicted(*x):
        state = state_at(*x)
        state.predict(2.0, 8.0, 0.0, 0.0)
        return state

    jacobian = differences(lambda *x: predicted(*x).x, STATE)
    expected = jacobian @ COVARIANCE @ jacobian.T
    assert square(predicted(*STATE).p) == pytest.approx(expected, rel=1e-4)


def test_variance_of_the_core():
    row = differences(lambda *x: state_at(*x).read(8.0)[0], STATE)
    assert state_at(*STATE).read(8.0)[2] == pytest.approx(row @ COVARIANCE @ row)


@pytest.mark.parametrize("innovation", [0.3, 500.0])
def test_the_update_is_josephs_also_where_the_gain_is_cut(innovation):
    state, row = state_at(*STATE), np.array([1.1, 0.002, 0.3, 0.0])
    state.correct(innovation, row[:3], 0.04)
    gain = np.subtract(state.x, STATE) / innovation
    keep = np.eye(4) - np.outer(gain, row)
    assert square(state.p) == pytest.approx(
        keep @ COVARIANCE @ keep.T + 0.04 * np.outer(gain, gain)
    )
    assert gain[0] == pytest.approx((COVARIANCE @ row)[0] / (row @ COVARIANCE @ row + 0.04))
    assert abs(state.x[2] - STATE[2]) <= 1 + 1e-12


@pytest.mark.parametrize("curve", CURVES)
def test_the_calibration_inverts(curve):
    assert curve.temperature(curve.predict(33.0)[0]) == pytest.approx(33.0)
