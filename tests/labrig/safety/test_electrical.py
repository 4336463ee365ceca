"""Voltage, current and charge."""

import math

import pytest

from drivers import ElectricalSample
from tests.labrig.safety.desk import Desk, cell_with

SHEET = {
    "charge_current_max_A": 20,
    "continuous_current_max_A": 15,
    "continuous_charge_current_max_A": 5,
    "pulse_max_s": 10,
}


def after(*rows, soc=0.5, guard=None):
    """The cause, after (current, voltage) rows a second apart."""
    guard = guard or Desk(cell_with(**SHEET), estimate=False).guard
    for time, row in enumerate([(0, 3.3), *rows]):
        guard.electrical(ElectricalSample(time, *row), soc)
    return guard.cause


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ((0, 4.1), "the voltage is 4.100 V"),
        ((0, 1.9), "the voltage is 1.900 V"),
        ((-1, 4.1), "the voltage"),
        ((1, 1.9), "the voltage"),
        ((0, math.nan), "the voltage"),
        ((-37, 3.0), "the current is -37.00 A"),
        ((math.nan, 3.0), "the current"),
        ((21, 3.6), "the charging current is 21.00 A, over the limit of 20 A"),
    ],
)
def test_one_sample_is_enough(row, cause):
    assert cause in after(row)


def test_readings_at_the_limits_pass():
    assert not after((20.1, 4.005), (-35.2, 1.995))


@pytest.mark.parametrize(("volts", "back"), [(1.96, 1), (4.04, -1)])
def test_a_cell_that_came_just_beyond_a_limit_may_only_rest_or_be_led_back(volts, back):
    def cause(*rows):
        guard = Desk().guard
        for time, row in enumerate(rows):
            guard.electrical(ElectricalSample(time, *row), 0.5)
        return guard.cause

    assert not cause((0, volts), (0, volts), (back, volts), (back, volts))
    assert "the voltage" in cause((0, volts), (-back, volts), (-back, volts))
    assert "the voltage" in cause((0, volts - 0.03 * back))
    assert "the voltage" in cause((0, 3.3), (0, volts))


def test_the_row_at_which_the_instrument_cuts_a_pulse_passes_but_current_that_goes_on_trips():
    guard = Desk().guard
    for time in range(5):
        guard.electrical(ElectricalSample(time, 20, 4.2), 0.5)
        guard.limited()
    assert not guard.cause
    assert "the voltage is 4.200 V" in after((20, 4.2), (20, 4.2))
    assert not after((20, 4.2), (0, 3.4), (20, 4.2))


@pytest.mark.parametrize(("amperes", "limit"), [(-16, 15), (6, 5)])
def test_a_pulse_may_last_only_as_long_as_the_data_sheet_says(amperes, limit):
    pulse = [(amperes, 3.3)] * 10
    rest, reverse = [(0, 3.3)] * 5, [(-math.copysign(16, amperes), 3.3)] * 5
    assert not after(*pulse, *rest, *pulse, *reverse, *pulse)
    assert "a pulse may last" in after(*pulse, *rest[:4], *pulse)
    assert "a pulse may last" in after(*pulse, *reverse[:1], *pulse)
    assert not after(*[pulse[0], rest[0]] * 100)
    assert f"continuous limit of {limit} A for 11.0 s" in after(*pulse, (amperes, 3.3))
    assert not after(*[(math.copysign(limit, amperes), 3.3)] * 100)


@pytest.mark.parametrize(
    ("current", "soc", "trips"),
    [
        (1, 1.019, False),
        (1, 1.021, True),
        (-1, 1.1, False),
        (-1, -0.019, False),
        (-1, -0.021, True),
        (1, -0.1, False),
    ],
)
def test_the_count_may_pass_the_window_by_two_percent(current, soc, trips):
    assert ("state of charge" in after((current, 3.3), soc=soc)) == trips


def test_a_step_may_ask_for_a_wider_window():
    guard = Desk().guard
    guard.soc_allowance = 0.15
    assert not after((1, 3.3), soc=1.16, guard=guard)
    assert after((1, 3.3), soc=1.18, guard=guard) and not guard.spreads
