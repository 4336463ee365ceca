"""The simulator is strict, and its cell is like the measured one."""

from dataclasses import replace

import pytest

from benchmarks import scenarios
from drivers import InstrumentError
from mock_instruments import votsch
from mock_instruments.cells import DESIGNS
from mock_instruments.faults import Switches, parse_fault, parse_switches
from mock_instruments.keysight import KeysightDevice
from mock_instruments.physics import Cell
from mock_instruments.world import World
from tests.support import instrument

REST = [("Rest_time_T", 1.0, 0), ("Record_every_dE", 1.0, 0), ("Record_every_dT", 1.0, 0)]


@pytest.fixture
def world():
    return World(DESIGNS["a123-26650"], 0.5, Switches(sensors="ideal"), [], lambda: 0.0)


@pytest.mark.parametrize("design", DESIGNS.values(), ids=DESIGNS)
def test_steady_conduction_matches_the_analytical_solution(design):
    design, curved = replace(design, h_top=0, h_bottom=0), 1 if design.slab else 2
    cell, density = Cell(design, 0.5, 0.0), 2.0 / design.volume
    for _ in range(6000):
        cell.conduct(0.0, design.h, 2.0)
    surface = density * design.radius / (curved * design.h)
    core = surface + density * design.radius**2 / (2 * curved * design.conductivity)
    assert (cell.core, cell.surface) == pytest.approx((core, surface), rel=2e-3)


def test_the_cell_follows_the_measured_run_2(shared, tmp_path):
    errors = scenarios.simulated_cell(tmp_path)
    assert errors["core_rmse_K"] < 1 and errors["voltage_rmse_over_time_V"] < 0.06


@pytest.mark.parametrize(
    ("technique", "code"),
    [
        (("ocv", [*REST, ("rest_time_t", 1.0, 0)]), -4),
        (("ocv", [*REST[:2], ("Record_every_dT", 1, 0)]), -4),
        (("ocv", REST[:2]), -4),
        (("ocv4", REST), -401),
        (("nothing", REST), -400),
    ],
)
def test_the_potentiostat_refuses_a_bad_technique(technique, code):
    with instrument("potentiostat") as (potentiostat, _, _):
        potentiostat.connect()
        potentiostat._channel.load([("ocv", REST)])
        with pytest.raises(InstrumentError) as refusal:
            potentiostat._channel.load([technique])
        assert refusal.value.code == code


@pytest.mark.parametrize(
    "frame",
    [
        "$00E 0030.0",
        "$01E 0030.0 0000.0 0000.0 0000.0 0000.0 0101000000000000",
        "$00E 30.0 0000.0 0000.0 0000.0 0000.0 0101000000000000",
        "$00E 0030.0 0000.0 0000.0 0000.0 0000.0 101010100000101",
        "$00E 0150.0 0000.0 0000.0 0000.0 0000.0 0101000000000000",
    ],
)
def test_the_chamber_ignores_a_bad_frame(world, frame):
    assert votsch.Controller(world).ascii2(frame) is None
    assert (world.air.running, world.air.setpoint) == (False, 23)


def test_the_logger_has_the_real_ones_traps(world):
    logger = KeysightDevice(world, wait=lambda _: None)
    logger.handle("CONF:TEMP TC,K,(@101);BOGUS")
    assert float(logger.handle("READ?")) == pytest.approx(0, abs=0.1)
    assert logger.handle("SYST:ERR?").startswith("-113")


def test_faults_and_switches_are_checked():
    assert parse_fault("internal-heating=5@10+20").end == 30
    with pytest.raises(ValueError, match="failed-fan"):
        parse_fault("failed-fun@1")
    with pytest.raises(ValueError, match="cannot take"):
        parse_fault("open-thermocouple=lid@1")
    with pytest.raises(ValueError, match="rad, deg"):
        parse_switches(["phase_unit=grad"])
