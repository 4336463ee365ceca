"""A second process that makes the rig safe if the runner dies or hangs.

It reads lines from the runner: a JSON object that describes the campaign, a number of seconds
within which the next line is due, or "done". The end of its input without "done" means death.
"""

import contextlib
import json
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from drivers import InstrumentError, Potentiostat
from drivers.clock import RealClock
from drivers.interfaces import LONGEST_CHAIN
from labrig import processes
from labrig.errors import InputError
from labrig.recording.ownership import add_to_log, claim_instruments
from labrig.running.climate import make_chamber_safe
from labrig.running.crew import Crew
from labrig.running.instruments import open_potentiostats
from labrig.running.links import insist
from labrig.running.notify import Notifier
from labrig.settings.rig import Rig, make_rig

HANG = 15.0
"""Seconds of silence after which the runner counts as hung."""
CLEANING_UP = 240.0
"""Seconds that are allowed for making the rig safe."""
UNWATCHED = 3600.0


class Watchdog:
    """The runner's end. A thread does the writing, so that a stuck pipe cannot stall the run."""

    def __init__(self, rig: Rig, channels: Sequence[str]) -> None:
        self.on_restart: Callable[[str], None] = lambda _: None
        self._brief: dict[str, Any] = {
            "pid": os.getpid(),
            "rig": rig.settings.model_dump(),
            "channels": list(channels),
            "runs": [],
        }
        self._process = processes.spawn_survivor("labrig.running.watchdog")
        self._deadlines: dict[str, float] = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="watchdog", daemon=True)
        self._ready = False

    def guard(self, runs: Sequence[Path]) -> None:
        """It writes in the logs of `runs`. Returns once the watchdog is ready."""
        self._brief["runs"] = [str(run.absolute()) for run in runs]
        processes.tell(self._process, json.dumps(self._brief))
        if not self._ready:
            if processes.answer(self._process, 60) != "ready":
                raise InstrumentError("the watchdog process does not start", "Reinstall labrig.")
            self._ready = True
            self._thread.start()

    @property
    def may_die_with_us(self) -> bool:
        return processes.may_die_with_us(self._process)

    def allow(self, channel: str, seconds: float) -> None:
        """This channel's thread is alive, and will say so again within `seconds`."""
        self._deadlines[channel] = time.monotonic() + seconds

    def close(self) -> None:
        self._closing.set()
        if self._ready:
            self._thread.join(2)
        processes.tell(self._process, "done")
        processes.dismiss(self._process, 5)

    def _work(self) -> None:
        while not self._closing.wait(0.5):
            if self._process.poll() is not None:
                processes.dismiss(self._process, 0)
                self._process = processes.spawn_survivor("labrig.running.watchdog")
                processes.tell(self._process, json.dumps(self._brief))
                self.on_restart("the watchdog had died and was started again")
                self._closing.wait(2)
            if deadlines := list(self._deadlines.values()):
                processes.tell(self._process, str(max(min(deadlines) - time.monotonic(), 0.0)))


def _await_end(lines: "queue.Queue[str]") -> tuple[str, dict[str, Any]]:
    """What became of the runner: nothing if it ended in order."""
    allowed, brief = UNWATCHED, dict[str, Any]()
    runner: psutil.Process | None = None
    while True:
        try:
            line = lines.get(timeout=allowed)
        except queue.Empty:
            with contextlib.suppress(psutil.Error):
                runner.kill() if runner else None
            return "hung, and was killed", brief
        if line in ("", "done"):
            return "" if line or not brief else "died", brief
        if line.startswith("{"):
            brief = json.loads(line)
            with contextlib.suppress(psutil.Error, OSError):
                runner = psutil.Process(brief["pid"])
                if not brief["runs"]:
                    print("ready", flush=True)
        else:
            allowed = float(line)


def _stop(potentiostat: Potentiostat, clock: RealClock) -> str:
    def stop() -> None:
        potentiostat.connect()
        potentiostat.stop()

    return insist(stop, potentiostat, clock, LONGEST_CHAIN)


def _make_safe(rig: Rig, channels: Sequence[str]) -> list[str]:
    clock = RealClock(rig.settings.speed)
    with open_potentiostats(rig, channels, clock) as potentiostats:
        # Side by side, so that one channel that does not answer keeps no other running.
        errors = Crew(clock).together([partial(_stop, p, clock) for p in potentiostats.values()])
    report = [
        f"{f'channel {name}' if name else 'the channel'} could not be stopped, and goes on to "
        f"the end of its chain or unbroken step: {error}"
        for name, error in zip(channels, errors, strict=True)
        if error
    ] or ["the current is off"]
    if "chamber" in rig.tables:
        with contextlib.closing(rig.make("chamber", clock)) as chamber:
            report.append(make_chamber_safe(chamber, rig.settings.safety, clock)[1])
    return report


def main() -> None:
    lines: queue.Queue[str] = queue.Queue()

    def listen() -> None:
        for line in sys.stdin:
            lines.put(line.strip())
        lines.put("")

    threading.Thread(target=listen, daemon=True).start()
    fate, brief = _await_end(lines)
    if not fate or not brief["runs"]:  # With no run begun, nothing has been changed.
        return
    rig, runs = make_rig(brief["rig"], "the rig"), [Path(run) for run in brief["runs"]]
    try:
        with claim_instruments(rig.addresses()):
            report = _make_safe(rig, brief["channels"])
    except InputError as error:
        report = [f"the rig was left alone: {error}"]
    message = f"the runner {fate}; {'; '.join(report)}"
    for run in runs:
        add_to_log(run, f"watchdog: {message}")
    notifier = Notifier(rig.settings.notify)
    notifier.send(f"labrig: {runs[0].name} failed", message)
    notifier.close()


if __name__ == "__main__":
    main()
    os._exit(0)  # The listener may still be blocked on its input.
