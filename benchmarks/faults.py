"""Short seeded campaigns with random sensors and faults, and an operator who stops and pauses."""

import math
import shutil
import time
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.fault_checks import Played, violations
from benchmarks.fault_trials import SOC, Trial, draw_trial
from drivers import InstrumentError
from labrig.errors import InputError
from labrig.recording.ownership import campaign_file, campaign_is_live
from labrig.running.campaign import run_campaign
from labrig.running.orders import CellOrders, Orders, Start, worst
from labrig.running.simulation import Simulation, simulate
from labrig.running.stored import read_interrupted
from labrig.settings.rig import make_rig
from mock_instruments.world import Truth

_LONGEST = 6000.0
"""Simulated seconds after which the operator gives up, as on a cell that will never settle."""


class Verdict(NamedTuple):
    status: str
    violations: list[str]
    over_limit: float
    """Kelvin, of the hottest point with current on."""
    stops: int
    pauses: int


class _Operator:
    """Makes the requests that `labrig stop`, `pause` and `resume` make, on the simulator's time."""

    def __init__(self, trial: Trial, place: Path, played: Played) -> None:
        self._trial, self._place, self._played = trial, place, played
        self._due = list(trial.actions)
        self._paused_at = self._paused_until = self.stopped_at = 0.0

    def watch(self, truth: Truth) -> None:
        self._played.truths[0].append(truth)
        now = truth.time
        for action in [each for each in self._due if each.time <= now]:
            if not self.stopped_at and campaign_is_live(self._place):
                self._due.remove(action)
                self._request(action.kind)
                if action.kind == "stop":
                    self.stopped_at = now
                else:
                    self._paused_at, self._paused_until = now, now + action.seconds
        if self._paused_at and now >= self._paused_until:
            self.end_pause(now)
        if now == _LONGEST:
            self._request("stop")

    def end_pause(self, now: float) -> None:
        if self._paused_at:
            self._played.quiet.append(("pause", self._paused_at, now))
            self._paused_at = 0.0
            for rigged in self._trial.cells:
                campaign_file(self._place / rigged.name, "pause").unlink(missing_ok=True)

    def _request(self, kind: str) -> None:
        for rigged in self._trial.cells:
            campaign_file(self._place / rigged.name, kind).touch()


def play(trial: Trial, place: Path) -> Played:
    """A campaign that the operator has stopped is resumed on the same simulated rig."""
    switches = [f"{name}={value}" for name, value in trial.switches.items()]
    simulation = Simulation(None, [fault.text for fault in trial.faults], switches)
    named = {each.name: (each.cell, SOC) for each in trial.cells if each.name}
    cells = [CellOrders(c.name, c.cell, c.experiments, Start(SOC, True), SOC) for c in trial.cells]
    with simulate(simulation, trial.cells[0].cell, SOC, named) as simulated:
        world, rig = simulated.world, make_rig(simulated.settings, "the simulated rig")
        played = Played(world, [[world.truth(index)] for index in range(len(cells))])
        operator = _Operator(trial, place, played)
        for each, truths in zip(world.places, played.truths, strict=True):
            each.on_second = truths.append
        world.on_second = operator.watch

        def catch_up() -> float:
            """As a task of the clock, it is due again after a second."""
            with world.lock:
                world.catch_up()
            return 1.0

        def conduct(orders: Orders) -> None:
            # The world moves only when an instrument is asked, and the operator with it.
            cancel = simulated.clock.repeat(catch_up, "operator")
            try:
                for result in run_campaign(orders, rig, simulated.clock):
                    played.outcomes[result.channel] = result.outcome
                    played.files.setdefault(result.channel, set()).update(
                        filter(None, [result.run])
                    )
            except (InputError, InstrumentError) as error:
                played.refusal = str(error)
            cancel()
            catch_up()
            played.ran_until = world.time
            operator.end_pause(world.time)

        simulated.clock.sleep(trial.begins)
        conduct(Orders(place, cells))
        stopped = [name for name, end in played.outcomes.items() if end.status == "aborted"]
        if operator.stopped_at:
            # Instruments must answer for a campaign to start, so the operator waits for them.
            outages = [
                f.end for f in world.faults if f.start < world.time + 30 and f.end < math.inf
            ]
            wait = next(action.seconds for action in trial.actions if action.kind == "stop")
            simulated.clock.sleep(max(wait, max(outages, default=0.0) - world.time))
            catch_up()
            played.quiet.append(("stop", operator.stopped_at, world.time))
            operator.stopped_at = 0.0
            if stopped:
                conduct(read_interrupted(place, lambda _: None, list(filter(None, stopped))))
    return played


def one_run(seed: int, folder: Path, channels: int = 1, harmless: bool = False) -> Verdict:
    trial, place = draw_trial(seed, channels, harmless), folder / f"trial-{seed}"
    played = play(trial, place)
    found = [f"{violation} ({trial})" for violation in violations(trial, played)]
    shutil.rmtree(place, ignore_errors=True)
    return Verdict(
        status=worst(list(played.outcomes.values())).status if not played.refusal else "refused",
        violations=found,
        over_limit=max(played.over_limit(i, rigged) for i, rigged in enumerate(trial.cells)),
        stops=sum(why == "stop" for why, _, _ in played.quiet),
        pauses=sum(why == "pause" for why, _, _ in played.quiet),
    )


def _summary(verdicts: Iterable[Verdict]) -> dict[str, Any]:
    began, cpu = time.monotonic(), time.process_time()
    done = list(verdicts)
    return {
        "runs": len(done),
        **Counter(verdict.status for verdict in done),
        "stops": sum(verdict.stops for verdict in done),
        "pauses": sum(verdict.pauses for verdict in done),
        "within_5_K_of_the_limit": sum(verdict.over_limit > -5 for verdict in done),
        "most_over_the_limit_K": max(verdict.over_limit for verdict in done),
        "violations": [found for verdict in done for found in verdict.violations],
        "minutes": (time.monotonic() - began) / 60,
        "cpu_minutes": (time.process_time() - cpu) / 60,
    }


def fault_campaign(folder: Path, runs: int = 1000) -> dict[str, Any]:
    return _summary(one_run(seed, folder) for seed in range(runs))


def harmless(folder: Path, runs: int = 100) -> dict[str, Any]:
    return _summary(one_run(seed, folder, harmless=True) for seed in range(runs))


def three_channels(folder: Path, runs: int = 100) -> dict[str, Any]:
    return _summary(one_run(seed, folder, channels=3) for seed in range(runs))
