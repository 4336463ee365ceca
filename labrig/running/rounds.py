"""Works through the queue: a round for each protocol, with the cells side by side."""

import contextlib
import traceback
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from labrig.errors import InputError
from labrig.recording import access
from labrig.running import abilities
from labrig.running.channel import Channel
from labrig.running.desk import taking_changes
from labrig.running.orders import Finished, FollowUp, Job, Outcome, Result
from labrig.running.run import Run
from labrig.running.station import Station
from labrig.settings.cell import Cell


class Rounds:
    def __init__(
        self, station: Station, channels: Mapping[str, Channel], follow_up: FollowUp | None
    ) -> None:
        self._station, self._channels, self._follow_up = station, channels, follow_up
        self._agenda, self._herald = station.agenda, station.herald
        self._begun = False
        """Until then nothing has been changed, and an error is only a refusal."""
        self._runs: dict[str, Run] = {}
        """Each cell's present or latest."""
        self._performing: set[str] = set()
        self._unreported: list[Path] = []
        self._held_open: list[Path] = []
        self._results: list[Result] = []

    def run(self) -> list[Result]:
        """Once the first file is open, every way out of this makes the rig safe and notifies."""
        try:
            self._agenda.store()
            with taking_changes(self._agenda, self._check, self._note):
                self._work_through()
        except BaseException as error:
            if not self._begun:
                for name in self._channels:
                    self._agenda.finish(name, Outcome("failed", str(error)))
                raise
            self._break_down(error)
        finally:
            if self._begun:
                self._make_safe()
            self._agenda.publish(ended=True)
        return self._results

    def finish_files(self) -> None:
        """What can wait until the rig has been let go."""
        for run in self._held_open:
            with contextlib.suppress(OSError, InputError):
                access.recover(run)
        self._report()

    def _work_through(self) -> None:
        at_once = not any(map(self._agenda.follow_up_due, self._channels))
        if not at_once:
            self._begun = True
            self._between_rounds()
        while jobs := self._agenda.next_round():
            self._round(jobs, at_once)
            at_once = False
            if not self._agenda.is_over():
                self._between_rounds()

    def _round(self, jobs: Mapping[str, Job], at_once: bool) -> None:
        station, earlier, first = self._station, len(self._results), not self._runs
        station.expect_silence()
        station.guard_files([job.out for job in jobs.values()])
        station.climate.enter(jobs)
        runs = {name: run for name, job in jobs.items() if (run := self._open(name, job, at_once))}
        self._performing = set(runs)
        self._agenda.publish()
        if first and runs:
            self._herald.audience.begin(self._herald.statuses)
        station.crew.together(
            [partial(self._take_part, name, runs.get(name)) for name in self._channels]
        )
        self._agenda.publish()
        if completed := [each for each in self._results[earlier:] if each.outcome.completed]:
            self._herald.ended(completed)

    def _open(self, name: str, job: Job, at_once: bool) -> Run | None:
        try:
            run = self._runs[name] = Run(self._channels[name], job, at_once)
        except (InputError, OSError) as error:
            if not self._begun:
                raise
            self._retire(name, Outcome("failed", f"{job.experiment.name} cannot start: {error}"))
            return None
        self._begun = True
        self._herald.follow(name, job.out, run.describe, run.event)
        return run

    def _take_part(self, name: str, run: Run | None) -> None:
        """One cell's thread for one round. A cell with no run, or none any more, is watched."""
        station = self._station
        try:
            if run:
                self._perform(name, run)
            while self._performing:
                self._stand_by(name)
                station.clock.sleep(station.clock.poll_interval)
        except BaseException as error:
            station.halt(Outcome("failed", f"internal error: {error!r}"))
            raise
        finally:
            station.expect_silence(name)

    def _perform(self, name: str, run: Run) -> None:
        try:
            outcome = run.perform()
        finally:
            self._performing.discard(name)
        self._agenda.finish(name, outcome)
        self._results.append(result := Result(name, run.job.out, outcome))
        if run.held_open:
            self._held_open.append(run.job.out)
        if not outcome.completed:
            self._agenda.publish()
            self._herald.ended([result])
        if outcome.completed or self._station.halted or not self._station.climate.anyone_working:
            self._unreported.append(run.job.out)
        else:  # The others may go on for days, and this is when people look.
            report = partial(self._herald.audience.report, run.job.out)
            self._station.crew.meanwhile(report, partial(self._stand_by, name))

    def _between_rounds(self) -> None:
        """Reports and fits take a while. Meanwhile the cells are watched, and a stop is obeyed."""
        self._stand_by_all()
        self._station.crew.meanwhile(self._report, self._stand_by_all)
        for name, channel in self._channels.items():
            self._stand_by(name)
            if self._follow_up and self._agenda.follow_up_due(name):
                try:
                    self._pursue(self._follow_up, channel)
                except (InputError, OSError) as error:
                    cause = ". ".join(filter(None, [str(error), getattr(error, "remedy", "")]))
                    self._retire(name, Outcome("failed", cause))
        self._stand_by_all()

    def _pursue(self, follow_up: FollowUp, channel: Channel) -> None:
        name = channel.name
        finished = Finished(
            channel=name,
            cell=channel.cell,
            runs=self._agenda.runs(name),
            folder=self._agenda.place / name,
            soc=channel.acquisition.soc,
            say=partial(self._herald.say, name),
        )
        sequel = self._station.crew.meanwhile(partial(follow_up, finished), self._stand_by_all)
        self._agenda.follow_up(name, sequel, channel.soc, channel.setpoint, self._check)
        if sequel and sequel.cell.text != channel.cell.text:
            channel.acquisition.swap(sequel.cell)

    def _stand_by_all(self) -> None:
        for name in self._channels:
            self._stand_by(name)

    def _stand_by(self, name: str) -> None:
        if (outcome := self._channels[name].stand_by()) and self._agenda.has_work(name):
            self._retire(name, outcome)

    def _retire(self, name: str, outcome: Outcome) -> None:
        """End a cell's work while it has no file open."""
        self._station.leave(name, outcome)
        self._results.append(result := Result(name, None, outcome))
        self._agenda.publish()
        self._herald.ended([result])
        self._herald.log("error", str(outcome), name)

    def _break_down(self, error: BaseException) -> None:
        outcome = Outcome("failed", f"internal error: {error!r}")
        self._station.halt(outcome)
        self._station.make_safe()
        self._herald.write_logs(traceback.format_exc())
        for name in self._channels:
            if not self._agenda.ending(name):
                self._retire(name, outcome)

    def _make_safe(self) -> None:
        safe = self._station.make_safe()
        if safe and not any(run.made_safe for run in self._runs.values()):
            self._herald.log(*safe)

    def _check(self, name: str, cell: Cell, jobs: Sequence[Job]) -> None:
        """Of a queue that has changed, as at the start."""
        start = self._channels[name].start if name not in self._runs else None
        abilities.check_rig(self._station, name, cell, jobs)
        abilities.check_files(jobs, bool(start and start.resumed), len(self._channels))

    def _note(self, change: str) -> None:
        for channel in self._channels.values():
            channel.event("info", change, shared=True)

    def _report(self) -> None:
        while self._unreported:
            self._herald.audience.report(self._unreported.pop(0))
