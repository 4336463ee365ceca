"""What `characterise` decides before it begins. The manual's page runs the whole of it."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness import FAST
from labrig.characterising.conditions import climate, heating_currents
from labrig.characterising.folder import Folder
from labrig.characterising.recipes import Recipes, pulse_profile
from labrig.characterising.verdict import Comparison, Verdict
from labrig.settings.cell import BUILT_IN, load_cell
from mock_instruments.cells import DESIGNS
from mock_instruments.physics import Cell
from tests.support import cell_file, with_limit

CELLS = sorted(file.stem for file in BUILT_IN.glob("*.toml"))


@pytest.mark.parametrize("name", CELLS)
def test_the_plan_fits_a_weekend_and_the_cell(cli, name):
    runs, ratings = (
        cli("characterise", "--cell", name, "--plan", "--json").json,
        load_cell(name).ratings,
    )
    assert len(runs) == 4 and sum(run["duration_s"] for run in runs) < 60 * 3600
    assert max(run["peak_current_A"] for run in runs) <= ratings.current_max
    assert max(run["temperatures_degC"][-1] for run in runs) <= ratings.temperature_max - 8
    assert not list(Path().glob("[!.]*"))


@pytest.mark.parametrize("name", CELLS)
def test_the_heating_current_warms_any_cell_enough_and_not_too_much(name):
    design = DESIGNS[name]
    probed, slow = Cell(design, 0.9, 25.0), design.capacity_Ah / 3
    probed.carry(-slow, 1200.0)
    loaded = probed.voltage(-slow)
    probed.carry(0.0, 1500.0)
    currents = heating_currents(load_cell(name), (probed.voltage(0.0) - loaded) / slow)
    discharge = [(-currents.steady, 1.0)] * round(
        0.42 * 3600 * design.capacity_Ah / currents.steady
    )
    pulses = pulse_profile(currents)
    true, rises = Cell(design, 0.97, 15.0), []
    for second in [*[[step] for step in discharge], *[pulses.steps(t, 1, 3) for t in range(900)]]:
        for current, seconds in second:
            true.carry(current, seconds)
        true.conduct(15.0, design.h, 0.0)
        rises.append(true.surface - 15)
    assert 5 < max(rises) < 20


def test_the_pulses_leave_the_charge_as_it_is_and_keep_to_the_charge_limit():
    profile = pulse_profile(heating_currents(load_cell("lg-m50"), 0.04))
    assert (profile.duration, profile.charge()[-1]) == pytest.approx((20, 0), abs=1e-9)
    assert 3 < profile.current.max() <= 3.4


def test_the_kept_protocols_run_as_they_are(cli):
    cell = load_cell("lg-m50")
    folder, recipes = Folder(Path("out")), Recipes(cell.ratings, climate([cell]), 0.2)
    folder.begin(cell, recipes)
    assert folder.recipes(folder.data_sheet()) == recipes
    heating = recipes.heating(heating_currents(cell, None))
    folder.keep(heating)
    planned = cli("plan", "out/inputs/heating.toml", "--cell=lg-m50", "--soc=0.97", "--json").json
    assert planned["soc_min"] == pytest.approx(
        min(i.soc_low for i in heating.plan(cell, 0.97, True))
    )


def test_cells_in_one_chamber_share_the_narrower_limits(cli):
    runs = cli(
        "characterise", "--channel=a=lg-m50", "--channel=b=a123-26650", "--plan", "--json"
    ).json
    assert [run["temperatures_degC"] for run in runs if run["name"].startswith("Imp")] == [
        [5, 47]
    ] * 2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--set=chamber=none"], "needs a chamber"),
        (["--set=thermocouples=core"], "thermocouple on the cell's surface"),
        (["--set=logger=none"], "thermocouple on the cell's surface"),
        (["--temperatures", "20", "30"], "too narrow"),
        (["--temperatures", "0", "58"], "allow a sweep from -17 to 52"),
        (["--temperatures", "-15", "5"], "room to charge"),
        (["--use-surface"], "default estimator"),
    ],
)
def test_what_cannot_work_is_refused_before_any_run(cli, options, cause):
    assert cause in cli("characterise", "--cell=lg-m50", *FAST, "--out=o", *options, code=2).err
    assert not list(Path().rglob("*.h5"))


def test_the_cell_must_be_free_to_go_from_full_to_empty(cli):
    assert "soc_min" in cli("characterise", with_limit("soc_min = 0.1"), "--plan", code=2).err
    no_end = cell_file(("charge_voltage_V = 3.6", ""))
    assert "charge_voltage_V" in cli("characterise", no_end, "--plan", code=2).err


def test_a_folder_with_runs_is_left_alone(cli):
    Path("o").mkdir()
    Path("o/01-capacity.h5").write_text("mine")
    assert "--resume" in cli("characterise", "--cell=lg-m50", *FAST, "--out=o", code=2).err
    assert [file.name for file in Path("o").iterdir()] == ["01-capacity.h5"]


@pytest.mark.parametrize(
    ("error", "inside", "band", "said"),
    [
        (0.2, 0.95, 0.7, "Expect the hottest point within ±0.7 K"),
        (0.6, 0.95, 0.7, "0.60 K off its thermocouple"),
        (0.2, 0.80, 0.7, "only 80% of the surface readings"),
        (0.2, 0.95, 1.6, "the band is wide"),
    ],
)
def test_the_verdict_owns_up(error, inside, band, said):
    ones = np.ones(3)
    surface = Comparison("surface", ones, ones, ones, error * ones, inside)
    assert said in Verdict(ones, ones, band * ones, 2.0, [surface], []).headline
