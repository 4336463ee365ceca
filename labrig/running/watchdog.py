"""A second process that makes the rig safe if the runner dies or hangs.

It reads lines from the runner: a JSON object that describes the run, a number of seconds within
which the next line is due, or "done". The end of its input without "done" means death.
"""

import contextlib
import json
import os
import queue
import sys
import threading
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import psutil

from drivers import InstrumentError
from drivers.clock import RealClock
from drivers.interfaces import LONGEST_CHAIN
from labrig import processes
from labrig.errors import InputError
from labrig.recording.ownership import claim_instruments, log_of
from labrig.running.links import insist, make_chamber_safe
from labrig.running.notify import Notifier
from labrig.settings.rig import Rig, make_rig

HANG = 15.0
"""Seconds of silence after which the runner counts as hung."""
UNWATCHED = 3600.0


class Watchdog:
    """The runner's end. A thread does the writing, so that a stuck pipe cannot stall the run."""

    def __init__(self, rig: Rig) -> None:
        self.on_restart: Callable[[str], None] = lambda _: None
        self._brief = {"pid": os.getpid(), "rig": rig.settings.model_dump(), "run": ""}
        self._process = processes.spawn("labrig.running.watchdog")
        self._news: dict[str, str] = {}
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="watchdog", daemon=True)
        self._ready = False

    def guard(self, run: Path) -> None:
        """Returns once the watchdog is ready."""
        self._brief["run"] = str(run.absolute())
        processes.tell(self._process, json.dumps(self._brief))
        if not self._ready:
            if processes.answer(self._process, 60) != "ready":
                raise InstrumentError("the watchdog process does not start", "Reinstall labrig.")
            self._ready = True
            self._thread.start()

    def allow(self, seconds: float) -> None:
        """The runner is alive, and will say so again within `seconds`."""
        self._news["allow"] = str(seconds)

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
                self._process = processes.spawn("labrig.running.watchdog")
                processes.tell(self._process, json.dumps(self._brief))
                self.on_restart("the watchdog had died and was started again")
                self._closing.wait(2)
            if line := self._news.pop("allow", None):
                processes.tell(self._process, line)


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
                print("ready", flush=True)
        else:
            allowed = float(line)


def _make_safe(rig: Rig) -> list[str]:
    clock = RealClock(rig.settings.speed)
    with contextlib.closing(rig.make("potentiostat", clock)) as potentiostat:

        def stop() -> None:
            potentiostat.connect()
            potentiostat.stop()

        error = insist(stop, potentiostat, clock, LONGEST_CHAIN)
    report = [
        f"the channel could not be stopped, and ends its chain by itself: {error}"
        if error
        else "the current is off"
    ]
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
    if not fate:
        return
    rig = make_rig(brief["rig"], "the rig")
    try:
        with claim_instruments(rig.addresses()):
            report = _make_safe(rig)
    except InputError as error:
        report = [f"the rig was left alone: {error}"]
    run, message = Path(brief["run"]), f"the runner {fate}; {'; '.join(report)}"
    with contextlib.suppress(OSError), log_of(run).open("a", encoding="utf-8") as log:
        log.write(f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S}Z watchdog: {message}\n")
    notifier = Notifier(rig.settings.notify)
    notifier.send(f"labrig: {run.name} failed", message)
    notifier.close()


if __name__ == "__main__":
    main()
    os._exit(0)  # The listener may still be blocked on its input.
