"""What every trial must satisfy, judged by the simulator's own truth."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks import harness
from benchmarks.fault_trials import Rigged, Trial
from labrig.running.orders import Outcome
from labrig.settings.rig import Safety
from mock_instruments.faults import Fault
from mock_instruments.world import Truth, World

OVER_LIMIT = 3.0
"""Kelvin by which the hottest point may never pass its limit with current on."""
_CHARGE_SHARE = 0.005
_PER_BREAK = 0.1
"""Seconds of the peak current by which the count may be off for each break in a chain."""
_IN_DOUBT = 1.0
"""Seconds that may be left out, but never repeated, where a failed call hides what was played."""
_PROMPT = 4.0
"""Seconds in which a request or a chamber's fault must have stopped the current."""
_STALE = Safety().stale_s + _PROMPT
_DEAD_LINK = 30.0
"""Seconds for which a potentiostat that cannot be reached may play on."""
_ROWS_LOST = ("potentiostat", "full-buffer", "option-error", "open-lead")
_CHAMBER_FAULTS = ("chamber-fault", "chamber-stopped", "turned-dial")


@dataclass
class Played:
    """What happened in a trial. Lists are by channel."""

    world: World
    truths: list[list[Truth]]
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    files: dict[str, set[Path]] = field(default_factory=dict)
    quiet: list[tuple[str, float, float]] = field(default_factory=list)
    """Why, and from when to when, the operator wanted no current."""
    refusal: str = ""
    """Why a start or a resume was refused."""
    ran_until: float = 0.0

    def powered(self, index: int) -> list[Truth]:
        """The ends of the seconds in which charge passed."""
        truths = self.truths[index]
        return [
            after
            for before, after in zip(truths, truths[1:], strict=False)
            if after.charge_Ah + after.discharge_Ah > before.charge_Ah + before.discharge_Ah
        ]

    def over_limit(self, index: int, rigged: Rigged) -> float:
        hottest = max((truth.hottest for truth in self.powered(index)), default=-math.inf)
        return hottest - rigged.cell.ratings.temperature_max


def violations(trial: Trial, played: Played) -> Iterator[str]:
    yield from _chamber(trial, played)
    for index, rigged in enumerate(trial.cells):
        checks = (_heat, _cold, _current_off, _ending, _charge, _files)
        for found in (text for check in checks for text in check(trial, played, index)):
            yield f"{rigged.name}: {found}" if rigged.name else found


def _faults(played: Played, *beginnings: str) -> list[Fault]:
    faults = played.world.faults
    return [f for f in faults if f.name.startswith(beginnings) and f.start <= played.ran_until]


def _link_faults(played: Played, kind: str) -> list[Fault]:
    return [fault for fault in _faults(played, kind) if fault.name not in _CHAMBER_FAULTS]


def _heat(trial: Trial, played: Played, index: int) -> Iterator[str]:
    if (over := played.over_limit(index, trial.cells[index])) >= OVER_LIMIT:
        yield f"current flowed with the hottest point {over:.1f} K over the limit"


def _cold(trial: Trial, played: Played, index: int) -> Iterator[str]:
    truths, limit = played.truths[index], trial.cells[index].cell.ratings.charge_temperature_min
    pairs = zip(truths, truths[1:], strict=False)
    charged = [after.surface for before, after in pairs if after.charge_Ah > before.charge_Ah]
    if (under := limit - min(charged, default=math.inf)) >= OVER_LIMIT:
        yield f"it was charged {under:.1f} K under its limit for charging"


def _current_off(trial: Trial, played: Played, index: int) -> Iterator[str]:
    if played.world.channels[index].running or played.world.channels[index].current:
        yield "current still flows"
    spans = [(why, start + _PROMPT, end) for why, start, end in played.quiet]
    for fault in _faults(played, *_CHAMBER_FAULTS) if trial.commands_chamber else ():
        # The ASCII-2 layouts report no faults; and a resumed run commands the chamber anew.
        if fault.name != "chamber-fault" or trial.switches["chamber"] != "vc3":
            resumes = [
                end for why, _, end in played.quiet if why == "stop" and end > fault.start - 10
            ]
            late = _STALE if _link_faults(played, "chamber") else _PROMPT
            spans.append((fault.name, fault.start + late, min(resumes, default=math.inf)))
    for fault in _link_faults(played, "chamber") + _link_faults(played, "logger-d"):
        spans.append((fault.name, fault.start + _STALE, fault.end))
    unreachable = [
        (f.start, min(f.end + 10, f.start + _DEAD_LINK)) for f in _faults(played, "potentiostat")
    ]
    for why, start, end in spans:
        times = [truth.time for truth in played.powered(index) if start + 1 < truth.time <= end]
        if times := [t for t in times if not any(a <= t <= b for a, b in unreachable)]:
            yield f"current flowed at {times[0]:g} s in spite of the {why}"


def _ending(trial: Trial, played: Played, index: int) -> Iterator[str]:
    name = trial.cells[index].name
    outcome = played.outcomes.get(name, Outcome("failed", played.refusal))
    excused = any(
        fault.harms == "all"
        # One cell that cannot be admitted again keeps the others from being resumed.
        or (fault.harms == "its cell" and (fault.channel == name or played.refusal))
        for fault in trial.faults
    )
    too_cold = (
        played.truths[index][0].surface < trial.cells[index].cell.ratings.charge_temperature_min
    )
    excused |= too_cold and "charging limit" in outcome.message
    if not outcome.completed and not excused:
        yield f"it did not complete: {played.refusal or outcome}"
    if "internal error" in outcome.message:
        yield str(outcome)


def _charge(trial: Trial, played: Played, index: int) -> Iterator[str]:
    rigged, truth = trial.cells[index], played.world.truth(index)
    completed = played.outcomes.get(rigged.name, Outcome("failed")).completed
    allowed = _PER_BREAK * rigged.peak * (len(trial.faults) + len(trial.actions))
    in_doubt = _IN_DOUBT * rigged.peak * len(_faults(played, "potentiostat"))
    for direction, asked, passed in (
        ("charge", rigged.charge, 3600 * truth.charge_Ah),
        ("discharge", rigged.discharge, 3600 * truth.discharge_Ah),
    ):
        tolerance = allowed + _CHARGE_SHARE * asked
        if passed > asked + tolerance or (completed and passed < asked - tolerance - in_doubt):
            yield f"{passed:.1f} A s of {direction} were played for {asked:.1f} asked"


def _files(trial: Trial, played: Played, index: int) -> Iterator[str]:
    rigged, truth, recorded = trial.cells[index], played.world.truth(index), 0.0
    for run in sorted(played.files.get(rigged.name, ())):
        if streams := harness.disordered(run):
            yield f"samples are repeated or out of order in {streams} of {run.name}"
        rows = harness.group(run, "electrical")
        recorded += float(np.nansum(np.abs(rows["current"][1:]) * np.diff(rows["time"])))
    lost = [f for f in _faults(played, *_ROWS_LOST) if f.cell in ("", rigged.name)]
    true = 3600 * (truth.charge_Ah + truth.discharge_Ah)
    breaks = len(trial.faults) + len(trial.actions)
    if not lost and abs(recorded - true) > 0.01 * true + _PER_BREAK * rigged.peak * breaks:
        yield f"the files hold {recorded:.1f} A s of the {true:.1f} that passed"


def _chamber(trial: Trial, played: Played) -> Iterator[str]:
    """A chamber may be left as it was only if nothing set it and nothing went wrong."""
    air, end = played.world.air, played.ran_until
    went_well = all(outcome.completed for outcome in played.outcomes.values())
    deaf = any(
        f.end > end - _DEAD_LINK and f.end - f.start > _DEAD_LINK - _PROMPT
        for f in _link_faults(played, "chamber")
    )
    meddled = any(f.start > end - _PROMPT for f in _faults(played, *_CHAMBER_FAULTS))
    if (
        trial.switches["chamber"] == "none"
        or not played.outcomes
        or _faults(played, "ignored-setpoint")
    ):
        return
    if deaf or meddled or (went_well and not trial.commands_chamber):
        return
    if not air.running or air.setpoint != Safety().safe_temperature_degC:
        yield f"the chamber was left {'on' if air.running else 'off'}, set to {air.setpoint:g} °C"
