import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols.profile import Profile, synthetic_hev
from protocols.vehicle import from_speed, road_power

PROFILE = Profile.from_rows([10, 11, 13.5, 14], [1, -2, 3, 4])


def test_each_value_holds_until_the_next_and_the_profile_loops():
    assert PROFILE.steps(3, 3, 20) == [(-2, 0.5), (3, 0.5), (4, 0.5), (1, 1), (-2, 0.5)]


@given(st.floats(0.5, 30), st.integers(1, 20))
def test_blocks_of_any_length_drop_nothing(length, most):
    position = charge = 0.0
    while position < 45 - 1e-3:
        for current, held in PROFILE.steps(position, min(length, 45 - position), most):
            position, charge = position + held, charge + current * held
    assert charge == pytest.approx(10 * -0.5, abs=0.02)


def test_cutting_looping_and_scaling():
    shaped = PROFILE.cut(0.5, 2).looped(2).scaled_into(-10, 30)
    assert (shaped.edges.tolist(), shaped.current.tolist()) == ([0, 0.5, 1.5, 2, 3], [5, -10] * 2)
    with pytest.raises(ValueError, match=r"within 0 to 4\.5 s"):
        PROFILE.cut(1, 9)


def test_the_synthetic_profile_is_like_the_papers():
    profile = synthetic_hev()
    assert (profile.current.min(), profile.current.max()) == (-23, 30)
    assert profile.rms == pytest.approx(12, abs=0.5)
    assert profile.charge()[-1] == pytest.approx(0, abs=0.1)


def test_road_load_at_a_steady_speed():
    force = 1400 * 9.81 * 0.010 + 0.5 * 1.2 * 0.65 * 30**2
    assert road_power(np.array([30.0, 30.0])) == pytest.approx([force * 30 / 0.85])


def test_accelerating_discharges_braking_charges_and_the_charge_is_kept():
    speed = np.interp(np.arange(100.0), [0, 10, 25, 60, 70], [0, 0, 20, 20, 0])
    profile = from_speed(np.arange(100.0), speed, 2.3, -23, 30)
    assert -23 <= profile.current[20] < -5 and 5 < profile.current[62] <= 30
    assert profile.charge()[-1] == pytest.approx(0, abs=0.1)
