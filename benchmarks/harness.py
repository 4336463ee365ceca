"""Runs labrig in processes of its own, as a user would. The tests use this too."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import h5py
import numpy as np

from labrig.errors import InputError
from labrig.recording import hdf5
from labrig.recording.schema import Source
from labrig.recording.status import read_status

os.environ.setdefault("LABRIG_PAGE_DAYS", "0")  # No page is to outlive its benchmark.

T = TypeVar("T")
LABRIG = shutil.which("labrig", path=str(Path(sys.executable).parent)) or "labrig"
A123 = "--cell=a123-26650"
FAST = ("--sim", "--speed=max", "--no-dashboard")
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
"""None leaves Playwright to use its own build."""


def labrig(*arguments: object, codes: tuple[int, ...] = (0,)) -> str:
    """What the command printed."""
    done = subprocess.run([LABRIG, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode not in codes:
        raise RuntimeError(f"labrig {arguments} gave {done.returncode}: {done.stderr}")
    return done.stdout


def figures(*arguments: object) -> Any:
    return json.loads(labrig(*arguments, "--json"))


def save(source: Source, run: Path) -> Path:
    hdf5.write(run, source, source.progress(), anew=True)
    return run


def write_protocol(path: Path, *steps: str, top: str = "") -> Path:
    """Each step is its type, then its keys, as in 'rest, duration_s = 5'."""
    tables = [re.sub(r"^(\w+)", r'{type = "\1"', step) + "}" for step in steps]
    path.write_text(f"{top}\nstep = [{', '.join(tables)}]\n", "utf-8")
    return path


def channels(names: Iterable[str]) -> list[str]:
    """The flags for an A123 on each."""
    return [f"--channel={name}=a123-26650" for name in names]


def cycling(seconds: float) -> str:
    return f'drive_cycle, profile = "synthetic-hev", duration_s = {seconds}'


def wait_for(condition: Callable[[], T | None], patience: float = 90.0) -> T:
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        with contextlib.suppress(InputError):
            if found := condition():
                return found
        time.sleep(0.03)
    raise TimeoutError(f"{condition} did not come true within {patience:g} s")


def wait_for_current(run: Path) -> None:
    wait_for(lambda: abs(read_status(run)["current_A"] or 0.0) > 0.5)


@contextlib.contextmanager
def started(log: Path, *arguments: object) -> Iterator["subprocess.Popen[bytes]"]:
    """A command in the background, with its output in `log`."""
    with log.open("wb") as file:
        command = [LABRIG, *map(str, arguments)]
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=file, stderr=file)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(60)
        finally:
            process.kill()


@contextlib.contextmanager
def simulator(folder: Path, *arguments: object) -> Iterator[Path]:
    """`labrig sim`, with truth.csv in `folder`. Gives the rig file."""
    rig = folder / "rig.toml"
    rig.unlink(missing_ok=True)
    files = (f"--write-rig={rig}", f"--truth={folder / 'truth.csv'}")
    with started(folder / "sim.txt", "sim", *files, *arguments):
        wait_for(rig.exists)
        yield rig


def truth(folder: Path, channel: str = "") -> np.ndarray:
    """Rows of time, current, voltage, core, surface and ambient."""
    lines = (folder / f"truth{channel and '-'}{channel}.csv").read_text().split("\n")[1:-1]
    return np.array([line.split(",") for line in lines], float).reshape(-1, 6)


def printed(log: Path) -> str:
    """By a `started` command so far. It prints in the system's encoding, on Windows a code page."""
    return log.read_text(errors="replace")


def page_address(log: Path) -> str:
    return str(wait_for(lambda: re.search(r"http://\S+(?=\s)", printed(log)))[0])


def group(run: Path, name: str) -> dict[str, Any]:
    """One stream, read with nothing but h5py."""
    with h5py.File(run) as file:
        return {k: (d.asstr() if d.dtype == object else d)[:] for k, d in file[name].items()}


def status_of(run: Path) -> str:
    with h5py.File(run) as file:
        return str(file.attrs["status"])


def disordered(run: Path) -> list[str]:
    """The streams in which a sample is repeated or out of order."""
    streams = ("electrical", "impedance", "temperature", "chamber", "estimate")
    return [name for name in streams if (np.diff(group(run, name)["time"]) <= 0).any()]


def step_span(run: Path, kind: str) -> tuple[float, float]:
    steps = group(run, "steps")
    index = list(steps["type"]).index(kind)
    return steps["start"][index], steps["end"][index]


def block_periods(run: Path) -> np.ndarray:
    """Seconds between the impedance points of the first drive cycle."""
    (start, end), time = step_span(run, "drive_cycle"), group(run, "impedance")["time"]
    return np.diff(time[(time > start + 10) & (time <= end)])


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


@contextlib.contextmanager
def browser() -> Iterator[Any]:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        arguments = ["--disable-background-networking"]
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=arguments)
