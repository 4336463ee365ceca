"""What a step is expected to do: how long it takes, its currents, charge and temperatures."""

import math
from dataclasses import dataclass, field

import numpy as np

from protocols import drive_cycle, equilibrium, resting
from protocols.bench import CellRatings
from protocols.moves import Move, set_soc_moves, transfer_move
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
    longest_pulse: float
    """Seconds at a stretch above the cell's continuous limit."""
    setpoint: float | None
    """Of the chamber meanwhile, if a step has set one."""


@dataclass
class Planned:
    step: Step
    profile: Profile | None
    soc: float
    """At the end of the step, like `soc_known` and `setpoint`."""
    soc_known: bool
    setpoint: float | None = None
    summary: str = ""
    duration: float = 0.0
    amplitude: float = 0.0
    """Peak to peak, of the step's own impedance points."""
    loads: list[Load] = field(default_factory=list)
    unbroken_seconds: float = 0.0
    """For which current is expected to flow on the instrument's own authority."""
    soc_low: float = math.inf
    soc_high: float = -math.inf
    setpoints: list[float] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    """Each keeps the protocol from running."""
    cautions: list[str] = field(default_factory=list)

    @property
    def powered(self) -> bool:
        return bool(self.loads)

    @property
    def peak_current(self) -> float:
        return max([self.amplitude / 2, *[abs(load.peak) for load in self.loads]])

    def reach(self, *socs: float) -> None:
        self.soc_low, self.soc_high = min(self.soc_low, *socs), max(self.soc_high, *socs)
        self.soc = socs[-1]


def forecast(item: Planned, cell: CellRatings) -> None:
    """Fills in an item that holds the state before its step."""
    step = item.step
    item.reach(item.soc)
    if not isinstance(step, Equilibrate | SetSoc) and getattr(step, "eis_every_s", True):
        item.amplitude = cell.point(amplitude=step.amplitude_App).amplitude_pp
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
        _set_soc(item, SetSoc(soc=soc, c_rate=step.c_rate), cell)
    item.setpoint = step.temperatures_degC[-1]


def _set_soc(item: Planned, step: SetSoc, cell: CellRatings) -> None:
    for move in set_soc_moves(step, cell, item.soc, item.soc_known):
        _move(item, move, cell)


def _transfer(item: Planned, step: Transfer, cell: CellRatings) -> None:
    move = transfer_move(step, cell)
    size = f"{move.power:.3g} W" if move.power else f"{abs(move.current):.3g} A"
    item.summary = f"at {size} until {_ends(move.voltage, move.soc, step.duration_s)}"
    _move(item, move, cell)
    if move.unbroken:
        item.summary += ", unbroken"
        item.unbroken_seconds = max(item.duration, 1.0)
        item.cautions.append(
            f"an unbroken step runs on the instrument: if the PC dies, {size} goes on until "
            f"{move.voltage or (cell.voltage_max if move.sign > 0 else cell.voltage_min):g} V or "
            f"for about {math.ceil(item.duration / 60)} min, and nothing watches the temperature"
        )


def _move(item: Planned, move: Move, cell: CellRatings) -> None:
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
    seconds = move.duration
    if move.voltage or move.soc is not None or move.duration == math.inf:
        seconds = min(seconds, move.charge_from(item.soc, cell) / size)
    item.reach(item.soc + seconds * size * move.sign / cell.coulombs)
    tapers = move.taper and move.soc is None
    item.duration += min(seconds + (_TAPER_SECONDS if tapers else 0.0), move.duration)
    is_pulse = abs(move.current) > cell.continuous_limit(move.current > 0) * (1 + 1e-9)
    item.loads.append(Load(move.current, seconds if is_pulse else 0.0, item.setpoint))
    if (final := move.final_soc(cell)) is not None and abs(item.soc - final) < 0.001:
        item.soc_known = True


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
    if step.until_voltage_V or step.until_soc is not None:
        item.summary += f", until {_ends(step.until_voltage_V, step.until_soc, step.duration_s)}"
        heading = drive_cycle.heading(profile)
        target = float(heading > 0) if step.until_soc is None else step.until_soc
        room = max((target - item.soc) * heading, 0.0) * cell.coulombs
        total = min(total, profile.seconds_to_gain(room * heading))
        if total == math.inf:
            item.problems.append(
                "the profile sustains its charge, so it may never get there: give duration_s too"
            )
            total = profile.duration
        item.duration = min(item.duration, drive_cycle.with_rests(step, total))
    item.reach(*_soc_path(profile, total, item.soc, cell))
    _profile_loads(item, profile, total, cell)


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
    reached = profile.current[profile.edges[:-1] < max(seconds, 1e-9)]
    for sign, peak in ((-1, float(reached.min())), (1, float(reached.max()))):
        if peak * sign > 0:
            pulse = profile.longest_beyond(sign * cell.continuous_limit(sign > 0), seconds)
            item.loads.append(Load(peak, pulse, item.setpoint))
