"""Seven simulated days in one file: the runner's memory and cost, then the page of that file."""

import statistics
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import harness
from labrig.recording.status import read_status

_DAY = 86400


def seven_days(folder: Path) -> dict[str, Any]:
    steps = (harness.cycling(2880), "rest, duration_s = 720, eis_every_s = 24")
    protocol = harness.write_protocol(folder / "p.toml", *steps, top="repeat = 169")
    run, samples, closing = folder / "r.h5", [], 0
    arguments = (protocol, harness.A123, *harness.FAST, "--soc=0.5", "--out", run)
    with harness.started(folder / "out.txt", "run", *arguments) as runner:
        harness.wait_for_current(run)
        process = psutil.Process(runner.pid)
        while (status := read_status(run))["status"] == "running":
            cpu, memory = sum(process.cpu_times()[:2]), process.memory_info().rss
            samples.append((status["time_s"], cpu, memory / 1e6))
            time.sleep(1)
        while runner.poll() is None:
            closing = max(closing, process.memory_info().rss)
            time.sleep(0.02)
    when, cpu, memory = np.array(samples).T
    days = np.arange(8) * _DAY
    rows = np.diff(np.searchsorted(harness.group(run, "electrical")["time"], days))
    by_day = np.interp(days[1:], when, memory)
    return {
        "status": harness.status_of(run),
        "memory_by_day_MB": by_day.tolist(),
        "largest_growth_after_day_1": memory[when > _DAY].max() / by_day[0] - 1,
        "memory_while_writing_the_report_MB": closing / 1e6,
        "cpu_per_sample_by_day_us": (1e6 * np.diff(np.interp(days, when, cpu)) / rows).tolist(),
        "file_MB": run.stat().st_size / 1e6,
        "page_load_s": statistics.median(page_load(run) for _ in range(5)),
    }


def page_load(run: Path) -> float:
    """Until the plots are drawn, with a new server and a new browser, so nothing is cached."""
    log = run.with_name("watch.txt")
    with harness.browser() as browser, harness.started(log, "watch", run, "--no-browser"):
        page, address = browser.new_page(), harness.page_address(log)
        began = time.perf_counter()
        page.goto(address)
        page.wait_for_selector("body[data-drawn]")
        return time.perf_counter() - began
