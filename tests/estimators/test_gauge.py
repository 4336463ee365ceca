import numpy as np
import pytest

from estimators.gauge import Gauge
from estimators.heat import HeatModel, soc_at_rest

CURVE = ((0.0, 3.0), (0.1, 3.5), (1.0, 4.18))


def heats(gauge, currents, voltages):
    return np.array([gauge.take(i, v, i * v) for i, v in zip(currents, voltages, strict=True)])


@pytest.mark.parametrize(("volts", "soc"), [(4.2, 1.0), (2.8, 0.0), (3.84, 0.55), (4.6, None)])
def test_a_voltage_just_past_the_table_means_full_or_empty(volts, soc):
    assert soc_at_rest(CURVE, volts) == (soc and pytest.approx(soc))


@pytest.mark.parametrize(("given", "after"), [(0.9, 0.55), (0.56, 0.56)])
def test_a_rest_mends_a_wrong_count_and_leaves_a_right_one(given, after):
    gauge = Gauge(HeatModel(3600.0, CURVE), given)
    heats(gauge, [0.0] * 100, [3.84] * 100)
    assert gauge.soc == pytest.approx(after)


def test_a_rest_on_the_charged_branch_is_read_there():
    gauge = Gauge(HeatModel(3600.0, CURVE, hysteresis=0.03), 0.1)
    heats(gauge, [1.0] * 360 + [0.0] * 900, [3.95] * 360 + [3.87] * 900)
    assert gauge.soc == pytest.approx(0.55, abs=0.005)


@pytest.mark.parametrize("skew", [0.0, 0.7, -0.5])
def test_heat_survives_a_voltage_that_was_sampled_late_or_early(skew):
    current = np.random.default_rng(0).uniform(-30, 30, 600).repeat(2)
    seen = np.interp(np.arange(1200) - skew, np.arange(1200), current)
    watts = heats(Gauge(HeatModel(16000.0, 3.3), 0.5), current, 3.3 + 0.006 * seen)[:, 0]
    assert watts.min() >= 0
    assert watts.mean() == pytest.approx(0.006 * np.mean(current**2), rel=0.12 if skew else 1e-3)
