"""Steps that meet a voltage, a state of charge or a data sheet's limit, judged by the truth."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness import group, truth, write_protocol
from tests.support import cell_file, events

M50 = "--cell=lg-m50"
NARROW = (("voltage_min_V = 2.0", "voltage_min_V = 3.1"), ("max_V = 4.0", "max_V = 3.6"))


def pulses(*currents, seconds=5):
    rows = [f"{seconds * n},{current}" for n, current in enumerate(currents)]
    Path("mine.csv").write_text("\n".join(["Test Time / s,Current / A", *rows]))
    return 'drive_cycle, profile = "mine.csv"'


def test_a_power_is_held_as_the_voltage_falls(run, tmp_path):
    run("discharge, power_W = 15, duration_s = 240", options=[M50, "--soc=0.2"])
    _, current, voltage = truth(tmp_path)[:, :3].T
    on = np.flatnonzero(current)[3:]
    assert np.ptp(voltage[on]) > 0.15
    assert current[on] * voltage[on] == pytest.approx(-15, rel=0.01)


def test_a_nearly_full_cell_begins_in_cv(run, tmp_path):
    run("charge, current_A = 3.4, taper_c_rate = 0.05", options=[M50, "--soc=0.985"])
    _, current, voltage = truth(tmp_path)[:, :3].T
    assert voltage.max() < 4.21 and current.max() < 3
    assert current[current > 0][-1] == pytest.approx(0.25, abs=0.03)


def test_charge_and_discharge_take_impedance_points(run):
    file = run("discharge, current_A = 2, duration_s = 100, eis_every_s = 20", options=[M50])
    assert len(group(file, "impedance")["time"]) >= 5


@pytest.mark.parametrize(("key", "breaks"), [("", 4), (", unbroken = true", 0)])
def test_an_unbroken_step_never_drops_its_current(run, tmp_path, key, breaks):
    step = f"discharge, current_A = 2, duration_s = 100{key}"
    run(step, options=[M50, "--set=latency_s=1.2"])
    flowing = np.flatnonzero(truth(tmp_path)[:, 1] < -1)
    assert (np.diff(flowing) > 1).sum() == breaks


def test_a_drive_cycle_runs_until_a_state_of_charge(run, tmp_path):
    step = 'drive_cycle, profile = "synthetic-ev", until_soc = 0.47'
    run(step, options=[M50, "--soc=0.5", "--set=truth=full"])
    true = np.genfromtxt("truth.csv", delimiter=",", names=True)
    assert true["Charge_Out__Ah"][-1] - true["Charge_In__Ah"][-1] == pytest.approx(0.15, rel=0.01)
    assert -7.3 <= true["Current__A"].min() < -3


def test_a_drive_cycle_runs_until_a_voltage(run, tmp_path):
    run(pulses(-7, -1) + ", until_voltage_V = 3.2", options=[M50, "--soc=0.2"])
    assert truth(tmp_path)[:, 2].min() == pytest.approx(3.2, abs=0.02)


def test_a_voltage_limit_trips_a_drive_cycle_by_default(run):
    file = run(pulses(-2, -30, 2), options=[cell_file(*NARROW, bare=True), "--soc=0.5"], code=4)
    assert "on_limit" in events(file)


def test_a_drive_cycle_can_hold_at_the_limit_and_reports_each_pulse(run, tmp_path):
    step = pulses(-2, -30, 2, 30, 1) + ', on_limit = "hold"'
    file = run(step, options=[cell_file(*NARROW, bare=True), "--soc=0.5"])
    _, current, voltage = truth(tmp_path)[:, :3].T
    assert 3.09 < voltage.min() < 3.11 and 3.59 < voltage.max() < 3.61
    assert current[current != 0][-1] == pytest.approx(1)
    assert "-30 A pulse clipped at 3.1 V" in events(file)
    assert "+30 A pulse clipped at 3.6 V" in events(file)


def test_a_drive_cycle_can_end_at_the_limit_and_the_next_step_runs(run, tmp_path):
    steps = [pulses(-2, -30, 2) + ', on_limit = "end"', "charge, current_A = 1, duration_s = 5"]
    run(*steps, options=[cell_file(*NARROW, bare=True), "--soc=0.5"])
    assert set(truth(tmp_path)[:, 1].round(2)) == {-2, 0, 1}


@pytest.mark.parametrize(
    ("steps", "named"),
    [
        (["charge, current_A = 3.5, duration_s = 5"], "charge_current_max_A"),
        (
            ["equilibrate, temperature_degC = -5", "charge, current_A = 1, duration_s = 5"],
            "charge_temperature_min_degC",
        ),
        (["equilibrate, temperature_degC = 50", "set_soc, soc = 0.6"], "charge_temperature_max"),
        (["discharge, current_A = 5, duration_s = 1801"], "-0.03% to 50.00%"),
    ],
)
def test_plan_holds_steps_to_the_data_sheet(cli, tmp_path, steps, named):
    protocol = write_protocol(tmp_path / "p.toml", *steps)
    assert named in cli("plan", protocol, M50, "--soc=0.5", code=2).err


def test_plan_tells_pulses_from_continuous_current(cli, tmp_path):
    cell = cell_file(("current_max_A = 35", "current_max_A = 35\ncontinuous_current_max_A = 10"))
    for seconds, code in ((10, 0), (11, 2)):
        step = f"discharge, current_A = 20, duration_s = {seconds}"
        cli("plan", write_protocol(tmp_path / "p.toml", step), cell, code=code)


@pytest.mark.parametrize(
    ("steps", "cell", "warning"),
    [
        (["discharge, c_rate = 1"], M50, "ocv_V is one number"),
        (
            ["discharge, c_rate = 1, unbroken = true"],
            M50,
            "if the PC dies, 5 A goes on until 2.5 V",
        ),
        (["equilibrate, temperature_degC = -5", "set_soc, soc = 0.6"], "--cell=nmc-18650", "0 °C"),
    ],
)
def test_plan_warns(cli, tmp_path, steps, cell, warning):
    assert warning in cli("plan", write_protocol(tmp_path / "p.toml", *steps), cell, "--soc=.5").err
