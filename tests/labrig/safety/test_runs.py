"""Whole runs through the drivers: that the runner asks the rules, and acts on what they say."""

from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from benchmarks.harness import cycling, group
from drivers import ElectricalSample
from drivers.biologic.potentiostat import BioLogic
from labrig.errors import InputError
from labrig.recording import campaigns
from labrig.running import abilities
from labrig.settings.cell import write_cell
from mock_instruments.thermocouples import FLAWS, Flaws
from tests.labrig.running.lab import OUT, discharge, lab, settle_at
from tests.labrig.safety.desk import cell_with, data_sheet


def saved(cell):
    write_cell(cell, Path("cell.toml"))
    return "cell.toml"


def hottest_under_current(rig, name=""):
    return rig.truth("hottest", name)[rig.truth("current", name) != 0].max()


def cause(rig):
    return rig.results[-1].outcome.message


@pytest.mark.parametrize("cell", [cell_with(), data_sheet()], ids=["calibrated", "data sheet"])
def test_a_surface_thermocouple_does_not_switch_core_protection_off(cell):
    faults = ["internal-heating=8@100"]
    with lab("thermocouples=surface", faults=faults, cell=saved(cell), soc=0.9) as rig:
        assert rig.run(discharge(2000, 2.3)) == ["tripped"] and rig.is_safe()
    assert "core" in cause(rig)
    assert hottest_under_current(rig) < 55 and rig.truth("hottest").max() < 58


def test_a_long_step_gets_its_points_and_a_rest_too():
    with lab("thermocouples=surface") as rig:
        assert rig.run([discharge(200, 1), "rest, duration_s = 100"]) == ["completed"]
    assert np.diff(group(OUT / "01-p1.h5", "impedance")["time"]).max() < 80


def test_a_cell_is_still_watched_by_impedance_while_its_current_is_held():
    faults, cell = ["logger-dropped@20+100"], saved(cell_with(temperature_max_degC=32))
    with lab("thermocouples=none", faults=[*faults, "internal-heating=15@30"], cell=cell) as rig:
        assert rig.run(discharge(200, 1)) == ["tripped"]
    assert rig.truth("hottest").max() < 35


def test_impedance_alone_trips_a_cell_that_has_no_thermal_model():
    cell = saved(cell_with(without=("thermal",), temperature_max_degC=30))
    with lab("thermocouples=none", faults=["internal-heating=8@0"], cell=cell) as rig:
        assert rig.run("rest, duration_s = 600, eis_every_s = 10") == ["tripped"]
    assert "by impedance" in cause(rig) and 27 < rig.truth("core").max() < 33


def test_a_broken_tc08_thermocouple_is_not_believed_at_the_room_s_temperature():
    switches = ("logger=tc08", "thermocouples=surface", "temperature_degC=40")
    with lab(*switches, faults=["open-thermocouple@100"], cell=saved(data_sheet())) as rig:
        assert rig.run([settle_at(40), cycling(3000)]) == ["tripped"] and rig.is_safe()
    assert "the surface thermocouple fell" in cause(rig) and not rig.truth("current")[105:].any()


def test_with_no_thermocouple_a_cold_cell_is_not_charged():
    cell = saved(cell_with(charge_temperature_min_degC=15))
    with lab("thermocouples=none", "temperature_degC=5", "chamber=none", cell=cell) as rig:
        steps = [discharge(10), "charge, c_rate = 1, duration_s = 60"]
        assert rig.run(steps) == ["tripped"]
    assert rig.coulombs_out() == pytest.approx(100, abs=1) and not rig.truth("charge_Ah").any()
    assert "the estimated" in cause(rig) and "charging limit" in cause(rig)


def test_a_timed_charge_that_passes_the_window_trips_at_two_percent():
    with lab(cell=saved(data_sheet(soc_max=0.55))) as rig:
        with mock.patch.object(abilities, "check_plans"):  # It would refuse this step.
            assert rig.run("charge, c_rate = 2, duration_s = 300") == ["tripped"]
    assert "state of charge" in cause(rig)
    assert rig.truth("soc").max() == pytest.approx(0.57, abs=0.002)


@pytest.mark.parametrize("fault", ["wild-sample=surface@50", "open-door@50+20"])
def test_a_disturbance_holds_the_current_and_the_whole_charge_is_still_played(fault):
    with lab("temperature_degC=5", faults=[fault], cell=saved(data_sheet())) as rig:
        assert rig.run([settle_at(5), discharge(60, 5)]) == ["completed"]
    assert rig.coulombs_out() == pytest.approx(300, abs=1)
    assert "waiting" in " ".join(group(OUT / "01-p1.h5", "events")["message"])


def test_pulses_that_the_instrument_cuts_one_after_another_are_no_trip():
    cell = saved(cell_with(voltage_max_V=3.6))
    with lab("temperature_degC=0", cell=cell) as rig:
        assert rig.run(f'{cycling(96)}, on_limit = "hold"') == ["completed"]
    assert rig.truth("voltage").max() < 3.62


def test_an_overshoot_on_either_side_of_a_cut_is_no_trip():
    """Another maker's driver may begin a chain with a row from the pulse that was just cut."""
    poll, cuts, just_cut = BioLogic.poll, [], False

    def overshooting(driver):
        nonlocal just_cut
        progress = poll(driver)
        rows = list(progress.samples)
        if just_cut and rows:
            rows[0], just_cut = ElectricalSample(rows[0].time, 5.0, 3.7), False
        if progress.at_limit and rows and not progress.running:
            rows[-1], just_cut = ElectricalSample(rows[-1].time, 5.0, 3.7), True
            cuts.append(rows[-1])
            rig.clock.skip(1.0)
        return replace(progress, samples=rows)

    cell = saved(cell_with(voltage_max_V=3.6))
    with (
        mock.patch.object(BioLogic, "poll", overshooting),
        lab("temperature_degC=0", cell=cell) as rig,
    ):
        assert rig.run(f'{cycling(48)}, on_limit = "hold"') == ["completed"]
    assert cuts


@pytest.mark.parametrize(
    ("fault", "words"), [("turned-dial=-15@45", "changed"), ("logger-dropped@45+inf", "stale")]
)
def test_a_trip_stops_the_current_and_sets_the_chamber(fault, words):
    with lab("timeout_s=0.1", faults=[fault], cell=saved(data_sheet())) as rig:
        rig.at(900, lambda: campaigns.request(OUT, "stop"))  # A hold that never trips never ends.
        assert rig.run(settle_at(25), discharge(600, 2)) == ["completed", "tripped"]
    assert words in cause(rig) and not rig.truth("current")[60:].any()
    assert rig.is_safe() and rig.world.air.running


def test_the_safe_state_can_be_a_chamber_that_is_off():
    with lab(cell=saved(data_sheet())) as rig:
        rig.settings["safety"] = {"safe_state": "off"}
        assert rig.run(settle_at(25)) == ["completed"]
    assert not rig.world.air.running


def test_a_cell_that_is_too_hot_stops_the_others():
    cell = saved(data_sheet(temperature_max_degC=30))
    with lab(names="ab", faults=["internal-heating=15@5:b"], cell=cell) as rig:
        assert rig.run(discharge(300, 1)) == {"a": ["tripped"], "b": ["tripped"]}
    assert hottest_under_current(rig, "b") < 30 and rig.coulombs_out("a") < 80


@pytest.mark.parametrize(
    ("file", "switch", "words"),
    [("nmc-18650", "cell=a123-26650", "rests at 3.3"), ("a123-26650", "ageing=8", "impedance")],
)
def test_a_cell_that_is_not_the_file_s_gets_no_current(file, switch, words):
    with lab(switch, cell=file, soc=0.8) as rig, pytest.raises(InputError, match=words):
        rig.run("charge, c_rate = 1, duration_s = 60")
    assert not rig.truth("charge_Ah").any()


@pytest.mark.parametrize("air", [20, 46])
def test_a_thermocouple_that_was_broken_before_the_start_never_zeroes_the_calibration(air):
    switches = ("logger=tc08", "thermocouples=surface", f"temperature_degC={air}")
    with lab(*switches, faults=["open-thermocouple@0"]) as rig:
        rig.clock.skip(60.0)
        step = f"equilibrate, temperature_degC = {air}, hold_s = 120, drift_K_min = 0.03"
        assert rig.run(step) == ["completed"]
    (zeroed_at,) = group(OUT / "01-p1.h5", "zero")["temperature"]
    assert zeroed_at == pytest.approx(rig.truth("mean")[-5], abs=0.6)


def test_nor_does_it_enter_a_sweep():
    switches = ("logger=tc08", "thermocouples=surface", "temperature_degC=20")
    with lab(*switches, faults=["open-thermocouple@0"], cell=saved(data_sheet())) as rig:
        rig.clock.skip(60.0)
        settling = "drift_K_min = 0.02"
        rig.run(f"calibration_sweep, temperatures_degC = [20, 25, 30], repeats = 1, {settling}")
    sweep = group(OUT / "01-p1.h5", "sweep")
    assert list(sweep["settled"]) == [0, 0, 1]
    assert sweep["temperature"][2] == pytest.approx(rig.truth("mean").max(), abs=1)


def test_a_sound_thermocouple_that_differs_from_the_air_s_sensors_enters_a_sweep(monkeypatch):
    monkeypatch.setitem(FLAWS, "surface", Flaws(15.0, 3.0))
    with lab("thermocouples=surface", cell=saved(data_sheet())) as rig:
        rig.run("calibration_sweep, temperatures_degC = [15, 25], repeats = 1")
    assert list(group(OUT / "01-p1.h5", "sweep")["settled"]) == [1, 1]


def test_a_cold_cell_is_not_refused_for_what_its_broken_thermocouple_reads():
    switches = ("logger=tc08", "thermocouples=surface", "temperature_degC=-20")
    with lab(*switches, faults=["open-thermocouple@0"], soc=0.9) as rig:
        rig.clock.skip(60.0)
        assert rig.run("rest, duration_s = 30") == ["completed"]


@pytest.mark.parametrize(("air", "soc", "ageing"), [(-20, 0.9, 1), (-20, 0.5, 1), (-10, 1, 1.5)])
def test_a_cold_cell_at_rest_does_not_trip_while_its_estimate_finds_its_place(air, soc, ageing):
    with lab(f"temperature_degC={air}", f"ageing={ageing}", soc=soc) as rig:
        steps = [f"equilibrate, temperature_degC = {air}", "rest, duration_s = 60"]
        assert rig.run(steps) == ["completed"]
    assert np.ptp(rig.truth("core")) < 1
