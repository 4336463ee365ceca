"""How long commands take, whole process, and how fast the recorder is."""

import statistics
import time
import timeit
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import harness
from benchmarks.harness import A123, labrig, save
from labrig.public_data import oxford_run
from labrig.recording.access import reading
from labrig.recording.recorder import Recorder
from labrig.recording.schema import Header, InMemory


def _seconds(*arguments: object, repeat: int = 5) -> float:
    return statistics.median(timeit.repeat(lambda: labrig(*arguments), number=1, repeat=repeat))


def _repeated(hours: float, run: Path) -> Path:
    """Oxford run 1, which ends about as cold as it starts, over and over."""
    source, period, streams = oxford_run(1), 5985, {}
    for name in ("electrical", "impedance", "temperature"):
        rows = source.rows(name)
        shift = np.eye(rows.shape[1])[0] * period
        rows = np.concatenate([rows + n * shift for n in range(int(hours * 3600 / period) + 1)])
        streams[name] = rows[rows[:, 0] <= hours * 3600]
    return save(InMemory(Header("", ""), streams, "repeated"), run)


def estimate(folder: Path) -> dict[str, Any]:
    ten, hundred = (
        _seconds("estimate", _repeated(n, folder / f"{n}.h5"), A123, "--out", folder / "out.csv")
        for n in (10, 100)
    )
    return {"10_h_s": ten, "times_real_time": 36000 / ten, "cost_of_100_h": hundred / ten}


def identify(folder: Path) -> dict[str, Any]:
    run, cell = save(oxford_run(1), folder / "1.h5"), folder / "cell.toml"
    labrig("init", folder)
    return {"seconds": _seconds("identify", run, "--cell", cell, "--out", folder / "fitted.toml")}


def start_up(folder: Path) -> dict[str, Any]:
    protocol, run = harness.write_protocol(folder / "p.toml", harness.cycling(600)), folder / "r.h5"
    with harness.started(folder / "out.txt", "run", protocol, A123, "--sim", "--out", run):
        harness.wait_for_current(run)
        live = _seconds("status", repeat=11)
    return {
        "help_s": _seconds("--help", repeat=11),
        "status_of_a_live_run_s": live,
        "status_of_a_finished_run_s": _seconds("status", run, repeat=11),
    }


def recorder(folder: Path, rate: int = 100_000, duration: int = 70) -> dict[str, Any]:
    """A call for each sample at a steady rate, through the journal to a closed, verified file."""
    run, batch, lag = folder / "r.h5", rate // 10, 0.0
    taker = Recorder(run, Header("", ""), lambda: {"status": "completed"})
    began = time.perf_counter()
    for first in range(0, rate * duration, batch):
        time.sleep(max(began + first / rate - time.perf_counter(), 0))
        with reading(run) as journal:
            lag = max(lag, (first - journal.count("electrical")) / rate)
        for index in range(first, first + batch):
            taker.add("electrical", (index / rate, 1.0, 3.3))
    taker.close()
    seconds = time.perf_counter() - began
    stored = len(harness.group(run, "electrical")["time"])
    return {
        "samples_per_s": stored / seconds,
        "largest_lag_of_the_journal_s": lag,
        "lost": rate * duration - stored,
    }
