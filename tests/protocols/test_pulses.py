"""`pulse_max_s` across steps and protocols, and the limits for charging against a sine."""

import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.harness import FAST, group, write_protocol
from labrig.running.bench import RigBench
from protocols import checks
from protocols.pulses import Pulse, Tally
from tests.support import cell_file, events

SHEET = (
    "current_max_A = 35",
    "current_max_A = 35\ncontinuous_current_max_A = 5\ncharge_current_max_A = 8",
)
PULSE = "discharge, current_A = 20, duration_s = 10"
M50 = "--cell=lg-m50"


def rest(seconds):
    return f"rest, duration_s = {seconds}"


def cycle(*rows):
    lines = [f"{time},{current}" for time, current in rows]
    Path("mine.csv").write_text("\n".join(["Test Time / s,Current / A", *lines]))
    return 'drive_cycle, profile = "mine.csv"'


def bursts(carried):
    """Seconds above 5 A, each between breaks of 4 s or more."""
    found, eased = [], math.inf
    for seconds, current, _ in carried:
        if abs(current) > 5:
            found += [0.0] * (eased >= 4)
            found[-1], eased = found[-1] + seconds, 0.0
        else:
            eased += seconds
    return found


@pytest.mark.parametrize(
    "between", [[], [rest(0.1)], [rest(4)], ["eis"], ["charge, current_A = 1, duration_s = 1"]]
)
def test_a_short_break_between_steps_does_not_end_a_pulse(run, carried, between):
    run(PULSE, *between, PULSE, options=[cell_file(SHEET), "--soc=0.8"], code=2)
    assert not bursts(carried)


def test_nor_does_one_in_a_profile_or_at_its_edge(cli):
    for rows, more in (
        ([(0, -20), (9, 0), (9.5, -20), (18, 0)], []),
        ([(0, -20), (5, 0)], [PULSE]),
    ):
        protocol = write_protocol(Path("p.toml"), *more, cycle(*rows))
        assert "pulse_max_s" in cli("plan", protocol, cell_file(SHEET), code=2).err


def test_the_run_ends_a_train_of_pulses_that_the_plan_has_let_through(run, carried, monkeypatch):
    monkeypatch.setattr(checks, "_pulse", lambda *_: "")
    monkeypatch.setattr(RigBench, "finish_break", lambda *_: None)
    run(*[PULSE] * 4, options=[cell_file(SHEET), "--soc=0.8"], code=4)
    assert max(bursts(carried)) < 12


@pytest.mark.parametrize(
    "steps",
    [
        [PULSE, rest(5)] * 4,
        [PULSE, "charge, current_A = 8, duration_s = 5"] * 3,
        ["discharge, current_A = 20, duration_s = 0.2", rest(0.2)] * 70,
        [PULSE, "charge, current_A = 1, until_voltage_V = 3.0", PULSE],
    ],
)
def test_pulses_that_the_plan_accepts_do_not_trip(run, carried, steps):
    run(*steps, options=[cell_file(SHEET), "--soc=0.8"])
    asked = sum(20 * float(step.split()[-1]) for step in steps if step.startswith("discharge"))
    assert sum(-s * current for s, current, _ in carried if current < 0) == pytest.approx(
        asked, 0.01
    )


def test_a_pulse_waits_for_its_break_after_the_protocol_before(cli, carried):
    files = [write_protocol(Path(f"{name}.toml"), PULSE) for name in "ab"]
    cli("run", *files, cell_file(SHEET), *FAST, "--soc=0.8", "--out=runs")
    assert bursts(carried) == pytest.approx([10, 10], abs=0.01)


def test_brief_peaks_in_a_gentle_profile_do_not_add_up(run, carried):
    step = cycle((0, -20), (1, -1), (2, -1)) + ", duration_s = 72"
    run(step, options=[cell_file(SHEET), "--soc=0.8"])
    assert sum(bursts(carried)) == pytest.approx(20, abs=0.1)


@given(
    st.lists(st.integers(1, 24), min_size=2, max_size=6), st.integers(0, 800), st.integers(0, 30)
)
def test_skipping_passes_of_a_loop_changes_no_count(quarters, seconds, before):
    stretches = [(length / 4, index % 2 == 0) for index, length in enumerate(quarters)]
    start = Tally(Pulse(before))
    quick, slow = start.looping(stretches, seconds), start.through(stretches * 1600, seconds)
    assert (quick.pulse.seconds, quick.longest) == (slow.pulse.seconds, slow.longest)


@pytest.mark.parametrize(
    ("steps", "named"),
    [
        (["eis, frequency_Hz = 0.2, amplitude_App = 7"], "charge_current_max_A"),
        (["rest, duration_s = 9, eis_every_s = 3, amplitude_App = 7"], "charge_current_max_A"),
        (
            [
                "equilibrate, temperature_degC = -15",
                "eis, from_Hz = 99, to_Hz = 1, amplitude_App = 6",
            ],
            "charge_temperature_min_degC",
        ),
        (
            [
                "calibration_sweep, temperatures_degC = [-9, 9], frequencies_Hz = [1], "
                "amplitude_App = 6"
            ],
            "charge_temperature_min_degC",
        ),
    ],
)
def test_plan_holds_a_sine_to_the_limits_for_charging(cli, steps, named):
    assert named in cli("plan", write_protocol(Path("p.toml"), *steps), M50, code=2).err


def test_a_half_wave_is_a_pulse(cli):
    cell = cell_file((SHEET[0], SHEET[1] + "\npulse_max_s = 1"))
    for frequency, code in ((0.125, 2), (1, 0)):
        step = f"eis, frequency_Hz = {frequency}, amplitude_App = 16"
        cli("plan", write_protocol(Path("p.toml"), step), cell, code=code)


def test_a_cold_cell_gets_small_or_fast_sines_but_no_large_slow_one(run):
    points = [(0.125, 1), (1000, 6), (0.125, 6)]
    steps = [f"eis, frequency_Hz = {hertz}, amplitude_App = {size}" for hertz, size in points]
    file = run(*steps, options=[M50, "--soc=0.5", "--set=temperature_degC=-15"], code=4)
    measured = group(file, "impedance")
    assert np.column_stack([measured["frequency"], 2 * measured["raw_current"]]) == pytest.approx(
        np.array(points[:2]), rel=0.01
    )
    assert "charg" in events(file).splitlines()[-1]
