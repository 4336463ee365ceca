"""A protocol as a value: what it will do, and whether the cell can take it, with no hardware."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from protocols import charging, equilibrium, resting
from protocols.bench import Bench, CellRatings
from protocols.drive_cycle import drive_cycle, timing
from protocols.profile import Profile
from protocols.steps import (
    CalibrationSweep,
    DriveCycle,
    Eis,
    Equilibrate,
    Rest,
    SetSoc,
    Step,
    Transfer,
)

_POINT_SECONDS = 0.7
_TAPER_SECONDS = 300.0


@dataclass
class Planned:
    step: Step
    profile: Profile | None
    soc: float
    """At the end of the step, like `soc_known`."""
    soc_known: bool
    summary: str = ""
    duration: float = 0.0
    peak_current: float = 0.0
    powered: bool = False
    """Whether direct current flows."""
    soc_low: float = math.inf
    soc_high: float = -math.inf
    setpoints: list[float] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)

    def reach(self, *socs: float) -> None:
        self.soc_low, self.soc_high = min(self.soc_low, *socs), max(self.soc_high, *socs)
        self.soc = socs[-1]


def plan(
    steps: Iterable[tuple[Step, Profile | None]], cell: CellRatings, soc: float, soc_known: bool
) -> list[Planned]:
    planned = []
    for step, profile in steps:
        item = Planned(step, profile, soc, soc_known)
        item.reach(soc)
        _forecast(item, cell)
        _check(item, cell)
        planned.append(item)
        soc, soc_known = item.soc, item.soc_known
    return planned


def execute(item: Planned, bench: Bench, state: Mapping[str, float]) -> None:
    """Run one step, from `state` if it is being resumed."""

    def report(fraction: float, detail: str) -> None:
        bench.checkpoint({}, fraction, detail)

    match step := item.step:
        case Equilibrate():
            equilibrium.equilibrate(step, bench, report)
        case SetSoc():
            charging.set_soc(step, bench, report)
        case Transfer():
            charging.transfer(step, bench, state)
        case Rest():
            resting.rest(step, bench, state)
        case Eis():
            resting.eis(step, bench, state)
        case DriveCycle() if item.profile:
            drive_cycle(step, item.profile, bench, state)
        case CalibrationSweep():
            equilibrium.sweep(step, bench, state)


def _forecast(item: Planned, cell: CellRatings) -> None:
    step = item.step
    item.peak_current = getattr(step, "amplitude_App", 0.0) / 2
    match step:
        case Equilibrate(temperature_degC=setpoint):
            item.setpoints = [] if setpoint is None else [setpoint]
            item.duration = min(equilibrium.USUAL_SECONDS, step.timeout_s)
            item.summary = "where it is" if setpoint is None else f"at {setpoint:g} °C"
        case SetSoc():
            item.summary = f"to {step.soc:.0%} at {step.c_rate:g} C" + (
                "" if item.soc_known else ", from full"
            )
            _set_soc(item, step, cell)
        case Transfer():
            move = charging.transfer_move(step, cell)
            ends = {"{:g} V": move.voltage, "{:.0%}": move.soc, "{:g} s": step.duration_s}
            until = " or ".join(form.format(end) for form, end in ends.items() if end is not None)
            item.summary = f"at {abs(move.current):.3g} A until {until}"
            _move(item, move, cell)
        case Rest():
            item.duration = step.duration_s
            item.summary = (
                f"with impedance every {step.eis_every_s:g} s" if step.eis_every_s else ""
            )
            item.peak_current *= bool(step.eis_every_s)
        case Eis():
            frequencies = resting.frequencies(step, cell.frequency)
            item.duration = _measuring_time(frequencies) * step.repeats
            item.summary = f"{len(frequencies) * step.repeats} points"
        case DriveCycle() if item.profile:
            _drive_cycle(item, step, item.profile, cell)
        case CalibrationSweep():
            item.setpoints = step.temperatures_degC
            item.summary = "at " + ", ".join(f"{t:g}" for t in step.temperatures_degC) + " °C"
            measuring = _measuring_time(step.frequencies_Hz or [cell.frequency]) * step.repeats
            stops = len(step.temperatures_degC) * len(step.socs or [0])
            item.duration = stops * (min(equilibrium.USUAL_SECONDS, step.timeout_s) + measuring)
            for soc in step.socs or []:
                _set_soc(item, SetSoc(soc=soc, c_rate=step.c_rate), cell)


def _measuring_time(frequencies: list[float]) -> float:
    return sum(_POINT_SECONDS + 3 / frequency for frequency in frequencies)


def _set_soc(item: Planned, step: SetSoc, cell: CellRatings) -> None:
    for move in charging.set_soc_moves(step, cell, item.soc, item.soc_known):
        _move(item, move, cell)


def _move(item: Planned, move: charging.Move, cell: CellRatings) -> None:
    if move.voltage is None and (move.taper or (move.soc is None and move.duration == math.inf)):
        item.problems.append("it charges to full, but the cell file has no charge_voltage_V")
    if move.voltage and not cell.voltage_min <= move.voltage <= cell.voltage_max:
        item.problems.append(
            f"{move.voltage:g} V is outside the cell's "
            f"{cell.voltage_min:g} to {cell.voltage_max:g} V"
        )
    if move.taper and move.taper >= 0.9 * abs(move.current):
        item.problems.append("the taper current must be below the current")
    bounded = move.voltage or move.soc is not None or move.duration == math.inf
    seconds = min(move.duration, move.seconds_from(item.soc, cell)) if bounded else move.duration
    item.reach(item.soc + seconds * move.current / cell.coulombs)
    item.duration += min(seconds + (_TAPER_SECONDS if move.taper else 0.0), move.duration)
    item.peak_current, item.powered = max(item.peak_current, abs(move.current)), True
    item.soc_known |= move.fills(cell) and item.soc > 0.999


def _drive_cycle(item: Planned, step: DriveCycle, profile: Profile, cell: CellRatings) -> None:
    total, item.duration = timing(step, profile)
    item.summary = (
        f"{step.profile}, {profile.rms:.1f} A RMS, {step.on_s:g} s on, {step.rest_s:g} s rest"
    )
    item.powered = True
    reached = profile.current[profile.edges[:-1] < total]
    item.peak_current = max(item.peak_current, float(np.abs(reached).max()))
    passes, remainder = divmod(total, profile.duration)
    gained = profile.charge() / cell.coulombs
    last_pass = np.append(
        gained[profile.edges < remainder], np.interp(remainder, profile.edges, gained)
    )
    whole = [gained, gained + (passes - 1) * gained[-1]] if passes else []
    path = item.soc + np.concatenate([*whole, last_pass + passes * gained[-1]])
    item.reach(float(path.min()), float(path.max()), float(path[-1]))
    if 3 / (step.frequency_Hz or cell.frequency) > step.rest_s - 0.5:
        item.problems.append("an impedance point at this frequency does not fit into rest_s")


def _check(item: Planned, cell: CellRatings) -> None:
    if item.peak_current > cell.current_max:
        item.problems.append(
            f"{item.peak_current:.4g} A is over the cell's current_max_A of {cell.current_max:g}"
        )
    if (
        item.powered
        and not cell.soc_min - 1e-6 <= item.soc_low <= item.soc_high <= cell.soc_max + 1e-6
    ):
        item.problems.append(
            f"the state of charge would span {item.soc_low:.0%} to {item.soc_high:.0%}, outside "
            f"the cell's {cell.soc_min:.0%} to {cell.soc_max:.0%}"
        )
    for setpoint in item.setpoints:
        if not cell.temperature_min < setpoint < cell.temperature_max:
            item.problems.append(
                f"{setpoint:g} °C is not within the cell's temperature limits of "
                f"{cell.temperature_min:g} to {cell.temperature_max:g} °C"
            )
