from pathlib import Path

import numpy as np
import pytest

from benchmarks import scenarios
from benchmarks.harness import A123, cycling
from labrig.settings.cell import load_cell
from tests.support import cell_file


@pytest.mark.parametrize(("name", "amperes"), [("nmc-18650", 12), ("lfp-32113", 45)])
def test_a_new_cell_from_its_data_sheet_to_a_blind_estimate(tmp_path, name, amperes):
    result = scenarios.new_cell(tmp_path, name, amperes)
    assert result["core_rmse_K"] <= 0.3 and result["core_rise_K"] > 5


def test_after_a_failed_fan_the_error_comes_back_within_600_s(tmp_path):
    assert scenarios.failed_fan(tmp_path)["back_under_0.5_K_after_s"] <= 600


def sweep_table(temperatures):
    rows = [
        f"{3600 * n + 5 * repeat},{frequency},{0.02 + 0.01 * np.exp(-t / 25) * size},-0.001,{t}"
        for n, t in enumerate(temperatures)
        for repeat, (frequency, size) in enumerate([(100, 1), (500, 0.5)] * 2)
    ]
    header = "time/s,freq/Hz,Re(Z)/Ohm,Im(Z)/Ohm,Surface Temperature / degC"
    Path("sweep.csv").write_text("\n".join([header, *rows]))


def test_a_sweep_from_elsewhere_needs_no_thermal_model(cli):
    sweep_table([0, 10, 20, 30, 40])
    cli("import", "sweep.csv", "--out=s.h5")
    cli("calibrate", "s.h5", cell_file(bare=True), "--out=new.toml", "--frequency=500")
    curve = load_cell("new.toml").calibration
    assert curve.temperature(0.02 + 0.005 * np.exp(-1)) == pytest.approx(25, abs=0.1)
    assert (
        "only at 100, 500 Hz"
        in cli("calibrate", "s.h5", A123, "--out=x", "--frequency=9", code=2).err
    )


def test_a_refused_fit_writes_nothing(cli):
    sweep_table([10, 20, 30])
    cli("import", "sweep.csv", "--out=s.h5")
    assert "too few points" in cli("calibrate", "s.h5", A123, "--out=new.toml", code=2).err
    assert "no ambient" in cli("identify", "s.h5", A123, "--out=new.toml", code=2).err
    assert not Path("new.toml").exists()


def test_estimate_says_what_a_method_lacks(cli, run):
    file = run(cycling(48), options=["--set=thermocouples=none"])
    assert "no surface temperature" in cli("estimate", file, A123, "--method=dkf", code=2).err
    assert "labrig identify" in cli("estimate", file, cell_file(bare=True), code=2).err
    other = cell_file(("frequency_Hz = 215.0", "frequency_Hz = 100"))
    assert "calibrated 100 Hz" in cli("estimate", file, other, code=2).err
    assert "not overwritten" in cli("estimate", file, A123, "--out=p.toml", code=2).err
