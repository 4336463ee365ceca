"""The simulated cells against analysis and against measured ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from benchmarks import harness
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import load_cell
from mock_instruments.cells import DESIGNS
from mock_instruments.conduction import Cooling, Field
from mock_instruments.faults import parse_fault, parse_switches
from mock_instruments.physics import Cell
from mock_instruments.world import World


class Bench:
    """A world whose clock the test moves."""

    def __init__(self, *switches, faults=()):
        self.time = 0.0
        faults = [parse_fault(fault) for fault in faults]
        self.world = World(DESIGNS["lg-m50"], 0.5, parse_switches(switches), faults, self.now)

    def now(self):
        return self.time

    def wait(self, seconds):
        self.time += seconds
        self.world.catch_up()
        return self.world


@pytest.mark.parametrize("name", ["lg-m50", "nmc-pouch"])
def test_a_cell_cooled_at_one_end_only_matches_the_analytical_solution(name):
    body = DESIGNS[name].body
    field, density = Field(body, 0.0, ends=True), 2.0 / body.volume
    for _ in range(20_000):
        field.advance(0.0, Cooling(1e-9, bottom=500.0), 2.0)
    bottom = density * body.length / 500
    top = bottom + density * body.length**2 / (2 * body.axial_conductivity)
    assert (field.bottom, field.top, field.hottest) == pytest.approx((bottom, top, top), rel=3e-3)


def test_a_closed_cycle_turns_its_lost_energy_into_heat():
    cell = Cell(DESIGNS["lg-m50"], 0.3, 25.0)
    for current in (3.0, -3.0):
        for _ in range(1000):
            cell.carry(current, 1.0)
            cell.conduct(25.0, 1e4, 0.0)
    assert cell.heat == pytest.approx(cell.charged.joules - cell.discharged.joules, rel=0.01)


def test_a_rested_voltage_remembers_the_last_direction():
    rested = []
    for current in (2.0, -2.0):
        cell = Cell(DESIGNS["a123-26650"], 0.5 - 0.1 * current / 2.3, 25.0)
        cell.carry(current, 360.0)
        cell.carry(0.0, 3600.0)
        rested.append(cell.voltage(0.0))
    assert 0.02 < rested[0] - rested[1] < 0.04


def test_state_of_charge_moves_the_impedance_as_far_as_in_real_spectra(shared):
    spectra = pd.read_csv(shared / "data/panasonic-18650pf/spectra.csv")
    spectra.columns = ["temperature", "soc", "voltage", "frequency", "real", "imag"]
    real = spectra.query("185 < frequency < 195 and temperature == 10")
    z = np.array([Cell(DESIGNS["nmc-18650"], soc, 10.0).impedance(190) for soc in real.soc])
    for simulated, measured in ((z.real, real.real), (z.imag, real.imag)):
        spread = [np.ptp(part) / abs(np.mean(part)) for part in (simulated, np.array(measured))]
        assert 0.75 < spread[0] / spread[1] < 1.5


def test_a_surface_thermocouple_lags_and_reads_off():
    bench = Bench(faults=["internal-heating=4@0"])
    world = bench.wait(0)
    offset = np.mean([world.thermocouple("surface") for _ in range(50)]) - 23
    earlier = bench.wait(85).cell.surface
    reading = bench.wait(15).thermocouple("surface")
    assert abs(offset) > 0.1 and world.cell.surface - earlier > 0.4
    assert reading - offset == pytest.approx(earlier, abs=0.06)


def test_the_chamber_ripples():
    bench = Bench()
    bench.world.air.running = True
    air = [bench.wait(1).air.temperature for _ in range(600)]
    assert np.ptp(air) == pytest.approx(1.4, abs=0.1)


def test_a_broken_thermocouple_on_a_tc08_drifts_to_the_room():
    bench = Bench("logger=tc08", "temperature_degC=45", faults=["open-thermocouple@1"])
    assert 30 < bench.wait(3).thermocouple("surface") < 42
    assert bench.wait(40).thermocouple("surface") == pytest.approx(23, abs=0.4)


def test_a_fault_can_be_in_one_cell_of_several():
    cells = {name: (load_cell("lg-m50"), 0.5) for name in "ab"}
    simulation = Simulation(None, ["internal-heating=5@0:b"])
    with simulate(simulation, *cells["a"], channels=cells) as rig:
        rig.clock.sleep(100)
        with rig.world.lock:
            rig.world.catch_up()
        assert rig.world.truth(0).core < 23.1 < 28 < rig.world.truth(1).core


def test_measuring_a_cell_does_not_turn_it_into_another():
    sheet = load_cell("lg-m50")
    curve = [[soc, volts + 0.01] for soc, volts in DESIGNS["lg-m50"].chemistry.ocv if 0 <= soc <= 1]
    designs = []
    for cell in (sheet, sheet.updated("electrical", {"capacity_Ah": 4.9, "ocv_V": curve})):
        with simulate(Simulation(None), cell, 0.5) as rig:
            designs.append(rig.world.cell.design)
    assert designs[0] == designs[1]
    assert replace(designs[0], volume=0, density=0) == replace(
        DESIGNS["lg-m50"], volume=0, density=0
    )


def test_the_truth_of_labrig_sim_is_on_the_time_of_the_run(cli, tmp_path):
    steps = ("rest, duration_s = 5", "discharge, current_A = 2, duration_s = 10")
    protocol = harness.write_protocol(tmp_path / "p.toml", *steps)
    with harness.simulator(tmp_path, "--speed=10") as rig:
        harness.wait_for(lambda: len(harness.truth(tmp_path)) > 10)
        cli(
            "run", protocol, harness.A123, "--rig", rig, "--out=r.h5", "--no-dashboard", "--soc=0.5"
        )
    time, current = harness.truth(tmp_path)[:, :2].T
    rows = harness.group(tmp_path / "r.h5", "electrical")
    assert (np.diff(time) > 0).all()
    assert time[current < -1][0] == pytest.approx(rows["time"][rows["current"] < -1][0], abs=3)
