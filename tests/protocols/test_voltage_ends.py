"""Steps that end at a voltage, begin at a limit or are held at one."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.harness import group, truth, write_protocol
from labrig.settings.cell import load_cell
from labrig.settings.protocol import parse_protocol
from protocols.plan import plan
from tests.support import cell_file, events

NMC = "--cell=nmc-18650"
FLAT = ((0.0, 2.8), (0.05, 3.2), (0.3, 3.29), (0.95, 3.34), (1.0, 3.5))
UP, DOWN = (
    "charge, c_rate = 1, until_voltage_V = 3.8",
    "discharge, c_rate = 1, until_voltage_V = 3.7",
)


def planned(soc, *steps, cell="nmc-18650", **changes):
    ratings = replace(load_cell(cell).ratings, **changes)
    protocol = parse_protocol(write_protocol(Path("q.toml"), *steps).read_text(), "q.toml")
    return plan([(step, None) for step in protocol.unrolled()], ratings, soc, True)


def profile(currents, spacing):
    rows = [f"{spacing * n:.3f},{current:.3f}" for n, current in enumerate(currents)]
    Path("mine.csv").write_text("\n".join(["Test Time / s,Current / A", *rows]))
    return 'drive_cycle, profile = "mine.csv"'


@pytest.mark.parametrize(
    ("soc", "step"), [(0.4, UP), (0.4, UP + ", taper_c_rate = 0.2"), (0.8, DOWN)]
)
def test_the_curve_tells_where_a_voltage_ends_a_step_and_the_run_counts_on(run, soc, step):
    file = run(step, options=[NMC, f"--soc={soc}", "--set=truth=full"])
    true = np.genfromtxt("truth.csv", delimiter=",", names=True)["State_of_Charge__1"][-1]
    [item] = planned(soc, step)
    assert item.soc == pytest.approx(true, abs=0.05)
    assert item.soc - item.soc_under <= true <= item.soc + item.soc_over
    assert group(file, "soc")["soc"].tolist() == [soc]


def test_what_follows_a_voltage_end_is_refused_only_if_it_cannot_fit():
    def problems(*steps, **more):
        return [problem for item in planned(*steps, **more) for problem in item.problems]

    pulse, long = (
        "discharge, c_rate = 2, duration_s = 10",
        "discharge, c_rate = 1, duration_s = 3000",
    )
    window = {"soc_min": 0.2, "soc_max": 0.8}
    assert not problems(0.9, DOWN, pulse) and not problems(0.5, UP, DOWN, **window)
    assert problems(0.4, UP, long)
    assert not problems(0.4, UP, long, ocv=()) and not problems(0.9, DOWN, pulse, ocv=())
    lfp = "discharge, c_rate = 1, until_voltage_V = 3.1"
    assert not problems(0.9, lfp, "discharge, c_rate = 1, duration_s = 900", ocv=FLAT)
    for ocv in ({}, {"ocv": ()}):
        assert problems(0.5, "charge, c_rate = 1", **window, **ocv)
        assert problems(0.9, "discharge, c_rate = 1", long, **ocv)
        assert problems(0.4, UP, "set_soc, soc = 0.5", long, **ocv)


def test_a_later_protocol_is_not_refused_on_a_guess_either(cli):
    first = write_protocol(Path("a.toml"), DOWN)
    second = write_protocol(Path("b.toml"), "discharge, c_rate = 1, duration_s = 60")
    cli("plan", first, second, "--cell=lg-m50", "--soc=0.9")


def test_a_drive_cycle_may_follow_a_voltage_end(cli):
    steps = [UP + ", taper_c_rate = 0.05", 'drive_cycle, profile = "synthetic-hev"']
    cli("plan", write_protocol(Path("p.toml"), *steps), NMC, "--soc=0.4")


@pytest.mark.parametrize("kind", ["step", "unbroken", "profile"])
@pytest.mark.parametrize(
    ("soc", "change", "amperes"),
    [
        (0, ("voltage_min_V = 2.0", "voltage_min_V = 2.0"), 1),
        (0, ("voltage_min_V = 2.0", "voltage_min_V = 2.04"), 1),
        (1, ("voltage_max_V = 4.2", "voltage_max_V = 4.17"), -1),
    ],
)
def test_a_cell_that_rests_at_a_limit_can_be_led_back(run, carried, kind, soc, change, amperes):
    if soc:
        text = load_cell("nmc-18650").text.replace("4.25", "4.2").replace(*change)
        Path("cell.toml").write_text(text.replace("charge_voltage_V = 4.2", ""), "utf-8")
    else:
        cell_file(change, bare=True)
    step = f"{'charge' if amperes > 0 else 'discharge'}, current_A = 1, duration_s = 30"
    step = profile([0, amperes, amperes, amperes], 10) if kind == "profile" else step
    run(
        step + ", unbroken = true" * (kind == "unbroken"),
        options=["--cell=cell.toml", f"--soc={soc}"],
    )
    assert sum(s * current for s, current, _ in carried) == pytest.approx(30 * amperes, rel=0.01)


def test_a_fine_profile_is_held_through_each_pulse(run, tmp_path, carried):
    currents = 10 * np.sin(2 * np.pi * np.arange(400) / 200)
    step = profile(currents, 0.1) + ', on_limit = "hold"'
    file = run(step, options=[NMC, "--soc=0.9", "--set=temperature_degC=5"])
    assert max(voltage for *_, voltage in carried) < 4.28
    assert truth(tmp_path)[-1, 0] < 65 and events(file).count("clipped") <= 4
    out = sum(-s * current for s, current, _ in carried if current < 0)
    assert out == pytest.approx(-0.1 * currents[currents < 0].sum(), rel=0.01)


@pytest.mark.parametrize("latency", [0, 0.3])
def test_a_hold_draws_no_more_than_the_pulse_asks_for(run, carried, latency):
    step = profile([4.5, 4.5, 0.5], 9) + ', on_limit = "hold"'
    file = run(step, options=[NMC, "--soc=0.9", f"--set=latency_s={latency}"])
    assert sum(s for s, current, _ in carried if current > 4.501) < 0.001
    assert sum(s for s, current, _ in carried if current > 1) == pytest.approx(18, abs=0.2)
    assert events(file).count("clipped") == 1


def test_the_file_holds_the_voltage_at_which_a_pulse_was_cut(run, carried):
    file = run(profile([-1, 15, -1], 2) + ', on_limit = "hold"', options=[NMC, "--soc=0.9"])
    rows, highest = group(file, "electrical"), max(voltage for *_, voltage in carried)
    assert highest > 4.4 and rows["voltage"].max() == pytest.approx(highest, abs=0.002)
    cut = rows["voltage"].argmax()
    assert rows["time"][cut] - rows["time"][cut - 1] < 0.001
