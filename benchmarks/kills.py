"""`kill -9` of the runner, judged by the truth of a `labrig sim` that outlives it."""

import random
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import harness
from benchmarks.harness import A123
from labrig.recording.status import read_status


def kill(pid: int, with_helpers: bool) -> list[psutil.Process]:
    """Returns the runner's helper processes."""
    runner = psutil.Process(pid)
    helpers = runner.children()
    runner.suspend()
    for process in [*(helpers if with_helpers else []), runner]:
        process.kill()
    return helpers


def gone(processes: list[psutil.Process]) -> bool:
    try:
        return all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in processes)
    except psutil.NoSuchProcess:
        return False


def _mid_pulse(folder: Path, with_watchdog: bool, delay: float) -> tuple[float, float]:
    """Seconds until the current stopped, rounded up by the truth's grid; seconds of data lost."""
    folder.mkdir()
    protocol, run = harness.write_protocol(folder / "p.toml", harness.cycling(600)), folder / "r.h5"
    arguments = ("run", protocol, A123, "--rig", folder / "rig.toml", "--out", run)
    with harness.simulator(folder), harness.started(folder / "out.txt", *arguments) as runner:
        harness.wait_for_current(run)
        time.sleep(delay)
        status, before = read_status(run), harness.truth(folder)[-1]
        kill(runner.pid, with_watchdog)
        killed = status["time_s"] + time.time() - status["updated"]
        time.sleep(40 if with_watchdog else 8)
    rows = harness.truth(folder)
    if before[1] == 0 or rows[-1, 1] != 0:
        raise RuntimeError("the kill came outside a pulse, or the current never stopped")
    harness.labrig("recover", run)
    ends = [harness.group(run, name)["time"][-1] for name in ("electrical", "temperature")]
    return rows[rows[:, 1] != 0][-1, 0] + 1 - before[0], killed - min(ends)


def mid_pulse(folder: Path) -> dict[str, Any]:
    """The worst of five kills each: in the first block, and at the start of the second."""
    results = {}
    for name, both in (("runner", False), ("runner_and_watchdog", True)):
        delays = (1.0, 3.3, 7.6, 12.9, 25.2)
        trials = [_mid_pulse(folder / f"{name}-{delay}", both, delay) for delay in delays]
        stopped, lost = map(max, zip(*trials, strict=True))
        results[name] = {"current_stopped_within_s": stopped, "data_lost_s": lost}
    return results


def at_random(folder: Path, count: int = 50) -> dict[str, Any]:
    """At any moment from when the file appears."""
    rng, protocol = (
        random.Random(0),
        harness.write_protocol(folder / "p.toml", harness.cycling(600)),
    )
    results: Counter[str] = Counter()
    with harness.simulator(folder, "--speed=100") as rig:
        for number in range(count):
            run = folder / f"{number}.h5"
            arguments = ("run", protocol, A123, "--rig", rig, "--out", run, "--no-dashboard")
            with harness.started(folder / "out.txt", *arguments) as runner:
                harness.wait_for(run.exists)
                time.sleep(rng.uniform(0, 6))
                helpers = kill(runner.pid, with_helpers=False)
            harness.wait_for(lambda helpers=helpers: gone(helpers))
            harness.labrig("recover", run)
            results["disordered" if harness.disordered(run) else harness.status_of(run)] += 1
    return {"kills": count, **results}


def _problems(folder: Path, out: Path, names: str, killed: float) -> list[str]:
    """What is wrong after a kill at this time of the simulation, and the recovery."""
    problems = []
    for name in names:
        run, rows = out / name / "01-p.h5", harness.truth(folder, name)
        if rows[rows[:, 0] > killed + 30, 1].any():
            problems.append(f"{run}: current flowed 30 s after the kill")
        if run.exists() and (harness.status_of(run) != "recovered" or harness.disordered(run)):
            problems.append(f"{run} is {harness.status_of(run)}, or out of order")
    return problems


def three_channels(folder: Path, count: int = 20) -> dict[str, Any]:
    """Each campaign is killed at a random moment, every other one with its watchdog, and is then
    recovered and resumed. The truth says what each cell had carried by the end."""
    rng, names, speed = random.Random(0), "abc", 10
    cells, amperes, seconds = harness.channels(names), 4.0, 100
    step = f"discharge, current_A = {amperes}, duration_s = {seconds}"
    problems, repeated, stopped = [], [], []
    for number in range(count):
        (trial := folder / str(number)).mkdir()
        protocol, out = harness.write_protocol(trial / "p.toml", step), trial / "runs"
        with harness.simulator(trial, *cells, f"--speed={speed}") as rig:
            arguments = (protocol, *cells, "--soc=0.5", "--rig", rig, "--out", out)
            with harness.started(trial / "out.txt", "run", *arguments, "--no-dashboard") as runner:
                harness.wait_for((out / names[0] / "01-p.h5").exists)
                time.sleep(rng.uniform(0, 0.9 * seconds / speed))
                killed = harness.truth(trial, names[0])[-1, 0]
                helpers = kill(runner.pid, with_helpers=number % 2 == 1)
            harness.wait_for(lambda helpers=helpers: gone(helpers))
            time.sleep(40 / speed)
            harness.labrig("recover", out)
            problems += _problems(trial, out, names, killed)
            flowing = [harness.truth(trial, name) for name in names]
            stopped += [rows[rows[:, 1] != 0, 0].max(initial=killed) - killed for rows in flowing]
            harness.labrig("run", "--resume", out, "--no-dashboard")
        for name in names:
            if harness.status_of(out / name / "01-p.h5") != "completed":
                problems.append(f"{out / name} did not complete")
            repeated.append(np.count_nonzero(harness.truth(trial, name)[:, 1]) - seconds)
    return {
        "kills": count,
        "problems": problems,
        "current_stopped_within_simulated_s": max(stopped),
        "seconds_of_current_beyond_the_step": {"least": min(repeated), "most": max(repeated)},
    }
