"""Runs at real speed against `labrig sim`: timing under load, and what a run costs the PC."""

import contextlib
import subprocess
import sys
import threading
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks import harness

_LOG_SHOWN = """() => {
  window.shown = [];
  const plain = render;
  render = () => {
    plain();
    const { updated, time_s, voltage_V, estimate } = campaign.channels[0].status;
    shown.push([Date.now() / 1000 - updated + time_s, voltage_V, estimate?.time_s]);
  };
}"""


@contextlib.contextmanager
def _cycling(folder: Path, blocks: int) -> Iterator[tuple[Any, Path, str]]:
    protocol = harness.write_protocol(folder / "p.toml", harness.cycling(24 * blocks))
    run, log = folder / "r.h5", folder / "out.txt"
    with (
        harness.simulator(folder, "--set=temperature_degC=15") as rig,
        harness.started(log, "run", protocol, harness.A123, "--rig", rig, "--out", run) as runner,
    ):
        harness.wait_for_current(run)
        yield runner, run, harness.page_address(log)


def _view(address: str, route: str) -> None:
    """Asks for what an open page does, until the server ends."""
    with contextlib.suppress(OSError):
        while True:
            with urllib.request.urlopen(address.replace("?", f"api/{route}?"), timeout=60) as reply:
                while reply.read(4096):
                    pass
            time.sleep(1)


def _delays(shown: np.ndarray, electrical: dict[str, Any]) -> np.ndarray:
    """For each row, the seconds until the page first showed it or a later one."""
    time, voltage = electrical["time"], electrical["voltage"]
    newest = [
        time[(voltage == volts) & (time < when + 0.1)].max(initial=0) for when, volts, _ in shown
    ]
    rows = time[(time > newest[0]) & (time <= max(newest))]
    return shown[np.searchsorted(np.maximum.accumulate(newest), rows), 0] - rows


def _under_load(folder: Path, blocks: int, viewers: int) -> dict[str, Any]:
    busy = subprocess.Popen([sys.executable, "-c", "while True: pass"])
    with contextlib.ExitStack() as stack:
        stack.callback(busy.kill)
        page = stack.enter_context(harness.browser()).new_page()
        runner, run, address = stack.enter_context(_cycling(folder, blocks + 1))
        page.goto(address)
        page.wait_for_selector("body[data-drawn]")
        for route in ("campaign/stream", "history") * (viewers - 1):
            threading.Thread(target=_view, args=(address, route), daemon=True).start()
        page.evaluate(_LOG_SHOWN)
        page.wait_for_selector("#banner.completed", timeout=1000 * (24 * blocks + 120))
        shown = np.array(page.evaluate("shown.slice(0, -30)"), float)
        runner.wait()
    misses = np.abs(harness.block_periods(run) - 24)
    delays = _delays(shown, harness.group(run, "electrical"))
    return {
        "blocks": len(misses),
        "within_0.1_s": np.mean(misses <= 0.1),
        "largest_miss_s": misses.max(),
        "sample_to_page_s": dict(
            zip(("median", "99_%", "largest"), np.percentile(delays, [50, 99, 100]), strict=True)
        ),
        "median_age_of_estimate_s": np.nanmedian(shown[:, 0] - shown[:, 2]),
    }


def timing(folder: Path) -> dict[str, Any]:
    """One Chromium page, nineteen scripted viewers, and a process that fills one core."""
    return _under_load(folder, 100, 20)


def cost(folder: Path) -> dict[str, Any]:
    """Of the runner, its watchdog and its page server together, over four minutes."""
    with _cycling(folder, 20) as (runner, _, _):
        family = [parent := psutil.Process(runner.pid), *parent.children()]
        before = [sum(process.cpu_times()[:2]) for process in family]
        time.sleep(240)
        used = np.subtract([sum(process.cpu_times()[:2]) for process in family], before)
        memory = [process.memory_full_info() for process in family]
    return {
        "processes": len(family),
        "share_of_a_core": used.sum() / 240,
        "resident_MB": sum(item.rss for item in memory) / 1e6,
        "resident_in_the_runner_MB": memory[0].rss / 1e6,
    }
