"""Every limit: the current stops, the chamber is made safe, and nothing further starts."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks import scenarios
from benchmarks.harness import A123, FAST, cycling, group, status_of, truth, write_protocol
from tests.support import cell_file, events, with_limit

HOLD = "equilibrate, temperature_degC = 23, hold_s = 30, drift_K_min = 5"


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (("voltage_max_V = 4.0", "voltage_max_V = 3.62"), [], "limit of 3.62 V"),
        (None, ["--fault=chamber-fault@60"], "the chamber reports a fault"),
        (None, ["--fault=internal-heating=40@60"], "rises by"),
        (None, ["--fault=logger-dropped@60+inf"], "stale"),
        (("max_degC = 55", "max_degC = 30"), ["--fault=internal-heating=9@60"], "over the limit"),
    ],
)
def test_a_trip(run, tmp_path, change, options, cause):
    cell = cell_file(*filter(None, [change]))
    file = run(
        HOLD, cycling(900), "charge, c_rate = 1, duration_s = 9", options=[cell, *options], code=4
    )
    log = group(file, "events")
    assert status_of(file) == "tripped" and cause in log["message"][-1]
    assert log["message"][-2] == "the chamber is set to 20 °C"
    assert list(group(file, "steps")["type"]) == ["equilibrate", "drive_cycle"]
    rows = truth(tmp_path)
    assert rows[:, 1].any() and group(file, "electrical")["current"][-1] == 0
    assert not rows[rows[:, 0] > log["time"][-2] + 0.1, 1].any()
    assert cause in file.with_suffix(".log").read_text("utf-8")
    assert cause in file.with_suffix(".html").read_text("utf-8")


def test_internal_heating_trips_on_impedance_alone(tmp_path):
    for result in scenarios.internal_heating(tmp_path).values():
        assert result["ending"].startswith("tripped") and result["true_core_over_the_limit_K"] < 5


def test_the_softer_threshold_pauses_until_the_cell_has_cooled(run, tmp_path):
    file = run(cycling(480), options=[with_limit("temperature_pause_degC = 27")])
    rows = truth(tmp_path)
    assert "cooling" in events(file) and rows[:, 3].max() < 28
    assert np.count_nonzero(rows[:, 1]) == pytest.approx(400, abs=4)


def test_with_no_usable_temperature_no_current_flows(run, tmp_path):
    options = [cell_file(bare=True), "--set=thermocouples=surface", "--fault=open-thermocouple@30"]
    file = run(cycling(900), options=options, code=4)
    assert "no usable cell temperature" in events(file)
    assert truth(tmp_path)[:30, 1].any() and not truth(tmp_path)[33:, 1].any()
    assert np.isnan(group(file, "temperature")["surface"][35:]).all()


def test_a_stuck_thermocouple_is_noticed(run):
    file = run(cycling(240), options=["--fault=stuck-thermocouple=core@20"])
    assert "the core thermocouple is stuck" in events(file)


@pytest.mark.parametrize(
    ("step", "options", "cause"),
    [
        ("discharge, current_A = 36, duration_s = 5", [], "current_max_A"),
        ("discharge, c_rate = 1, duration_s = 3000", [], "state of charge"),
        ("charge, c_rate = 1, until_voltage_V = 4.2", [], "outside the cell's"),
        ("equilibrate, temperature_degC = 60", [], "temperature limits"),
        (HOLD, ["--set=chamber=none"], "no chamber"),
        (
            "charge, current_A = 33, duration_s = 5",
            ["--set=potentiostat=vmp-300"],
            "potentiostat's",
        ),
    ],
)
def test_a_campaign_is_checked_whole_before_any_current_flows(cli, tmp_path, step, options, cause):
    good = write_protocol(tmp_path / "a.toml", "charge, c_rate = 1, duration_s = 5")
    bad = write_protocol(tmp_path / "b.toml", step)
    assert cause in cli("run", good, bad, A123, *FAST, "--out=runs", *options, code=2).err
    assert not list(Path().glob("runs/*"))


def test_a_blind_rig_may_not_pass_current(run):
    options = [cell_file(bare=True), "--set=thermocouples=none"]
    assert not run(cycling(48), options=options, code=2).exists()
