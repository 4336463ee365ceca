from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks import scenarios
from benchmarks.harness import A123, cycling, group
from labrig.errors import InputError
from labrig.settings.cell import load_cell
from mock_instruments.cells import DESIGNS
from mock_instruments.physics import Cell
from tests.support import cell_file, events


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


def test_a_sweep_at_an_unknown_state_of_charge_says_what_is_assumed(cli):
    sweep_table([0, 10, 20, 30, 40])
    cli("import", "sweep.csv", "--out=s.h5")
    command = ("calibrate", "s.h5", cell_file(bare=True), "--out=new.toml")
    assert "give --soc" in cli(*command).err and "give --soc" not in cli(*command, "--soc=1").err


def discharge(cli, lost=(0, 0), offset=0.0):
    """Imports a simulated M50 at 7 A and its cooling, and gives the file with its true curves."""
    design, rows = DESIGNS["lg-m50"], []
    cell, chemistry = Cell(design, 0.95, 25.0), design.chemistry
    for time in range(3600):
        cell.carry(amperes := -7.0 * (100 < time < 2000), 1.0)
        cell.conduct(25.0, design.h, 0.0)
        if not lost[0] < time < lost[1]:
            rows.append((time, amperes, cell.voltage(amperes), cell.surface + offset, 25.0))
    places = [f"{place} Temperature / degC" for place in ("Surface", "Ambient")]
    columns = ["Test Time / s", "Current / A", "Voltage / V", *places]
    pd.DataFrame(rows, columns=columns).to_csv("d.csv", index=False)
    cli("import", "d.csv", "--out=d.h5")
    curves = {
        key: [list(point) for point in curve if 0 <= point[0] <= 1]
        for key, curve in (("ocv_V", chemistry.ocv), ("entropic_V_K", chemistry.entropic))
    }
    Path("m50.toml").write_text(load_cell("lg-m50").updated("electrical", curves).text)
    return "d.h5", "--cell=m50.toml", "--soc=0.95", "--out=new.toml"


def test_identify_leaves_out_what_follows_a_gap_under_load(cli):
    assert "hides how much charge" in cli("identify", *discharge(cli, lost=(700, 1400))).err
    found = load_cell("new.toml").model.field.convection
    assert found == pytest.approx(DESIGNS["lg-m50"].h, rel=0.25)


def test_identify_warns_of_sensors_that_disagree(cli):
    assert "below what the surface thermocouple" in cli("identify", *discharge(cli, offset=2)).err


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


def with_ends():
    line = "convection_W_m2K = 43.76"
    return cell_file((line, f"{line}\nbottom_convection_W_m2K = 300"))


def test_a_replay_gives_what_the_live_run_showed_at_every_place(cli, run):
    cell = with_ends()
    options = [cell, "--use-surface", "--soc=0.5", "--set=thermocouples=ends", "--set=ageing=1.5"]
    file = run("equilibrate", cycling(240), options=[*options, "--set=mounting=cold-plate"])
    cli("estimate", file, cell, "--use-surface", "--out=out.csv")
    replayed = pd.read_csv("out.csv").set_index("Test Time / s")
    for stream, place in (("estimate", "core"), ("field", "top"), ("field", "bottom")):
        live = group(file, stream)
        again = replayed.loc[live["time"], f"Estimated {place.title()} Temperature / degC"]
        assert again.to_numpy() == pytest.approx(live[place], abs=2e-4)
    assert group(file, "zero")["shift"][0] < -4 and "recalibrate" in events(file)


def test_the_calibration_alone_needs_no_thermal_model_ambient_or_thermocouple(cli):
    sweep_table([0, 10, 20, 30, 40])
    cli("import", "sweep.csv", "--out=s.h5")
    cli("calibrate", "s.h5", cell_file(bare=True), "--out=new.toml", "--frequency=500")
    sweep_table([5, 25])
    pd.read_csv("sweep.csv").iloc[:, :4].to_csv("points.csv", index=False)
    cli("import", "points.csv", "--out=points.h5")
    cli("estimate", "points.h5", "--cell=new.toml", "--method=impedance", "--out=out.csv")
    time, mean, std = pd.read_csv("out.csv").to_numpy().T
    assert time.tolist() == [5, 15, 3605, 3615]
    assert mean == pytest.approx([5, 5, 25, 25], abs=0.1) and (std > 0.05).all()
    missing = cli("estimate", "points.h5", cell_file(bare=True), "--method=impedance", code=2)
    assert "labrig calibrate" in missing.err


def test_coefficients_that_were_changed_by_hand_are_not_silently_ignored(cli):
    sweep_table([0, 10, 20, 30, 40])
    cli("import", "sweep.csv", "--out=s.h5")
    cli("calibrate", "s.h5", cell_file(bare=True), "--out=new.toml")
    with pytest.raises(InputError, match="different curves"):
        load_cell("new.toml").updated("impedance", {"offset_ohm": 0.0})


def test_a_diameter_given_as_the_radius_is_caught_by_the_density():
    Path("m50.toml").write_text(load_cell("lg-m50").text.replace("0.0105", "0.021"), "utf-8")
    with pytest.raises(InputError, match="looks like the diameter"):
        load_cell("m50.toml")
