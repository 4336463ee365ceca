"""Moves rows from the files and instruments to the run file, the estimator and the limits."""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from estimators.estimate import Estimate
from estimators.stream import Options as EstimatorOptions
from labrig._version import __version__
from labrig.analysis.feed import rows_of
from labrig.errors import InputError
from labrig.following import restart
from labrig.following.backlog import Backlog
from labrig.following.estimating import Estimating
from labrig.following.files import PATIENCE, Files
from labrig.following.growing_file import GrowingFile
from labrig.following.instruments import Instrument
from labrig.following.limits import CANNOT_STOP, Alarm, Limits
from labrig.following.status import Latest
from labrig.following.watcher import Watcher, has_stalled
from labrig.recording import ownership
from labrig.recording.recorder import Recorder, check_new
from labrig.recording.schema import Header, Rows, for_json
from labrig.settings.cell import Cell
from labrig.tables.streams import QUANTITIES
from labrig.tables.values import Options

Giver = GrowingFile | Instrument

_CALM_AFTER = 120.0
"""Seconds without current after which a logger may scan slowly."""
_LAST_READING = 60.0
"""Seconds for which the files are still read after a stop. A restart takes what is left."""


@dataclass(frozen=True)
class Orders:
    files: Mapping[Path, float]
    """Each with its offset in seconds."""
    reading: Options
    cell: Cell
    estimating: EstimatorOptions
    soc: float | None
    out: Path
    usual_ambient: float | None = None
    columns: Sequence[str] = ()
    """The mappings of `reading`, as the user wrote them."""


class Follower:
    """Call `begin`, then `step` again and again, then `end`. `listen` hears every event."""

    def __init__(self, orders: Orders, listen: Alarm) -> None:
        self._orders, self._listen = orders, listen
        self._latest = Latest(orders.cell.ratings.temperature_max)
        air = orders.estimating.ambient
        self._limits = Limits(
            orders.cell,
            orders.estimating.method != "open-loop",
            self._event_at,
            orders.usual_ambient if air is None else air,
        )
        self._early_limits = Limits(orders.cell, False, lambda _, *event: self.event(*event))
        """For the rig's readings while no file has a row, and so the run has no time."""
        self._files = Files(orders.files, orders.out, orders.reading, self.event, self._hear)
        self._watcher = Watcher(orders.columns, orders.reading.discharge_positive, self.event)
        self._estimating = Estimating(
            orders.cell,
            orders.estimating,
            orders.soc,
            orders.usual_ambient,
            self.event,
            self._check_charge,
        )
        self._instruments: Sequence[Instrument] = ()
        self._recorder: Recorder | None = None
        self._unrecorded: list[tuple[float, str, str]] = []
        self._recorded_until: dict[str, float] = {}
        self._checked_until = -math.inf
        """Up to here, an earlier process has warned of the estimates."""
        self._too_late: set[str] = set()
        self._status: dict[str, Any] = {}

    def describe(self) -> dict[str, Any]:
        """The run's status. Other threads call this."""
        running = self._status.get("status") == "running"
        return self._status | {"updated": time.time()} if running else self._status

    @property
    def failure(self) -> str:
        """Why recording cannot go on; empty while it can."""
        return self._recorder.failure if self._recorder else ""

    def event(self, level: str, message: str) -> None:
        self._event_at(max(self._files.newest, 0.0), level, message)

    def _event_at(self, when: float, level: str, message: str) -> None:
        self._listen(when, level, message)
        if level != "info":
            self._latest.alert(when, level, message)
        if self._recorder:
            self._recorder.event(when, level, message)
        else:
            self._unrecorded.append((when, level, message))

    def begin(self, instruments: Sequence[Instrument], now: float) -> None:
        """Raises `InputError`, with nothing changed, if a file cannot be followed."""
        out, self._instruments = self._orders.out, instruments
        earlier = None
        if ownership.exists(out) and out.suffix.lower() in (".h5", ".hdf5"):
            earlier = restart.read_earlier(out, lambda text: self._listen(0.0, "info", text))
            self._files.recall(earlier.progress["checkpoint"], earlier.marks)
        else:
            check_new(out)
        self._files.open(now)
        if not self._files.knows_any():
            names = ", ".join(earlier.progress["following"]) if earlier else ""
            raise InputError(f"{out} has followed other files: {names}", "Choose another name.")
        identities = {instrument.name: instrument.identity for instrument in instruments}
        setup = {"cell": self._orders.cell.text, "instruments": json.dumps(identities)}
        header = Header((self._files.start or datetime.now(UTC)).isoformat(), __version__, setup)
        if earlier:
            restart.drop_estimates(out, earlier, setup)
            self._checked_until = earlier.estimated_until
            for stream, rows in earlier.measured.items():
                self._recorded_until[stream] = rows[-1, 0]
                self._estimating.backlog.add(stream, rows)
                self._latest.add(stream, rows)
        self._update_status(now, busy=False)
        self._recorder = Recorder(out, None if earlier else header, self.describe)
        for event in self._unrecorded:
            self._recorder.event(*event)
        self.event("info", CANNOT_STOP)
        if self._estimating.off:
            self.event("warning", f"the estimator is off: {self._estimating.off}")

    def step(self, now: float) -> bool:
        """A bounded amount of work. Returns whether more is waiting."""
        busy = self._estimating.behind
        if not busy:
            self._files.look_for_new(now)
            busy = self._files.read(now)
        if busy:
            # The checkpoint must know a file before any of its rows are recorded.
            self._status = self._status | {"checkpoint": for_json(self._files.remember())}
        else:
            self._watcher.look(self._files.all, now)
            self._watcher.miss(self._files.unmatched, now)
        for instrument in self._instruments:
            if not busy and any(file.placed for file in self._files.all):
                instrument.set_clock(self._files.newest)
            instrument.set_calm(self._files.newest - self._latest.powered > _CALM_AFTER)
            instrument.collect(now, self._hear, self._early_limits.check)
        self._pass_on([giver for giver in self._backlogs() if now - giver.heard < PATIENCE])
        self._update_status(now, busy)
        return busy or self._estimating.behind

    def end(self, status: str, message: str, now: float) -> None:
        """Takes what the files hold by now. Raises `OSError` if the run cannot be finished."""
        assert self._recorder
        try:
            deadline = time.monotonic() + _LAST_READING
            while not self.failure and time.monotonic() < deadline and self.step(now):
                pass
            self._files.close(now)
            self._watcher.doubt(self._files.all, len(self._files.all))
            self._pass_on([])
            while self._estimating.behind:
                self._pass_on([])
            self._take(self._estimating.finish())
        finally:
            self.event("info" if status == "completed" else "error", f"{status}: {message}")
            self._update_status(now, busy=False)
            self._status = self._status | {"status": status, "state": status, "message": message}
            self._recorder.close()

    def _hear(self, stream: str, rows: Rows) -> None:
        self._limits.check(stream, rows)
        self._latest.add(stream, rows)

    def _backlogs(self) -> dict[Giver, Backlog]:
        backlogs: dict[Giver, Backlog] = {each: each.backlog for each in self._instruments}
        backlogs.update(self._files.backlogs.items())
        return backlogs

    def _pass_on(self, awaited: Sequence[Giver]) -> None:
        """A row is recorded once all that give its stream have reached its time, and is estimated
        from once all have passed it."""
        for stream in QUANTITIES:
            rivals = [giver for giver in awaited if stream in giver.streams or not giver.streams]
            self._record(stream, min((giver.latest for giver in rivals), default=math.inf))
        complete = min((giver.latest for giver in awaited), default=math.inf)
        quantities = {quantity for giver in self._backlogs() for quantity in giver.quantities}
        silent = all(giver.streams.isdisjoint(("temperature", "chamber")) for giver in awaited)
        self._limits.advance(complete)
        self._take(self._estimating.advance(complete, quantities, silent and bool(awaited)))

    def _record(self, stream: str, until: float) -> None:
        assert self._recorder
        pieces = []
        for giver, backlog in self._backlogs().items():
            rows = backlog.take(stream, until)
            pieces.append(rows[rows[:, 0] >= self._recorded_until.get(stream, -math.inf)])
            if len(pieces[-1]) < len(rows) and isinstance(giver, GrowingFile):
                self._warn_too_late(giver)
        if not any(map(len, pieces)):
            return
        rows = np.concatenate(pieces)
        rows = rows[np.argsort(rows[:, 0], kind="stable")]
        if stream == "electrical" and stream not in self._recorded_until:
            self._record_starting_soc(rows[0, 0])
        self._recorded_until[stream] = rows[-1, 0]
        for row in rows.tolist():
            self._recorder.add(stream, row)
        self._limits.backlog.add(stream, rows)
        self._estimating.backlog.add(stream, rows)

    def _record_starting_soc(self, when: float) -> None:
        """So that `labrig estimate` need not be told again."""
        stated = any("soc" in file.streams for file in self._files.all)
        if self._recorder and self._orders.soc is not None and not stated:
            self._recorder.add("soc", (when, self._orders.soc))
            self._recorded_until["soc"] = when

    def _warn_too_late(self, file: GrowingFile) -> None:
        if file.name not in self._too_late:
            self._too_late.add(file.name)
            self.event(
                "warning",
                f"rows of {file.name} came after later ones of their kind, and are left out; "
                "`labrig import` of the finished files will have them",
            )

    def _take(self, estimates: Sequence[Estimate]) -> None:
        assert self._recorder
        for estimate in estimates:
            for stream, row in rows_of(estimate):
                self._recorder.add(stream, row)
            if estimate.time > self._checked_until:
                self._limits.check_estimate(estimate)
        if estimates:
            self._latest.estimate = estimates[-1]

    def _check_charge(self, when: float, soc: float) -> None:
        if when > self._checked_until:
            self._limits.check_charge(when, soc)

    def _update_status(self, now: float, busy: bool) -> None:
        orders, files = self._orders, self._files.all
        problems: dict[Giver, str] = {each: each.problem for each in self._instruments}
        for file in files:
            stalled = has_stalled(file, now) or not file.placed
            problems[file] = (file.problem or "no new rows") if stalled else ""
        fresh = {name for giver, why in problems.items() if not why for name in giver.quantities}
        growing = any(not problems[file] for file in files)
        behind = busy and self._estimating.behind
        status = {
            "status": "running",
            "state": "running" if growing else "waiting",
            "message": "catching up" if behind else "" if growing else "for rows in the files",
            "name": orders.out.stem,
            "cell": orders.cell.settings.name,
            "frequency_Hz": orders.cell.ratings.frequency,
            "following": [file.name for file in files] or [str(path) for path in orders.files],
            "step": None,
            "progress": None,
            "time_left_s": None,
            "time_s": self._files.newest,
            "soc": self._estimating.soc,
            "estimator_off": self._estimating.off,
            **self._latest.describe(fresh),
            "instruments": {
                giver.name: {"identity": giver.identity, "ok": not why, "problem": why}
                for giver, why in problems.items()
            },
            "checkpoint": self._files.remember(),
        }
        self._status = for_json(status)


def follow(follower: Follower, run: Path, interrupted: Callable[[], str], pause: float) -> None:
    """Steps until the user ends it. `interrupted` gives the cause of a signal, if one came."""
    status, message = "failed", "labrig met an error"
    try:
        while not (follower.failure or interrupted() or ownership.beside(run, "stop").exists()):
            if not follower.step(time.monotonic()):
                time.sleep(pause)
            if (flag := ownership.beside(run, "pause")).exists():
                flag.unlink(missing_ok=True)
                follower.event("warning", f"there is no pause: {CANNOT_STOP}")
        message = follower.failure or "no longer followed; the experiment itself was not stopped"
        status = "failed" if follower.failure else "completed"
    finally:
        follower.end(status, message, time.monotonic())
