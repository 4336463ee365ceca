"""The core stays within its limit with any set of sensors, judged by the simulator's truth."""

import math

import pytest

from drivers import ImpedanceSample
from estimators.estimate import Estimate
from tests.labrig.safety.desk import Desk, cell_with, chain, data_sheet, pulses


def settled(time, core, **more):
    fields = {"hottest": core, "settled": True, "age": 0.0} | more
    fields["ceiling"] = fields["hottest"] + 0.2
    return Estimate(time, core, core, core, 0.1, 40.0, **fields)


@pytest.mark.parametrize("thermocouples", ["none", "surface", "core", "all"])
def test_no_thermocouple_weakens_the_protection_of_a_calibrated_cell(thermocouples):
    desk = Desk(None, "internal-heating=8@100", thermocouples=thermocouples).run(900, -2.3)
    assert "over the limit" in desk.guard.cause and desk.guard.spreads
    assert desk.hottest_under_current < 55 and desk.truths[-1].hottest < 58


@pytest.mark.parametrize("without", [("impedance",), ("thermal", "impedance")])
@pytest.mark.parametrize("watts", [5, 8, 20])
def test_a_surface_thermocouple_bounds_hidden_heat_with_no_calibration(without, watts):
    desk = Desk(cell_with(without=without), f"internal-heating={watts}@60", thermocouples="surface")
    desk.run(2500, pulses(2.3))
    assert "the bound on the core from the surface thermocouple and the air" in desk.guard.cause
    assert desk.hottest_under_current < 56 and desk.truths[-1].hottest < 59


def test_an_estimate_from_the_surface_alone_does_not_lift_the_bound():
    desk = Desk(cell_with(without=("impedance",)), "internal-heating=8@0", thermocouples="surface")
    for _ in range(120):
        desk.guard.estimated(settled(desk.time, 30.0))
        desk.run(5, -1)
    assert desk.guard.cause and desk.hottest_under_current < 55


def test_the_heat_of_the_current_bounds_the_core_of_a_cell_that_is_cooled_far_better_than_thought():
    desk = Desk(data_sheet(temperature_max_degC=36), "failed-fan=5@0", thermocouples="surface")
    desk.run(600, pulses(25))
    assert "and the heat is near" in desk.reasons and not desk.guard.cause
    assert 28 < desk.hottest_under_current < 36


def test_the_bound_of_a_fitted_cell_is_close():
    desk = Desk(cell_with(without=("impedance",)), thermocouples="surface").run(900, pulses(15))
    truth = desk.truths[-1]
    assert truth.core > truth.surface + 4
    assert 0 < desk.guard.hottest(desk.time).value - truth.core < 2


def test_falling_air_is_not_taken_for_heat():
    desk = Desk(data_sheet(), air=50, thermocouples="surface").run(30)
    desk.set_temperature(0).run(900, pulses(1))
    assert not desk.guard.cause and not any(desk.holds[30:])


def test_a_thermocouple_guards_a_cell_whose_impedance_reads_too_cold():
    desk = Desk(cell_with(temperature_max_degC=38), thermocouples="surface", ageing=1.5)
    assert 32 < desk.run(900, pulses(18)).hottest_under_current < 39


def test_points_come_as_often_with_thermocouples_as_without_and_faster_near_the_limit():
    def longest_wait(cell, current, thermocouples):
        points = Desk(cell, thermocouples=thermocouples).run(300, current).points
        return max(b - a for a, b in zip(points, points[1:], strict=False))

    assert 50 < longest_wait(None, -1, "all") == longest_wait(None, -1, "none") < 60
    assert 25 < longest_wait(None, 0, "all") < 35
    assert longest_wait(cell_with(temperature_max_degC=35), -1, "all") < 20
    assert not Desk(data_sheet()).run(100, -1).points


def test_impedance_trips_with_no_estimator():
    desk = Desk(None, "internal-heating=8@10", estimate=False, thermocouples="none").run(900)
    assert "the core by impedance alone" in desk.guard.cause and desk.guard.spreads
    assert 50 < desk.truths[-1].core < 60


def test_a_fault_that_the_filter_first_rejects_holds_the_current_at_the_first_point():
    desk = Desk(None, "internal-heating=25@100", thermocouples="none").run(400, -1)
    first = next(time for time in desk.points if time > 110)
    assert desk.guard.cause and "unexpectedly hot" in desk.holds[first].reason
    assert desk.points[desk.points.index(first) + 1] <= first + 5
    assert desk.hottest_under_current < 42


def test_a_cell_that_heats_itself_is_held_well_before_its_limit():
    desk = Desk(None, "internal-heating=15@20", thermocouples="none").run(400, -1)
    assert "allowed for unexplained heat" in desk.reasons and desk.hottest_under_current < 48


def test_impedance_holds_the_current_though_the_estimate_explains_a_slow_fault_away():
    desk = Desk(None, "internal-heating=4@0", air=40, estimate=False, thermocouples="none")
    for _ in range(150):
        desk.guard.estimated(settled(desk.time, 46.0))
        desk.run(5, -0.5)
    assert "the core by impedance alone is near" in desk.reasons
    assert 48 < desk.hottest_under_current < 55


def test_one_or_two_hot_points_hold_the_current_and_a_third_trips():
    desk = Desk(estimate=False).run(5)
    desk.world.cell.conduct(23, 0.1, 4500)
    hot = desk.world.cell.impedance(215)
    for time in (6, 7, 8):
        assert not desk.guard.cause
        desk.guard.impedance(ImpedanceSample(time, 215, hot.real, hot.imag))
        assert desk.guard.hold(time, chain(-1))
    assert "by impedance" in desk.guard.cause


def test_a_point_that_is_unexpectedly_hot_is_taken_again_at_once():
    desk = Desk().run(120, -1)
    desk.run(max(desk.points) + 1 - desk.time, -1)
    hot = Desk(air=33).world.cell.impedance(215)
    desk.guard.impedance(ImpedanceSample(desk.time, 215, hot.real, hot.imag))
    surprised = desk.time
    desk.run(10, -1)
    assert [time for time in desk.points if surprised < time <= surprised + 5]
    assert desk.currents[-1] == -1 and not desk.guard.cause


def test_the_hottest_point_of_the_field_trips_and_is_named():
    guard = Desk().guard
    guard.estimated(settled(1, 50.0, hottest=54.7))
    assert not guard.cause
    guard.estimated(settled(2, 50.0, hottest=54.9))
    assert "the estimated hottest point (upper end of its band) is at 55.1 °C" in guard.cause


def test_an_estimate_counts_only_once_it_has_settled():
    guard = Desk().guard
    guard.estimated(settled(1, 80.0, settled=False))
    assert not guard.cause and math.isnan(guard.hottest(1).value)


def test_an_estimate_that_rises_too_fast_trips():
    guard = Desk().guard
    for time in range(40):
        guard.estimated(settled(time, 20 + 0.4 * time))
    assert "the estimated core rises by" in guard.cause


def test_a_thermocouple_that_rises_too_fast_trips():
    desk = Desk(data_sheet(), "internal-heating=45@20", thermocouples="core").run(90)
    assert "the core thermocouple rises by" in desk.guard.cause and desk.truths[-1].core < 45


def test_a_thermocouple_over_the_limit_trips():
    desk = Desk(data_sheet(), "internal-heating=12@0", thermocouples="core").run(600)
    assert "the core thermocouple is at 55." in desk.guard.cause and desk.truths[-1].core < 56


def test_near_the_limit_the_current_waits_until_the_cell_has_cooled():
    desk = Desk(data_sheet(temperature_pause_degC=30), thermocouples="core").run(700, pulses(20))
    cores = [truth.core for truth in desk.truths[200:]]
    assert not desk.guard.cause and 27 < min(cores) < 28.3 and 29.7 < max(cores) < 31
    assert "the core thermocouple is near" in desk.reasons


def test_a_cell_that_does_not_cool_trips_after_an_hour_and_every_sensor_is_named():
    desk = Desk(data_sheet(temperature_pause_degC=27), "internal-heating=1@0").run(5000, -0.1)
    assert 3600 < desk.time - max(i for i, amperes in enumerate(desk.currents) if amperes) < 3610
    for part in ("after an hour", "the core thermocouple is at 30", "the surface thermocouple is"):
        assert part in desk.guard.cause


def test_an_estimate_that_nothing_informs_is_not_a_temperature():
    desk = Desk(thermocouples="none").run(60, -1)
    desk.guard.wants_point = lambda *_, **__: False
    desk.run(400, -1)
    assert "no usable cell temperature" in desk.guard.cause
    assert any(desk.currents[60:]) and not any(desk.currents[155:])


def test_a_thermocouple_that_contradicts_the_estimate_draws_one_warning():
    desk = Desk(thermocouples="surface").run(5)
    for time in range(5, 200):
        desk.guard.estimated(settled(time, 30.0))
    assert sum("surface thermocouple and the estimate differ" in w for w in desk.warnings) == 1


def test_scans_may_be_slow_only_at_rest_and_far_from_the_limit():
    desk = Desk(data_sheet()).run(10, -1).run(100)
    assert not desk.guard.calm(desk.time)
    assert desk.run(30).guard.calm(desk.time)
    assert not Desk(data_sheet(), air=45).run(200).guard.calm(200)


@pytest.mark.parametrize(("step", "trips"), [(12, False), (30, True)])
def test_an_estimate_that_moves_within_its_band_has_not_risen(step, trips):
    guard = Desk().guard
    for time in range(40):
        guard.estimated(settled(time, -30.0 + step * (time > 20))._replace(core_std=7.0))
    assert ("the estimated core rises by" in guard.cause) == trips


def test_a_zero_is_no_rise_though_estimates_from_before_it_come_late():
    desk = Desk()
    desk.guard.zeroed(20.5, desk.cell.calibration)
    for time in range(15, 60):
        desk.guard.estimated(settled(time, 10.0 if time < 21 else 23.0))
    assert not desk.guard.cause


def test_a_band_that_stays_just_under_the_pause_does_not_hold_the_current_for_good():
    desk = Desk(estimate=False, thermocouples="none", air=30)
    for time in range(0, 1000, 5):
        desk.guard.estimated(settled(time, 30.0, hottest=52.5 if time < 20 else 51.0))
        desk.run(5, -0.1)
    assert not any(desk.currents[:890]) and any(desk.currents[920:]) and not desk.guard.cause
