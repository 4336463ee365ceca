"""Checks a campaign's orders against the rig and the cells, then runs them in rounds."""

import contextlib
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

from drivers import Clock
from labrig.errors import InputError
from labrig.recording import access
from labrig.recording.ownership import campaign_file, claim_campaign, is_run_file, log_of
from labrig.running import abilities
from labrig.running.agenda import Agenda
from labrig.running.channel import Channel
from labrig.running.desk import taking_changes
from labrig.running.links import insist, wait_until_idle
from labrig.running.notify import Notifier
from labrig.running.orders import Finished, FollowUp, Job, Orders, Outcome, Result, Sequel
from labrig.running.run import Run
from labrig.running.simulation import announce_run
from labrig.running.station import Audience, Station, Status
from labrig.running.watchdog import UNWATCHED
from labrig.settings.cell import Cell
from labrig.settings.rig import Rig

__all__ = ["Audience", "run_campaign", "wait_until_idle"]

_NOBODY = Audience()


def run_campaign(
    orders: Orders,
    rig: Rig,
    clock: Clock,
    audience: Audience = _NOBODY,
    follow_up: FollowUp | None = None,
) -> list[Result]:
    """How each run ended. A cell's work ends at its first run that is not completed.

    It raises only before anything has been started.
    """
    rig = rig.using([each.name for each in orders.cells])
    agenda = Agenda(orders, follows_up=follow_up is not None)
    warn = _once_each(audience.warn)
    for each in orders.cells:
        # Where the voltage may yet tell the state of charge, the plan is judged after that.
        certain = each.planned_soc is not None or not _has_curve(each.cell)
        agenda.plan(each.name, each.planned_soc, _judged if certain else _unjudged, _ignore)
        abilities.check_files(agenda.waiting(each.name), each.start.resumed, len(orders.cells))
    with contextlib.ExitStack() as stack:
        notifier = stack.enter_context(contextlib.closing(Notifier(rig.settings.notify)))
        notifier.on_failure = audience.say
        claim = stack.enter_context(contextlib.ExitStack())
        places = [orders.place / each.name for each in orders.cells]
        claim.enter_context(claim_campaign(orders.place, places))
        station = Station(orders, rig, clock, agenda, notifier, audience)
        stack.callback(station.release)
        campaign = _Campaign(orders, station, notifier, replace(audience, warn=warn), follow_up)
        campaign.admit()
        campaign.conduct()
        station.release()
        claim.close()
        campaign.finish_files()
        return campaign.results


class _Campaign:
    def __init__(
        self,
        orders: Orders,
        station: Station,
        notifier: Notifier,
        audience: Audience,
        follow_up: FollowUp | None,
    ) -> None:
        self._orders, self._station, self._agenda = orders, station, station.agenda
        self._notifier, self._audience, self._follow_up = notifier, audience, follow_up
        self._channels: dict[str, Channel] = {}
        self._runs: dict[str, Run] = {}
        """Each cell's present or latest."""
        self._performing: set[str] = set()
        self._unreported: list[Path] = []
        self._warning = ""
        self.results: list[Result] = []

    def admit(self) -> None:
        """Connect, and look at every cell. Nothing is changed, on the rig or on the disk."""
        station, orders = self._station, self._orders
        for each in orders.cells:
            if each.planned_soc is not None or not _has_curve(each.cell):
                abilities.check_rig(station, each.name, each.cell, self._agenda.waiting(each.name))
        station.identities = station.instruments.connect()
        for each in orders.cells:
            potentiostat = station.instruments.potentiostats[each.name]
            if each.start.unbroken:
                insist(potentiostat.stop, potentiostat, station.clock, 10.0)
            wait_until_idle(potentiostat, station.clock)
        self._warning = station.stand_guard(partial(self._event, "fault"))
        if orders.options.rig and not any(each.start.resumed for each in orders.cells):
            announce_run(str(station.rig.tables["potentiostat"].get("library", "")))
        self._channels = {each.name: Channel(station, each) for each in orders.cells}
        station.start_links()
        station.crew.together([channel.admit for channel in self._channels.values()])
        for each in orders.cells:
            soc = each.planned_soc if each.start.resumed else self._channels[each.name].soc
            self._agenda.plan(each.name, soc, self._check, self._audience.warn)

    def conduct(self) -> None:
        station, place = self._station, self._orders.place
        self._notifier.describe = self._in_words
        self._notifier.on_failure = self._undelivered
        if self._warning:
            self._event("warning", self._warning)
        with contextlib.ExitStack() as stack:
            stack.callback(self._publish, ended=True)
            stack.enter_context(station.uninterruptible())
            self._agenda.store()
            if not is_run_file(place):
                note = partial(self._event, "info")
                stack.enter_context(taking_changes(place, self._agenda, self._check_later, note))
            try:
                self._rounds()
            except BaseException as error:
                if not station.begun:
                    raise
                self._break_down(error)

    def finish_files(self) -> None:
        """After the rig has been let go."""
        for run in self._station.held_open:
            with contextlib.suppress(OSError, InputError):
                access.recover(run)
        self._report()
        if all(result.outcome.completed for result in self.results):
            for name in self._channels:
                with contextlib.suppress(OSError):
                    campaign_file(self._orders.place / name, "orders").unlink()

    def _rounds(self) -> None:
        at_once = not any(map(self._agenda.follow_up_due, self._channels))
        if not at_once:
            self._station.begun = True
            self._between_rounds()
        while jobs := self._next_round():
            self._round(jobs, at_once)
            at_once = False
            if self._agenda.is_over():
                break
            self._between_rounds()
        safe = self._station.make_safe()
        if safe and not any(run.made_safe for run in self._runs.values()):
            self._log(*safe)

    def _next_round(self) -> dict[str, Job]:
        if self._station.begun:
            self._stand_by_all()
        return self._agenda.next_round()

    def _round(self, jobs: Mapping[str, Job], at_once: bool) -> None:
        station, before = self._station, len(self.results)
        station.guard_files([job.out for job in jobs.values()])
        station.climate.enter(jobs)
        runs = {name: run for name, job in jobs.items() if (run := self._open(name, job, at_once))}
        first = not self._runs
        self._runs |= runs
        self._performing = set(runs)
        self._publish()
        if first and runs:
            self._audience.begin(self._statuses)
        station.crew.together(
            [partial(self._take_part, name, runs.get(name)) for name in self._channels]
        )
        self._publish()
        if completed := [each for each in self.results[before:] if each.outcome.completed]:
            self._notify(completed)

    def _open(self, name: str, job: Job, at_once: bool) -> Run | None:
        self._station.allow(name, UNWATCHED)
        try:
            run = Run(self._channels[name], job, at_once)
        except (InputError, OSError) as error:
            if not self._station.begun:
                raise
            self._retire(name, Outcome("failed", f"{job.experiment.name} cannot start: {error}"))
            return None
        self._station.begun = True
        return run

    def _take_part(self, name: str, run: Run | None) -> None:
        """One cell's thread for one round."""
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
            station.allow(name, UNWATCHED)

    def _perform(self, name: str, run: Run) -> None:
        try:
            outcome = run.perform()
        finally:
            self._performing.discard(name)
        self._agenda.finish(name, outcome)
        self.results.append(result := Result(name, run.job.out, outcome))
        if not outcome.completed:
            self._publish()
            self._notify([result])
        if not outcome.completed and self._station.climate.anyone_working:
            report = partial(self._audience.report, run.job.out)
            self._station.crew.meanwhile(report, partial(self._stand_by, name))
        else:
            self._unreported.append(run.job.out)

    def _between_rounds(self) -> None:
        """Reports and fits take a while. Meanwhile the cells are watched, and a stop is obeyed."""
        meanwhile = partial(self._station.crew.meanwhile, attend=self._stand_by_all)
        meanwhile(self._report)
        for name, channel in self._channels.items():
            self._stand_by(name)
            if self._follow_up and self._agenda.follow_up_due(name):
                try:
                    self._adopt(
                        channel, meanwhile(partial(self._follow_up, self._finished(channel)))
                    )
                except (InputError, OSError) as error:
                    cause = ". ".join(filter(None, [str(error), getattr(error, "remedy", "")]))
                    self._retire(name, Outcome("failed", cause))

    def _finished(self, channel: Channel) -> Finished:
        def say(line: str) -> None:
            self._audience.say(f"{channel.name}: {line}" if channel.name else line)

        return Finished(
            channel=channel.name,
            cell=channel.cell,
            runs=self._agenda.runs(channel.name),
            folder=self._orders.place / channel.name,
            soc=channel.acquisition.soc,
            say=say,
        )

    def _adopt(self, channel: Channel, sequel: Sequel | None) -> None:
        warn = partial(channel.event, "warning")
        self._agenda.follow_up(channel.name, sequel, channel.soc, self._check_later, warn)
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
        self.results.append(result := Result(name, None, outcome))
        self._log("error", str(outcome), [name])
        self._publish()
        self._notify([result])

    def _break_down(self, error: BaseException) -> None:
        outcome = Outcome("failed", f"internal error: {error!r}")
        self._station.halt(outcome)
        self._station.make_safe()
        self._write_logs(list(self._channels), traceback.format_exc())
        for name in self._channels:
            if not self._agenda.ending(name):
                self._retire(name, outcome)

    def _check(self, name: str, cell: Cell, jobs: Sequence[Job]) -> None:
        abilities.check_rig(self._station, name, cell, jobs)

    def _check_later(self, name: str, cell: Cell, jobs: Sequence[Job]) -> None:
        start = self._channels[name].start
        self._check(name, cell, jobs)
        abilities.check_files(jobs, bool(start and start.resumed), len(self._channels))

    def _report(self) -> None:
        while self._unreported:
            self._audience.report(self._unreported.pop(0))

    def _publish(self, ended: bool = False) -> None:
        """A viewer's record is not worth a run."""
        with contextlib.suppress(OSError):
            self._agenda.publish(ended)

    def _statuses(self) -> list[Status]:
        runs = self._runs
        return [runs[name].describe() for name in self._channels if name in runs]

    def _in_words(self) -> str:
        return "\n".join(map(self._line, self._statuses()))

    def _line(self, status: Status) -> str:
        words = self._audience.words(status)
        return f"{status['channel']}: {words}" if status["channel"] else words

    def _notify(self, results: Sequence[Result]) -> None:
        """Of one cell's ending, or of all that have completed a protocol."""
        name, out, outcome = results[0]
        subject = self._runs[name].job.experiment.name if out else "the campaign"
        where = f" on {name}" if name and not outcome.completed else ""
        lines = [
            f"{self._line(self._runs[each.channel].describe())}\n{each.run}"
            if each.run
            else f"{each.outcome}\n{self._orders.place}"
            for each in results
        ]
        self._notifier.send(f"labrig: {subject} {outcome.status}{where}", "\n".join(lines))

    def _event(self, level: str, message: str) -> None:
        """Of the whole campaign, so into every cell's file."""
        for channel in self._channels.values():
            channel.event(level, message)

    def _undelivered(self, message: str) -> None:
        if self._performing:
            self._event("warning", message)
        else:
            self._log("warning", message)

    def _log(self, level: str, message: str, names: Sequence[str] = ()) -> None:
        """For the terminal and the latest logs, where no file is open to take an event."""
        prefix = "".join(f"{name}: " for name in names if name)
        self._audience.say(prefix + message)
        self._write_logs(names or list(self._channels), f"{level:7}  {message}")

    def _write_logs(self, names: Sequence[str], text: str) -> None:
        for run in [self._runs[name].job.out for name in names if name in self._runs]:
            with contextlib.suppress(OSError), log_of(run).open("a", -1, "utf-8", "replace") as log:
                log.write(f"{datetime.now(UTC):%Y-%m-%d %H:%M:%S}Z {text}\n")


def _has_curve(cell: Cell) -> bool:
    return isinstance(cell.settings.electrical.ocv_V, tuple)


def _judged(name: str, _: Cell, jobs: Sequence[Job]) -> None:
    abilities.check_plans(name, jobs)


def _unjudged(*_: object) -> None:
    pass


_ignore = _unjudged


def _once_each(warn: Callable[[str], None]) -> Callable[[str], None]:
    said: set[str] = set()

    def once(message: str) -> None:
        if message not in said:
            said.add(message)
            warn(message)

    return once
