"""Runs one protocol into one file. Whatever ends it: current off, chamber safe, file closed."""

import contextlib
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any, NamedTuple

from drivers import Clock, InstrumentError
from labrig.errors import InputError
from labrig.recording.ownership import beside
from labrig.recording.recorder import Recorder
from labrig.recording.schema import Header, as_rows, for_json
from labrig.running.acquisition import Acquisition
from labrig.running.bench import Place, RigBench
from labrig.running.job import Job, Start
from labrig.running.links import Link, explain, insist, make_chamber_safe
from labrig.running.player import Player
from labrig.running.readings import readings
from labrig.running.signals import Interruption
from labrig.running.watchdog import HANG, UNWATCHED
from labrig.settings.cell import Cell
from labrig.settings.rig import Rig
from protocols.bench import StepFailed, Trip
from protocols.plan import Planned, execute
from protocols.steps import CalibrationSweep, Equilibrate

_PERIODS = {"chamber": 2.0, "logger": 1.0}
_CHANGED_VOLTAGE = 0.3
_CLEANING_UP = 240.0


class Outcome(NamedTuple):
    status: str
    message: str


class _Ended(Exception):
    """Carries an `Outcome`."""


@dataclass(frozen=True)
class Station:
    """What stays the same from one protocol of a campaign to the next."""

    cell: Cell
    rig: Rig
    clock: Clock
    instruments: Mapping[str, Any]
    identities: dict[str, str]
    method: str
    interruption: Interruption
    allow: Callable[[float], None]
    """Tells the watchdog within how many seconds it will hear from us again."""
    listen: Callable[[float, str, str], None]
    """Gets each event's time, level and message. It must not block."""


class Runner:
    def __init__(self, station: Station, job: Job, start: Start, header: Header | None) -> None:
        self._station, self._job, self._start = station, job, start
        cell, clock, settings = station.cell, station.clock, station.rig.settings
        self._potentiostat = station.instruments["potentiostat"]
        self._links = {
            kind: Link(station.instruments[kind], period, clock)
            for kind, period in _PERIODS.items()
            if kind in station.instruments
        }
        outlets = (self._record, self.event)
        self._acquisition = Acquisition(
            cell, settings, self._links, clock, start.time, station.method, *outlets
        )
        self._acquisition.soc = start.soc
        self._player = Player(
            self._potentiostat,
            self._acquisition,
            clock,
            cell.ratings.coulombs,
            settings.safety.give_up_s,
            self.event,
            station.allow,
        )
        self._bench = RigBench(
            cell,
            self._potentiostat,
            self._links.get("chamber"),
            self._acquisition,
            self._player,
            *outlets,
            self._attend,
        )
        self._bench.soc_known, self._bench.setpoint = start.soc_known, start.setpoint
        self._ends = list(accumulate(item.duration for item in job.planned))
        self._position: tuple[int, float | None, dict[str, float] | None] = (
            start.step,
            None,
            start.state,
        )
        """The step, when it began, and the state to resume it from until it reports its own."""
        self._sweep = list(start.sweep)
        self._final: dict[str, Any] = {}
        self._flags = beside(job.out, "stop"), beside(job.out, "pause")
        self._recorder = Recorder(job.out, header, self.describe)

    @property
    def next_start(self) -> Start:
        return Start(self._bench.soc, self._bench.soc_known, self._bench.setpoint)

    def event(self, level: str, message: str) -> None:
        now = self._acquisition.now()
        self._recorder.event(now, level, message)
        self._station.listen(now, level, message)

    def run(self, last: bool) -> Outcome:
        """Unless it is the `last` of its campaign, a completed run leaves the chamber as it is."""
        outcome, details = Outcome("completed", ""), ""
        try:
            self._prepare()
            self._steps()
        except _Ended as ended:
            outcome = ended.args[0]
        except Trip as trip:
            outcome = Outcome("tripped", str(trip))
        except InstrumentError as error:
            outcome = Outcome("failed", explain(error))
        except StepFailed as error:
            outcome = Outcome("failed", str(error))
        except BaseException as error:
            outcome, details = (
                Outcome("failed", f"internal error: {error!r}"),
                traceback.format_exc(),
            )
        try:
            self._make_safe(
                outcome.status == "completed" and (not last or self._bench.setpoint is None)
            )
        except Exception as error:
            details += traceback.format_exc()
            outcome = Outcome("failed", f"internal error while making the rig safe: {error!r}")
        if details:
            self._recorder.log(details)
        return self._close(outcome)

    def describe(self) -> dict[str, Any]:
        """The run's status. Other threads call this."""
        if self._final:
            return self._final
        bench, planned, station = self._bench, self._job.planned, self._station
        (index, began, state), place, hold = self._position, bench.place, bench.hold
        if self._position[0] != index or state is not None:
            place = Place(state or {}, 0.0, place.detail)
        shown = min(index, len(planned) - 1)
        item, fraction = planned[shown], place.fraction if shown == index else 1.0
        left = self._ends[-1] - self._ends[shown] + item.duration * (1 - fraction)
        step = {
            "number": shown + 1,
            "of": len(planned),
            "type": item.step.type,
            "summary": item.summary,
        }
        limit = station.cell.ratings.temperature_max
        status = {
            "status": "running",
            "state": hold[0] if hold else "running",
            "message": hold[1] if hold else "",
            "name": self._job.experiment.name,
            "cell": station.cell.settings.name,
            "frequency_Hz": station.cell.ratings.frequency,
            "speed": station.rig.settings.speed,
            "step": step | {"detail": place.detail, "progress": fraction, "start_s": began},
            "progress": 1 - left / (self._ends[-1] or 1.0),
            "time_left_s": left,
            **readings(self._acquisition, self._player.polled, station.identities, limit),
            "checkpoint": {
                "soc": bench.soc,
                "soc_known": bench.soc_known,
                "setpoint": bench.setpoint,
                "step": index,
                "state": place.state,
            },
            "updated": time.time(),
        }
        return dict(for_json(status))

    def _record(self, stream: str, row: Sequence[Any]) -> None:
        self._recorder.add(stream, row)
        if stream == "sweep":
            self._sweep.append(row)

    def _attend(self) -> bool:
        self._station.allow(HANG + self._station.rig.tables["potentiostat"].get("timeout_s", 5))
        if self._recorder.failure:
            raise _Ended(Outcome("failed", self._recorder.failure))
        if self._station.interruption.cause:
            raise _Ended(Outcome("aborted", self._station.interruption.cause))
        if self._flags[0].exists():
            raise _Ended(Outcome("aborted", "stopped at the user's request"))
        return self._flags[1].exists()

    def _prepare(self) -> None:
        start, acquisition, planned = self._start, self._acquisition, self._job.planned
        self.event(
            "info", f"{'resumed' if start.resumed else 'started'}: {self._job.experiment.name}"
        )
        if acquisition.estimator_off:
            self.event("warning", f"the estimator is off: {acquisition.estimator_off}")
        if start.resumed:
            self._record("electrical", (start.time, float("nan"), float("nan")))
        acquisition.set_soc(start.soc)
        self._bench.read_voltage()
        # Only now, so that the estimate starts on the same second live as in a replay.
        for kind, link in self._links.items():
            link.start(kind)
        self._bench.get_ready(any(item.powered for item in planned[start.step :]))
        voltage = acquisition.electrical.voltage
        if start.rest_voltage and abs(voltage - start.rest_voltage) > _CHANGED_VOLTAGE:
            self.event(
                "warning", f"the cell is at {voltage:.2f} V, and was at {start.rest_voltage:.2f} V"
            )
        settles = [
            isinstance(item.step, Equilibrate | CalibrationSweep) and item.setpoints
            for item in planned[start.step :][:1]
        ]
        if start.resumed and start.setpoint is not None and settles and not settles[0]:
            self.event("info", f"returning to equilibrium at {start.setpoint:g} °C")
            execute(
                Planned(Equilibrate(temperature_degC=start.setpoint), None, 0.0, False),
                self._bench,
                {},
            )

    def _steps(self) -> None:
        planned, state = self._job.planned, self._start.state
        for index in range(self._start.step, len(planned)):
            item, began = planned[index], self._acquisition.now()
            self._bench.place = Place(state)
            self._position = (index, began, None)
            self.event(
                "info",
                f"step {index + 1} of {len(planned)}: {item.step.type} {item.summary}".strip(),
            )
            try:
                execute(item, self._bench, state)
                self._position, state = (index + 1, None, {}), {}
            finally:
                self._record(
                    "steps",
                    (began, self._acquisition.now(), index + 1, item.step.type, item.summary),
                )
            if isinstance(item.step, CalibrationSweep):
                self._report_fit()

    def _report_fit(self) -> None:
        self._station.allow(_CLEANING_UP)
        from labrig.analysis.impedance_fit import describe, ranked, sweep_points

        try:
            self.event(
                "info", f"fit: {describe(ranked(sweep_points(as_rows('sweep', self._sweep)))[0])}"
            )
        except InputError as error:
            self.event("warning", str(error))

    def _make_safe(self, leave_chamber: bool) -> None:
        station, potentiostat = self._station, self._potentiostat
        station.allow(_CLEANING_UP)
        error = insist(potentiostat.stop, potentiostat, station.clock, self._player.seconds_left())
        if error:
            self.event("error", f"no stop was confirmed, so the chain ran to its end: {error}")
        if chamber := self._links.get("chamber"):
            instrument, safety = chamber.stop(), station.rig.settings.safety
            if not leave_chamber:
                done, message = make_chamber_safe(instrument, safety, station.clock)
                self.event("info" if done else "error", message)
        with contextlib.suppress(InstrumentError):
            if not error:
                self._player.wind_up()
        if logger := self._links.get("logger"):
            logger.stop()
        self._acquisition.collect()

    def _close(self, outcome: Outcome) -> Outcome:
        self._station.allow(UNWATCHED)
        level = {"completed": "info", "aborted": "warning"}.get(outcome.status, "error")
        self.event(level, ": ".join(filter(None, outcome)))
        self._final = (
            self.describe() | outcome._asdict() | {"state": outcome.status, "time_left_s": None}
        )
        try:
            self._recorder.close()
        except OSError as error:
            message = (
                f"{self._job.out} could not be finished ({error}). Its journal has the data: "
                "free some disk space, then run `labrig recover`"
            )
            self._station.listen(self._acquisition.now(), "error", message)
            return outcome if outcome.status == "tripped" else Outcome("failed", message)
        return outcome
