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

    def __init__(self, name, soc=1.0, degrees=25.0):
        self.name, self.cell = name, Cell(DESIGNS[name], soc, degrees)
        self.rows = [(0.0, 0.0, self.cell.voltage(0.0), degrees)]

    def without(self, start, end):
        self.rows = [row for row in self.rows if not start <= row[0] <= end]
        return self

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
        self.warnings = result.err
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


@pytest.mark.parametrize("name", ["lg-m50", "a123-26650"])
@pytest.mark.parametrize(("c_rate", "degrees"), [(0.1, 25), (0.5, 25), (1, 25), (0.5, 0)])
def test_a_discharge_without_its_rests_is_less_sure_and_says_so(cli, name, c_rate, degrees):
    cycler = Cycler(name, degrees=degrees).hold(-c_rate, round(60 / c_rate), air=degrees)
    with_its_start = cycler.fitted(cli)
    found = cycler.without(0, 0).fitted(cli, "--soc=1")
    assert "so a typical" in cycler.warnings and found.ocv_std_V >= with_its_start.ocv_std_V
    for fit in (with_its_start, found):
        assert rms(error(fit.ocv_V, DESIGNS[name].chemistry.ocv)) < 2 * fit.ocv_std_V


def test_the_jump_at_empty_does_not_stand_for_the_whole_curve(cli):
    cycler = Cycler("lg-m50").hold(-0.1, 600).hold(0, 60).without(0, 0)
    # A real cell recovers by far more at empty than its resistance elsewhere would give.
    cycler.rows = [(t, amps, volts + 0.15 * (amps == 0), k) for t, amps, volts, k in cycler.rows]
    found = cycler.fitted(cli, "--soc=1")
    assert rms(error(found.ocv_V, DESIGNS["lg-m50"].chemistry.ocv)) < 2 * found.ocv_std_V < 0.05
    without_the_rest = cycler.without(36060, np.inf).fitted(cli, "--soc=1")
    assert abs(error(found.ocv_V, without_the_rest.ocv_V)).max() < 0.001


def test_a_discharge_from_nearly_full_gives_the_capacity_only_if_told_its_start(cli):
    cycler, true = Cycler("lg-m50", soc=0.93).hold(-0.1, 558).without(0, 0), DESIGNS["lg-m50"]
    told = cycler.fitted(cli, "--soc=0.93")
    assert told.capacity_Ah == pytest.approx(true.capacity_Ah, rel=0.005)
    assert "both full and empty" not in cycler.warnings
    untold = cycler.fitted(cli)
    assert "both full and empty" in cycler.warnings and untold.ocv_std_V > told.ocv_std_V
    assert rms(error(untold.ocv_V, true.chemistry.ocv)) < 2 * untold.ocv_std_V


@pytest.mark.parametrize("end", [10800, 13800])
def test_a_discharge_that_lost_rows_is_refused_unless_a_charge_makes_up_for_it(cli, end):
    cycler, true = Cycler("lg-m50").hold(-0.1, 600).without(9060, end - 60), DESIGNS["lg-m50"]
    assert f"no record from 9000 to {end} s" in cycler.fitted(cli, code=2).err
    found = cycler.hold(0, 60).hold(0.1, 600).fitted(cli)
    assert f"no record from 9000 to {end} s" in cycler.warnings
    assert found.capacity_Ah == pytest.approx(true.capacity_Ah, rel=0.005)
    assert rms(error(found.ocv_V, true.chemistry.ocv)) < found.ocv_std_V


def test_a_pulse_that_is_lost_between_two_rests_is_noticed(cli):
    cycler = Cycler("lg-m50")
    for _ in range(10):
        cycler.hold(-1 / 3, 18).hold(0, 40)
    assert "no record from 6840 to 9000 s" in cycler.without(6900, 8940).fitted(cli, code=2).err


@pytest.mark.parametrize("minutes", [20, 480])
def test_a_pause_counts_no_charge_and_is_named(cli, minutes):
    cycler = Cycler("lg-m50").hold(-0.1, 300).hold(0, minutes).hold(-0.1, 300)
    found = cycler.without(18060, 18000 + 60 * minutes).fitted(cli)
    assert "no record from 18000 to" in cycler.warnings
    assert found.capacity_Ah == pytest.approx(DESIGNS["lg-m50"].capacity_Ah, rel=0.003)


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
