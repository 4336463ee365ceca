"""How fast `import` reads large tables, and what an update costs `follow`."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import LABRIG, group
from estimators.stream import Options as EstimatorOptions
from labrig.following.follower import Follower, Orders
from labrig.settings.cell import load_cell
from labrig.tables.values import Options

_MEGABYTES = 100
_START = datetime(2026, 1, 15)
_MEASURE = """
import os, resource, subprocess, sys, time
resource.setrlimit(resource.RLIMIT_AS, (2_048_000_000, 2_048_000_000))
began = time.perf_counter()
code = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(code, time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
"""
"""Runs a command under a cap of 2 GB. A small parent keeps its own memory out of the peak."""


class Form(NamedTuple):
    header: str
    row: Callable[[int, float, float], str]
    """From the row's number, its current and its voltage."""
    for_pandas: str = ""


_FORMS = {
    "plain": Form(
        "Test Time / s,Current / A,Voltage / V,Surface Temperature / degC",
        lambda n, i, v: f"{n / 10},{i:.5f},{v:.5f},{25 + i * i / 7:.3f}",
    ),
    "narrow": Form("time/s,I/A,U/V", lambda n, i, v: f"{n},{i:.1f},{v:.2f}"),
    "ec_lab": Form(
        "mode\ttime/s\tEwe/V\tI/mA" + "".join(f"\tQ{n}/mA.h" for n in range(16)),
        lambda n, i, v: (
            f"1\t{n / 10:.15E}\t{v:.7E}\t{i * 1e3:.7E}" + f"\t{i * v:.15E}" * 16
        ).replace(".", ","),
        "sep='\\t', decimal=','",
    ),
    "maccor": Form(
        "Rec#\tCyc#\tStep\tTest (Sec)\tAmp-hr\tAmps\tVolts\tState\tES\tDPT Time",
        lambda n, i, v: (
            f"{n}\t1\t2\t{n:.4f}\t{n / 3e5:.7f}\t{abs(i):.7f}\t{v:.7f}\t{'CD'[i < 0]}\t1\t"
            f"{_START + timedelta(seconds=n):%m/%d/%Y %H:%M:%S}"
        ),
        "sep='\\t'",
    ),
}


class Cost(NamedTuple):
    code: float
    seconds: float
    cpu_seconds: float
    megabytes: float


def _cost(*command: object) -> Cost:
    arguments = [sys.executable, "-c", _MEASURE, *map(str, command)]
    return Cost(*map(float, subprocess.check_output(arguments).split()))


def _lines(form: Form, first: int, count: int) -> Iterator[str]:
    currents = np.random.default_rng(first).normal(0, 3, count).tolist()
    for number, current in enumerate(currents, start=first):
        yield form.row(number, current, 3.3 + 0.012 * current) + "\n"


def _write(path: Path, form: Form, megabytes: float) -> int:
    """Returns the number of rows."""
    rows = 0
    with path.open("w") as file:
        file.write(form.header + "\n")
        while file.tell() < megabytes * 1e6:
            file.writelines(_lines(form, rows, 5000))
            rows += 5000
    return rows


def large_import(folder: Path) -> dict[str, Any]:
    """`labrig import` against a process that only calls pandas.read_csv; each the best of three."""
    results: dict[str, Any] = {}
    table, run = folder / "table.txt", folder / "run.h5"
    for name, form in _FORMS.items():
        rows = _write(table, form, _MEGABYTES)
        reading = f"import pandas; pandas.read_csv({str(table)!r}, {form.for_pandas})"
        ours, theirs = [], []
        for _ in range(3):
            run.unlink(missing_ok=True)
            ours.append(_cost(LABRIG, "import", table, "--out", run))
            theirs.append(_cost(sys.executable, "-c", reading))
        best, pandas = min(ours), min(theirs)
        start_up = min(_cost(sys.executable, "-c", "import pandas") for _ in range(3))
        results[name] = {
            "seconds": best.seconds,
            "times_pandas": best.seconds / pandas.seconds,
            "times_pandas_without_its_start": best.seconds / (pandas.seconds - start_up.seconds),
            "times_pandas_in_cpu": best.cpu_seconds / pandas.cpu_seconds,
            "peak_MB": max(cost.megabytes for cost in ours),
            "rows_lost": rows - len(group(run, "electrical")["time"]),
        }
    with table.open("w") as file:
        file.write("time/s,I/A,U/V\n")
        for first in range(0, 21_000_000, 100_000):
            file.write(",1.5,3.3\n".join(map(str, range(first, first + 100_000))) + ",1.5,3.3\n")
    refusal = _cost(LABRIG, "import", table, "--out", folder / "refused.h5")
    return results | {"21_million_rows": {"exit_code": refusal.code, "seconds": refusal.seconds}}


def follow_update(folder: Path) -> dict[str, Any]:
    """CPU time to read, record and estimate ten new rows, after a small and a large file."""
    results, form = {}, _FORMS["ec_lab"]
    for megabytes in (2, _MEGABYTES):
        table, run = folder / f"{megabytes}.txt", folder / f"{megabytes}.h5"
        rows, options = _write(table, form, megabytes), EstimatorOptions(ambient=25.0)
        orders = Orders({table: 0.0}, Options(), load_cell("a123-26650"), options, 0.5, run)
        follower = Follower(orders, lambda *_: None)
        follower.begin([], time.monotonic())
        costs = []
        for first in range(rows, rows + 2000, 10):
            with table.open("a") as file:
                file.writelines(_lines(form, first, 10))
            began = time.thread_time()
            while follower.step(time.monotonic()):
                pass
            costs.append(time.thread_time() - began)
        follower.end("completed", "", time.monotonic())
        results[f"at_{megabytes}_MB"] = {
            "update_ms": 1000 * statistics.median(costs),
            "rows_lost": rows + 2000 - len(group(run, "electrical")["time"]),
        }
    return results
