"""Eight cells at real speed against `labrig sim`: each one's timing, and what they cost the PC."""

import contextlib
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import harness

_SWEEP = (
    "calibration_sweep, temperatures_degC = [14, 16, 15], frequencies_Hz = [450, 215, 45], "
    "repeats = 2, hold_s = 30, drift_K_min = 1"
)
"""It settles loosely, since waiting is the cheapest thing that a cell does."""


def _watch(runner: Any) -> tuple[float, float]:
    """Until it ends: the share of a core that it and its helpers took, and their most MB."""
    began, parent = time.monotonic(), psutil.Process(runner.pid)
    used: dict[int, float] = {}
    most = 0.0
    while runner.poll() is None:
        with contextlib.suppress(psutil.Error):
            family = [parent, *parent.children(recursive=True)]
            used |= {process.pid: sum(process.cpu_times()[:2]) for process in family}
            most = max(most, sum(process.memory_info().rss for process in family) / 1e6)
        time.sleep(0.5)
    return sum(used.values()) / (time.monotonic() - began), most


def eight_cells(folder: Path, blocks: int = 100) -> dict[str, Any]:
    """A sweep, then a drive cycle. The cost is of the runner, its watchdog and its page server
    together, from their start to the last report."""
    names = "abcdefgh"
    cells = harness.channels(names)
    protocols = [
        harness.write_protocol(folder / "sweep.toml", _SWEEP),
        harness.write_protocol(folder / "cycle.toml", harness.cycling(24 * (blocks + 1))),
    ]
    out = folder / "runs"
    with harness.simulator(folder, *cells, "--set=temperature_degC=15") as rig:
        arguments = (*protocols, *cells, "--soc=0.5", "--rig", rig, "--out", out)
        with harness.started(folder / "out.txt", "run", *arguments) as runner:
            share, memory = _watch(runner)
    if runner.returncode:
        raise RuntimeError(harness.printed(folder / "out.txt")[-2000:])
    misses = [np.abs(harness.block_periods(out / name / "02-cycle.h5") - 24) for name in names]
    return {
        "blocks_of_each_cell": min(map(len, misses)),
        "within_0.1_s_on_the_worst_channel": min(np.mean(miss <= 0.1) for miss in misses),
        "largest_miss_s": max(miss.max() for miss in misses),
        "share_of_a_core": share,
        "most_resident_MB": memory,
    }
