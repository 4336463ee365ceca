"""Whatever the profile and the firmware's habits, the samples add up to the simulator's truth."""

import itertools
import random

import numpy as np
import pytest

from drivers import CurrentSteps, MeasureImpedance, OpenCircuit
from labrig.checking.trials import try_chain
from tests.support import instrument


def seeded(durations, seed=1):
    rng = random.Random(seed)
    return [(round(rng.uniform(-20, 14), 2), duration) for duration in durations]


PROFILES = {
    "1 Hz": seeded([1.0] * 20),
    "10 Hz square": [(10.0, 0.1), (-20.0, 0.1)] * 50,
    "3 Hz": seeded([1 / 3] * 45),
    "1 kHz": seeded([0.001] * 100),
    "ragged": seeded(random.Random(2).choices([0.001, 0.013, 0.07, 0.45, 1.1], k=30)),
    "needles": [(0.0, 0.1), (-20.0, 0.004)] * 15,
}
FIRMWARES = [
    ("closing_row=false", "first_row=stale", "step_end_row=none"),
    ("closing_row=true", "first_row=fresh", "step_end_row=old", "link_s=0"),
    ("closing_row=true", "first_row=stale", "step_end_row=new", "flaky_status=true"),
    ("closing_row=false", "first_row=fresh", "step_end_row=mixed", "start_race=true"),
]


def carried(world, monkeypatch):
    """Slices of (current, seconds, mean voltage), as the cell itself is given them."""
    slices, cell = [], world.cell
    carry = cell.carry

    def note(current, seconds):
        before = cell.voltage(current)
        carry(current, seconds)
        slices.append((current, seconds, (before + cell.voltage(current)) / 2))

    monkeypatch.setattr(cell, "carry", note)
    return slices


def totals(current, seconds, voltage, rested):
    """Charge in, charge out and heat."""
    charge = current * seconds
    return charge[charge > 0].sum(), charge[charge < 0].sum(), (charge * (voltage - rested)).sum()


@pytest.mark.parametrize(("name", "firmware"), list(itertools.product(PROFILES, FIRMWARES)))
def test_charge_and_heat_are_those_of_the_truth(name, firmware, monkeypatch):
    with instrument("potentiostat", *firmware) as (potentiostat, world, clock):
        potentiostat.connect()
        slices, rested = carried(world, monkeypatch), world.cell.voltage(0)
        pulses = CurrentSteps(tuple(PROFILES[name]), 2.0, 4.0)
        trial = try_chain(potentiostat, [OpenCircuit(1), MeasureImpedance(215, 0.2), pulses], clock)
    time, current, voltage = np.array(trial.rows).T
    found = totals(current[1:], np.diff(time), voltage[1:], rested)
    true = totals(*np.array(slices).T, rested)
    assert trial.completed and np.diff(time).min() > 0
    assert found[:2] == pytest.approx(true[:2], rel=0.002, abs=0.005)
    assert found[2] == pytest.approx(true[2], rel=0.02)
    # Every step has a row, and no row blends two steps.
    runs = [amperes for amperes, _ in itertools.groupby(_nearest(current, pulses))]
    asked = [0.0, *[amperes for amperes, _ in pulses.steps], 0.0]
    assert runs == [amperes for amperes, _ in itertools.groupby(asked)]


def _nearest(currents, pulses):
    levels = np.array([0.0, *[amperes for amperes, _ in pulses.steps]])
    nearest = levels[np.abs(currents[:, None] - levels).argmin(axis=1)]
    assert np.abs(nearest - currents).max() < 0.005
    return nearest


def test_a_stop_between_rows_loses_no_charge(monkeypatch):
    with instrument("potentiostat") as (potentiostat, world, clock):
        potentiostat.connect()
        slices = carried(world, monkeypatch)
        potentiostat.start([CurrentSteps(((10.0, 1.0), (-10.0, 9.0)), 2.0, 4.0)])
        clock.sleep(1.3)
        potentiostat.stop()
        progress = potentiostat.poll()
    time, current, _ = np.array(progress.samples).T
    assert not progress.running and progress.played == pytest.approx(1.29, abs=0.001)
    assert current[1:] @ np.diff(time) == pytest.approx(sum(i * t for i, t, _ in slices), abs=0.01)
