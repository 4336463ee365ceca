"""`joint` where the cell is not as its file says, judged by the simulator's truth."""

import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.harness import rms
from estimators.estimate import BAND
from estimators.heat import HeatModel
from labrig.settings.cell import load_cell
from mock_instruments.cells import DESIGNS
from tests.estimators.rig import M50, follow, model, switched

DATA_SHEET = replace(model(), heat=HeatModel(18000.0, 3.63))


def exact(time, temperature):
    return temperature


def at_rest(time):
    return 0.0


def never(time):
    return False


def test_a_discharge_is_followed_and_the_band_is_narrower_at_rest():
    run = follow(lambda time: -7.2 * (time < 1800), seconds=4500)
    assert rms(run.error) < 0.25 and run.inside.all()
    assert run.estimate.core_std[-1] < min(0.25, run.estimate.core_std[1790])
    assert not run.estimate.disagreeing.any()


@pytest.mark.parametrize("method", ["joint", "open-loop"])
@pytest.mark.parametrize(
    "wrong",
    [{"cell": DATA_SHEET}, {"soc": 0.3}, {"soc": math.nan}],
    ids=["one voltage", "wrong charge", "unknown charge"],
)
def test_without_the_right_voltage_the_cell_still_warms_under_load(wrong, method):
    run = follow(method=method, **wrong)
    assert run.estimate.core[30:].min() > 24.7
    assert rms(run.error) < (0.5 if method == "joint" else 2.0) and run.inside.mean() > 0.9


def test_one_voltage_and_no_rest_at_all_gives_a_band_that_holds_the_truth():
    run = follow(cell=DATA_SHEET, method="open-loop", points=never)
    known = follow(method="open-loop", points=never)
    assert run.inside.mean() > 0.9 and run.estimate.core[-1] > 35
    assert run.estimate.core_std[-1] > 1.3 * known.estimate.core_std[-1]


def test_a_doubtful_conductivity_widens_the_band_only_while_there_is_a_gradient():
    guessed = replace(model().field, conductivity=0.33)
    cell = replace(model(), field=guessed, covariance={("conductivity", "conductivity"): 0.5**2})
    run = follow(cell=cell)
    assert abs(run.error[-1]) > 1 and run.inside.all()
    assert run.estimate.core_std[-1] > 2 * run.estimate.core_std[24]


@pytest.mark.parametrize("change", [{"ageing": 1.5}, {"leads": "moved"}])
def test_one_equilibrium_mends_an_aged_cell_or_moved_leads(change):
    run = follow(design=switched(**change), cell=model(), equilibrium=10)
    assert rms(run.error[12:]) < 0.6 and run.inside[12:].mean() > 0.9
    assert ("recalibrate" in run.warnings[0]) == ("ageing" in change)


def test_an_equilibrium_of_an_unchanged_cell_gives_no_warning():
    assert follow(equilibrium=10, seconds=30).warnings == [""]


@pytest.mark.parametrize("ageing", [1.5, 0.7])
@pytest.mark.parametrize("current", [at_rest, lambda time: -7.2], ids=["rest", "load"])
def test_a_shifted_calibration_that_nobody_zeroed_is_announced_and_inside_the_band(ageing, current):
    run = follow(current, design=switched(ageing=ageing), cell=model())
    assert run.estimate.disagreeing[-1] and run.inside[600:].mean() > 0.9
    assert (run.estimate.ceiling > run.core - 0.5)[600:].all()


@pytest.mark.parametrize("use_surface", [False, True])
@pytest.mark.parametrize("watts", [1, 8])
def test_internal_heating_is_seen_with_a_surface_thermocouple_too(watts, use_surface):
    run = follow(
        lambda time: -5.0,
        hidden=lambda time: watts * (time > 300),
        seconds=300 + 2400 // watts,
        surface=exact,
        use_surface=use_surface,
    )
    assert (run.core - run.estimate.ceiling).max() < 3.0
    assert run.estimate.ceiling[-1] > run.core[-1] - 0.5 and run.estimate.disagreeing.any()


def test_with_no_points_a_warm_thermocouple_widens_the_band_over_the_true_core():
    options = {
        "hidden": lambda time: 8.0 * (time > 900),
        "points": lambda t: t < 800 and t % 24 == 0,
    }
    run, blind = (follow(seconds=1200, surface=surface, **options) for surface in (exact, None))
    assert not run.estimate.contradiction[:900].any() and run.estimate.contradiction[-1] > 10
    assert run.estimate.ceiling[-1] > run.core[-1] > blind.estimate.ceiling[-1] + 15
    assert np.array_equal(run.estimate.core, blind.estimate.core)


def test_a_thermocouple_that_came_loose_widens_the_band_but_not_its_ceiling():
    run = follow(surface=lambda time, true: true if time < 1200 else 25.0)
    estimate = run.estimate
    assert estimate.contradiction[-1] > 8 and BAND * estimate.core_std[-1] > 8
    assert estimate.ceiling[-1] < run.core[-1] + 2


def test_a_loose_thermocouple_that_is_used_does_not_hide_the_core():
    def slipping(time, true):
        return 25 + (true - 25) * math.exp(-max(time - 600, 0) / 300)

    run = follow(surface=slipping, use_surface=True)
    assert (run.core - run.estimate.ceiling).max() < 2.0


@pytest.mark.parametrize("factor", [3, 8])
def test_a_fan_that_chills_the_skin_does_not_pull_the_core_down(factor):
    found = follow(fan=lambda time: factor if time > 1200 else 1, surface=exact, use_surface=True)
    assert found.error[100:].min() > -1.5 and found.inside.mean() > 0.95


@pytest.mark.parametrize("use_surface", [False, True])
def test_a_gap_under_load_makes_the_charge_count_doubtful(use_surface):
    found = follow(logged=lambda t: not 300 < t < 1000, surface=exact, use_surface=use_surface)
    assert found.inside[1000:].mean() > 0.9 and rms(found.error[1300:]) < 1


def test_heat_that_was_not_logged_is_not_counted_twice_once_it_is():
    found = follow(logged=lambda time: not 10 < time < 300)
    assert found.inside[300:].mean() > 0.9 and rms(found.error[600:]) < 1


@pytest.mark.parametrize("use_surface", [False, True])
@pytest.mark.parametrize(("design", "watts"), [(M50, 3), (switched(mounting="cold-plate"), 0)])
def test_smoothing_holds_with_ends_and_with_hidden_heat(design, watts, use_surface):
    case = {"design": design, "hidden": lambda time: watts * (time > 600), "seconds": 1200}
    forward = follow(**case, surface=exact, use_surface=use_surface)
    smoothed = follow(**case, surface=exact, use_surface=use_surface, smooth=True)
    assert rms(smoothed.error) < rms(forward.error) + 0.05 and smoothed.inside.mean() > 0.9


def test_a_fits_thermocouple_that_air_and_impedance_both_contradict_widens_the_band():
    sensors = replace(model().thermocouples, ambient_offset=1.5)
    cell = replace(model(), thermocouples=sensors, impedance=replace(model().impedance, bias=-1.5))
    found = follow(cell=cell, seconds=600)
    assert found.error[100:].min() > 1 and found.inside.all()


def test_one_wild_reading_contradicts_nothing():
    run = follow(surface=lambda time, true: true + 60 * (time == 300), seconds=400)
    assert not run.estimate.contradiction.any()


def test_the_surface_alone_will_do_without_a_calibration():
    cell = replace(model(), impedance=None)
    run = follow(cell=cell, surface=exact, use_surface=True, initial_h=70)
    assert rms(run.error[600:]) < 0.4 and run.estimate.settled[30:].all()


def test_points_that_are_noisier_than_the_calibrations_are_learnt_to_be_so():
    run = follow(noise=10, seconds=2100)
    assert rms(run.error[900:]) < 1.0 and run.inside[900:].mean() > 0.85


@pytest.mark.parametrize(
    ("design", "amperes"), [(switched(mounting="cold-plate"), 7.2), (DESIGNS["nmc-pouch"], 60)]
)
def test_the_hottest_point_is_found_away_from_the_cooled_end(design, amperes):
    run = follow(lambda time: -amperes, design=design, seconds=900)
    estimate = run.estimate
    assert rms(estimate.hottest - run.hottest) < 0.25 and run.hottest[-1] > run.core[-1] + 0.1
    assert (estimate.along[-1] > 0.5) == (design.h_bottom > design.h_top)
    assert len(run.sections) == 15
    assert max(point[2] for point in run.sections[-1]) == pytest.approx(run.hottest[840], abs=0.4)


def test_the_band_admits_that_impedance_cannot_tell_which_face_changed():
    fitted = replace(M50, h_bottom=30.0, h_top=30.0)
    run = follow(design=replace(fitted, h=12.0, h_bottom=300.0), cell=model(fitted))
    estimate = run.estimate
    assert abs(estimate.surface - run.surface)[-1] > 0.7
    assert (abs(estimate.surface - run.surface) <= BAND * estimate.surface_std).all()
    assert (abs(estimate.hottest - run.hottest) <= BAND * estimate.hottest_std).mean() > 0.85


@pytest.mark.parametrize(("watts", "air"), [(0.5, 25.0), (1.0, 10.0), (1.0, 40.0), (3.0, 40.0)])
@pytest.mark.parametrize(
    "current", [lambda time: 12.0 * (-1) ** (time % 24 // 5), lambda time: -2.3]
)
def test_slow_internal_heating_is_not_put_down_to_a_doubtful_calibration(watts, air, current):
    """The built-in A123 is calibrated up to 23 °C, and at half charge only."""
    run = follow(
        current,
        design=DESIGNS["a123-26650"],
        cell=load_cell("a123-26650").model,
        hidden=lambda time: watts * (time > 300),
        seconds=2400,
        air=air,
    )
    assert (run.core - run.estimate.ceiling).max() < 2.0
