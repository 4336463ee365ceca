"""Whole runs on firmware as the captures show it, and on a circuit that has been broken."""

import pytest

from benchmarks import firmware
from benchmarks.harness import cycling, group, status_of
from tests.support import events

SHORT_JOBS = {
    "drive_cycle": (0.5, [cycling(240)]),
    "cc_cv": (0.9, ["charge, c_rate = 2, taper_c_rate = 0.1"]),
    "ten_hertz": (0.6, ['drive_cycle, profile = "10hz.csv", duration_s = 30']),
}


@pytest.mark.parametrize("job", SHORT_JOBS)
@pytest.mark.parametrize("switches", firmware.POSITIONS[::5], ids=" ".join)
def test_a_run_completes_with_the_true_charge_and_heat(tmp_path, job, switches):
    errors = firmware.errors(tmp_path / "job", *SHORT_JOBS[job], switches)
    assert abs(errors["charge"]) < 0.01 and abs(errors["heat"]) < 0.03


def test_an_open_circuit_fails_the_run_at_once_and_counts_no_charge(run):
    step = "discharge, c_rate = 1, duration_s = 600"
    file = run(step, options=["--soc=0.5", "--fault=open-lead@60+inf"], code=3)
    electrical = group(file, "electrical")
    assert status_of(file) == "failed" and "fuse" in events(file)
    assert electrical["time"][-1] < 70 and group(file, "soc")["soc"][-1] > 0.48
