"""One protocol on one cell, into one file. Whatever ends it: current off, then the file closed."""

import contextlib
import json
import math
import os
import time
import traceback
from collections import deque
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from drivers import InstrumentError
from drivers.interfaces import LONGEST_CHAIN
from labrig.errors import InputError
from labrig.recording.ownership import beside
from labrig.recording.recorder import HeldOpen, Recorder
from labrig.recording.schema import Header, as_rows, for_json
from labrig.running.bench import Place, RigBench
from labrig.running.channel import Channel
from labrig.running.links import explain, insist
from labrig.running.orders import Ended, Job, Outcome, Start
from labrig.running.readings import readings
from labrig.running.station import STOPPED
from labrig.running.stored import make_header
from labrig.running.watchdog import CLEANING_UP
from protocols.bench import StepFailed, Trip
from protocols.plan import Planned, execute
from protocols.steps import CalibrationSweep, Equilibrate

_ALERTS = 5
"""How many of the latest warnings a status holds."""
_LEVELS = {"completed": "info", "aborted": "warning"}
"""Of the event that tells how a run ended; any other ending is an error."""


class Run:
    """Making one opens its file, or raises `InputError` or `OSError`.

    `at_once` says that it follows straight on the channel's first look at its cell.
    """

    def __init__(self, channel: Channel, job: Job, at_once: bool) -> None:
        self.job, self._channel, self._station = job, channel, channel.station
        self._acquisition, self._at_once = channel.acquisition, at_once
        self._start = start = channel.start or Start()
        self._acquisition.wake()
        now = self._acquisition.now()
        self._offset = 0.0 if at_once or start.resumed else math.floor(now)
        """The channel's time at which the file's is zero. Whole, so estimates stay on seconds."""
        self._opened = start.time if at_once else now
        """The channel's time from which rows belong in the file."""
        self._bench = RigBench(channel, self._attend)
        self._bench.place = Place(start.step, start.state)
        self.made_safe = False
        """Whether its file tells what became of the chamber."""
        self.held_open = False
        """Another program has kept the file from being finished, so its journal stays for now."""
        self._step_began: float | None = None
        self._ends = list(accumulate(item.duration for item in job.planned))
        self._sweep = list(start.sweep)
        self._alerts: deque[dict[str, Any]] = deque(maxlen=_ALERTS)
        self._final: dict[str, Any] = {}
        self._requests = [str(beside(job.out, kind)) for kind in ("stop", "pause")]
        self._recorder = Recorder(job.out, None if start.resumed else self._header(), self.describe)

    def perform(self) -> Outcome:
        self._channel.outlet = self
        try:
            outcome = self._guarded_steps()
            return self._close(self._make_safe(outcome))
        finally:
            self._channel.outlet = None

    def record(self, stream: str, row: Sequence[Any]) -> None:
        """The row is on the channel's time. An estimate can be older than the file."""
        if row[0] >= self._opened:
            row = (row[0] - self._offset, *row[1:])
            self._recorder.add(stream, row)
            if stream == "sweep":
                self._sweep.append(row)

    def event(self, level: str, message: str, shared: bool = False) -> None:
        """Any thread may call this."""
        when = self._acquisition.now() - self._offset
        self._recorder.event(when, level, message)
        if level != "info":
            self._alerts.append({"time_s": when, "level": level, "message": message})
        herald, name = self._station.herald, self._channel.name
        herald.event(name, when, level, message)
        if level == "fault":
            herald.fault("" if shared else name, self.job.experiment.name, message)

    def describe(self) -> dict[str, Any]:
        """The run's status. Any thread may call this."""
        with self._acquisition.lock:
            return self._final or dict(for_json(self._status()))

    def _status(self) -> dict[str, Any]:
        channel, station, bench = self._channel, self._station, self._bench
        place, hold, planned = bench.place, bench.waiting, self.job.planned
        shown, fraction = min(place.step, len(planned) - 1), 1.0
        if shown == place.step:
            since = 0.0 if hold else self._acquisition.now() - place.time
            fraction = min(place.fraction + place.per_second * since, 1.0)
        item = planned[shown]
        left = self._ends[-1] - self._ends[shown] + item.duration * (1 - fraction)
        identities = station.identities[channel.name]
        return {
            "status": "running",
            "state": hold.state if hold else "running",
            "message": hold.reason if hold else "",
            "name": self.job.experiment.name,
            "cell": channel.cell.settings.name,
            "channel": channel.name,
            "sample": channel.sample,
            "operator": station.options.operator,
            "frequency_Hz": bench.cell.frequency,
            "speed": station.rig.settings.speed,
            "step": {
                "number": shown + 1,
                "of": len(planned),
                "type": item.step.type,
                "summary": item.summary,
                "detail": place.detail,
                "progress": fraction,
                "start_s": self._step_began,
            },
            "progress": 1 - left / (self._ends[-1] or 1.0),
            "time_left_s": left,
            "campaign": station.agenda.progress(channel.name, left),
            **readings(self._acquisition, bench.player.polled, identities, self._offset),
            "alerts": list(self._alerts),
            "checkpoint": self._checkpoint(place),
            "updated": time.time(),
        }

    def _checkpoint(self, place: Place) -> dict[str, Any]:
        state, since = dict(place.state), self._bench.unbroken_since
        if since is not None and "played" in state:
            state["played"] += max(self._acquisition.electrical.time - since, 0.0)
            state["soc"] = self._acquisition.soc  # A resume adds the charge that passed after this.
        return {
            "soc": self._acquisition.soc,
            "soc_known": self._acquisition.soc_known,
            "setpoint": self._channel.setpoint,
            "step": place.step,
            "state": state,
            "unbroken": since is not None,
        }

    def _header(self) -> Header:
        channel, station = self._channel, self._station
        texts = {
            "cell": channel.cell.text,
            "rig": station.rig.for_channel(channel.name).public_text(),
            "instruments": json.dumps(station.identities[channel.name], ensure_ascii=False),
            "channel": channel.name,
            "sample": channel.sample,
            "operator": station.options.operator,
            "notes": station.options.notes,
        }
        began_ago = (self._acquisition.now() - self._offset) / station.rig.settings.speed
        later = station.agenda.waiting(channel.name)
        return make_header(self.job, later, station.options, texts, began_ago)

    def _attend(self) -> bool:
        paused = self._station.attend(self._channel.name)
        if self._recorder.failure:
            raise Ended(Outcome("failed", self._recorder.failure))
        stop, pause = map(os.path.exists, self._requests)
        if stop:
            raise Ended(STOPPED)
        return paused or pause

    def _guarded_steps(self) -> Outcome:
        try:
            self._prepare()
            self._steps()
            # The protocol is done, so whatever ends the campaign now ends it after this run.
            with contextlib.suppress(Ended):
                self._bench.wait_for_others()
            self._bench.check_limits()
        except Ended as ended:
            return ended.outcome
        except Trip as trip:
            return self._channel.tripped(str(trip))
        except InstrumentError as error:
            return Outcome("failed", explain(error))
        except StepFailed as error:
            return Outcome("failed", str(error))
        except BaseException as error:
            return self._internal_error("internal error", error)
        return Outcome("completed")

    def _internal_error(self, what: str, error: BaseException) -> Outcome:
        self._recorder.log(traceback.format_exc())
        outcome = Outcome("failed", f"{what}: {error!r}")
        self._station.halt(outcome)
        return outcome

    def _prepare(self) -> None:
        start, channel = self._start, self._channel
        steps = self.job.planned[start.step :]
        verb = "resumed" if start.resumed else "started"
        self.event("info", f"{verb}: {self.job.experiment.name}")
        if self._acquisition.estimator.off and not self._station.options.fits_the_cell:
            self.event("warning", f"the estimator is off: {self._acquisition.estimator.off}")
        if start.resumed:
            self.record("electrical", (self._opened, math.nan, math.nan))
        channel.begin_file(self._opened, self._at_once)
        self._bench.get_ready(any(item.powered for item in steps))
        if steps and self._has_strayed() and not _sets_temperature(steps[0]):
            self.event("info", f"returning to equilibrium at {channel.setpoint:g} °C")
            back = Equilibrate(temperature_degC=channel.setpoint)
            with self._bench.keeping_place():
                execute(Planned(back, None, 0.0, False, None), self._bench, {})

    def _has_strayed(self) -> bool:
        """Whether the chamber has been elsewhere since this cell's protocols last set it."""
        wanted = self._channel.setpoint
        resumed = self._start.resumed
        return wanted is not None and (resumed or wanted != self._station.climate.setpoint)

    def _steps(self) -> None:
        planned, bench = self.job.planned, self._bench
        for index in range(self._start.step, len(planned)):
            bench.finish_break(planned[index].pulse_room)
            item, began = planned[index], self._acquisition.now()
            self._step_began = began - self._offset
            title = f"step {index + 1} of {len(planned)}: {item.step.type} {item.summary}"
            self.event("info", title.strip())
            try:
                execute(item, bench, bench.place.state)
                bench.place = Place(index + 1)
            finally:
                self._step_began, end = None, self._acquisition.now() - self._offset
                self.record("steps", (began, end, index + 1, item.step.type, item.summary))
            bench.check_limits()
            if isinstance(item.step, CalibrationSweep) and not self._station.options.fits_the_cell:
                self._report_fit()

    def _report_fit(self) -> None:
        self._channel.allow(CLEANING_UP)
        from labrig.analysis.impedance_fit import describe, ranked, sweep_points

        try:
            best = ranked(sweep_points(as_rows("sweep", self._sweep)))[0]
            self.event("info", f"fit: {describe(best)}")
        except InputError as error:
            self.event("warning", str(error))
        except Exception as error:  # The points are recorded, and `labrig calibrate` can be tried.
            self.event("warning", f"the sweep could not be fitted: {error!r}")

    def _make_safe(self, outcome: Outcome) -> Outcome:
        """The current first; then the chamber, if no cell needs it any more."""
        stopped = False
        try:
            self._channel.allow(CLEANING_UP)
            stopped = self._stop_current()
        except Exception as error:
            outcome = self._internal_error("internal error while stopping the current", error)
        if os.path.exists(self._requests[0]):
            self._station.request_stop(self._channel.name)
        try:
            if safe := self._station.leave(self._channel.name, outcome):
                self.event(*safe)
                self.made_safe = True
            with contextlib.suppress(InstrumentError):
                if stopped:
                    self._bench.player.wind_up()
            self._acquisition.collect()
        except Exception as error:
            outcome = self._internal_error("internal error while making the rig safe", error)
        return outcome

    def _stop_current(self) -> bool:
        """Whether the potentiostat confirmed it."""
        potentiostat, player = self._channel.potentiostat, self._bench.player
        patience = min(player.seconds_left(), 2 * LONGEST_CHAIN)
        if not (error := insist(potentiostat.stop, potentiostat, self._station.clock, patience)):
            self._bench.unbroken_since = None
            return True
        if (left := player.seconds_left()) > LONGEST_CHAIN:
            message = f"the current is NOT off, and may flow for {left / 60:.0f} min more: {error}"
            self._station.herald.alarm(
                self._channel.name, f"{message}. Switch the potentiostat off"
            )
        else:
            message = f"no stop was confirmed, so the chain ran to its end: {error}"
        self.event("error", message)
        return False

    def _close(self, outcome: Outcome) -> Outcome:
        self._station.expect_silence(self._channel.name)
        self.event(_LEVELS.get(outcome.status, "error"), str(outcome))
        self._end_as(outcome)
        try:
            self._recorder.close()
        except HeldOpen as held:
            self.held_open = True
            self._station.herald.log("warning", str(held), self._channel.name)
        except OSError as error:
            cause = f"{self.job.out} could not be finished: {error}"
            self._station.herald.log("error", cause, self._channel.name)
            if outcome.status != "tripped":
                outcome = Outcome("failed", cause)
                self._end_as(outcome)
        return outcome

    def _end_as(self, outcome: Outcome) -> None:
        ending = {"state": outcome.status, "time_left_s": None}
        self._final = self.describe() | outcome._asdict() | ending


def _sets_temperature(item: Planned) -> bool:
    return isinstance(item.step, Equilibrate | CalibrationSweep) and bool(item.setpoints)
