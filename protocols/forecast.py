"""What a step is expected to do: how long it takes, its currents, charge and temperatures."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from drivers import MeasureImpedance
from protocols import drive_cycle, equilibrium, resting
from protocols.bench import CellRatings
from protocols.moves import Move, set_soc_moves, transfer_move
from protocols.profile import Profile
from protocols.pulses import Pulse, Tally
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
from protocols.voltage_ends import VoltageEnd, voltage_end

_POINT_SECONDS = 0.7
"""What an impedance point takes beyond its sine."""
_TAPER_SECONDS = 1800.0
"""Of constant voltage: a few minutes for an LFP cell, and about an hour for an NMC one."""
_SHORTEST_REST = 0.5
"""Seconds of a drive cycle's rest that go on other things than the sine."""


@dataclass(frozen=True)
class Load:
    """Direct current in one direction."""

    peak: float
    """Signed."""
    setpoint: float | None
    """Of the chamber meanwhile, if a step has set one."""


class Course(NamedTuple):
    """Of the state of charge through one load."""

    lowest: float
    highest: float
    last: float
    seconds: float


@dataclass
class Planned:
    step: Step
    profile: Profile | None
    soc: float
    """At the end of the step, like `soc_known` and `setpoint`."""
    soc_known: bool
    setpoint: float | None = None
    soc_under: float = 0.0
    soc_over: float = 0.0
    """By how much the state of charge may be off at the end, since a voltage has ended a step."""
    pulses: dict[int, Tally] = field(default_factory=lambda: {-1: Tally(), 1: Tally()})
    """By the sign of the current: the pulse that goes on at the end, and the step's longest."""
    pulse_room: dict[int, float] = field(default_factory=dict)
    """By sign, if the step has pulses: the most seconds of an earlier one that it may follow."""
    summary: str = ""
    duration: float = 0.0
    point: MeasureImpedance | None = None
    """The slowest of the step's own impedance points."""
    loads: list[Load] = field(default_factory=list)
    unbroken_seconds: float = 0.0
    """For which current is expected to flow on the instrument's own authority."""
    soc_low: float = math.inf
    soc_high: float = -math.inf
    surely_low: float = math.inf
    surely_high: float = -math.inf
    """What the state of charge reaches wherever the voltages end their steps."""
    setpoints: list[float] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """Each keeps the protocol from running."""
    cautions: list[str] = field(default_factory=list)

    @property
    def powered(self) -> bool:
        return bool(self.loads)

    @property
    def peak_current(self) -> float:
        sine = self.point.amplitude_pp / 2 if self.point else 0.0
        return max([sine, *[abs(load.peak) for load in self.loads]])

    def following(self, step: Step, profile: Profile | None) -> "Planned":
        """An item that holds the state which this one leaves."""
        item = Planned(step, profile, self.soc, self.soc_known, self.setpoint)
        item.soc_under, item.soc_over = self.soc_under, self.soc_over
        item.pulses = {sign: Tally(tally.pulse) for sign, tally in self.pulses.items()}
        return item

    def reach(self, *socs: float) -> None:
        self.soc_low, self.soc_high = min(self.soc_low, *socs), max(self.soc_high, *socs)
        self.soc = socs[-1]


def forecast(item: Planned, cell: CellRatings) -> None:
    """Fills in an item that holds the state before its step."""
    step, before = item.step, dict(item.pulses)
    item.reach(item.soc)
    if not isinstance(step, Equilibrate | SetSoc) and getattr(step, "eis_every_s", True):
        item.point = cell.point(_lowest_frequency(step, cell), step.amplitude_App)
    match step:
        case Equilibrate(temperature_degC=setpoint):
            item.duration = min(equilibrium.USUAL_SECONDS, step.timeout_s)
            item.summary = "where it is" if setpoint is None else f"at {setpoint:g} °C"
            if setpoint is not None:
                item.setpoints, item.setpoint = [setpoint], setpoint
        case SetSoc():
            start = "" if item.soc_known else ", from full"
            item.summary = f"to {step.soc:.0%} at {step.c_rate:g} C{start}"
            _set_soc(item, step, cell)
        case Transfer():
            _transfer(item, step, cell)
        case Rest():
            item.duration = step.duration_s
            if step.eis_every_s:
                item.summary = f"with impedance every {step.eis_every_s:g} s"
        case Eis():
            frequencies = resting.frequencies(step, cell.frequency)
            item.duration = _measuring_time(frequencies) * step.repeats
            item.summary = f"{len(frequencies) * step.repeats} points"
        case DriveCycle() if item.profile:
            _drive_cycle(item, step, item.profile, cell)
        case CalibrationSweep():
            _sweep(item, step, cell)
    if not item.powered or isinstance(step, CalibrationSweep):
        gentle = not item.point or item.point.amplitude_pp / 2 <= cell.continuous_limit(True)
        _count_pulses(item, 0.0, item.duration if gentle else 0.0, cell)
    for sign, tally in item.pulses.items():
        if tally.longest:
            item.pulse_room[sign] = before[sign].pulse.seconds + cell.pulse_max - tally.longest


def _lowest_frequency(
    step: Transfer | Rest | Eis | DriveCycle | CalibrationSweep, cell: CellRatings
) -> float:
    if isinstance(step, Eis):
        return min(resting.frequencies(step, cell.frequency))
    if isinstance(step, CalibrationSweep):
        return min(step.frequencies_Hz or [cell.frequency])
    return step.frequency_Hz or cell.frequency


def _count_pulses(item: Planned, current: float, seconds: float, cell: CellRatings) -> None:
    for sign, tally in item.pulses.items():
        above = current * sign > cell.continuous_limit(sign > 0) * (1 + 1e-9)
        item.pulses[sign] = tally.looping([(seconds, above)], seconds)


def _measuring_time(frequencies: list[float]) -> float:
    return sum(_POINT_SECONDS + 3 / frequency for frequency in frequencies)


def _ends(voltage: float | None, soc: float | None, duration: float | None) -> str:
    forms = {"{:g} V": voltage, "{:.0%}": soc, "{:g} s": duration}
    return " or ".join(form.format(end) for form, end in forms.items() if end is not None)


def _sweep(item: Planned, step: CalibrationSweep, cell: CellRatings) -> None:
    item.setpoints = step.temperatures_degC
    item.summary = "at " + ", ".join(f"{t:g}" for t in step.temperatures_degC) + " °C"
    measuring = _measuring_time(step.frequencies_Hz or [cell.frequency]) * step.repeats
    stops = len(step.temperatures_degC) * len(step.socs or [0])
    item.duration = stops * (min(equilibrium.USUAL_SECONDS, step.timeout_s) + measuring)
    item.setpoint = equilibrium.mildest(step)
    for soc in step.socs or []:
        _count_pulses(item, 0.0, step.hold_s, cell)
        _set_soc(item, SetSoc(soc=soc, c_rate=step.c_rate), cell)
    item.setpoint = step.temperatures_degC[-1]


def _set_soc(item: Planned, step: SetSoc, cell: CellRatings) -> None:
    for move in set_soc_moves(step, cell, item.soc, item.soc_known):
        _move(item, move, cell)
    item.soc_under = item.soc_over = 0.0


def _transfer(item: Planned, step: Transfer, cell: CellRatings) -> None:
    move = transfer_move(step, cell)
    size = f"{move.power:.3g} W" if move.power else f"{abs(move.current):.3g} A"
    item.summary = f"at {size} until {_ends(move.voltage, move.soc, step.duration_s)}"
    longest = _move(item, move, cell)
    if move.unbroken:
        item.summary += ", unbroken"
        item.unbroken_seconds = max(item.duration, 1.0)
        item.cautions.append(
            f"an unbroken step runs on the instrument: if the PC dies, {size} goes on until "
            f"{move.voltage or (cell.voltage_max if move.sign > 0 else cell.voltage_min):g} V or "
            f"for about {math.ceil(longest / 60)} min, and nothing watches the temperature"
        )


def _move(item: Planned, move: Move, cell: CellRatings) -> float:
    """Returns the longest that it may take."""
    if move.voltage is None and (move.taper or (move.soc is None and move.duration == math.inf)):
        item.problems.append(
            "it charges to full, but the cell file has no charge_voltage_V"
            if move.current > 0
            else "a taper needs until_voltage_V"
        )
    _check_voltage(item, move.voltage, cell)
    size = abs(move.current)
    if move.power:
        size = move.power / cell.working_voltage
    if move.taper and move.taper >= 0.9 * size:
        item.problems.append("the taper current must be below the current")

    def course(start: float, stop: float | None) -> Course:
        seconds = move.duration
        if move.voltage or move.soc is not None or move.duration == math.inf:
            seconds = min(seconds, move.charge_from(start, cell) / size)
        if stop is not None:
            seconds = min(seconds, max((stop - start) * move.sign, 0.0) * cell.coulombs / size)
        last = start + seconds * size * move.sign / cell.coulombs
        return Course(min(start, last), max(start, last), last, seconds)

    at_end = move.taper if move.taper and move.duration == math.inf else size
    end = (
        voltage_end(cell, move.voltage, move.sign * at_end, item.setpoint) if move.voltage else None
    )
    usual, longest = _travel(item, course, end, move.sign)
    taper = _TAPER_SECONDS if move.taper and move.soc is None else 0.0
    item.duration += min(usual + taper, move.duration)
    item.loads.append(Load(move.current, item.setpoint))
    _count_pulses(item, move.current, longest, cell)
    if (final := move.final_soc(cell)) is not None and abs(item.soc - final) < 0.001:
        item.soc_known, item.soc_under, item.soc_over = True, 0.0, 0.0
    return min(longest + taper, move.duration)


def _travel(
    item: Planned,
    course: Callable[[float, float | None], Course],
    end: VoltageEnd | None,
    sign: float,
) -> tuple[float, float]:
    """Moves the state of charge and its doubt. Returns the usual seconds, and the most.

    `course` goes from one state of charge, and stops at the other if nothing ends it sooner.
    """
    course = cache(course)
    behind, ahead = item.soc - item.soc_under, item.soc + item.soc_over
    if sign < 0:
        behind, ahead = ahead, behind
    earliest, likely, latest = (end.earliest, end.usual, end.latest) if end else (None,) * 3
    usual, far, longest = course(item.soc, likely), course(ahead, latest), course(behind, latest)
    near = surely = course(behind, earliest)
    if end and end.whole:
        # A step that asks for full or empty is judged by that. If it has another end that comes
        # first, the voltage is only its safeguard.
        surely = longest
        near = near if abs(usual.last - end.usual) < 1e-6 else longest
    item.reach(usual.lowest, usual.highest, usual.last)
    item.surely_low = min(item.surely_low, max(surely.lowest, far.lowest))
    item.surely_high = max(item.surely_high, min(surely.highest, far.highest))
    lasts = (near.last, usual.last, far.last)
    item.soc_under, item.soc_over = item.soc - min(lasts), max(lasts) - item.soc
    return usual.seconds, longest.seconds


def _check_voltage(item: Planned, voltage: float | None, cell: CellRatings) -> None:
    if voltage and not cell.voltage_min <= voltage <= cell.voltage_max:
        item.problems.append(
            f"{voltage:g} V is outside the cell's {cell.voltage_min:g} to {cell.voltage_max:g} V"
        )


def _drive_cycle(item: Planned, step: DriveCycle, profile: Profile, cell: CellRatings) -> None:
    item.summary = (
        f"{step.profile}, {profile.rms:.1f} A RMS, {step.on_s:g} s on, {step.rest_s:g} s rest"
    )
    _check_voltage(item, step.until_voltage_V, cell)
    if 3 / (step.frequency_Hz or cell.frequency) > step.rest_s - _SHORTEST_REST:
        item.problems.append("an impedance point at this frequency does not fit into rest_s")
    total, item.duration = drive_cycle.timing(step, profile)
    heading, end = drive_cycle.heading(profile), None
    has_goal = bool(step.until_voltage_V) or step.until_soc is not None
    target = float(heading > 0) if step.until_soc is None else step.until_soc

    def seconds_to(start: float, goal: float) -> float:
        room = max((goal - start) * heading, 0.0) * cell.coulombs
        return min(total, profile.seconds_to_gain(room * heading))

    def course(start: float, stop: float | None) -> Course:
        seconds = seconds_to(start, target) if has_goal else total
        seconds = seconds if stop is None else min(seconds, seconds_to(start, stop))
        seconds = profile.duration if seconds == math.inf else seconds
        lowest, highest, last = _soc_path(profile, seconds, start, cell)
        return Course(lowest, highest, last, seconds)

    if has_goal:
        item.summary += f", until {_ends(step.until_voltage_V, step.until_soc, step.duration_s)}"
        if seconds_to(item.soc, target) == math.inf:
            item.problems.append(
                "the profile sustains its charge, so it may never get there: give duration_s too"
            )
    if step.until_voltage_V:
        peak = heading * max(float((heading * profile.current).max()), 1e-9)
        end = voltage_end(cell, step.until_voltage_V, peak, item.setpoint)
    usual, longest = _travel(item, course, end, heading)
    if has_goal:
        item.duration = min(item.duration, drive_cycle.with_rests(step, usual))
    _profile_loads(item, profile, longest, cell)
    last_rest = item.duration - drive_cycle.with_rests(step, usual) + step.rest_s
    _count_pulses(item, 0.0, min(max(last_rest, 0.0), step.rest_s), cell)


def _soc_path(profile: Profile, seconds: float, soc: float, cell: CellRatings) -> list[float]:
    """The lowest, the highest and the last."""
    passes, remainder = divmod(seconds, profile.duration)
    gained = profile.charge() / cell.coulombs
    last_pass = np.append(
        gained[profile.edges < remainder], np.interp(remainder, profile.edges, gained)
    )
    whole = [gained, gained + (passes - 1) * gained[-1]] if passes else []
    path = soc + np.concatenate([*whole, last_pass + passes * gained[-1]])
    return [float(path.min()), float(path.max()), float(path[-1])]


def _profile_loads(item: Planned, profile: Profile, seconds: float, cell: CellRatings) -> None:
    """The rests between blocks are labrig's own, so they count as no break."""
    reached = profile.current[profile.edges[:-1] < max(seconds, 1e-9)]
    for sign, peak in ((-1, float(reached.min())), (1, float(reached.max()))):
        if peak * sign > 0:
            item.loads.append(Load(peak, item.setpoint))
        stretches = profile.stretches(sign * cell.continuous_limit(sign > 0))
        pulse = item.pulses[sign].pulse
        # The run makes sure of the count before a step, but not of how far a break has come.
        pulse = Pulse(pulse.seconds) if len(stretches) > 1 else pulse
        item.pulses[sign] = Tally(pulse).looping(stretches, seconds)
