import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

from estimators import response
from estimators.heat import lookup, soc_at_rest
from estimators.thermal import ThermalModel, radial_profile

MODEL, H = ThermalModel(0.0129, 3.4219e-5, 2107, 1171.6, 0.404), 39.3


def steady_state(watts):
    a00, a01, a10, a11, b0, b1 = MODEL.transition(H)[0]
    return np.linalg.solve(np.eye(2) - [[a00, a01], [a10, a11]], [b0 * watts, b1 * watts])


def test_steady_heating_gives_the_textbook_parabola():
    density, r = 2.0 / MODEL.volume, MODEL.radius
    core, surface = np.reshape(MODEL.readout(H)[0], (2, 2)) @ steady_state(2.0)
    assert surface == pytest.approx(density * r / (2 * H))
    assert core - surface == pytest.approx(density * r**2 / (4 * MODEL.conductivity))


@pytest.mark.parametrize("h", [1, H, 2000])
def test_the_step_is_the_matrix_exponential(h):
    expected = expm(np.reshape(MODEL.system(h), (2, 2)))
    assert MODEL.transition(h)[0][:4] == pytest.approx(expected.ravel())


def test_responses_at_a_millihertz_match_independently_computed_values():
    frequency = np.array([1e-3])
    exact, reduced = (f(MODEL, H, frequency) for f in (response.analytical, response.two_state))
    assert exact[0, 0, 1] == pytest.approx(-0.1077 - 0.2372j, abs=1e-4)
    assert reduced[0, 0, 1] == pytest.approx(-0.1217 - 0.2313j, abs=1e-4)


def test_two_states_follow_the_analytical_solution_better_than_a_parabola():
    frequency = np.geomspace(1e-6, 1e-3, 30)
    exact = response.analytical(MODEL, H, frequency)
    two, parabola = (
        np.abs(model(MODEL, H, frequency) - exact) / np.abs(exact[0])
        for model in (response.two_state, response.quadratic)
    )
    assert two.max() < 0.02
    assert parabola.max() > 3 * two.max()


def test_profile_and_spread_agree_with_integrals_over_the_cross_section():
    mean, gradient = 12.0, -300.0
    core, surface = np.reshape(MODEL.readout(H)[0], (2, 2)) @ [mean, gradient]

    def average(function):
        return quad(lambda x: 2 * x * function(radial_profile(core, mean, surface, x)), 0, 1)[0]

    assert [radial_profile(core, mean, surface, x) for x in (0, 1)] == pytest.approx(
        [core, surface]
    )
    assert average(lambda t: t) == pytest.approx(mean)
    variance = average(lambda t: (t - mean) ** 2)
    assert MODEL.spread(mean - surface, gradient)[0] == pytest.approx(variance)


def test_a_voltage_table_is_interpolated_and_inverted_only_where_it_slopes():
    curve = ((0.0, 3.0), (0.5, 3.5), (1.0, 3.51))
    assert [lookup(curve, soc) for soc in (-1, 0.25, 2)] == [3.0, 3.25, 3.51]
    assert soc_at_rest(curve, 3.25) == pytest.approx(0.25)
    assert soc_at_rest(curve, 3.505) is None
