"""A broken thermocouple is not believed, and a sound one is."""

import math

import pytest

from tests.labrig.safety.desk import Desk, cell_with, data_sheet, pulses


def lone(*faults, air=23.0, **limits):
    return Desk(data_sheet(**limits), *faults, air=air, thermocouples="surface")


@pytest.mark.parametrize("air", [0, 20, 23, 40])
@pytest.mark.parametrize("start", [0, 200])
@pytest.mark.parametrize("kind", ["drifting", "detached", "stuck", "open"])
def test_a_cell_whose_only_thermocouple_fails_is_stopped_in_time(kind, start, air):
    desk = lone(f"{kind}-thermocouple@{start}", air=air).run(900, pulses(20))
    assert "no usable cell temperature" in desk.guard.cause
    assert "the surface thermocouple" in desk.guard.cause
    assert desk.hottest_under_current < 55 and not any(desk.currents[start + 300 :])


@pytest.mark.parametrize(
    ("fault", "air", "doubt"),
    [
        ("drifting-thermocouple@100", 40, "fell faster"),
        ("drifting-thermocouple@100", 5, "rose faster"),
        ("drifting-thermocouple@0", 19, "while the cell is heated; it may be broken"),
        ("detached-thermocouple@0", 23, "come off"),
        ("stuck-thermocouple@0", 23, "is stuck"),
        ("open-thermocouple@0", 23, "is open"),
    ],
)
def test_a_calibrated_cell_goes_on_without_it(fault, air, doubt):
    desk = Desk(None, fault, air=air, thermocouples="surface").run(500, pulses(12))
    assert not desk.guard.cause and any(desk.currents[-10:])
    assert math.isnan(desk.guard.believed("surface")) and not desk.guard.measured(desk.time)
    assert doubt in desk.warnings[0] and len(desk.warnings) == 1


@pytest.mark.parametrize("kind", ["drifting", "stuck"])
def test_one_that_does_not_follow_the_air_is_doubted_at_rest(kind):
    desk = lone(f"{kind}-thermocouple@0").run(30).set_temperature(40).run(350)
    assert math.isnan(desk.guard.believed("surface")) and not desk.guard.cause
    assert "while the air changes" in desk.guard.doubts()["surface"]


@pytest.mark.parametrize("air", [5, 40])
@pytest.mark.parametrize("kind", ["drifting", "detached", "stuck", "open"])
def test_one_that_is_mended_is_believed_again(kind, air):
    desk = Desk(None, f"{kind}-thermocouple@100+200", air=air, thermocouples="surface")
    assert math.isnan(desk.run(295, pulses(18)).guard.believed("surface"))
    desk.run(100, pulses(18))
    assert desk.guard.believed("surface") == pytest.approx(desk.truths[-1].surface, abs=1)
    assert not desk.guard.cause and desk.warnings[-1] == "the surface thermocouple reads again"


@pytest.mark.parametrize("fault", ["wild-sample", "cold-sample"])
@pytest.mark.parametrize("place", ["core", "surface", "ambient", "chamber"])
def test_one_wild_sample_holds_the_current_for_a_moment(fault, place):
    desk = Desk(data_sheet(), f"{fault}={place}@20").run(60, -2)
    assert not desk.guard.cause and not desk.warnings
    assert desk.currents[20] == 0 and desk.currents[5:].count(0) == 1


def test_a_wild_first_sample_is_no_trip_but_a_cell_that_is_too_hot_from_the_start_is():
    assert not lone("wild-sample@0").run(20, -1).guard.cause
    desk = lone(temperature_max_degC=40)
    desk.world.cell.conduct(23, 0.1, 2500)
    for time in (1, 2):
        desk.guard.temperatures(time, {"surface": desk.world.cell.surface})
    assert "the surface thermocouple is at 4" in desk.guard.cause


def test_the_current_waits_while_a_thermocouple_lurches():
    desk = Desk(None, "drifting-thermocouple=core@100", air=40).run(140, -1)
    assert not any(desk.currents[102:110]) and any(desk.currents[130:])


@pytest.mark.parametrize(
    ("name", "amperes", "mounting"),
    [
        ("a123-26650", 25, "free"),
        ("lg-m50", 3.4, "free"),
        ("lfp-32113", 45, "cold-plate"),
        ("nmc-pouch", 40, "cold-plate"),
    ],
)
def test_sound_ones_are_never_doubted(name, amperes, mounting):
    cell = cell_with(name, without=("thermal", "impedance"), voltage_max_V=5, voltage_min_V=1)
    faults = ("open-door@500", "failed-fan@700+200")
    desk = Desk(cell, *faults, design=name, air=5, thermocouples="all", mounting=mounting)
    desk.run(60).run(900, pulses(amperes)).set_temperature(30).run(300, pulses(amperes)).run(300)
    desk.set_temperature(5).run(300, pulses(amperes))
    assert not desk.guard.cause and not desk.warnings


@pytest.mark.parametrize(("specific_heat", "broken"), [(1900, False), (700, True)])
def test_a_newly_fitted_heat_capacity_neither_raises_nor_hides_a_doubt(specific_heat, broken):
    faults = ["drifting-thermocouple@2400"] if broken else []
    desk = lone(*faults, air=5).run(900, pulses(12)).run(1500)
    fitted = cell_with(without=("impedance",))
    desk.guard.swap(fitted.updated("thermal", {"specific_heat_J_kgK": specific_heat}))
    desk.run(9)
    assert ["rose faster" in warning for warning in desk.warnings] == [True] * broken


@pytest.mark.parametrize("kind", ["drifting", "stuck", "open"])
def test_the_chamber_stands_in_for_a_broken_ambient_thermocouple(kind):
    desk = Desk(data_sheet(), f"{kind}-thermocouple=ambient@10").set_temperature(40).run(300)
    assert desk.rig.air(desk.time) == pytest.approx(desk.truths[-1].ambient, abs=0.01)
    assert desk.warnings[0].startswith("the ambient thermocouple") and len(desk.warnings) == 1
    assert kind != "stuck" or "stuck" in desk.warnings[0]
