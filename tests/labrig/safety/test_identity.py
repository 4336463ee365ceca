"""The connected cell against its file, with the simulator's cells as the ones connected."""

import itertools

import pytest

from drivers import ImpedanceSample
from labrig.safety.identity import impedance_mismatch, soc_from_voltage, voltage_mismatch
from labrig.settings.cell import load_cell
from mock_instruments.cells import DESIGNS, as_switched
from mock_instruments.faults import Switches
from mock_instruments.physics import Cell
from tests.labrig.safety.desk import Desk, cell_with

FLAT = ["a123-26650", "lfp-32113"]
SLOPING = ["nmc-18650", "lg-m50", "nmc-pouch"]


def rests_at(name, soc):
    return Cell(DESIGNS[name], soc, 23.0).voltage(0.0)


def point(name, temperature=23.0, **switches):
    design = as_switched(DESIGNS[name], Switches(**switches), sibling=0)
    z = Cell(design, 0.5, temperature).impedance(215.0)
    return ImpedanceSample(0.0, 215.0, z.real, z.imag)


@pytest.mark.parametrize("name", FLAT + SLOPING)
def test_the_right_cell_passes_though_its_state_of_charge_is_a_little_off(name):
    cell = load_cell(name)
    for percent, error in itertools.product(range(1, 101, 3), (-0.1, 0, 0.1)):
        volts = rests_at(name, percent / 100)
        assert not voltage_mismatch(cell, volts, min(max(percent / 100 + error, 0), 1))
        assert not voltage_mismatch(cell, volts, None)


@pytest.mark.parametrize(("flat", "sloping"), list(itertools.product(FLAT, SLOPING)))
def test_another_chemistry_is_refused(flat, sloping):
    for soc in (0.5, 0.7, 0.9):
        assert "rests between" in voltage_mismatch(load_cell(sloping), rests_at(flat, soc), soc)
        assert voltage_mismatch(load_cell(flat), rests_at(sloping, soc), soc)
    assert voltage_mismatch(load_cell(flat), rests_at(sloping, 0.6), None)


@pytest.mark.parametrize("name", SLOPING)
def test_a_wrong_state_of_charge_is_refused(name):
    assert "--soc" in voltage_mismatch(load_cell(name), rests_at(name, 0.95), 0.2)
    assert "--soc" in voltage_mismatch(load_cell(name), rests_at(name, 0.15), 0.9)


@pytest.mark.parametrize("volts", [-3.3, 0.0, 1.5, 4.5, float("nan")])
def test_a_reversed_missing_or_ruined_cell_is_refused(volts):
    assert "check the cell and its leads" in voltage_mismatch(load_cell("lg-m50"), volts, None)


def test_a_sodium_cell_and_a_short_table_are_not_held_to_curves_that_they_do_not_have():
    sodium = cell_with("lg-m50", voltage_min_V=1.5).updated("electrical", {"ocv_V": 3.05})
    for soc, volts in ((0.1, 2.3), (0.3, 2.7), (0.5, 3.1), (0.9, 3.85)):
        assert not voltage_mismatch(sodium, volts, soc)
    short = load_cell("lg-m50").updated("electrical", {"ocv_V": [[0.45, 3.7], [0.55, 3.8]]})
    for soc in (0.05, 0.3, 0.8, 0.95):
        assert not voltage_mismatch(short, rests_at("lg-m50", soc), soc)


def test_a_resumed_cell_may_have_relaxed_but_not_changed():
    cell = load_cell("lg-m50")
    assert "was left at 3.70 V" in voltage_mismatch(cell, 3.3, None, left_at=3.7)
    assert not voltage_mismatch(cell, 3.75, 0.5, left_at=3.3)
    assert not voltage_mismatch(load_cell("nmc-18650"), 3.2, 0.0, left_at=2.7)


def test_the_state_of_charge_comes_from_the_voltage_only_where_the_curve_allows():
    assert soc_from_voltage(load_cell("nmc-18650"), rests_at("nmc-18650", 0.8)) == pytest.approx(
        0.8, abs=0.03
    )
    assert soc_from_voltage(load_cell("a123-26650"), 3.3) is None


@pytest.mark.parametrize("name", FLAT + SLOPING)
def test_the_impedance_of_the_right_cell_passes_cold_warm_aged_and_on_other_leads(name):
    for temperature, switches in itertools.product(
        (-20, 0, 23, 40), ({}, {"ageing": 1.5}, {"leads": "moved"})
    ):
        measured = point(name, temperature, **switches)
        assert not impedance_mismatch(load_cell(name), measured, temperature)


def test_a_cell_that_is_still_hot_inside_or_still_cold_from_the_room_passes():
    cell = load_cell("a123-26650")
    assert not impedance_mismatch(cell, point("a123-26650", 45), 8.0)
    assert not impedance_mismatch(cell, point("a123-26650", 20), 45.0)


def test_an_impedance_that_this_cell_cannot_have_is_refused():
    cell = load_cell("a123-26650")
    assert "by its calibration" in impedance_mismatch(cell, point("a123-26650", ageing=8), 23.0)
    assert "by its calibration" in impedance_mismatch(
        cell, ImpedanceSample(0, 215, 0.01, 0.001), 23
    )
    for ohms in (-0.01, 1e-5, 5.0):
        measured = ImpedanceSample(0, 215, ohms, 0)
        assert "one of 5 Ah has" in impedance_mismatch(load_cell("lg-m50"), measured, 23.0)


@pytest.mark.parametrize("trusted", [False, True])
def test_a_flat_cell_that_rests_like_an_empty_sloping_one_is_caught_while_it_is_charged(trusted):
    desk = Desk(load_cell("nmc-18650"), design="a123-26650", thermocouples="surface")
    desk.guard.trust_cell = trusted
    desk.run(1100, 3.0)
    assert ("would be above" in desk.guard.cause) != trusted
    assert desk.truths[-1].soc < 0.95


def test_a_nearly_full_flat_cell_is_caught_as_its_voltage_climbs():
    desk = Desk(load_cell("nmc-18650"), design="a123-26650", thermocouples="surface")
    desk.world.cell.soc = 0.9
    assert "would be under" in desk.run(5).run(600, 2.0).guard.cause
    assert desk.world.cell.voltage(2.0) < 3.9


@pytest.mark.parametrize(
    ("name", "amperes", "air"),
    [("nmc-18650", 2.5, -10), ("lg-m50", 3.4, 1), ("nmc-pouch", 40, 25), ("a123-26650", 5, 0)],
)
def test_the_right_cell_is_charged_from_empty_with_no_trip_and_no_doubt(name, amperes, air):
    desk = Desk(cell_with(name), design=name, air=air, ageing=1.5, estimate=False)
    desk.world.cell.soc = 0.02
    desk.run(5).run(round(0.45 * desk.cell.ratings.coulombs / amperes), amperes)
    assert not desk.guard.cause and not desk.guard.doubts() and desk.truths[-1].soc > 0.4


def test_charge_that_goes_in_and_out_again_does_not_add_up():
    desk = Desk(load_cell("nmc-18650"), design="nmc-18650", thermocouples="surface", air=0)
    assert not desk.run(2000, lambda time: 8 if time // 20 % 2 else -8).guard.cause


@pytest.mark.parametrize(
    ("seconds", "before"),
    [(10, -2.0), (1500, -2.0), (600, lambda time: 3 if time // 5 % 2 else -4)],
    ids=["short discharge", "long discharge", "drive cycle"],
)
def test_a_nearly_full_flat_cell_is_caught_whatever_came_before_the_charge(seconds, before):
    desk = Desk(load_cell("nmc-18650"), design="a123-26650", thermocouples="surface")
    desk.world.cell.soc = 0.9
    assert "this file would be" in desk.run(5).run(seconds, before).run(2500, 2.0).guard.cause
    assert desk.world.cell.voltage(2.0) < 3.9


@pytest.mark.parametrize("soc", [0.2, 0.9])
def test_a_flat_cell_is_caught_by_a_drive_cycle_that_charges_it(soc):
    desk = Desk(load_cell("nmc-18650"), design="a123-26650", thermocouples="surface")
    desk.world.cell.soc = soc
    desk.run(5).run(4000, lambda time: 3.0 if time % 20 > 2 else -2.0)
    assert "this file would be" in desk.guard.cause and desk.world.cell.voltage(3.0) < 3.9


@pytest.mark.parametrize("name", ["nmc-18650", "lg-m50", "a123-26650"])
def test_the_right_cell_is_emptied_warm_and_charged_cold_with_no_trip(name):
    cell = cell_with(name, ("thermal", "impedance"), charge_temperature_min_degC=-20)
    desk, one_c = Desk(cell, design=name, air=30, ageing=1.5), cell.ratings.capacity_Ah
    desk.run(5).run(2000, lambda time: -1.4 * one_c if time // 5 % 2 else 0.0)
    desk.set_temperature(-10).run(2000).run(900, lambda time: one_c / (3 if time % 60 < 50 else 30))
    assert not desk.guard.cause and desk.truths[-1].charge_Ah > 0.05 * one_c
