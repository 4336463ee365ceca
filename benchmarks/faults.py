"""Runs with random faults at random times, judged by the simulator's own truth."""

import io
import random
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from labrig.running.campaign import Campaign, run_campaign
from labrig.running.job import Job, Start
from labrig.running.simulation import Simulation, simulate
from labrig.settings.cell import load_cell
from labrig.settings.protocol import Experiment, parse_protocol
from labrig.settings.rig import make_rig
from labrig.viewing.terminal import Terminal
from mock_instruments.faults import FAULTS
from protocols.profile import synthetic_hev

PROTOCOL = """
step = [
    {type = "equilibrate", temperature_degC = 15, hold_s = 30, drift_K_min = 5},
    {type = "discharge", c_rate = 2, duration_s = 60},
    {type = "drive_cycle", profile = "synthetic-hev", duration_s = 312},
    {type = "equilibrate", temperature_degC = 16, hold_s = 30, drift_K_min = 5},
    {type = "rest", duration_s = 150, eis_every_s = 24},
]
"""
_LAST_FAULT = 380
"""Seconds. It leaves time for any fault to show before the protocol ends."""


def draw_fault(rng: random.Random) -> tuple[str, str]:
    """A fault, and the status in which it must end a run."""
    name, start = rng.choice(sorted(FAULTS)), round(rng.uniform(2, _LAST_FAULT), 1)
    if FAULTS[name][0] < float("inf"):
        if rng.random() < 0.75:
            return f"{name}@{start}+{rng.randint(1, 30)}", "completed"
        return f"{name}@{start}+inf", "tripped" if name[:6] in ("chambe", "logger") else "failed"
    if "thermocouple" in name:
        return f"{name}={rng.choice(['core', 'surface', 'ambient'])}@{start}", "completed"
    if name == "internal-heating":
        watts = rng.choice([1, 30])
        return f"{name}={watts}@{start}", "completed" if watts == 1 else "tripped"
    fatal = {"chamber-fault": "tripped", "ignored-setpoint": "failed"}
    return f"{name}@{start}", fatal.get(name, "completed")


def one_run(seed: int, folder: Path) -> tuple[str, list[str]]:
    """The run's status, and every way in which it broke a promise."""
    rng = random.Random(seed)
    faults, statuses = zip(*[draw_fault(rng) for _ in range(rng.randint(1, 3))], strict=True)
    switches = [f"seed={seed}", "timeout_s=0.2", "temperature_degC=15"]
    switches += [f"chamber={rng.choice(['vt4002', 'simserv'])}"]
    switches += [f"thermocouples={rng.choice(['both', 'surface', 'none'])}"]
    cell, profile, out = load_cell("a123-26650"), synthetic_hev(), folder / f"{seed}.h5"
    experiment = Experiment(
        "faults", PROTOCOL, parse_protocol(PROTOCOL, ""), {"synthetic-hev": profile}
    )
    job = Job(experiment, experiment.plan(cell, 0.5, True), out, 0.5)
    planned = 60 * 2 * 2.3 + np.abs(profile.current[:260]).sum()
    with simulate(Simulation(None, faults, switches), cell, 0.5) as simulated:
        world, passed = simulated.world, [0.0]
        carry = world.cell.carry

        def counting(current: float, seconds: float) -> None:
            passed[0] += abs(current) * seconds
            carry(current, seconds)

        world.cell.carry = counting
        rig, terminal = make_rig(simulated.settings, "rig"), Terminal(io.StringIO())
        options = {"method": "joint", "rig": None}
        run_campaign(
            Campaign([job], cell, rig, simulated.clock, Start(0.5, True), options), terminal, None
        )
        terminal.close()
        with world.lock:
            world.catch_up()
            live = world.channel.running or world.channel.current != 0
    status, disordered = harness.status_of(out), harness.disordered(out)
    last_words = harness.group(out, "events")["message"][-1]
    checks = {
        "current still flows": live,
        f"the status is wrong ({last_words})": status
        not in (set(statuses) - {"completed"} or {"completed"}),
        f"samples are repeated or out of order in {disordered}": disordered,
        "a pulse was played twice": passed[0] > planned + 0.5,
    }
    out.with_suffix(".html").unlink()
    return status, [
        f"seed {seed}, {faults}, {switches}: {name}" for name, bad in checks.items() if bad
    ]


def fault_campaign(folder: Path, runs: int = 200) -> dict[str, Any]:
    results = [one_run(seed, folder) for seed in range(runs)]
    violations = [violation for _, found in results for violation in found]
    return {"runs": runs, **Counter(status for status, _ in results), "violations": violations}
