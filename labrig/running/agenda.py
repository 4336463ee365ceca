"""The campaign's queue: what each cell has run, is running and has still to run."""

import contextlib
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from labrig.errors import InputError, Warn
from labrig.recording import campaigns
from labrig.recording.ownership import campaign_file, is_run_file
from labrig.running.orders import (
    CellOrders,
    Entry,
    Job,
    Orders,
    Outcome,
    Sequel,
    output_path,
    worst,
)
from labrig.running.stored import store_orders
from labrig.settings.cell import Cell
from labrig.settings.protocol import Experiment, plan_all

Check = Callable[[str, Cell, Sequence[Job]], None]
"""Raises `InputError` unless the cell on that channel may run these jobs."""


@dataclass
class _Lane:
    """One cell's part of the queue."""

    orders: CellOrders
    place: Path
    done: list[Entry]
    followed_up: int
    """The number of the last run after which nothing is left to add."""
    current: Job | None = None
    waiting: list[Job] = field(default_factory=list)
    ending: Outcome | None = None
    time_left: float = 0.0
    """Of `current`."""
    soc: float | None = None
    """With `setpoint`, from where `begun` was planned; None if not known."""
    setpoint: float | None = None
    begun: list[Experiment] = field(default_factory=list)
    """Those whose plans lead up to that of the next in the queue."""

    @property
    def last_begun(self) -> int:
        return self.current.number if self.current else self.done[-1].number if self.done else 0


class Agenda:
    """All cells run each protocol together, in rounds. Any thread may use it.

    With `follows_up`, a cell's queue may grow after each run, and the user cannot change it.
    """

    def __init__(self, orders: Orders, follows_up: bool) -> None:
        self._orders, self._follows_up = orders, follows_up
        self.place = orders.place
        self.in_folder = not is_run_file(orders.place)
        self._lanes = {
            each.name: _Lane(
                orders=each,
                place=orders.place / each.name,
                done=list(each.earlier),
                followed_up=each.earlier[-1].number - each.follow_up_due if each.earlier else 0,
            )
            for each in orders.cells
        }
        self._lock = threading.RLock()
        self._over = False

    def plan(self, channel: str, soc: float | None, warn: Warn) -> list[Job]:
        """Before the first round, and again if the state of charge has been learnt since.

        A resumed run is planned from its own start: from the middle, a step cannot be forecast.
        """
        lane = self._lanes[channel]
        orders = lane.orders = replace(lane.orders, planned_soc=soc)
        lane.soc, lane.setpoint = soc, None if orders.start.resumed else orders.start.setpoint
        lane.waiting = _jobs(lane, orders.experiments, warn)
        return list(lane.waiting)

    def waiting(self, channel: str) -> list[Job]:
        with self._lock:
            return list(self._lanes[channel].waiting)

    def runs(self, channel: str) -> list[Path]:
        lane = self._lanes[channel]
        return [lane.place / entry.file for entry in lane.done]

    def ending(self, channel: str) -> Outcome | None:
        """Why the cell runs nothing more; None while it may."""
        return self._lanes[channel].ending

    @property
    def went_well(self) -> bool:
        return not any(lane.ending for lane in self._lanes.values())

    def has_work(self, channel: str) -> bool:
        lane = self._lanes[channel]
        return bool(
            lane.current or (lane.waiting and not lane.ending) or self.follow_up_due(channel)
        )

    def follow_up_due(self, channel: str) -> bool:
        lane = self._lanes[channel]
        return self._follows_up and not lane.ending and lane.followed_up < lane.last_begun

    def next_round(self) -> dict[str, Job]:
        """By channel. A cell that a resumed campaign finds behind the others catches up first."""
        with self._lock:
            ready = [lane for lane in self._lanes.values() if lane.waiting and not lane.ending]
            number = min((lane.waiting[0].number for lane in ready), default=0)
            jobs = {}
            for lane in ready:
                if lane.waiting[0].number == number:
                    jobs[lane.orders.name] = lane.current = lane.waiting.pop(0)
                    lane.time_left = lane.current.duration
                    lane.begun.append(lane.current.experiment)
            self._over |= not jobs
            return jobs

    def finish(self, channel: str, outcome: Outcome) -> None:
        """The cell's run, or its wait for one, is over. Unless it completed, so is its work."""
        with self._lock:
            lane = self._lanes[channel]
            if lane.current:
                lane.done.append(lane.current.entry)
            lane.current, lane.time_left = None, 0.0
            if not outcome.completed:
                lane.ending = lane.ending or outcome

    def is_over(self) -> bool:
        """Whether no cell has anything left to do. From then on nothing can be added."""
        with self._lock:
            self._over |= not any(map(self.has_work, self._lanes))
            return self._over

    def follow_up(
        self,
        channel: str,
        sequel: Sequel | None,
        soc: float | None,
        setpoint: float | None,
        check: Check,
    ) -> None:
        """`soc` and `setpoint` are the cell's now, where they are known."""
        with self._lock:
            lane = self._lanes[channel]
            if sequel:
                orders = replace(lane.orders, cell=sequel.cell)
                fitted = replace(lane, orders=orders, soc=soc, setpoint=setpoint, begun=[])
                experiments = [*[job.experiment for job in lane.waiting], *sequel.experiments]
                jobs = _jobs(fitted, experiments, lambda _: None)
                check(channel, sequel.cell, jobs)
                lane = self._lanes[channel] = replace(fitted, waiting=jobs)
            lane.followed_up = lane.last_begun
            self._store(lane, lane.waiting)
            self.publish()

    def add(self, experiments: Mapping[str, Experiment], check: Check, warn: Warn) -> int:
        """One protocol, as each cell would run it, for all cells or for none. Gives its number."""
        with self._lock:
            self._check_open()
            queues = {
                name: [*[job.experiment for job in lane.waiting], experiments[name]]
                for name, lane in self._lanes.items()
            }
            self._change(queues, check, warn)
            return max(lane.waiting[-1].number for lane in self._lanes.values())

    def remove(self, number: int, check: Check, warn: Warn) -> str:
        """The later runs move up, and must stay within the limits without it. Gives its name."""
        with self._lock:
            self._check_open()
            lanes = self._lanes
            if any(0 < number <= lane.last_begun for lane in lanes.values()):
                raise InputError(f"run {number} has already started", "`labrig stop` ends it.")
            jobs = [job for lane in lanes.values() for job in lane.waiting if job.number == number]
            if not jobs:
                raise InputError(f"there is no run {number} in the queue")
            queues = {
                name: [job.experiment for job in lane.waiting if job.number != number]
                for name, lane in lanes.items()
            }
            self._change(queues, check, warn)
            return jobs[0].experiment.name

    def progress(self, channel: str, time_left: float) -> dict[str, Any]:
        """For the status of the cell's present run, which has `time_left` seconds to go."""
        lanes = [lane for lane in self._lanes.values() if not lane.ending]
        own = self._lanes[channel]
        own.time_left = time_left
        lefts = [(lane.time_left, [j.entry._asdict() for j in lane.waiting[:]]) for lane in lanes]
        return {
            "run": own.last_begun,
            "of": own.last_begun + len(own.waiting),
            "time_left_s": campaigns.time_left(lefts),
        }

    def store(self) -> None:
        """Before the first round: everything that a resumed campaign needs."""
        with self._lock:
            for lane in self._lanes.values():
                self._store(lane, lane.waiting)
            self.publish()

    def publish(self, ended: bool = False) -> None:
        """Write the record that viewers read. That is not worth a run, so it never raises."""
        if not self.in_folder:
            return
        with self._lock, contextlib.suppress(OSError):
            channels = [self._describe(lane, ended) for lane in self._lanes.values()]
            channels += map(_left_behind, self._orders.absent)
            outcome = Outcome("running")
            if ended:
                outcome = worst([Outcome(each["state"], each["message"]) for each in channels])
            record = outcome._asdict() | {
                "labrig_campaign": 1,
                "can_queue": not self._follows_up,
                "channels": channels,
            }
            campaigns.write_json(campaign_file(self.place, "json"), record)
            if outcome.completed:
                for channel in channels:
                    campaign_file(self.place / channel["name"], "orders").unlink(missing_ok=True)

    def _describe(self, lane: _Lane, ended: bool) -> dict[str, Any]:
        state = "completed" if ended else "running" if lane.current else "waiting"
        outcome = lane.ending or Outcome(state)
        runs = [
            *[(entry, "done") for entry in lane.done],
            *([(lane.current.entry, "running")] if lane.current else []),
            *[(job.entry, "waiting") for job in lane.waiting],
        ]
        return {
            "name": lane.orders.name,
            "cell": lane.orders.cell.settings.name,
            "sample": lane.orders.sample,
            "state": outcome.status,
            "message": outcome.message,
            "runs": [entry._asdict() | {"state": state} for entry, state in runs],
        }

    def _check_open(self) -> None:
        if self._over:
            raise InputError("the campaign has ended, and its queue was not changed")

    def _change(self, queues: Mapping[str, Sequence[Experiment]], check: Check, warn: Warn) -> None:
        """Also of cells whose work has ended: they keep the same queue, for when they resume."""
        changed = {}
        for name, experiments in queues.items():
            lane = self._lanes[name]
            changed[name] = _jobs(lane, experiments, warn)
            check(name, lane.orders.cell, changed[name])
        for name, jobs in changed.items():
            self._store(self._lanes[name], jobs)
        for name, jobs in changed.items():
            self._lanes[name].waiting = jobs
        self.publish()

    def _store(self, lane: _Lane, waiting: Sequence[Job]) -> None:
        if self.in_folder:
            jobs = [lane.current, *waiting] if lane.current else waiting
            store_orders(lane.place, lane.orders, jobs, self._orders.options, lane.followed_up)


def _left_behind(channel: Mapping[str, Any]) -> dict[str, Any]:
    """The record of a cell that is not resumed, which a killed runner may have left as going."""
    if channel["state"] not in ("running", "waiting"):
        return dict(channel)
    runs = [
        run | {"state": "done"} if run["state"] == "running" else run for run in channel["runs"]
    ]
    return {**channel, "state": "aborted", "message": "it was not resumed", "runs": runs}


def _jobs(lane: _Lane, experiments: Sequence[Experiment], warn: Warn) -> list[Job]:
    """As the runs that follow those which have begun."""
    if not experiments:
        return []
    soc, jobs = lane.soc, list[Job]()
    chain = [*lane.begun, *experiments]
    plans = plan_all(chain, lane.orders.cell, soc, warn, lane.setpoint)
    first = lane.last_begun - len(lane.begun) + 1
    for number, (experiment, plan) in enumerate(zip(chain, plans, strict=True), first):
        if number > lane.last_begun:
            out = output_path(lane.place, number, experiment)
            jobs.append(Job(number, experiment, plan, out, soc))
        soc = plan[-1].soc if plan[-1].soc_known else None
    return jobs
