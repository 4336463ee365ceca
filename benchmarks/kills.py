"""`kill -9` of the runner, judged by the truth of a `labrig sim` that outlives it."""

import random
import time
from collections import Counter
from pathlib import Path
from typing import Any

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
