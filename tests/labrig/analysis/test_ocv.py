"""`labrig ocv` against the simulated cell's true curves, and on a real one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from labrig.settings.cell import load_cell
from mock_instruments.cells import DESIGNS
from mock_instruments.physics import Cell

LABELS = ["Test Time / s", "Current / A", "Voltage / V", "Surface Temperature / degC"]
MIDDLE = np.linspace(0.1, 0.9, 33)


class Cycler:
    """A row a minute of a simulated cell that is held at a temperature."""

    def __init__(self, name, soc=1.0):
        self.name, self.cell = name, Cell(DESIGNS[name], soc, 25.0)
        self.rows = [(0.0, 0.0, self.cell.voltage(0.0), 25.0)]

    def hold(self, c_rate, minutes, air=25.0):
        current = c_rate * self.cell.design.capacity_Ah
        for _ in range(minutes):
            self.cell.carry(current, 60.0)
            self.cell.field.volumes += 0.15 * (air - self.cell.field.volumes)
            self.cell.conduct(air, 30.0, self.cell._conducted - self.cell.heat)
            row = (self.rows[-1][0] + 60, current, self.cell.voltage(current), self.cell.mean)
            self.rows.append(row)
        return self

    def fitted(self, cli, *options, code=0, sign=1):
        (pd.DataFrame(self.rows, columns=LABELS) * [1, sign, 1, 1]).to_csv("t.csv", index=False)
        Path("t.h5").unlink(missing_ok=True)
        cli("import", "t.csv", "--out=t.h5")
        result = cli("ocv", "t.h5", f"--cell={self.name}", "--out=cell.toml", *options, code=code)
        return result if code else load_cell("cell.toml").settings.electrical


def error(table, true, socs=MIDDLE):
    return np.interp(socs, *np.transpose(table)) - np.interp(socs, *np.transpose(true))


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("name", ["lg-m50", "a123-26650"])
def test_rests_both_ways_give_the_curve_its_hysteresis_and_its_slope(cli, name):
    cycler, true = Cycler(name), DESIGNS[name].chemistry
    for _ in range(10):
        cycler.hold(-1 / 3, 18).hold(0, 40)
    for _ in range(9):
        cycler.hold(1 / 3, 18).hold(0, 50, air=40).hold(0, 50, air=10).hold(0, 50)
    found = cycler.fitted(cli)
    assert found.capacity_Ah == pytest.approx(DESIGNS[name].capacity_Ah, rel=0.003)
    assert rms(error(found.ocv_V, true.ocv)) < 0.004
    assert rms(error(found.hysteresis_V, true.hysteresis)) < 0.004
    assert abs(error(found.entropic_V_K, true.entropic, np.arange(1, 10) / 10)).max() < 2e-5


@pytest.mark.parametrize(("c_rate", "back"), [(0.1, True), (0.1, False), (0.5, True), (1, False)])
def test_the_stated_uncertainty_covers_a_curve_from_no_rests(cli, c_rate, back):
    cycler = Cycler("lg-m50").hold(-c_rate, round(60 / c_rate)).hold(0, 60)
    found = (cycler.hold(1 / 3, 160) if back else cycler).fitted(cli)
    assert rms(error(found.ocv_V, DESIGNS["lg-m50"].chemistry.ocv)) < 2 * found.ocv_std_V < 0.25


def test_a_run_that_is_never_full_or_empty_needs_its_state_of_charge(cli):
    cycler = Cycler("lg-m50", soc=0.85).hold(-0.1, 400)
    assert "never full or empty" in cycler.fitted(cli, code=2).err
    found = cycler.fitted(cli, "--soc=0.85")
    assert abs(error(found.ocv_V, DESIGNS["lg-m50"].chemistry.ocv, [0.3, 0.5, 0.8])).max() < 0.025


def test_pulses_alone_are_refused(cli):
    cycler = Cycler("lg-m50").hold(-1, 1).hold(0, 20).hold(-1, 1)
    assert "no charge or discharge" in cycler.fitted(cli, code=2).err


def test_a_current_in_another_unit_is_refused(cli):
    cycler = Cycler("lg-m50").hold(-0.1, 600)
    assert "Ah pass between full and empty" in cycler.fitted(cli, code=2, sign=10).err


def test_the_real_m50_has_the_capacity_of_a_hand_integration(cli, shared):
    table = shared / "data/lg-m50/25degC-0.1C.csv"
    time, current, voltage, _ = pd.read_csv(table).to_numpy().T
    cli("import", table, "--out=t.h5")
    found = cli("ocv", "t.h5", "--cell=lg-m50", "--out=cell.toml", "--json").json
    out = -np.minimum(current[1:], 0) @ np.diff(time) / 3600
    assert found["capacity_Ah"] == pytest.approx(out, rel=0.002)
    assert found["ocv_V"][-1] == pytest.approx([1, voltage[0]], abs=0.001)
