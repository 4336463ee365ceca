"""Each step on the simulated rig, judged by its truth."""

from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness import block_periods, cycling, group, truth
from protocols.profile import synthetic_hev
from tests.support import cell_file, events


def charge_passed(run):
    rows = group(run, "electrical")
    return np.nansum(rows["current"][1:] * np.diff(rows["time"]))


@pytest.mark.parametrize("switches", [[], ["--set=eis_duration_s=0.75", "--set=latency_s=0.3"]])
def test_a_drive_cycle_plays_every_second_once_and_keeps_its_period(run, tmp_path, switches):
    file = run(cycling(240), options=switches)
    currents = truth(tmp_path)[:, 1]
    assert currents[currents != 0] == pytest.approx(synthetic_hev().current[:200], abs=1e-4)
    assert block_periods(file) == pytest.approx([24] * 9, abs=0.25)
    rows = group(file, "electrical")
    began = rows["time"][np.flatnonzero(rows["current"])[0] - 1]
    assert group(file, "impedance")["time"][-1] - began == pytest.approx(240, abs=0.75)


@pytest.mark.parametrize(("on_s", "spacing"), [(50, 1.0), (10, 0.05)])
def test_blocks_that_need_several_chains_lose_nothing(run, on_s, spacing):
    rows = [f"{n * spacing},{1 + n % 7}" for n in range(round(2 * on_s / spacing))]
    Path("mine.csv").write_text("\n".join(["Test Time / s,Current / A", *rows]))
    file = run(f'drive_cycle, profile = "mine.csv", on_s = {on_s}')
    expected = spacing * sum(1 + n % 7 for n in range(len(rows)))
    assert charge_passed(file) == pytest.approx(expected, rel=2e-3)


def test_set_soc_fills_the_cell_first_unless_the_charge_is_known(run, tmp_path):
    file = run("set_soc, soc = 0.8, c_rate = 4", "set_soc, soc = 0.7, c_rate = 4")
    assert truth(tmp_path)[:, 2].max() == pytest.approx(3.6, abs=0.01)
    assert charge_passed(file) / (2.3 * 3600) == pytest.approx(0.2, abs=0.01)
    start = group(file, "steps")["start"][1]
    assert (truth(tmp_path)[int(start) :, 1] <= 0).all()


def test_transfers_end_on_time_charge_or_voltage(run):
    steps = ["charge, current_A = 5, duration_s = 45", "discharge, c_rate = 5, until_soc = 0.45"]
    file = run(*steps, "discharge, current_A = 20, until_voltage_V = 2.9", options=["--soc=0.5"])
    rows, ends = group(file, "electrical"), group(file, "steps")["end"]
    charge = np.cumsum(rows["current"] * np.diff(rows["time"], prepend=0))
    assert np.interp(ends[:2], rows["time"], charge) == pytest.approx([225, -414], rel=0.01)
    assert rows["voltage"].min() == pytest.approx(2.9, abs=0.01)


@pytest.mark.parametrize("thermocouples", ["both", "none"])
def test_equilibrate_waits_for_the_core_not_just_the_chamber(run, tmp_path, thermocouples):
    """The default drift of 0.02 K/min, times a time constant of 12 min, leaves 0.24 K."""
    run("equilibrate, temperature_degC = 20", options=[f"--set=thermocouples={thermocouples}"])
    assert truth(tmp_path)[-5, 3] == pytest.approx(20, abs=0.3)


def test_equilibrate_times_out(run):
    file = run("equilibrate, temperature_degC = 0, timeout_s = 60", cycling(24), code=3)
    assert "no equilibrium within 60 s" in events(file)
    assert charge_passed(file) == pytest.approx(0, abs=0.01)


def test_spectra_and_paced_points(run):
    steps = ["eis, from_Hz = 1000, to_Hz = 10, points_per_decade = 1"]
    file = run(*steps, "rest, duration_s = 30, eis_every_s = 10", options=[cell_file(bare=True)])
    points = group(file, "impedance")
    assert points["frequency"] == pytest.approx([1000, 100, 10, 215, 215, 215])
    assert np.diff(points["time"][3:]) == pytest.approx([10, 10], abs=0.1)


def test_a_sweep_records_the_measured_temperature_and_marks_what_never_settled(run, tmp_path):
    step = "calibration_sweep, temperatures_degC = [23, 5], repeats = 2, timeout_s = 400"
    file = run(step, options=[cell_file(bare=True), "--set=sensors=ideal"])
    sweep = group(file, "sweep")
    assert sweep["settled"].tolist() == [1, 1, 0, 0]
    assert sweep["temperature"][-1] == pytest.approx(truth(tmp_path)[-3, 3:5].mean(), abs=0.2)
    assert "5 °C never settled" in events(file)


def test_a_sweep_visits_each_state_of_charge(run):
    step = (
        "calibration_sweep, temperatures_degC = [23], socs = [0.52, 0.5], c_rate = 1, repeats = 1"
    )
    file = run(step + ", drift_K_min = 1, hold_s = 30", options=["--soc=0.5"])
    assert group(file, "sweep")["soc"] == pytest.approx([0.52, 0.5], abs=0.002)


def test_loops_unroll(run):
    inner = '{type = "repeat", count = 2, step = [{type = "rest", duration_s = 1}]}'
    loop = "for_each_temperature, temperatures_degC = [23, 23.5], hold_s = 30, drift_K_min = 1"
    file = run(f"{loop}, step = [{inner}]", top="repeat = 2")
    assert list(group(file, "steps")["type"]) == ["equilibrate", "rest", "rest"] * 4
