"""The lower temperature limit, and the limits for charging."""

import pytest

from drivers import HoldVoltage
from tests.labrig.safety.desk import Desk, cell_with, data_sheet

WINDOW = {"charge_temperature_min_degC": 10, "charge_temperature_max_degC": 30}


@pytest.mark.parametrize(
    ("thermocouples", "estimate", "source"),
    [
        ("surface", True, "the surface thermocouple"),
        ("core", True, "the estimated surface"),
        ("none", True, "the estimated surface"),
        ("none", False, "the ambient thermocouple"),
    ],
)
def test_a_cold_cell_trips_on_whatever_the_rig_has(thermocouples, estimate, source):
    cell = cell_with(temperature_min_degC=15)
    desk = Desk(cell, thermocouples=thermocouples, estimate=estimate, air=18)
    desk.run(30).set_temperature(5).run(900)
    assert source in desk.guard.cause and "under the limit of 15 °C" in desk.guard.cause
    assert desk.truths[-1].surface > 13 and not desk.guard.spreads


@pytest.mark.parametrize("thermocouples", ["surface", "none"])
def test_a_cell_that_is_too_cold_may_be_discharged_but_not_charged(thermocouples):
    desk = Desk(cell_with(**WINDOW), air=5, thermocouples=thermocouples).run(60, -1).run(300, 1)
    assert min(desk.currents) < 0 and desk.truths[-1].charge_Ah == 0
    assert "under the charging limit of 10 °C, and the air is at" in desk.guard.cause


def test_charging_waits_for_a_cell_that_the_chamber_is_warming():
    desk = Desk(data_sheet(**WINDOW), air=-5).run(5).set_temperature(15).run(1500, 0.5)
    first = desk.currents.index(0.5)
    assert not desk.guard.cause and all(desk.currents[first:])
    assert 9.5 < min(desk.truths[first].core, desk.truths[first].surface) < 10.5


def test_charging_waits_while_it_has_made_the_cell_too_warm():
    desk = Desk(data_sheet(**WINDOW), air=29).run(300, 10)
    assert "too warm for charging" in desk.reasons and not desk.guard.cause
    assert 30 < desk.hottest_under_current < 31


def test_a_cell_at_exactly_its_charging_limit_is_charged():
    desk = Desk(data_sheet(**WINDOW), air=10).run(5).run(600, 0.5)
    assert all(desk.currents[5:])


def test_a_cell_that_stays_too_warm_for_charging_trips_after_an_hour():
    desk = Desk(data_sheet(**WINDOW), "internal-heating=1@0", air=27).run(5000, 0.1)
    assert "after an hour without current, the core thermocouple is at 3" in desk.guard.cause


def test_only_a_voltage_hold_that_charges_counts_as_charging():
    guard = Desk(data_sheet(**WINDOW), air=5).run(5).guard
    assert guard.hold(5, [HoldVoltage(3.6, 10, 0.1, 2)])
    assert not guard.hold(5, [HoldVoltage(2.5, 10, -20, 0.4)])


def test_a_file_with_no_charging_limit_draws_one_warning_below_freezing():
    assert not Desk(data_sheet(), air=-5).run(30, -1).warnings
    desk = Desk(data_sheet(), air=-5).run(30, 1)
    assert desk.truths[-1].charge_Ah > 0 and ["lithium" in w for w in desk.warnings] == [True]
