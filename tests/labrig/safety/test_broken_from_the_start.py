"""A thermocouple that already reads the room when the run begins, against one that is sound."""

import math
import random

import pytest

from labrig.safety import CellGuard, RigGuard
from labrig.settings.rig import Safety
from mock_instruments.physics import Air
from tests.labrig.safety.desk import Desk, cell_with, chain, data_sheet, pulses
from tests.labrig.safety.test_core import settled


def broken(cell, air, since=100, **more):
    """The guards first see it `since` seconds after it broke."""
    desk = Desk(cell, "drifting-thermocouple@0", air=air, thermocouples="surface", **more)
    desk.time = since
    desk.world.catch_up()
    desk.rig.expect(["chamber", "logger"], since)
    return desk


def from_the_room(cell, air, *faults, **more):
    desk = Desk(cell, *faults, **more)
    desk.world.air = Air(air, 0.7, random.Random(1))
    desk.world.air.running, desk.commanded = True, air
    return desk


@pytest.mark.parametrize("since", [8, 14, 20, 100])
@pytest.mark.parametrize("air", [-15, 15, 31, 50])
def test_it_never_permits_a_current(air, since):
    desk = broken(data_sheet(), air, since).run(1500, pulses(20))
    assert not any(desk.currents)
    assert "no usable cell temperature" in desk.guard.cause and "surface" in desk.guard.cause


def test_nor_does_an_estimate_that_has_only_this_thermocouple_to_go_by():
    desk = broken(cell_with(without=("impedance",)), 46).run(5)
    desk.guard.estimated(settled(desk.time, 23.0))
    assert desk.guard.hold(desk.time, chain(-1))


def test_a_calibrated_cell_runs_as_it_would_with_no_thermocouple():
    desk = broken(cell_with(), 46).run(600, pulses(20))
    bare = Desk(air=46, thermocouples="none").run(600, pulses(20))
    assert 47 < desk.hottest_under_current < min(bare.hottest_under_current + 1, 55)
    assert not desk.guard.cause and "surface" in desk.guard.doubts()


@pytest.mark.parametrize("make", [cell_with, data_sheet])
def test_a_cold_cell_is_not_charged(make):
    desk = broken(make(charge_temperature_min_degC=0), -10).run(900, 1)
    assert desk.guard.cause and desk.truths[-1].charge_Ah == 0


@pytest.mark.parametrize("thermocouples", ["surface", "core"])
@pytest.mark.parametrize("fan", [1, 0.2], ids=["moving air", "still air"])
@pytest.mark.parametrize("air", [-10, 17, 29, 46])
def test_a_cell_that_has_just_come_in_from_the_room_runs(air, fan, thermocouples):
    desk = from_the_room(data_sheet(), air, f"failed-fan={fan}@0", thermocouples=thermocouples)
    desk.run(800, -0.5)
    assert not desk.guard.cause and not desk.guard.doubts()
    assert all(desk.currents[240 if fan == 1 else 700 :])


def test_air_that_is_too_cold_is_no_trip_for_a_cell_from_the_room_while_it_is_warmed():
    desk = from_the_room(data_sheet(temperature_min_degC=10), 0, thermocouples="surface")
    assert not desk.set_temperature(25).run(400, -1).guard.cause
    assert min(truth.surface for truth in desk.truths) > 10 and desk.currents[-1]


def test_one_on_probation_still_forbids_a_current():
    desk = broken(cell_with(temperature_max_degC=25), 10).run(100, -1)
    assert not any(desk.currents) and "the surface thermocouple is near" in desk.reasons


def test_a_room_that_differs_from_the_rig_file_s_is_no_reason_to_wait():
    rig = RigGuard([data_sheet()], Safety(), 0.0, print, fixed_ambient=25.0)
    guard = CellGuard(data_sheet(), rig, print)
    for time in range(2000):
        rig.heard("logger", time)
        guard.temperatures(time, {"surface": 18.0})
        assert not guard.hold(time, chain(-1))


def test_one_that_broke_unseen_is_doubted_once_the_air_has_moved_a_little():
    desk = Desk(data_sheet(), "drifting-thermocouple@2000", air=20, thermocouples="surface")
    assert not desk.run(30).set_temperature(23).run(2100).guard.doubts()
    assert math.isnan(desk.set_temperature(29.5).run(1200).guard.believed("surface"))
    assert desk.truths[-1].surface > 28


def test_one_on_probation_still_forbids_a_charge_that_the_estimate_would_allow():
    for air, window in (
        (10, {"charge_temperature_max_degC": 20}),
        (40, {"charge_temperature_min_degC": 30}),
    ):
        desk = broken(cell_with(**window), air).run(100, 1)
        assert desk.truths[-1].charge_Ah == 0 and "the surface thermocouple is too" in desk.reasons
