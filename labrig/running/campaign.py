"""Checks a list of runs against the rig, then does them in turn with all that surrounds them."""

import contextlib
import logging
import time
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from drivers import Clock, InstrumentError
from drivers.interfaces import LONGEST_CHAIN
from labrig.analysis.feed import missing_models
from labrig.errors import InputError
from labrig.recording.ownership import claim_instruments, report_of
from labrig.recording.recorder import LOW_SPACE, check_new, free_space
from labrig.running import signals
from labrig.running.job import Job, Start, make_header
from labrig.running.notify import Notifier
from labrig.running.runner import Outcome, Runner, Station
from labrig.running.watchdog import Watchdog
from labrig.settings.cell import Cell
from labrig.settings.protocol import refuse_problems
from labrig.settings.rig import Rig
from labrig.viewing.dashboard import Dashboard
from labrig.viewing.terminal import Terminal
from labrig.viewing.wording import one_line

_BYTES_PER_SECOND = 600
"""Journal, file, and a second file while one is recovered."""


@dataclass(frozen=True)
class Campaign:
    jobs: Sequence[Job]
    cell: Cell
    rig: Rig
    clock: Clock
    start: Start
    options: dict[str, Any]
    """Stored in each file for a resumed run: the method, and which rig or simulation."""


def run_campaign(
    campaign: Campaign, terminal: Terminal, dashboard: Dashboard | None
) -> list[Outcome]:
    """Ends at the first run that is not completed."""
    rig, jobs, start = campaign.rig, campaign.jobs, campaign.start
    _check_files(campaign)
    with contextlib.ExitStack() as stack:
        notifier = stack.enter_context(contextlib.closing(Notifier(rig.settings.notify)))
        hardware = stack.enter_context(contextlib.ExitStack())
        hardware.enter_context(claim_instruments(rig.addresses()))
        # A simulated rig inside this process dies with it, and needs no watchdog.
        watchdog = (
            hardware.enter_context(contextlib.closing(Watchdog(rig)))
            if campaign.options["rig"]
            else None
        )
        instruments = {
            kind: hardware.enter_context(contextlib.closing(rig.make(kind, campaign.clock)))
            for kind in rig.tables
        }
        _check_abilities(campaign, instruments)
        identities = {kind: _connect(kind, instrument) for kind, instrument in instruments.items()}
        _check_potentiostat(campaign, instruments["potentiostat"])
        name, outcomes, rig_text = "", [], rig.public_text()

        def listen(when: float, level: str, message: str) -> None:
            terminal.event(when, level, message)
            if level == "fault":
                notifier.send_sparingly(message[:24], f"labrig: fault in {name}", message)

        interruption = stack.enter_context(signals.deferred())
        awake = stack.enter_context(_awake())
        allow = watchdog.allow if watchdog else lambda _: None
        method = campaign.options["method"]
        station = Station(
            campaign.cell,
            rig,
            campaign.clock,
            instruments,
            identities,
            method,
            interruption,
            allow,
            listen,
        )
        for index, job in enumerate(jobs):
            name = job.experiment.name
            if watchdog:
                watchdog.guard(job.out)
            options = campaign.options | {"soc": job.planned_soc}
            header = (
                None
                if start.resumed
                else make_header(jobs[index:], campaign.cell, rig_text, identities, options)
            )
            runner = Runner(station, job, start, header)
            _attach(runner, terminal, notifier, watchdog)
            if dashboard:
                dashboard.show(job.out)
            if not awake and campaign.options["rig"] and not index:
                runner.event("warning", "the PC cannot be kept awake from here; turn its sleep off")
            outcomes.append(outcome := runner.run(last=job is jobs[-1]))
            notifier.send(
                f"labrig: {name} {outcome.status}", f"{one_line(runner.describe())}\n{job.out}"
            )
            if job is jobs[-1] or outcome.status != "completed":
                hardware.close()  # The next run need not wait for the report.
            _write_report(job, terminal)
            if outcome.status != "completed":
                break
            start = runner.next_start
        return outcomes


def _attach(
    runner: Runner, terminal: Terminal, notifier: Notifier, watchdog: Watchdog | None
) -> None:
    terminal.describe = runner.describe
    notifier.describe = lambda: one_line(runner.describe())
    notifier.on_failure = lambda message: runner.event("warning", message)
    if watchdog:
        watchdog.on_restart = lambda message: runner.event("fault", message)


def _check_files(campaign: Campaign) -> None:
    for job in campaign.jobs[campaign.start.resumed :]:
        check_new(job.out)
    seconds = sum(item.duration for job in campaign.jobs for item in job.planned)
    needed, free = 2 * LOW_SPACE + _BYTES_PER_SECOND * seconds, free_space(campaign.jobs[0].out)
    if free < needed:
        raise InputError(
            f"too little disk space: {free / 1e6:.0f} MB free, {needed / 1e6:.0f} MB needed",
            "Free some, or record to another disk.",
        )


def _check_abilities(campaign: Campaign, instruments: dict[str, Any]) -> None:
    cell, settings = campaign.cell, campaign.rig.settings
    roles = set(instruments["logger"].roles if "logger" in instruments else ())
    blind = ""
    if not roles & {"core", "surface"}:
        blind = missing_models(cell, campaign.options["method"])
        if "chamber" not in instruments and not roles and settings.ambient_degC is None:
            blind = (
                blind or "nothing gives the ambient temperature; set ambient_degC in the rig file"
            )
    for job in campaign.jobs:
        for item in job.planned:
            if item.setpoints and "chamber" not in instruments:
                item.problems.append("it sets a temperature, but the rig has no chamber")
            if item.powered and blind:
                item.problems.append(
                    f"no current may flow with no cell thermocouple and no estimate: {blind}"
                )
        refuse_problems(job.experiment.source, job.planned)
    safe, ratings = settings.safety.safe_temperature_degC, cell.ratings
    if (
        "chamber" in instruments
        and settings.safety.safe_state == "hold"
        and not ratings.temperature_min < safe
    ):
        raise InputError(f"the rig's safe_temperature_degC of {safe:g} is under the cell's limit")


def _connect(kind: str, instrument: Any) -> str:
    for pause in (0.5, 1.0):
        with contextlib.suppress(InstrumentError):
            return str(instrument.connect())
        time.sleep(pause)
    try:
        return str(instrument.connect())
    except InstrumentError as error:
        raise InstrumentError(
            f"{kind}: {error}", f"{error.remedy} `labrig check` tests the rig.".strip()
        ) from None


def _check_potentiostat(campaign: Campaign, potentiostat: Any) -> None:
    for job in campaign.jobs:
        for item in job.planned:
            if item.peak_current > potentiostat.max_current:
                item.problems.append(
                    f"{item.peak_current:.4g} A is over the potentiostat's "
                    f"{potentiostat.max_current:g} A"
                )
        refuse_problems(job.experiment.source, job.planned)
    wait_until_idle(potentiostat, campaign.clock)


def wait_until_idle(potentiostat: Any, clock: Clock) -> None:
    """A chain of ours ends by itself. Anything longer is someone else's, and is not stopped."""
    deadline, error = clock.now() + LONGEST_CHAIN + 2 + clock.slack, None
    while clock.now() < deadline:
        try:
            if error:
                potentiostat.connect()
            error = None
            if not potentiostat.poll().running:
                return
        except InstrumentError as failure:
            error = failure
        clock.sleep(1.0)
    raise error or InstrumentError(
        "the channel is running another experiment", "Stop it where it was started."
    )


@contextlib.contextmanager
def _awake() -> Iterator[bool]:
    from wakepy import keep

    logging.getLogger("wakepy").setLevel(logging.CRITICAL)
    with contextlib.ExitStack() as stack:
        try:
            with warnings.catch_warnings(action="ignore"):
                active = bool(stack.enter_context(keep.running(on_fail="pass")).active)
        except Exception:  # No desktop service is worth losing a run for.
            active = False
        yield active


def _write_report(job: Job, terminal: Terminal) -> None:
    try:
        from labrig.viewing.report import write_report

        write_report(job.out, report_of(job.out))
    except Exception as error:  # The run is recorded, and `labrig report` can be tried again.
        terminal.say(f"No report was written: {error}")
    else:
        terminal.say(f"Recorded {job.out}, with its report {report_of(job.out)}")
